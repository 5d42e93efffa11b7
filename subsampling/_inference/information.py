"""The information matrices at a fit, from a subsample or from all rows."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import Form, Gram
from subsampling._blocks.memo import once
from subsampling._linalg import SAFE_CONDITION, inverse_of
from subsampling._losses.base import Loss, inner
from subsampling._losses.weighted import FitStatistics, LossSums, Total, Weighted
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow


@dataclass(frozen=True, eq=False)
class Information:
    """`inverse` is that of the expected information J, and `bread` that of the observed, A.

    Matrices are in the coordinates of `axes`.
    """

    # With whatever its derivatives have had to learn from the residuals.
    loss: Loss
    axes: Axes
    inverse: Array
    bread: Array
    # Whether J is conditioned well enough, in these coordinates, for its inverse to be accurate.
    is_accurate: bool
    sums: LossSums
    # The statistics that estimating A has given, and a reason to doubt it.
    statistics: dict[str, float] = field(default_factory=dict)
    doubt: str | None = None

    @classmethod
    def of(cls, loss: Loss, axes: Axes, sums: LossSums, expected: Gram) -> "Information":
        inverse, condition = inverse_of(expected.matrix())
        return cls(loss, axes, inverse, inverse, condition <= SAFE_CONDITION, sums)

    def wrap(self, meat: Array) -> Array:
        wrapped = self.bread @ meat @ self.bread
        return (wrapped + wrapped.T) / 2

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


class Bread:
    """How A is found. This one takes J for it, which is exact under a canonical link."""

    def first_pass(
        self,
        loss: Loss,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        """What one pass can give. `guide` is a sample of the rows, or all of them."""
        sums, expected = total(lambda rows: (rows.loss_sums(statistics), gram_of(rows, axes)))
        return Information.of(loss, axes, sums, expected)

    def finished(self, information: Information, total: Total) -> Information:
        """With any sums that had to wait for the first pass."""
        return information

    def classical_scale(self, information: Information, statistics: dict[str, float]) -> float:
        """The φ of the nonrobust covariance φJ⁻¹."""
        return statistics["scale"]

    def widened(
        self, information: Information, subsampling: Array, rows: Weighted, basis: Basis
    ) -> Array:
        """The subsampling variance, where the score is not linear over an interval."""
        return subsampling

    def is_discrete(self, information: Information, rows: Weighted, share: float) -> bool:
        """Whether the fit jumps between values, as no variance describes.

        A fitted value's variance is on average `share` times φ.
        """
        return False


class ObservedBread(Bread):
    def first_pass(
        self,
        loss: Loss,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        def summand(rows: Weighted) -> tuple[LossSums, Gram, Gram]:
            with np.errstate(all="ignore"):
                weights = -rows.mass * loss.slope(rows.y, rows.eta)
            return rows.loss_sums(statistics), gram_of(rows, axes), gram_of(rows, axes, weights)

        sums, expected, observed = total(summand)
        found = Information.of(loss, axes, sums, expected)
        return replace(found, bread=inverse_of(observed.matrix())[0])
