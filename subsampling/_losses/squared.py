"""Least squares."""

from subsampling._kernel import twin
from subsampling._kernel.columns import IDENTITY, Link
from subsampling._losses.base import Loss
from subsampling._typing import Array, PerRow


class SquaredLoss(Loss):
    is_quadratic = True
    kernel_link = Link(IDENTITY)

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return twin.score(Link(IDENTITY), y, eta)

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -1.0

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return 0.0
