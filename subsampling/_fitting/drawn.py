"""The sample that a fit starts from, whether drawn now or earlier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.squared import SquaredLoss
from subsampling._losses.weighted import FULL_DATA, Weighted, Weights
from subsampling._run import Run
from subsampling._sampling.assisted import Assisted
from subsampling._sampling.drawing import draw_rows
from subsampling._sampling.methods import Uniform
from subsampling._sampling.request import Request
from subsampling._sampling.reuse import rows_of
from subsampling._sampling.sample import Sample
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.selection import Plan, Selection
from subsampling._sampling.streams import Stream
from subsampling._sampling.weighting import Weighting
from subsampling._solvers.assisted import Anchor
from subsampling._typing import Array


@dataclass(frozen=True)
class Drawn:
    """A sample, and its rows as the model encodes them."""

    design: Design
    sample: Sample
    rows: Block
    selection: Selection | None = None

    @classmethod
    def anew(cls, request: Request, stream: Stream, run: Run) -> "Drawn":
        selection = draw_rows(request, stream, run)
        sample = Sample._drawn(
            request, (selection.rows.positions, selection.expected, selection.counts), run
        )
        return cls(request.design, sample, selection.rows, selection)

    @classmethod
    def earlier(cls, sample: Sample, design: Design, run: Run) -> "Drawn":
        design, rows, usable = rows_of(sample, design, run)
        return cls(design, sample._restricted(usable), rows)

    @classmethod
    def of_rounds(
        cls, design: Design, rows: Weighted, selection: Selection | None, run: Run
    ) -> "Drawn":
        """The last sample that the rounds drew, or all rows."""
        block, count = rows.block, len(rows.block)
        method = Assisted() if rows.weights.is_sampled else Uniform()
        request = Request(design, SquaredLoss(), count, method, SCHEMES["poisson"])
        expected = block.full(1 / rows.weights.value)
        sample = Sample._drawn(request, (block.positions, expected, block.full(1)), run)
        return cls(design, sample, block, selection)

    @property
    def pilot_theta(self) -> Array | None:
        return None if self.selection is None else self.selection.pilot_theta

    @property
    def anchor(self) -> Anchor | None:
        """The pilot with its exact sums, if the method made them."""
        reading = None if self.selection is None else self.selection.reading
        theta = self.pilot_theta
        return None if reading is None or theta is None else Anchor(theta, reading)

    def inverse_weights(self, run: Run) -> Weights:
        weighting = self.weighting("inverse", run)
        weights = weighting.of_sample(self.sample._expected, self.sample.counts)
        is_everything = len(self.rows) == weighting.n_usable and not np.any(weights.variance)
        return FULL_DATA if is_everything else weights

    def weighting(self, kind: Any, run: Run) -> Weighting:
        origin = self.sample._origin
        return Weighting(
            kind, SCHEMES[origin.scheme], origin.size, self.design.census(run).n_usable
        )


def with_conditional_offset(plan: Plan) -> Callable[[Block], Block]:
    """Adds log p(x, 1)/p(x, 0), which is what sampling adds to the log odds of a drawn row."""

    def adjust(block: Block) -> Block:
        if np.ndim(block.mass) or not ((block.y == 0) | (block.y == 1)).all():
            raise ValueError("weighting='conditional' needs a 0/1 response without weights.")
        zero, one = (plan.expected(replace(block, y=np.full(len(block), y))) for y in (0.0, 1.0))
        return replace(block, offset=block.offset + np.log(one / zero))

    return adjust
