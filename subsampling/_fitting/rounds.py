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
from subsampling._fitting.sizes import pilot_size
from subsampling._linalg import is_determined
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Reading, Weighted
from subsampling._run import Run
from subsampling._sampling.assisted import assisted_scorer
from subsampling._sampling.pilot import Pilot, quick_pilot
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.scoring import Context, guarded
from subsampling._sampling.selection import Plan, Selection, select_about
from subsampling._sampling.streams import Stream
from subsampling._solvers.assisted import Anchor, Assisted, assist
from subsampling._solvers.estimate import LOOSE, ROUGH, Estimate, fit_rows, has_finite_fit
from subsampling._solvers.identify import Completed, identify
from subsampling._solvers.span import span_of_rows
from subsampling._typing import Array

# After this many rounds that did not halve the step, no more will. Each doubles the size.
_MOST_SETBACKS = 6


class Rounds:
    """`guide` holds the latest sample, and `estimate` its span and the present coefficients.

    `completed` says what the data identifies. It is `None` until some sample has shown that.
    """

    guide: Pilot
    estimate: Estimate
    completed: Completed | None

    def __init__(
        self, design: Design, loss: Loss, start: Completed, stream: Stream, run: Run, size: int
    ) -> None:
        self.design, self.loss, self.run = design, loss.scaled_to(start.rows.y), run
        self.adopt(start)
        # The latest draw, and the latest solve if it was assisted.
        self.selection: Selection | None = None
        self.assisted: Assisted | None = None
        self.progress = Progress()
        self.passes = 0
        # Whether draws also sum what the fit statistics need.
        self.keeps_ledger = False
        self._stream, self._size = stream, size
        self._best: Anchor | None = None
        self._setbacks = 0
        # A quantile's J is that of its first rows, whatever q, and so can serve fits side by side.
        self._steering = None if loss.is_smooth else self.guide

    @classmethod
    def from_pilot(
        cls, design: Design, loss: Loss, size: int, stream: Stream, run: Run
    ) -> "Rounds":
        """Start from a rough fit of rows that are cheap to fetch."""
        pilot, basis = (
            quick_pilot(design, pilot_size(design, loss, size), stream, run),
            design.basis,
        )
        rows, weights, accuracy = pilot.rows, pilot.weights, ROUGH._replace(is_thrifty=True)
        rough = fit_rows(loss, rows, weights, basis, basis.priority, None, accuracy)
        start = Completed(rows, weights, rough, basis.priority, rough.span)
        rounds = cls(design, loss, start, stream, run, size)
        if not has_finite_fit(loss, rows, weights, rough):
            rounds.completed = None
        return rounds

    @property
    def theta(self) -> Array:
        return self.estimate.theta

    @property
    def is_stuck(self) -> bool:
        return self._setbacks >= _MOST_SETBACKS

    @property
    def has_nothing_to_estimate(self) -> bool:
        """Whether the data leaves every coefficient aliased or separated."""
        return self.completed is not None and not self.estimate.finite.rank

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
        if self.progress.length < np.inf and not progress.length < 0.5 * self.progress.length:
            self._set_back()
        left = progress.length_left
        looseness = max(left**2 / len(theta), 1e-12) if left < np.inf else None
        self.guide = replace(self.guide, theta=theta, looseness=looseness)
        self.estimate, self.progress = replace(self.estimate, theta=theta), progress

    def adopt(self, completed: Completed) -> None:
        """Go on from a sample whose fit has shown what the data identifies."""
        self.completed = completed
        self.estimate = completed.estimate
        self.guide = Pilot(completed.rows, completed.weights, completed.estimate.theta)
        self.weights = self.guide.inverse_weights

    def _set_back(self) -> None:
        self._setbacks, self._size = self._setbacks + 1, 2 * self._size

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
        pilot = replace(self.guide, hessian=self._known_information())
        context = Context(design, self.loss, self._size, None, None, pilot, stream, self.run)
        scorer = assisted_scorer(context, with_entries=self.keeps_ledger, steering=self._steering)
        plan = Plan(guarded(scorer, self.guide), SCHEMES["poisson"], self._size, self._size / 2)
        self.selection = select_about(design, plan, self.guide, stream.child("draw"), self.run)
        self.passes += 1
        assert self.selection.reading is not None
        return self.selection.reading

    def _known_information(self) -> Array | None:
        """The last solve's factor, if it is in the design's own coordinates.

        It may overrate a row that is the only one of its kind by that row's weight. A round is
        often so large that such a row is drawn all the same. And a draw takes such a row for
        certain, unless its curvature has changed much since.
        """
        span = self.estimate.finite
        is_own = span.axes.is_identity and self.completed is not None and self.loss.is_canonical
        draws_enough = self._size / self.design.width >= self.guide.weights.max() / 2
        is_safe = draws_enough or self.progress.drift < 1
        return self.estimate.hessian if is_own and is_safe else None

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
        self._set_back()
        self.progress = Progress()
        return best

    def _take_in_sample(self) -> None:
        assert self.selection is not None
        rows, weights, span = self.selection.rows, 1 / self.selection.expected, self.estimate.finite
        if self.completed is None:
            sample, self._steering = (rows, weights), None
            self.adopt(identify(self.design, self.loss, sample, self.theta, self.run, LOOSE)[1])
            return
        # Newton's method needs a span only for its coordinates. The old ones serve unless the pass
        # met rows far from all that were known: leverage sums to p.
        is_novel = self.selection.total_leverage > 1.5 * span.rank or self._setbacks
        if is_novel:
            self._steering = None
        if is_novel or not self.loss.has_varying_curvature:
            fresh = span_of_rows(rows.x, weights * rows.mass, self.design.basis, span.kept)
            # An unlucky sample that leaves a direction open is worse than the one before.
            if fresh.rank < span.rank:
                return
            self.estimate = Estimate(self.theta, fresh, fresh, True)
        self.guide = replace(self.guide, rows=rows, weights=weights)
        self.weights = self.guide.inverse_weights

    def _solve(self, anchor: Anchor) -> None:
        loss, tolerance = self.loss, self.progress.solve_tolerance(self.loss)
        self.assisted = assist(
            loss, (self.guide.rows, self.weights), anchor, self.estimate, tolerance
        )
        if self.assisted is None:
            if self.passes > 1 and self.progress.length == np.inf:
                self._set_back()
            self.move_to(self._plain_fit(), Progress())
        else:
            self.move_to(self.assisted.theta, measure(loss, self.assisted, self.progress))
        if not self.estimate.is_separated:
            self.estimate = replace(
                self.estimate, hessian=None if self.assisted is None else self.assisted.hessian
            )

    def _plain_fit(self) -> Array:
        """The coefficients that are aliased or separated stay where they are."""
        rows, kept, held = self.guide.rows, self.estimate.finite.kept, self.theta.copy()
        held[kept] = 0
        rows = replace(rows, offset=rows.linear_predictor(held)) if held.any() else rows
        basis, weights, start = self.design.basis, self.weights.value, self.theta - held
        return held + fit_rows(self.loss, rows, weights, basis, kept, start, LOOSE).theta
