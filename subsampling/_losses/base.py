"""What a model's loss must provide. With η the linear predictor, a fit solves Σ u·x = 0.

Rows lie along the last axis. With one predictor, η, u and h are vectors (h may be a number). With
m of them, η and u are m × n, and h is m × m × n or `RowMatrices`. The algebra here serves all.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from subsampling._blocks.row_matrices import RankOne, RowMatrices
from subsampling._kernel.columns import Link
from subsampling._typing import Array, PerRow


class Loss(ABC):
    """Methods of `y` and `eta` give a value for each row, at unit weight.

    How a loss is minimised is its `Solver`'s business, and how it is reported its `Report`'s.
    """

    # The number of linear predictors in a row.
    predictors: int = 1
    # Whether h, and so leverage, depends on the fit.
    has_varying_curvature: ClassVar[bool] = False
    # Whether the loss is its own second-order expansion, as least squares is.
    is_quadratic: ClassVar[bool] = False
    # Whether −u′ equals h, so that the observed information is the expected.
    is_canonical: bool = True
    # Whether a model of the response lies behind it, whose mean is `mean` and whose h is free of y.
    has_model: ClassVar[bool] = True
    # The dispersion φ, unless it is estimated.
    fixed_scale: float | None = None
    # Set if the kernel can compute the loss as it reads the rows.
    kernel_link: Link | None = None

    @abstractmethod
    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        """u, the expected curvature h, and the loss up to a term in `y` alone.

        The loss is not finite where `eta` is out of range.
        """

    @abstractmethod
    def slope(self, y: Array, eta: Array) -> PerRow:
        """u′, the derivative of u in η."""

    @abstractmethod
    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        """u″ times `along`, which has the shape of h."""

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        return self.score_and_value(y, eta)[:2]

    def value(self, y: Array, eta: Array) -> Array:
        return self.score_and_value(y, eta)[2]

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> PerRow:
        return 1.0


def outer(u: Array) -> Array:
    """uuᵀ."""
    return u * u if u.ndim == 1 else RankOne.of(u * u, u, 1.0)


def inner(left: PerRow, right: PerRow) -> PerRow:
    """tr(left·right), for symmetric matrices."""
    for one, other in ((left, right), (right, left)):
        if isinstance(one, RankOne) and isinstance(other, RowMatrices):
            return one.inner(other)
    return np.einsum("abn,abn->n", left, right) if np.ndim(left) == 3 else left * right


def applied(matrix: PerRow, vector: Array) -> Array:
    """matrix·vector."""
    if isinstance(matrix, RankOne):
        return matrix.applied(vector)
    return np.einsum("abn,bn->an", matrix, vector) if np.ndim(matrix) == 3 else matrix * vector


def along(matrix: PerRow, u: Array) -> Array:
    """uᵀ·matrix·u."""
    if isinstance(matrix, RowMatrices):
        return matrix.along(u)
    return matrix * (u * u) if u.ndim == 1 else np.einsum("an,an->n", applied(matrix, u), u)


def with_rows(matrix: PerRow, index: Array, values: PerRow) -> PerRow:
    """A copy in which the rows at `index` have these values."""
    if isinstance(matrix, RankOne):
        return matrix.with_rows(index, values)
    matrix = np.array(matrix)
    matrix[..., index] = values
    return matrix


def scaled(values: PerRow, mass: PerRow) -> PerRow:
    """Without a copy for the usual mass of 1."""
    return values if not isinstance(mass, np.ndarray) and mass == 1 else mass * values


def trace(matrix: PerRow) -> PerRow:
    if isinstance(matrix, RowMatrices):
        return matrix.diagonals.sum(axis=0)
    return np.einsum("aan->n", matrix) if np.ndim(matrix) == 3 else matrix


def squared_length(u: Array) -> Array:
    return u * u if u.ndim == 1 else np.einsum("an,an->n", u, u)


def length(u: Array) -> Array:
    return np.abs(u) if u.ndim == 1 else np.sqrt(squared_length(u))


def squared(slope: PerRow) -> PerRow:
    """slopeᵀ·slope, for a derivative in η that has a row for each of the means."""
    return np.einsum("kan,kbn->abn", slope, slope) if np.ndim(slope) == 3 else slope**2
