"""A sample as a model sees it: drawn now, or drawn earlier and checked against the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import Note, listed, quoted
from subsampling._losses.weighted import FULL_DATA, Weighted, Weights
from subsampling._objective import Objective
from subsampling._reports.base import Report
from subsampling._run import Run
from subsampling._sampling.assisted import Assisted
from subsampling._sampling.methods import Uniform
from subsampling._sampling.records import Records
from subsampling._sampling.request import Request
from subsampling._sampling.sample import Sample
from subsampling._sampling.schemes import SCHEMES, Weighting, check_weighting
from subsampling._sampling.selection import Plan, Selection
from subsampling._sampling.stages import select_rows
from subsampling._sampling.streams import Stream
from subsampling._solvers.problem import Anchor
from subsampling._typing import Array
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Draw:
    """A sample, its rows as the model encodes them, and how they are to be weighted."""

    objective: Objective
    sample: Sample
    rows: Block
    selection: Selection | None = None
    weighting_kind: str | float = "inverse"

    @classmethod
    def anew(cls, request: Request, stream: Stream, run: Run) -> "Draw":
        selection = select_rows(request, stream, run)
        draws = selection.rows.positions, selection.expected, selection.counts
        sample = Sample._drawn(request, draws, run)
        if selection.stream is not None and request.scheme.cap == 1:
            sample._records = Records(entropy=selection.stream.entropy)
        return cls(request.objective, sample, selection.rows, selection)

    @classmethod
    def earlier(cls, sample: Sample, objective: Objective, run: Run) -> "Draw":
        objective.effects.check_sample(sample._origin.predictors_only)
        check_against(sample, objective.design, run)
        objective.design.census(run)
        rows = usable_rows(sample, objective.design, run)
        return cls(objective, sample._restricted(np.isin(sample.rows, rows.positions)), rows)

    @classmethod
    def of_round(
        cls, objective: Objective, rows: Weighted, selection: Selection | None, run: Run
    ) -> "Draw":
        """The sample that a round drew, or all rows."""
        block, method = rows.block, Assisted() if rows.weights.is_sampled else Uniform()
        request = Request(objective, len(block), method, SCHEMES["poisson"])
        draws = block.positions, block.full(1 / rows.weights.value), block.full(1)
        return cls(objective, Sample._drawn(request, draws, run), block, selection)

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def pilot_theta(self) -> Array | None:
        return None if self.selection is None else self.selection.pilot_theta

    @property
    def anchor(self) -> Anchor | None:
        """The pilot with its exact sums, if the method made them."""
        sums, theta = None if self.selection is None else self.selection.sums, self.pilot_theta
        return None if sums is None or theta is None else Anchor(theta, sums)

    @property
    def weighting(self) -> Weighting:
        origin, census = self.sample._origin, self.design.census(Run())
        return Weighting(self.weighting_kind, SCHEMES[origin.scheme], origin.size, census.n_usable)

    @property
    def weights(self) -> Weights:
        weighting = self.weighting
        weights = weighting.of_sample(self.sample._expected, self.sample.counts)
        is_everything = len(self.rows) == weighting.n_usable and not np.any(weights.variance)
        return FULL_DATA if is_everything and weighting.is_inverse else weights

    @property
    def notes(self) -> tuple[Note, ...]:
        return ()

    @property
    def measurement(self) -> dict[str, Any] | None:
        """What was costly to measure, as plain values."""
        return None

    def known_everywhere(self, theta: Array, run: Run) -> "Draw":
        """The sample in a model that can be fitted to all rows, for comparing it with them."""
        return self

    def weighted(self, kind: str | float) -> "Draw":
        if kind != "inverse":
            self.objective.penalty.refuse(
                f"weighting={quoted(kind)}",
                "only inverse weights keep the balance between the full data's loss and its "
                "penalty. Use weighting='inverse'.",
            )
        return replace(self, weighting_kind=kind)


def with_conditional_offset(plan: Plan) -> Callable[[Block], Block]:
    """Adds log p(x, 1)/p(x, 0), which is what sampling adds to the log odds of a drawn row."""

    def adjust(block: Block) -> Block:
        if np.ndim(block.mass) or not ((block.y == 0) | (block.y == 1)).all():
            raise ValueError("weighting='conditional' needs a 0/1 response without weights.")
        zero, one = (plan.expected(replace(block, y=np.full(len(block), y))) for y in (0.0, 1.0))
        return replace(block, offset=block.offset + np.log(one / zero))

    return adjust


def usable_rows(sample: Sample, design: Design, run: Run) -> Block:
    if (rows := design.take(sample.rows, run)) is None:
        raise DataError("None of the sample's rows is usable in this model.")
    return rows


def check_against(sample: Sample, design: Design, run: Run) -> None:
    """An earlier sample must come from the same rows, and cover those that count now."""
    if sample._origin.n_rows != design.n_rows:
        raise DataError(
            f"The sample was drawn from {sample._origin.n_rows:,} rows, but the model's data has "
            f"{design.n_rows:,}. Fit it on the same rows, in the same order."
        )
    _require_same_order(sample, design)
    _require_coverage(sample, design, run)


def _require_same_order(sample: Sample, design: Design) -> None:
    """Labels that are all still there, but in other places, show that the rows were moved."""
    index = design.source._index()
    # Plain positions, as after reset_index(), say nothing about the order.
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return
    drawn = sample._index()
    if drawn is None or index.nlevels != drawn.nlevels or (index[sample.rows] == drawn).all():
        return
    if not drawn.to_frame().isna().any(axis=None) and drawn.isin(index).all():
        raise DataError(
            "The data's index shows that its rows are in another order than when the sample was "
            "drawn. Restore that order, for instance with sort_index()."
        )


def _require_coverage(sample: Sample, design: Design, run: Run) -> None:
    """Every row that counts now must have had a chance of being drawn."""
    origin = sample._origin
    if origin.n_usable == origin.n_rows:
        return
    census = design.census(run)
    if (census.n_usable, census.checksum) == (origin.n_usable, origin.checksum):
        return
    drawable = sample._drawable(run)
    if drawable is not None and drawable[design.usable_positions(run)].all():
        return
    remedy = "Keep the data's order, leave out the same rows with subset=, or draw a new sample."
    if names := sample._records.incomplete:
        known = " and ".join(
            f"{name}.notna()" if str(name).isidentifier() else f"`{name}`.notna()" for name in names
        )
        remedy = (
            f"The draw left out the rows with gaps in {listed(names)}. Leave them out here too, "
            f"with subset={known!r} and any subset of the draw's, or draw a new sample."
        )
    raise DataError(
        f"This model can use rows that had no chance of being drawn, so its fit would be biased: "
        f"the sample came from {origin.n_usable:,} usable rows, which do not cover the "
        f"{census.n_usable:,} usable here. {remedy}"
    )


def check_weighting_of(sample: Sample, weighting: str | float, report: Report) -> None:
    origin = sample._origin
    check_weighting(weighting, report, origin.uses_response, origin.method)
    if weighting == "conditional" and origin.uses_response:
        raise ValueError(
            "weighting='conditional' needs the scores that a sample was drawn with, "
            "and a Sample does not keep them. Draw anew with the same seed."
        )
