"""How least squares is reported."""

from dataclasses import dataclass

import numpy as np

from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import Report
from subsampling._typing import Array, PerRow


class SquaredReport(Report):
    kind = "squared"
    printed = (
        "rsquared",
        "rsquared_adj",
        "rsquared_within",
        "fvalue",
        "f_pvalue",
        "llf",
        "aic",
        "bic",
    )
    offers = frozenset(
        {
            "fvalue",
            "f_pvalue",
            "get_prediction",
            "resid_pearson",
            "t_test_pairwise",
            "elemental estimates",
        }
    )
    discrepancy = "ssr"

    def statistics(self, guide: Weighted) -> FitStatistics:
        return _SumsOfSquares(guide.sum(guide.y) / guide.sum(1.0))

    def uses_t(self, is_classical: bool) -> bool:
        return is_classical

    def observation_variance(self, scale: float, weights: PerRow) -> PerRow:
        return scale / weights

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return (y - eta) ** 2

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        return rng.normal(eta, np.sqrt(scale))


@dataclass(frozen=True)
class _SumsOfSquares(FitStatistics):
    # Moments are taken about a value near the mean, so that they do not cancel.
    near_mean: float

    def sums(self, rows: Weighted) -> Array:
        centred = rows.y - self.near_mean
        moments = map(rows.sum, (rows.value, 1.0, centred, centred * centred))
        return np.array([*moments, rows.sum(np.log(rows.weight), rows.count)])

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        loss, mass, first, second, log_weights = sums
        ssr, centred = max(2 * loss, np.float64(0)), second - first**2 / mass
        uncentred = centred + mass * (self.near_mean + first / mass) ** 2
        tss = centred if counts.has_constant else uncentred
        nobs, fitted = counts.nobs, counts.nobs - counts.df_resid
        df_model = fitted - counts.has_constant
        with np.errstate(all="ignore"):
            llf = -nobs / 2 * (np.log(2 * np.pi * ssr / nobs) + 1) + log_weights / 2
            return {
                "ssr": ssr,
                "ess": tss - ssr,
                "centered_tss": centred,
                "uncentered_tss": uncentred,
                "rsquared": 1 - ssr / tss,
                "rsquared_adj": 1 - counts.per_df(nobs - counts.has_constant) * ssr / tss,
                "scale": counts.per_df(ssr),
                "mse_resid": counts.per_df(ssr),
                "mse_model": (tss - ssr) / df_model if df_model else np.nan,
                "mse_total": tss / (nobs - counts.has_constant),
                "llf": llf,
                "aic": 2 * fitted - 2 * llf,
                "bic": np.log(nobs) * fitted - 2 * llf,
            }
