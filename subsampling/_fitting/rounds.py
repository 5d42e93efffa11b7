"""Rounds towards the full-data fit.

A round is one pass, which sums the exact loss and gradient at the present coefficients and usually
draws a fresh sample, and then an assisted solve on that sample. It shrinks the error by about
√(p/size). Unlike a Newton step, the solve sees the real loss of the rows that matter, and the
draw finds any row that has become wild.
"""

from dataclasses import replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._fitting.progress import Progress, measure
from subsampling._fitting.sizes import round_size
from subsampling._linalg import is_determined
from subsampling._losses.base import Loss
from subsampling._losses.check import tie_tolerance
from subsampling._losses.weighted import Reading, Weighted, Weights
from subsampling._run import Run
from subsampling._sampling.assisted import assisted_scorer
from subsampling._sampling.pilot import Pilot
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.scoring import Context, Scorer, Scores, guarded
from subsampling._sampling.selection import Plan, Selection, select_about
from subsampling._sampling.streams import Stream
from subsampling._solvers.assisted import Anchor, Assisted, assist
from subsampling._solvers.estimate import FINE, LOOSE, fit_rows
from subsampling._solvers.identify import Completed, identify
from subsampling._solvers.span import Span, span_of_rows
from subsampling._typing import Array

# After this many rounds that did not halve the step, no more will. Each doubles the size.
_MOST_SETBACKS = 6


class Rounds:
    """`guide` holds the latest sample and the present coefficients.

    `completed` says what the data identifies. It is `None` until the first sample has shown that.
    """

    def __init__(
        self, design: Design, loss: Loss, guide: Pilot, stream: Stream, run: Run, size: int = 0
    ) -> None:
        self.design, self.loss, self.guide, self.run = design, loss, guide, run
        self.weights = guide.inverse_weights
        self.completed: Completed | None = None
        self.span: Span | None = None
        # The latest draw, and the latest solve if it was assisted.
        self.selection: Selection | None = None
        self.assisted: Assisted | None = None
        self.progress = Progress()
        self.passes = 0
        # Whether draws also sum what the fit statistics need.
        self.keeps_ledger = False
        self._stream, self._size = stream, size or round_size(design, loss)
        self._best: Anchor | None = None
        self._setbacks = 0

    @property
    def theta(self) -> Array:
        assert self.guide.theta is not None
        return self.guide.theta

    @property
    def is_stuck(self) -> bool:
        return self._setbacks >= _MOST_SETBACKS

    def advance(self, *, draws: bool | None = None) -> None:
        """One round. Near the optimum a fresh sample adds nothing, so by default none is drawn."""
        draws = self.progress.needs_sample if draws is None else draws
        reading = self._draw() if draws else self.read()
        anchor = self._better(Anchor(self.theta, reading))
        if draws:
            self._take_in_sample()
        self._solve(anchor)

    def read(self) -> Reading:
        loss, theta = self.loss, self.theta
        self.passes += 1
        return self._counted_rows().sum(
            "refining", lambda block: (Weighted.at(loss, block, theta).reading(),), self.run
        )[0]

    def move_to(self, theta: Array, progress: Progress) -> None:
        """Take a step, and note whether it fell short of the one before."""
        if not progress.length < 0.5 * self.progress.length:
            self._setbacks += progress.length < np.inf and self.progress.length < np.inf
            self._size *= 2 if self.progress.length < np.inf else 1
        looseness = max(progress.length_left**2 / len(theta), 1e-12)
        self.guide = replace(self.guide, theta=theta, looseness=looseness)
        if looseness == np.inf:
            self.guide = replace(self.guide, looseness=None)
        self.progress = progress

    def adopt(self, completed: Completed, weights: Weights | None = None) -> None:
        """Go on from a sample whose fit has shown what the data identifies."""
        self.completed, self.span = completed, completed.estimate.finite
        self.guide = Pilot(completed.rows, completed.weights, completed.estimate.theta)
        self.weights = weights or self.guide.inverse_weights

    def _counted_rows(self) -> Design:
        """Separated rows are fitted perfectly in the limit, however the other coefficients move."""
        if self.completed is None or not self.completed.estimate.is_separated:
            return self.design
        span, earlier = self.completed.estimate.finite, self.design.adjust
        null, slack, has_one_predictor = span.null, span.slack, self.loss.predictors == 1

        def adjust(block: Block) -> Block:
            block = earlier(block) if earlier else block
            return replace(block, weight=block.weight * is_determined(block.x, null, slack))

        return replace(self.design, adjust=adjust) if has_one_predictor else self.design

    def _draw(self) -> Reading:
        design, stream = self._counted_rows(), self._stream.child("round", self.passes)
        context = Context(design, self.loss, self._size, None, None, self.guide, stream, self.run)
        scorer = assisted_scorer(context, with_entries=self.keeps_ledger)
        if not (self.loss.is_smooth or self.completed is None):
            scorer = _keeping_ties(scorer, self.theta)
        plan = Plan(guarded(scorer, self.guide), SCHEMES["poisson"], self._size, self._size / 2)
        self.selection = select_about(design, plan, self.guide, stream.child("draw"), self.run)
        self.passes += 1
        assert self.selection.reading is not None
        return self.selection.reading

    def _better(self, anchor: Anchor) -> Anchor:
        """If the loss rose by more than rounding, the solve starts from the earlier point."""
        best, reading = self._best, anchor.reading
        if (
            best is None
            or not best.reading.is_valid
            or (
                reading.is_valid and reading.value <= best.reading.value + 1e-12 * best.reading.size
            )
        ):
            self._best = anchor
            return anchor
        self._setbacks, self._size, self.progress = self._setbacks + 1, 2 * self._size, Progress()
        return best

    def _take_in_sample(self) -> None:
        assert self.selection is not None
        rows, weights = self.selection.rows, 1 / self.selection.expected
        if self.completed is None or self.span is None:
            sample = rows, weights
            self.adopt(identify(self.design, self.loss, sample, self.theta, self.run, LOOSE)[1])
            return
        span = span_of_rows(rows.x, weights * rows.mass, self.design.basis, self.span.kept)
        # An unlucky sample that leaves a direction open is worse than the one before.
        if span.rank == self.span.rank:
            self.guide = replace(self.guide, rows=rows, weights=weights)
            self.weights, self.span = self.guide.inverse_weights, span

    def _solve(self, anchor: Anchor) -> None:
        assert self.completed is not None and self.span is not None
        rows, estimate = self.guide.rows, self.completed.estimate
        # Only the identified fit has the coefficients that are aliased or separated in place.
        is_whole = estimate.finite.rank == len(anchor.theta)
        start = anchor.theta if is_whole or self.assisted is not None else self.theta
        tolerance = self.progress.solve_tolerance(self.loss)
        sample = rows, self.weights
        self.assisted = assist(self.loss, sample, self.span, anchor, start, tolerance)
        if self.assisted is not None:
            self.move_to(self.assisted.theta, measure(self.loss, self.assisted, self.progress))
            return
        self._setbacks += self.passes > 1
        self._size *= 2 if self.passes > 1 else 1
        self.move_to(self._plain_fit(start), Progress())

    def _plain_fit(self, start: Array) -> Array:
        assert self.span is not None
        rows, kept = self.guide.rows, self.span.kept
        held = start.copy()
        held[kept] = 0
        rows = replace(rows, offset=rows.linear_predictor(held)) if held.any() else rows
        basis, weights = self.design.basis, self.weights.value
        tolerance = LOOSE if self.loss.is_smooth else FINE
        return held + (
            fit_rows(self.loss, rows, weights, basis, kept, start - held, tolerance=tolerance).theta
        )


def _keeping_ties(scorer: Scorer, theta: Array) -> Scorer:
    """A quantile fit can only be exact if every row that it passes through is in the sample."""

    def scores(block: Block) -> Scores:
        found, eta = scorer(block), block.linear_predictor(theta)
        found.floor[np.abs(block.y - eta) <= tie_tolerance(block.y, eta)] = np.inf
        return found

    return scores
