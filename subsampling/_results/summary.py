"""A summary's tables of coefficients, and its notes."""

import numpy as np
import pandas as pd

from subsampling._fitting.state import FitState
from subsampling._results.facts import has_subsampling_error, is_subsample
from subsampling._results.tables import Table, number
from subsampling._typing import Array

# Beyond this many subsampling standard errors, the bias moves an interval visibly.
_LARGE_BIAS = 0.5
# Where less of the variance than this is due to subsampling, its bias cannot matter.
_SMALL_SHARE = 0.1
# What fit_fast reaches by default: √(1 + tol²).
_WIDENING_OF_FIT_FAST = 1.06
_RATIOS = {"multinomial": "odds ratio", "negative binomial": "rate ratio"}

ABOUT_SURVEYS = (
    "Errors allow for the survey weights, but not for strata. The fit statistics use the weights "
    "scaled to a mean of 1, and give no valid test."
)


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


def ratio_name(state: FitState) -> str:
    """What an exponentiated coefficient is called."""
    if state.loss["kind"] in _RATIOS:
        return _RATIOS[state.loss["kind"]]
    link, is_binomial = state.loss.get("link", "").lower(), state.loss.get("family") == "Binomial"
    if link == "log" and state.loss["family"] in ("Poisson", "NegativeBinomial"):
        return "rate ratio"
    return {"logit": "odds ratio", "log": "risk ratio"}.get(link * is_binomial, "exp(coef)")


def widening(state: FitState) -> Array:
    """Each standard error over the one that the full-data fit would have."""
    with np.errstate(all="ignore"):
        return np.sqrt(state.variances(state.cov_total) / state.variances(state.cov_full_data))


def subsampling_error(frame: pd.DataFrame, wider: Array, distances: Array | None) -> Table:
    columns = {
        "subsampling err": map(number, frame["std_err_subsampling"]),
        "Taylor bias": map(number, frame["bias"]),
        "times wider": map(_times, wider),
    }
    if distances is not None:
        columns["elemental distance"] = map("{:.3f}".format, distances)
    rows = list(zip(map(str, frame.index), *columns.values(), strict=True))
    return Table(rows, list(columns), "Compared with the full-data fit")


def _times(ratio: float) -> str:
    return f"{ratio:,.{2 if ratio < 2 else 1}f}"


def notes(state: FitState, frame: pd.DataFrame, wider: Array) -> list[str]:
    found = list(state.notes)
    if has_subsampling_error(state):
        found += [_about_the_errors(state, wider), *_about_the_bias(state, frame)]
    elif state.call == "fit_subsample":
        found.append("Every usable row was drawn, so this is the full-data fit.")
    if not state.is_exact:
        subject = "Statistics" if is_subsample(state) else "Standard errors and statistics"
        found.append(
            f"{subject} marked (est.) are estimated from the subsample, and too rough to compare "
            "models by." + " refine() makes them exact." * (not is_subsample(state))
        )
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
    if not is_subsample(state):
        text = "Refinement stopped early. Standard errors include the error that is left"
    if len(known):
        span = " to ".join(dict.fromkeys([_times(known.min()), _times(known.max())]))
        text += f", and are {span} times as wide as the full-data fit's"
    if state.call == "fit_subsample" and known.max(initial=0) > _WIDENING_OF_FIT_FAST:
        return (
            f"{text}. The model's fit_fast() narrows them to about 1.05 times, and refine() gives "
            "the full-data fit."
        )
    return f"{text}. refine() gives the full-data fit."


def _about_the_bias(state: FitState, frame: pd.DataFrame) -> list[str]:
    if not is_subsample(state):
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
