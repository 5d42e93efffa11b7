"""The elemental diagnostics in words. `found` holds them under their attributes' names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subsampling._checks import listed
from subsampling._fitting.state import FitState
from subsampling._results.facts import has_subsampling_error
from subsampling._results.tables import Glossary, Summary, Table, number, numbered

Entry = tuple[str, str, str]
# Nearer to 1 than this, a distance prints as 1.0000 for good samples and bad ones alike.
_LAST_DIGIT = 5e-5
_OF_SEVERAL = (
    "The elemental diagnostics are those of the last least-squares step, in which an observation "
    "has a row for {}."
)


def in_fit_summary(state: FitState, found: Mapping[str, Any]) -> Table:
    """Until `elemental()` has read the data, the sample's own estimates stand in."""
    if "distances" in found:
        entries = _verdict(state, found)
    else:
        advice = "Call elemental() to see if the sample missed rows that dominate a coefficient."
        entries = [("Verdict:", "not checked", advice)]
    entries += _span(state, found)
    is_measured = "tv_within" in found
    if found.get("tv_within", 0) > 0:
        entries.append(_tilt(found))
    return Glossary(entries, title="Elemental diagnostics" + " (estimated)" * (not is_measured))


def report(state: FitState, found: Mapping[str, Any]) -> Summary:
    rows = [
        [str(name), f"{distance:.3f}", "yes" if distance > found["noise"] else ""]
        for name, distance in zip(state.description.names, found["distances"], strict=True)
    ]
    log_gamma, rank = found["log_gamma"], state.rank
    attained = " It equals the bound." if found["attains_bound"] else ""
    error = f" Monte Carlo error {found['tv_distance_se']:.2g}." * (found["tv_distance_se"] > 0)
    knight = [
        *_span(state, found),
        (
            "Approximation:",
            number(found["log_gamma_approx"]),
            "Knight's series for log gamma. It is close only if the sample is most of the data.",
        ),
        (
            "TV lower bound:",
            _near_one(found["tv_lower_bound"], log_gamma),
            "1 - gamma. No weights bring the next distance below it.",
        ),
        (
            "TV distance:",
            _near_one(found["tv_distance"], log_gamma if attained else -np.inf),
            f"Between the sample's and the data's chances for whole sets of {rank:,} rows. It is "
            f"near 1 for any small sample, good or bad.{attained}{error}",
        ),
        _tilt(found),
    ]
    notes = [
        f"An elemental estimate fits {rank:,} rows exactly, one for each coefficient. Least "
        "squares is a weighted mean of all such estimates, so a sound sample's are distributed "
        "like the data's. Distances are in total variation (TV), from 0 for the same "
        f"distribution to 1 for no overlap, and rest on {found['draws']:,} draws of each.",
        *scope(state),
    ]
    parts = [
        Glossary(_verdict(state, found), title="Elemental diagnostics"),
        Table(rows, ["distance", "above noise"], "The sample's estimates against the data's"),
        Glossary(knight, title="Knight's measures for the sample as a whole"),
    ]
    return Summary(parts, numbered(notes))


def scope(state: FitState) -> list[str]:
    return {
        "glm": ["The elemental diagnostics are those of the GLM's last least-squares step."],
        "multinomial": [_OF_SEVERAL.format("each class but the baseline")],
        "negative binomial": [_OF_SEVERAL.format("the mean and one for alpha")],
        "quantile": ["The elemental diagnostics are those of least squares on the same rows."],
    }.get(state.loss["kind"], [])


def _verdict(state: FitState, found: Mapping[str, Any]) -> list[Entry]:
    names, noise = state.description.names, found["noise"]
    distances = np.nan_to_num(np.asarray(found["distances"]))
    ranked = np.argsort(-distances, kind="stable")
    poor = [names[j] for j in ranked if distances[j] > noise]
    if not poor:
        text = "There is no sign that it missed rows that dominate a coefficient."
    elif state.is_centred or state.weighting == "conditional":
        text = (
            f"It misrepresents the rows that dominate {listed(poor, 5)}, so the intervals may be "
            "far too short. Use refine(), or draw by 'influence' or 'leverage' with a larger "
            "size, and look for wild values in the data."
        )
    else:
        text = (
            f"With {state.weighting} weights it stands for other data than yours in "
            f"{listed(poor, 5)}. Use refine(), or weighting='inverse' and check again."
        )
    if not has_subsampling_error(state):
        text = "This fit used all rows, so the verdict is only on the sample that it started from."
    return [
        ("Verdict:", "poor sample" if poor else "sound sample", text),
        (
            "Largest distance:",
            f"{distances[ranked[0]]:.3f}",
            f"Between the sample's and the data's elemental estimates of {names[ranked[0]]!r}.",
        ),
        ("Noise level:", f"{noise:.3f}", "The most that a sound sample gives by chance."),
    ]


def _span(state: FitState, found: Mapping[str, Any]) -> list[Entry]:
    return [
        (
            "Effective span:",
            f"{found['effective_size']:,.0f} rows",
            "A uniform sample this large would span the predictors as well. It is not a precision.",
        ),
        (
            "Log gamma:",
            number(found["log_gamma"]),
            f"Log of the share of the full fit's weight that lies on sets of {state.rank:,} "
            "sampled rows. Nearer 0 is better.",
        ),
    ]


def _tilt(found: Mapping[str, Any]) -> Entry:
    return (
        "TV within sample:",
        _near_one(found["tv_within"]),
        "How far the sampling weights move that weight among those sets; 0 for equal weights.",
    )


def _near_one(distance: float, log_gap: float = -np.inf) -> str:
    if not 0 <= 1 - distance < _LAST_DIGIT:
        return f"{distance:.4f}"
    return f"1 - exp({log_gap:.4g})" if np.isfinite(log_gap) else "over 0.9999"
