"""What the summary of a fit says."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsampling._fitting.state import Description, FitState
from subsampling._results.tables import Table, number
from subsampling._sampling.sample import Sample
from subsampling._sampling.schemes import SCHEMES

_STATISTICS = {
    "squared": ("rsquared", "rsquared_adj", "fvalue", "f_pvalue", "llf", "aic", "bic"),
    "glm": ("scale", "llf", "deviance", "pearson_chi2", "pseudo_rsquared", "aic"),
    "quantile": ("prsquared", "bandwidth", "sparsity"),
}
_LABELS = {
    "rsquared": "R-squared",
    "rsquared_adj": "Adj. R-squared",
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
    "bandwidth": "Bandwidth",
    "sparsity": "Sparsity",
}
_SHARES = ("rsquared", "rsquared_adj")
# Beyond this many subsampling standard errors, the bias moves an interval visibly.
_LARGE_BIAS = 0.5


def head(
    state: FitState, sample: Sample, statistics: Mapping[str, float], yname: Any, title: str | None
) -> Table:
    description, origin, loss = state.description, sample._origin, state.loss
    left = [("Dep. Variable:", str(yname or outcome(description))), ("Model:", model_name(state))]
    if loss["kind"] == "glm":
        left += [("Model Family:", loss["family"]), ("Link Function:", loss["link"])]
    left += [
        ("Method:", origin.method),
        ("Sampling:", SCHEMES[origin.scheme].label),
        ("Weighting:", state.weighting),
        ("Subsample:", f"{len(sample):,} of {origin.n_usable:,} rows"),
    ]
    if state.passes is not None:
        ending = "converged" if state.converged else "not converged"
        left.append(("Refined:", f"{state.passes} pass{'es' * (state.passes != 1)}, {ending}"))
    clusters = f" ({state.n_clusters:,} groups)" if state.n_clusters else ""
    left.append(("Covariance Type:", state.cov_type + clusters))

    right = [
        ("No. Observations:", f"{state.nobs:.10g}"),
        ("Df Residuals:", f"{state.nobs - state.rank:.10g}"),
        ("Df Model:", f"{df_model(state):g}"),
    ]
    for name in _STATISTICS[loss["kind"]]:
        is_estimate = not state.is_exact and name not in ("fvalue", "f_pvalue", "bandwidth")
        is_estimate &= name != "scale" or statistics[name] != 1
        label = _LABELS[name] + " (uncentered)" * (name in _SHARES and not description.k_constant)
        right.append((label + " (est.)" * is_estimate + ":", _statistic(name, statistics[name])))
    kind = "Subsample" if state.passes is None else "Refined"
    return Table.of_pairs(left, right, title or f"{kind} {description.model} Regression Results")


def model_name(state: FitState) -> str:
    return state.description.model + (f", q = {state.loss['q']:g}" if "q" in state.loss else "")


def _statistic(name: str, value: float) -> str:
    if name in _SHARES:
        return f"{value:.3f}"
    if "rsquared" in name:
        return f"{round(value, 4) + 0.0:.4f}"
    return f"{value:#.{3 if name == 'f_pvalue' else 5}g}".rstrip(".")


def df_model(state: FitState) -> float:
    # statsmodels' GLM takes one off whether or not there is a constant.
    return float(state.rank - (1 if state.loss["kind"] == "glm" else state.description.k_constant))


def outcome(description: Description) -> Any:
    response = description.response
    return response[0] if isinstance(response, list) else response


def coefficients(frame: pd.DataFrame, use_t: bool, alpha: float, heading: str = "coef") -> Table:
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
    return Table(rows, headers)


def _ratio(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1e4 else f"{value:.3g}"


def subsampling_error(frame: pd.DataFrame) -> Table:
    rows = [
        [str(name), number(row.std_err_subsampling), number(row.bias), _percent(row.variance_share)]
        for name, row in zip(frame.index, frame.itertuples(), strict=True)
    ]
    headers = ["subsampling std err", "Taylor bias", "share of variance"]
    return Table(rows, headers, "Distance from the full-data fit")


def _percent(share: float) -> str:
    return "nan" if np.isnan(share) else f"{share:.1%}"


def elemental(found: Mapping[str, Any]) -> Table:
    is_exact = "tv_within" in found
    left = [("Effective size:", f"{found['effective_size']:,.0f}")]
    right = [("TV lower bound:", f"{found['tv_lower_bound']:.4f}")]
    if is_exact:
        left.append(("TV within sample:", f"{found['tv_within']:.4f}"))
        right += [
            ("TV distance:", f"{found['tv_distance']:.4f}"),
            ("Attains the bound:", "yes" if found["attains_bound"] else "no"),
        ]
    left.append(("Log gamma:", number(found["log_gamma"])))
    return Table.of_pairs(
        left, right, "Elemental diagnostics" + ("" if is_exact else " (estimated)")
    )


def elemental_scope(kind: str) -> list[str]:
    return {
        "glm": ["The elemental diagnostics are those of the design weighted by the GLM's weights."],
        "quantile": [
            "For quantile regression, the elemental diagnostics describe the design alone."
        ],
    }.get(kind, [])


def notes(state: FitState, frame: pd.DataFrame, with_elemental: bool) -> list[str]:
    found = [*state.notes, *_about_the_fit(state, frame)]
    response = state.description.response
    if isinstance(response, list):
        found.append(f"The modelled outcome is {response[0]}, as against {response[1]}.")
    if state.n_clusters and not state.is_exact:
        found.append("With clusters, the split of the variance into its two parts is rough.")
    if with_elemental:
        found += elemental_scope(state.loss["kind"])
    return numbered(found)


def numbered(found: Sequence[str]) -> list[str]:
    return ["Notes:", *(f"[{k}] {note}" for k, note in enumerate(found, 1))] if found else []


def _about_the_fit(state: FitState, frame: pd.DataFrame) -> list[str]:
    if state.passes is not None:
        found = []
        if not state.converged:
            found.append(
                "Refinement stopped early. Standard errors include the error that is left."
            )
        if not state.is_exact:
            found.append(
                "Standard errors and statistics marked (est.) are estimated from the subsample, "
                "and too rough to compare models by. refine(exact_cov=True) makes them exact."
            )
        return found
    if state.is_exact:
        return ["Every usable row was drawn, so this is the full-data fit."]
    found = [
        "Standard errors include the subsampling error. Statistics marked (est.) are weighted "
        "estimates, too rough to compare models by; refine() gives the full-data fit."
    ]
    if state.weighting == "conditional":
        found.append("Conditional weights track the full-data fit only if the model is right.")
    elif not state.is_centred:
        found.append(
            f"With {state.weighting} weights the fit centres on a weighted full-data fit. "
            "The bias includes that shift."
        )
    elif np.any(
        (frame.bias.abs() > _LARGE_BIAS * frame.std_err_subsampling) & (frame.variance_share > 0.1)
    ):
        found.append("The bias is large beside the subsampling error. Use a larger size.")
    return found
