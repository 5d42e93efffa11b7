"""The information matrices at a fit, from a subsample or from all rows."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.matrix import Form, Gram
from subsampling._blocks.memo import once
from subsampling._linalg import SAFE_CONDITION, inverse_of
from subsampling._losses.base import Ledger, Loss
from subsampling._losses.check import CheckLoss
from subsampling._losses.predictors import inner
from subsampling._losses.weighted import Reading, Weighted
from subsampling._solvers.span import Axes
from subsampling._steps import Steps, summed, together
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
    reading: Reading
    # For a quantile, that of the residuals at zero.
    density: float = np.nan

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
        norms = once(x, ("leverage", self.form.matrix), lambda: x.quadratic(self.form))
        return rows.weight * inner(norms, rows.h) / getattr(x, "equations", 1)


def information(rows: Weighted, axes: Axes, weights: PerRow | None = None) -> Gram:
    """Σ weights·xxᵀ; by default J, which the rows may have summed as they were read."""
    if weights is None and rows.information is not None and axes.whitener is None:
        return rows.information.keep(axes.kept)
    return axes.rows(rows.block.x).gram(rows.mass * rows.h if weights is None else weights)


def curvature(loss: Loss, guide: Weighted, axes: Axes, ledger: Ledger | None) -> Steps[Curvature]:
    return (yield from with_kernel((yield from first_curvature(loss, guide, axes, ledger))))


def first_curvature(
    loss: Loss, guide: Weighted, axes: Axes, ledger: Ledger | None
) -> Steps[Curvature]:
    """What one pass can give. For a quantile that is J and the bandwidth, but not yet A."""

    def sums(rows: Weighted) -> tuple[Any, ...]:
        has_own_bread = loss.is_smooth and not loss.is_canonical
        observed = _observed(loss, rows, axes) if has_own_bread else None
        return rows.reading(ledger), information(rows, axes), observed or 0

    tuned, (reading, expected, observed) = yield from together(loss.calibrate(guide), summed(sums))
    inverse, condition = inverse_of(expected.matrix())
    bread = inverse_of(observed.matrix())[0] if observed else inverse
    return Curvature(tuned, axes, inverse, bread, condition <= SAFE_CONDITION, reading)


def with_kernel(found: Curvature) -> Steps[Curvature]:
    """A quantile's A, now that the bandwidth is known."""
    loss, axes = found.loss, found.axes
    if not isinstance(loss, CheckLoss):
        return found
    leverages = found.leverages

    def sums(rows: Weighted) -> tuple[Gram, float]:
        with np.errstate(all="ignore"):
            weights = rows.mass * loss.densities(rows.y - rows.eta, leverages(rows))
        return information(rows, axes, weights), np.sum(weights)

    observed, total = yield sums
    density = total / np.float64(found.reading.curvature)
    return replace(found, bread=inverse_of(observed.matrix())[0], density=density)


def _observed(loss: Loss, rows: Weighted, axes: Axes) -> Gram:
    with np.errstate(all="ignore"):
        weights = -rows.mass * loss.slope(rows.y, rows.eta)
    return information(rows, axes, weights)
