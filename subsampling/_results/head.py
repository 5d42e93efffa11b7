"""The head of a summary. Each function gives a few labelled lines, or none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from subsampling._fitting.state import Description, FitState
from subsampling._results.facts import is_full_fit, is_subsample
from subsampling._results.tables import Table
from subsampling._sampling.sample import Origin
from subsampling._sampling.schemes import SCHEMES

Lines = list[tuple[str, str]]

_OF_NULL_TEST = ("prsquared", "llnull", "llr_pvalue")
_DIFFERENCED = ("llf", "llnull", "aic", "bic", "deviance")
_SHARES = ("rsquared", "rsquared_adj", "rsquared_within")
_STATISTICS = {
    "squared": (*_SHARES, "fvalue", "f_pvalue", "llf", "aic", "bic"),
    "glm": ("scale", "llf", "deviance", "pearson_chi2", "pseudo_rsquared", "aic", *_OF_NULL_TEST),
    "multinomial": ("llf", "aic", *_OF_NULL_TEST),
    "negative binomial": ("llf", "aic", *_OF_NULL_TEST),
    "quantile": ("prsquared", "bandwidth", "sparsity"),
}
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


def head(
    state: FitState,
    origin: Origin,
    n_drawn: int,
    statistics: Mapping[str, float],
    yname: Any,
    title: str | None,
) -> Table:
    left = [
        ("Dep. Variable:", str(yname or outcome(state.description))),
        ("Model:", model_name(state)),
        *_family(state.loss),
        *[("Baseline Class:", label) for label in state.description.classes[:1]],
        *_extras(state.description),
        *_absorbed(state),
        *_covariance(state),
        *_route(state),
        *(_rows_used(origin) if is_full_fit(state) else _sampling(state, origin, n_drawn)),
    ]
    right = [*_counts(state), *_statistics(state, statistics)]
    kind = "Subsample " if is_subsample(state) else "Refined " * (state.call == "refine")
    default = f"{kind}{state.description.model} Regression Results"
    return Table.of_pairs(left, right, title or default)


def head_of_quantiles(states: list[FitState]) -> Table:
    """What the fits of one model at several quantiles have in common."""
    state = replace(states[0], converged=all(each.converged for each in states))
    left = [
        ("Dep. Variable:", str(outcome(state.description))),
        ("Model:", state.description.model),
        *_extras(state.description),
        *_covariance(state),
        *_route(state),
        *([] if state.seed is None else [("Seed (rng):", str(state.seed))]),
    ]
    return Table.of_pairs(left, _counts(state), f"{state.description.model} Regression Results")


def model_name(state: FitState) -> str:
    return state.description.model + (f", q = {state.loss['q']:g}" if "q" in state.loss else "")


def outcome(description: Description) -> Any:
    response = description.response
    return response[0] if isinstance(response, list) else response


def df_model(state: FitState) -> float:
    if state.fixed_effects is not None:
        return float(state.rank)
    description = state.description
    if state.loss["kind"] in ("squared", "quantile"):
        return float(state.rank - description.k_constant)
    # statsmodels' other models take one off each equation, whether or not it has a constant.
    return float(state.rank - description.equations - description.k_extra)


def _family(loss: Mapping[str, Any]) -> Lines:
    def with_parameters(part: str) -> str:
        options = loss.get(f"{part}_options", {})
        numbers = [f"{k} = {v:g}" for k, v in options.items() if type(v) in (int, float)]
        return ", ".join([loss[part], *numbers])

    if "family" not in loss:
        return []
    return [
        ("Model Family:", with_parameters("family")),
        ("Link Function:", with_parameters("link")),
    ]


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


def _covariance(state: FitState) -> Lines:
    counts = " and ".join(f"{n:,}" for n in (state.n_clusters, state.n_other_clusters) if n)
    clusters = f" ({counts} groups)" if counts else ""
    return [("Covariance Type:", state.cov_type + clusters)]


def _route(state: FitState) -> Lines:
    lines = [("Fitted by:", f"{state.call}()" + ", not converged" * (not state.converged))]
    if state.reads:
        lines.append(("Passes over Data:", f"{state.reads:,}"))
    elif state.passes is not None:
        lines.append(("Refining Passes:", f"{state.passes:,}"))
    return lines


def _rows_used(origin: Origin) -> Lines:
    return [("Rows Used:", f"all {origin.n_usable:,}")]


def _sampling(state: FitState, origin: Origin, n_drawn: int) -> Lines:
    return [
        ("Subsample:", f"{n_drawn:,} of {origin.n_usable:,} rows"),
        ("Sampling Method:", origin.method),
        ("Rows Drawn:", SCHEMES[origin.scheme].label),
        ("Sampling Weights:", state.weighting),
        *([] if state.seed is None else [("Seed (rng):", str(state.seed))]),
    ]


def _counts(state: FitState) -> Lines:
    is_weighted = any("weights" in name for name in state.description.extras)
    reason = "Missing or Weight 0" if is_weighted else "Dropped as Missing"
    dropped = {f"{reason}:": state.n_dropped}
    if state.fixed_effects is not None:
        dropped["Dropped as Singletons:"] = state.fixed_effects.n_singletons
        dropped["Dropped for Separation:"] = state.fixed_effects.n_separated
    return [
        ("No. Observations:", f"{state.nobs:.10g}"),
        *[(label, f"{count:,}") for label, count in dropped.items() if count],
        ("Df Residuals:", f"{state.df_resid:.10g}"),
        ("Df Model:", f"{df_model(state):g}"),
    ]


def _statistics(state: FitState, statistics: Mapping[str, float]) -> Lines:
    lines = []
    for name in _STATISTICS[state.loss["kind"]]:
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
