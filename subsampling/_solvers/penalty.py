"""What the pipeline asks of a penalty, ½θᵀPθ. Sums over rows never include it."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import lapack

from subsampling._blocks.design import Design
from subsampling._linalg import qr_triangle
from subsampling._run import Run
from subsampling._typing import Array, PerRow

if TYPE_CHECKING:
    from subsampling._solvers.span import Axes


class Penalty:
    """These are the answers for a model that has none. It is the only penalty that is false."""

    def __bool__(self) -> bool:
        return False

    def value(self, theta: Array) -> float:
        return 0.0

    def gradient(self, theta: Array) -> PerRow:
        return 0.0

    def added_to(self, gram: Array) -> Array:
        """gram + P, in place."""
        return gram

    def added_to_root(self, triangle: Array) -> Array:
        """The triangle whose Gram matrix is that of `triangle`, plus P."""
        return triangle

    def in_axes(self, axes: "Axes") -> "Penalty":
        return self

    def shrinkage(self, inverse: Array) -> float:
        """The degrees of freedom that it takes away, tr((J + P)⁻¹P), given that inverse."""
        return 0.0

    def on(self, design: Design, run: Run) -> "Penalty":
        """For the same columns on other rows."""
        return self

    def for_mass(self, mass: float) -> "Penalty":
        """For rows whose weights have this sum."""
        return self

    def refuse(self, what: str, reason: str) -> None:
        """Raise an error for something that a penalty makes wrong."""

    def described(self, inverse: Array, axes: "Axes") -> dict[str, Any] | None:
        """Plain values for the results, given (J + P)⁻¹ in these coordinates."""
        return None


NO_PENALTY = Penalty()


class QuadraticPenalty(Penalty):
    matrix: Array

    def __bool__(self) -> bool:
        return True

    @functools.cached_property
    def root(self) -> Array:
        """R with RᵀR = P. Its rows are as many as P's rank, so what P leaves free stays free."""
        scale = np.sqrt(self.matrix.diagonal())
        divisor = np.where(scale > 0, scale, 1.0)
        factored, pivots, rank, _ = lapack.dpstrf(self.matrix / divisor / divisor[:, None])
        return np.triu(factored)[:rank, np.argsort(pivots)] * scale

    def value(self, theta: Array) -> float:
        return float(theta @ self.matrix @ theta) / 2

    def gradient(self, theta: Array) -> Array:
        return self.matrix @ theta

    def added_to(self, gram: Array) -> Array:
        gram += self.matrix
        return gram

    def added_to_root(self, triangle: Array) -> Array:
        return qr_triangle(np.vstack([triangle, self.root]))

    def in_axes(self, axes: "Axes") -> Penalty:
        if axes.is_identity:
            return self
        if axes.whitener is None:
            return _InAxes(self.matrix[np.ix_(axes.kept, axes.kept)])
        root = self.root @ axes.whitener
        return _InAxes(root.T @ root)

    def shrinkage(self, inverse: Array) -> float:
        return float(np.einsum("ij,ij->", inverse, self.matrix))

    def refuse(self, what: str, reason: str) -> None:
        raise ValueError(f"{what} cannot go with a penalty: {reason}")


@dataclass(frozen=True, eq=False)
class _InAxes(QuadraticPenalty):
    matrix: Array
