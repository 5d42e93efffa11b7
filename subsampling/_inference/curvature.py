"""The information matrices at a fit, from a subsample or from all rows."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.matrix import Form, Gram
from subsampling._linalg import SAFE_CONDITION, inverse_of
from subsampling._losses.base import Ledger, Loss
from subsampling._losses.predictors import inner, trace
from subsampling._losses.weighted import Reading, Weighted
from subsampling._solvers.span import Axes
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow


@dataclass(frozen=True, eq=False)
class Curvature:
    """`inverse` is that of the expected information J, and `bread` that of the observed, A.

    Matrices are in the coordinates of `axes`.
    """

    loss: Loss
    axes: Axes
    inverse: Array
    bread: Array
    # Whether J is conditioned well enough, in these coordinates, for its inverse to be accurate.
    is_accurate: bool
    # The mean of −u′.
    density: float
    reading: Reading

    def wrap(self, meat: Array) -> Array:
        wrapped = self.bread @ meat @ self.bread
        return (wrapped + wrapped.T) / 2

    @functools.cached_property
    def leverages(self) -> "Leverages":
        return Leverages(self.axes, Form(self.inverse), self.reading.spread)


@dataclass(frozen=True)
class Leverages:
    """The part of a `Curvature` that a pass needs."""

    axes: Axes
    form: Form
    spread: float

    def __call__(self, rows: Weighted) -> Array:
        """The leverage of one observation in the full data; the mean over several equations."""
        x = self.axes.rows(rows.block.x)
        return rows.weight * inner(x.quadratic(self.form), rows.h) / getattr(x, "equations", 1)


def information(rows: Weighted, axes: Axes, weights: PerRow | None = None) -> Gram:
    """Σ weights·xxᵀ; by default J, which the rows may have summed as they were read."""
    if weights is None and rows.information is not None and axes.whitener is None:
        return rows.information.keep(axes.kept)
    return axes.rows(rows.block.x).gram(rows.mass * rows.h if weights is None else weights)


def curvature(loss: Loss, guide: Weighted, axes: Axes, ledger: Ledger | None) -> Steps[Curvature]:
    tuned = yield from loss.calibrate(guide)

    def sums(rows: Weighted) -> tuple[Any, ...]:
        shared = rows.reading(ledger), information(rows, axes)
        if tuned.is_canonical:
            return *shared, 0, 0
        with np.errstate(all="ignore"):
            slope = tuned.slope(rows.y, rows.eta)
            return *shared, information(rows, axes, -rows.mass * slope), -rows.sum(trace(slope))

    reading, expected, observed, total_slope = yield sums
    inverse, condition = inverse_of(expected.matrix())
    bread = inverse if tuned.is_canonical else inverse_of(observed.matrix())[0]
    with np.errstate(all="ignore"):
        density = total_slope / np.float64(reading.curvature)
    return Curvature(tuned, axes, inverse, bread, condition <= SAFE_CONDITION, density, reading)
