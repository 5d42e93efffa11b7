"""Find the constant among a design's columns, and the columns that need centring."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._run import Run
from subsampling._typing import Array

_PROBE_ROWS = 256
# Nearer to zero than this many spreads, a column loses too few digits to be worth a copy.
_FAR = 100.0


def _centred(design: Design, run: Run) -> Design:
    """Any shift within a column's range will do, so a few rows settle it."""
    lenient = replace(design.maker, response=None, drop_missing=True)
    predictors = design.changed(maker=lenient)
    rows = predictors.take(design.view.first_rows(_PROBE_ROWS), run, "reading the first rows")
    constant = _structural_constant(design)
    if rows is None or len(rows) < 8 or constant is None:
        count = max(4 * _PROBE_ROWS, 4 * design.width)
        rows = predictors.take(design.view.spaced_rows(count), run, "reading spaced rows")
    if rows is None:
        return replace(design, basis=replace(design.basis, constant=constant))
    x = rows.x.dense()
    if constant is None:
        constant = _numerical_constant(predictors, x, run)
    shift = np.zeros(design.width)
    if constant is not None:
        low, middle, high = np.sort(x, axis=0)[[len(x) // 4, len(x) // 2, 3 * len(x) // 4]]
        # An indicator that is mostly 1 has no spread between its quartiles, and needs no shift.
        far = (np.abs(middle) > _FAR * (high - low)) & ((high > low) | (np.abs(middle) != 1))
        for subterm, span in design.maker.predictors.spans:
            far[span] &= subterm.table is None
        shift = np.where(far & (constant == 0), middle, 0.0)
    maker = replace(design.maker, shift=shift if shift.any() else None)
    return replace(design, maker=maker, basis=Basis(shift, constant))


def _structural_constant(design: Design) -> Array | None:
    """The intercept, or a category that is coded in full."""
    constant = np.zeros(design.width)
    for subterm, span in design.maker.predictors.spans:
        table = np.ones((1, 1)) if not subterm.factors else subterm.table
        if table is not None and table.shape[0] == table.shape[1]:
            weights = _combination_giving_one(table)
            if weights is not None:
                constant[span] = weights
                return constant
    return None


def _numerical_constant(design: Design, x: Array, run: Run) -> Array | None:
    """A constant column, or a combination of columns; one pass checks each candidate."""
    candidates = [
        np.eye(1, design.width, int(column))[0] / x[0, column]
        for column in np.flatnonzero((np.ptp(x, axis=0) == 0) & (x[0] != 0))
    ]
    if not candidates and (combination := _combination_giving_one(x)) is not None:
        candidates = [combination]
    if not candidates:
        return None

    def misses(block: Block) -> tuple[Array]:
        return (np.array([np.abs(block.x @ each - 1).max() > 1e-14 for each in candidates]),)

    (missed,) = design.sum("finding the constant", misses, run)
    return None if missed.all() else candidates[int(np.argmin(missed))]


def _combination_giving_one(x: Array) -> Array | None:
    scale = np.abs(x).max(axis=0)
    scale[scale == 0] = 1
    scaled = np.linalg.lstsq(x / scale, np.ones(len(x)), rcond=None)[0]
    weights = np.round(scaled, 9) / scale
    for candidate in (np.round(weights, 9), weights):
        if np.abs(x @ candidate - 1).max() <= 1e-14:
            return candidate
    return None


class Intercept:
    """How a design treats its constant: by centring on it. `absorb` has effects in its place."""

    @property
    def columns(self) -> list[Any]:
        """Those of the data that it needs."""
        return []

    def on(self, design: Design, run: Run) -> Design:
        return _centred(design, run)
