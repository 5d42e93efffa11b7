"""A fit beside that of an intercept alone, as statsmodels' discrete models report it."""

import numpy as np
from scipy import stats

from subsampling._fitting.state import FitState


def against_null(llf: float, llnull: float, df_model: float) -> dict[str, float]:
    llr = 2 * (llf - llnull)
    with np.errstate(all="ignore"):
        prsquared = float(1 - np.float64(llf) / llnull)
    return {"prsquared": prsquared, "llr": llr, "llr_pvalue": float(stats.chi2.sf(llr, df_model))}


def with_null_test(state: FitState) -> dict[str, float]:
    """The fit's statistics. Under survey weights a likelihood ratio is not χ², and so is absent."""
    statistics = dict(state.statistics)
    if state.description.is_tested_against_null:
        df_model = state.nobs - state.df_resid - state.description.equations
        statistics |= against_null(statistics["llf"], statistics["llnull"], df_model)
    if state.description.is_survey:
        return {k: v for k, v in statistics.items() if k not in ("llr", "llr_pvalue")}
    return statistics
