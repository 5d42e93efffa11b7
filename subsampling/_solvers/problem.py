"""What a solver is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from subsampling._blocks.block import Block
from subsampling._linalg import solve_factored
from subsampling._typing import Array, PerRow


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights·loss(y, x·γ + offset) − pullᵀγ, over the independent columns of `rows`.

    `triangle` factors Σ mass·xxᵀ.
    """

    rows: Block
    weights: PerRow
    triangle: Array
    pull: PerRow = 0.0
    # The factor of a Hessian from an earlier solve in these coordinates, on any sample.
    hessian: Array | None = None

    @property
    def mass(self) -> Array:
        return self.rows.full(self.weights * self.rows.mass)

    def nearest(self, values: Array) -> Array:
        """The γ whose x·γ is nearest to these values, by least squares."""
        sums = self.rows.x.transpose_dot(self.weights * self.rows.mass * values)
        return solve_factored(self.triangle, sums)


class Solution(NamedTuple):
    coefficients: Array
    converged: bool
    # The factor of the last Hessian, if the solver has one.
    hessian: Array | None = None
