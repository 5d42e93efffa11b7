"""The rules for fitting a sample that was drawn earlier."""

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._run import Run
from subsampling._sampling.sample import Sample
from subsampling._typing import Array
from subsampling.exceptions import DataError


def rows_of(sample: Sample, design: Design, run: Run) -> tuple[Design, Block, Array]:
    """The design that counts for an earlier sample, its usable rows, and a mask of those."""
    origin = sample._origin
    if origin.n_rows != design.n_rows:
        raise DataError(
            f"The sample was drawn from {origin.n_rows:,} rows, but the model's data has "
            f"{design.n_rows:,}. Fit it on the same rows, in the same order."
        )
    _require_same_order(sample, design)
    if origin.predictors_only:
        design = design.with_unmeasured_rows()
    _require_coverage(sample, design, run)
    rows = design.take(sample.rows, run)
    if rows is None:
        raise DataError("None of the sample's rows is usable in this model.")
    if (unmeasured := np.isnan(rows.y)).any():
        raise DataError(
            f"The response is missing in {unmeasured.sum():,} of the drawn rows, first in row "
            f"{rows.positions[unmeasured][0]} (from 0). Every drawn row must be measured, "
            "and the data must keep the order that it had at the draw."
        )
    return design, rows, np.isin(sample.rows, rows.positions)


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
    origin, census = sample._origin, design.census(run)
    is_same = (census.n_usable, census.checksum) == (origin.n_usable, origin.checksum)
    if is_same or origin.n_usable == origin.n_rows:
        return
    if sample._design is not None and census.n_usable < origin.n_usable:
        earlier = sample._design.usable_positions(run)
        if np.isin(design.usable_positions(run), earlier).all():
            return
    raise DataError(
        f"This model can use rows that had no chance of being drawn, so its fit would be biased: "
        f"the sample came from {origin.n_usable:,} usable rows, which do not cover the "
        f"{census.n_usable:,} usable here. Keep the data's order, leave out the same rows with "
        "subset=, or draw a new sample."
    )
