"""A summary's parts: its head, its tables of coefficients, and its notes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._fitting.state import Description, FitState
from subsampling._reports.base import Report
from subsampling._results.tables import SummaryTable, number
from subsampling._sampling.sample import Origin
from subsampling._sampling.schemes import SCHEMES
from subsampling._typing import Array

Lines = list[tuple[str, str]]

_DIFFERENCED = ("llf", "llnull", "aic", "bic", "deviance")
_SHARES = ("rsquared", "rsquared_adj", "rsquared_within")
_LABELS = {
    "rsquared": "R-squared",
    "rsquared_adj": "Adj. R-squared",
    "rsquared_within": "Within R-squared",
    "fvalue": "F-statistic",
    "f_pvalue": "Prob (F-statistic)",
    "llf": "Log-Likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "scale": "Scale",
    "total_loss": "Total Loss",
    "deviance": "Deviance",
    "pearson_chi2": "Pearson chi2",
    "pseudo_rsquared": "Pseudo R-squ. (CS)",
    "prsquared": "Pseudo R-squared",
    "llnull": "LL-Null",
    "llr_pvalue": "LLR p-value",
    "bandwidth": "Bandwidth",
    "sparsity": "Sparsity",
}
_EXTRAS = {
    "weights": "Variance Weights:",
    "var_weights": "Variance Weights:",
    "freq_weights": "Frequency Weights:",
}
_RAKED = {"scores": "generalised raking", "count": "raked to the row count"}
# Beyond this many subsampling standard errors, the bias moves an interval visibly.
_LARGE_BIAS = 0.5
# Where less of the variance than this is due to subsampling, its bias cannot matter.
_SMALL_SHARE = 0.1
# What fit_fast reaches by default: √(1 + tol²).
_WIDENING_OF_FIT_FAST = 1.06

# The columns of a frame that `coefficients` prints.
TEST_COLUMNS = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
ABOUT_SURVEYS = (
    "Errors allow for the survey weights, but not for strata. The fit statistics use the weights "
    "scaled to a mean of 1, and give no valid test."
)


def head(
    state: FitState,
    report: Report,
    drawn: tuple[Origin, int] | None,
    statistics: Mapping[str, float],
    yname: str | None,
    title: str | None,
) -> SummaryTable:
    """`drawn` is the origin and the size of the sample, if any of the numbers rest on one."""
    left = [
        ("Dep. Variable:", str(yname or state.description.outcome)),
        ("Model:", state.description.model + report.title_suffix),
        *report.head_lines,
        *[("Baseline Class:", label) for label in state.description.classes[:1]],
        *_extras(state.description),
        *_absorbed(state),
        *covariance_lines(state),
        *_route(state),
        *(_sampling(state, *drawn) if drawn else [("Rows Used:", f"all {state.n_usable:,}")]),
    ]
    right = [*_counts(state, report), *_statistics(state, report, statistics)]
    kind = "Subsample " if state.is_subsample else "Refined " * (state.call == "refine")
    default = f"{kind}{state.description.model} Regression Results"
    return SummaryTable.of_pairs(left, right, title or default)


def head_of_quantiles(states: list[FitState], report: Report) -> SummaryTable:
    """What the fits of one model at several quantiles have in common."""
    state = replace(states[0], converged=all(each.converged for each in states))
    left = [
        ("Dep. Variable:", str(state.description.outcome)),
        ("Model:", state.description.model),
        *_extras(state.description),
        *covariance_lines(state),
        *_route(state),
        *([] if state.seed is None else [("Seed (rng):", str(state.seed))]),
    ]
    return SummaryTable.of_pairs(
        left, _counts(state, report), f"{state.description.model} Regression Results"
    )


def df_model(state: FitState, report: Report) -> float:
    description = state.description
    if state.fixed_effects is not None:
        return float(state.rank - state.shrinkage)
    intercepts = description.equations + description.k_extra
    return float(report.df_model(state.rank, description.k_constant, intercepts) - state.shrinkage)


def _extras(description: Description) -> Lines:
    named = description.named_extras
    return [
        (_EXTRAS.get(name, name.replace("_", " ").title() + ":"), named.get(name, "as given"))
        for name in dict.fromkeys([*description.extras, *named])
    ]


def _absorbed(state: FitState) -> Lines:
    if state.fixed_effects is None:
        return []
    effects = state.fixed_effects.effects
    sizes = {factor.name: len(factor) for factor in effects.factors}
    return [("Absorbed:", f"{name} ({sizes[name]:,} levels)") for name in effects.given]


def covariance_lines(state: FitState) -> Lines:
    counts = " and ".join(f"{n:,}" for n in (state.n_clusters, state.n_other_clusters) if n)
    pools = "periods" if state.cov_type == "hac-groupsum" else "groups"
    clusters = f" ({counts} {pools})" if counts else ""
    return [("Covariance Type:", state.cov_type + clusters)]


def _route(state: FitState) -> Lines:
    lines = [("Fitted by:", f"{state.call}()" + ", not converged" * (not state.converged))]
    if state.reads:
        lines.append(("Passes over Data:", f"{state.reads:,}"))
    elif state.call == "refine":
        lines.append(("Refining Passes:", f"{state.passes:,}"))
    return lines


def _sampling(state: FitState, origin: Origin, n_drawn: int) -> Lines:
    measured = state.measurement or {}
    is_priority = measured and origin.scheme == "fixed"
    return [
        ("Subsample:", f"{n_drawn:,} of {origin.n_usable:,} rows"),
        ("Sampling Method:", origin.method),
        ("Rows Drawn:", "by priority sampling" if is_priority else SCHEMES[origin.scheme].label),
        ("Sampling Weights:", _RAKED.get(measured.get("raked_to", ""), state.weighting)),
        *_measurement(measured),
        *([] if state.seed is None else [("Seed (rng):", str(state.seed))]),
    ]


def _measurement(found: Mapping[str, Any]) -> Lines:
    if not found:
        return []
    worth = float(f"{found['worth']:.2g}")
    waves = " + ".join(f"{size:,}" for size in found["waves"])
    return [
        *[("Costly Column:", name) for name in found["costly"]],
        *[("Proxy:", name) for name in found["proxies"]],
        ("Waves:", f"{len(found['waves'])} ({waves} rows)"),
        ("Worth:", f"{worth:,.0f} plain labels"),
    ]


def _counts(state: FitState, report: Report) -> Lines:
    is_weighted = any("weights" in name for name in state.description.extras)
    reason = "Missing or Weight 0" if is_weighted else "Dropped as Missing"
    dropped = {f"{reason}:": state.n_dropped}
    if state.fixed_effects is not None:
        dropped["Dropped as Singletons:"] = state.fixed_effects.n_singletons
        dropped["Dropped for Separation:"] = state.fixed_effects.n_separated
    return [
        ("No. Observations:", f"{state.nobs:.10g}"),
        *[(label, f"{count:,}") for label, count in dropped.items() if count],
        ("Df Residuals:", f"{state.df_resid:.2f}" if state.penalty else f"{state.df_resid:.10g}"),
        ("Df Model:", f"{df_model(state, report):g}"),
    ]


def _statistics(state: FitState, report: Report, statistics: Mapping[str, float]) -> Lines:
    lines = []
    for name in report.printed:
        # Most families fix the scale at 1.
        if name not in statistics or (name == "scale" and statistics[name] == 1):
            continue
        is_estimate = not state.is_exact and name not in ("fvalue", "f_pvalue", "bandwidth")
        is_uncentred = name in _SHARES and not (state.description.k_constant or state.n_absorbed)
        label = _LABELS[name] + " (uncentered)" * is_uncentred + " (est.)" * is_estimate
        lines.append((f"{label}:", _statistic(name, statistics[name], state.is_exact)))
    return lines


def _statistic(name: str, value: float, is_exact: bool) -> str:
    # Models are compared by differences of a few units in these, however large they are.
    if is_exact and name in _DIFFERENCED and 1e4 <= abs(value) < 1e12:
        return f"{value:.1f}"
    if name in _SHARES:
        return f"{value:.3f}"
    if "rsquared" in name:
        return f"{round(value, 4) + 0.0:.4f}"
    return f"{value:#.{3 if name.endswith('pvalue') else 5}g}".rstrip(".")


def coefficients(
    frame: pd.DataFrame, use_t: bool, alpha: float, heading: str = "coef"
) -> SummaryTable:
    """The columns of statsmodels' own table."""
    letter = "t" if use_t else "z"
    headers = [
        heading,
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = [
        [
            str(name),
            number(row.coef, 4),
            number(row.std_err),
            _ratio(row.statistic),
            f"{row.pvalue:.3f}",
            number(row.ci_lower),
            number(row.ci_upper),
        ]
        for name, row in zip(frame.index, frame.itertuples(), strict=True)
    ]
    return SummaryTable(rows, headers)


def _ratio(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1e4 else f"{value:.3g}"


def widening(state: FitState) -> Array:
    """Each standard error over the one that the full-data fit would have."""
    with np.errstate(all="ignore"):
        return np.sqrt(state.variances(state.cov_total) / state.variances(state.cov_full_data))


def subsampling_error(frame: pd.DataFrame, wider: Array, distances: Array | None) -> SummaryTable:
    columns = {
        "subsampling err": map(number, frame["std_err_subsampling"]),
        "Taylor bias": map(number, frame["bias"]),
        "times wider": map(_times, wider),
    }
    if distances is not None:
        columns["elemental distance"] = map("{:.3f}".format, distances)
    rows = list(zip(map(str, frame.index), *columns.values(), strict=True))
    return SummaryTable(rows, list(columns), "Compared with the full-data fit")


def penalty(state: FitState) -> list[SummaryTable]:
    if (found := state.penalty) is None:
        return []
    columns = (found[name] for name in ("terms", "alpha", "is_chosen", "df"))
    rows = [
        [term, f"{alpha:.4g}", "auto" if is_chosen else "as given", f"{df:.2f}"]
        for term, alpha, is_chosen, df in zip(*columns, strict=True)
    ]
    return [SummaryTable(rows, ["alpha", "strength", "effective df"], "Ridge penalty")]


def _about_the_penalty(state: FitState) -> str:
    meaning = (
        "are Bayesian, with the penalty as the prior, and so allow for the bias of shrinking"
        if state.cov_type == "nonrobust"
        else "show how the penalised fit varies between data sets, but not the bias of shrinking, "
        "so they are narrow for thin levels"
    )
    return (
        f"Errors, intervals and p-values {meaning}. They take the strengths as given. Degrees of "
        "freedom are effective ones."
    )


def _times(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 2 else 1}f}"


def notes(state: FitState, frame: pd.DataFrame, wider: Array) -> list[str]:
    found = list(state.notes)
    if state.has_subsampling_error:
        found += [_about_the_errors(state, wider), *_about_the_bias(state, frame)]
    elif state.call == "fit_subsample":
        found.append("Every usable row was drawn, so this is the full-data fit.")
    if not state.is_exact:
        subject = "Statistics" if state.is_subsample else "Standard errors and statistics"
        found.append(
            f"{subject} marked (est.) are estimated from the subsample, and too rough to compare "
            "models by." + " refine() makes them exact." * (not state.is_subsample)
        )
    if state.penalty:
        found.append(_about_the_penalty(state))
    if state.description.is_survey:
        found.append(ABOUT_SURVEYS)
    response = state.description.response
    if isinstance(response, list):
        found.append(f"The modelled outcome is {response[0]}, as against {response[1]}.")
    if state.n_clusters and not state.is_exact:
        found.append("With clusters, the comparison with the full-data fit's errors is rough.")
    return found


def _about_the_errors(state: FitState, wider: Array) -> str:
    known = wider[np.isfinite(wider)]
    text = "Standard errors include the subsampling error"
    if not state.is_subsample:
        text = "Refinement stopped early. Standard errors include the error that is left"
    if len(known):
        span = " to ".join(dict.fromkeys([_times(known.min()), _times(known.max())]))
        text += f", and are {span} times as wide as the full-data fit's"
    if state.measurement:
        return (
            f"{text}. Worth is the size of a uniform sample, fitted without proxies, that would be "
            "as precise. required_size() says how many rows a smaller error takes."
        )
    if state.call == "fit_subsample" and known.max(initial=0) > _WIDENING_OF_FIT_FAST:
        return (
            f"{text}. The model's fit_fast() narrows them to about 1.05 times, and refine() gives "
            "the full-data fit."
        )
    return f"{text}. refine() gives the full-data fit."


def _about_the_bias(state: FitState, frame: pd.DataFrame) -> list[str]:
    if not state.is_subsample:
        return []
    found = [
        "Over repeated samples, a coefficient differs from the full-data fit's by the Taylor bias "
        "on average, give or take the subsampling error."
    ]
    is_large = frame["bias"].abs() > _LARGE_BIAS * frame["std_err_subsampling"]
    if state.weighting == "conditional":
        found.append("Conditional weights track the full-data fit only if the model is right.")
    elif not state.is_centred:
        found.append(
            f"With {state.weighting} weights the fit centres on a weighted full-data fit. "
            "The bias includes that shift."
        )
    elif (is_large & (frame["variance_share"] > _SMALL_SHARE)).any():
        found.append("The bias is large beside the subsampling error. Use a larger size.")
    return found
