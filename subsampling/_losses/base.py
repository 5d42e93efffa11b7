"""What a model's loss must provide. With η the linear predictor, a fit solves Σ u·x = 0."""

from abc import ABC, abstractmethod
from typing import ClassVar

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
