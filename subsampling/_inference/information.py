"""The information matrices at a fit, from a subsample or from all rows."""

import functools
from dataclasses import dataclass, field

from subsampling._blocks.matrix import Form, Gram
from subsampling._blocks.memo import once
from subsampling._linalg import SAFE_CONDITION, between, inverse_of
from subsampling._losses.base import Loss, inner
from subsampling._losses.weighted import LossSums, Weighted
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow


@dataclass(frozen=True, eq=False)
class Information:
    """`inverse` is that of the expected information J, and `bread` that of the observed, A.

    Both include any penalty's matrix. Matrices are in the coordinates of `axes`.
    """

    # With whatever its derivatives have had to learn from the residuals.
    loss: Loss
    axes: Axes
    inverse: Array
    bread: Array
    # Whether J is conditioned well enough, in these coordinates, for its inverse to be accurate.
    is_accurate: bool
    sums: LossSums
    # The degrees of freedom that a penalty takes away.
    shrinkage: float = 0.0
    # The statistics that estimating A has given, and a reason to doubt it.
    statistics: dict[str, float] = field(default_factory=dict)
    doubt: str | None = None

    @classmethod
    def of(
        cls, loss: Loss, axes: Axes, sums: LossSums, expected: Gram, penalty: Penalty = NO_PENALTY
    ) -> "Information":
        penalty = penalty.in_axes(axes)
        inverse, condition = inverse_of(penalty.added_to(expected.matrix()))
        is_accurate = condition <= SAFE_CONDITION
        return cls(loss, axes, inverse, inverse, is_accurate, sums, penalty.shrinkage(inverse))

    def wrap(self, meat: Array) -> Array:
        return between(self.bread, meat)

    @functools.cached_property
    def leverages(self) -> "Leverages":
        return Leverages(self.axes, Form(self.inverse), self.sums.spread)


@dataclass(frozen=True)
class Leverages:
    """The part of an `Information` that a pass needs."""

    axes: Axes
    form: Form
    spread: float

    def __call__(self, rows: Weighted) -> Array:
        """The leverage of one observation in the full data; the mean over several equations."""
        x = self.axes.rows(rows.block.x)
        norms = once(x, ("leverage", self.form.matrix), lambda: x.quadratic(self.form))
        return rows.weight * inner(norms, rows.h) / getattr(x, "equations", 1)


def gram_of(rows: Weighted, axes: Axes, weights: PerRow | None = None) -> Gram:
    """Σ weights·xxᵀ; by default J, which the rows may have summed as they were read."""
    if weights is None and rows.information is not None and axes.whitener is None:
        return rows.information.keep(axes.kept)
    return axes.rows(rows.block.x).gram(rows.mass * rows.h if weights is None else weights)
