"""Reasons to doubt a fit. Each becomes a warning, and a note in the summary."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import warn
from subsampling._fitting.state import FitState
from subsampling._inference.sandwich import Curvature
from subsampling._inference.support import (
    ENOUGH_BLIND_ROWS,
    ENOUGH_ROWS,
    Support,
    small_sample_note,
)
from subsampling._inference.weighted import Weighted
from subsampling._run import Run
from subsampling._sampling.sample import Sample
from subsampling._solvers.estimate import Estimate
from subsampling._solvers.identify import Note
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning

NOT_CONVERGED = (
    "The fit did not converge, so its numbers cannot be trusted. The optimum may lie on the edge "
    "of the link's range: try another link, or a larger size.",
    ConvergenceWarning,
)

NO_RESIDUALS = (
    "The subsample is fitted perfectly but the full data is not, so the standard errors are far "
    "too small. Use refine(), a larger size, or the default method.",
    SmallSampleWarning,
)


def fits_only_the_subsample(
    design: Design, rows: Weighted, found: Curvature, estimate: Estimate, run: Run
) -> bool:
    loss, theta = found.loss, estimate.theta
    rounding = 1e-10 * np.abs(rows.y).max()
    if (
        not (loss.is_smooth and found.span.rank)
        or np.abs(rows.y - loss.mean(rows.eta)).max() > rounding
    ):
        return False

    def misses(block: Block) -> bool:
        error = np.abs(block.y - loss.mean(block.linear_predictor(theta)))
        return bool((error > 1e3 * rounding + 1e-7 * np.abs(block.y)).any())

    return design.reduce("checking a perfect fit", misses, max, run)


def warn_of(notes: list[Note]) -> None:
    for text, category in notes:
        warn(text, category)


def announced(state: FitState, notes: list[Note]) -> FitState:
    warn_of(notes)
    return replace(state, notes=[text for text, _ in notes])


def doubts(state: FitState, found: Curvature, support: Support, sample: Sample) -> list[Note]:
    support = support._replace(subsample=np.where(state.unidentified, np.inf, support.subsample))
    origin = sample._origin
    enough = ENOUGH_ROWS if origin.uses_response else ENOUGH_BLIND_ROWS
    thin = small_sample_note(state.description.names, support, enough, origin.size, origin.n_usable)
    return [(text, SmallSampleWarning) for text in (found.loss.doubt, thin) if text]
