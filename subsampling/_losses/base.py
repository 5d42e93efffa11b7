"""What a model's loss must provide. With η the linear predictor, a fit solves Σ u·x = 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from subsampling._kernel.columns import Link
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow


class Counts(NamedTuple):
    nobs: float
    rank: int
    has_constant: bool
    # Parameters that are fitted but not listed, such as absorbed effects.
    absorbed: int = 0

    @property
    def df_resid(self) -> float:
        return self.nobs - self.rank - self.absorbed

    def per_df(self, total: float) -> float:
        return float(total / self.df_resid) if self.df_resid > 0 else np.nan


class Ledger(ABC):
    """The sums over rows from which the fit statistics follow. It travels to Dask's workers."""

    @abstractmethod
    def entries(self, rows: Weighted) -> Array:
        """The first is the total loss, so that a known gain can be taken off it."""

    @abstractmethod
    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        """Under statsmodels' names. Few losses need further passes for them."""


class Loss(ABC):
    """Methods of `y` and `eta` give a value for each row, at unit weight."""

    # Least squares has a constant curvature, and is the only loss of some papers.
    is_least_squares: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    # The number of linear predictors in a row.
    predictors: int = 1
    # Whether leverage depends on the fit.
    has_varying_curvature: ClassVar[bool] = False
    # Whether the observed information equals the expected.
    is_canonical: bool = True
    # Whether "nonrobust" errors come from the expected information, or from the observed.
    nonrobust_is_expected: ClassVar[bool] = True
    is_logit: bool = False
    has_power_link: bool = False
    # Set if the kernel can compute the loss as it reads the rows.
    kernel_link: Link | None = None
    # The φ of the nonrobust covariance, unless it is estimated.
    fixed_scale: float | None = None
    # The means that need an infinite linear predictor.
    bounds: Sequence[float] = ()
    # A reason to doubt the standard errors, found by `calibrate`.
    doubt: str | None = None

    @abstractmethod
    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        """u, the expected curvature h, and the loss up to a term in `y` alone.

        The loss is not finite where `eta` is out of range.
        """

    @abstractmethod
    def slope(self, y: Array, eta: Array) -> PerRow:
        """u′, the derivative of u in η."""

    @abstractmethod
    def bend(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        """u″ times `along`, which has the shape of h."""

    @abstractmethod
    def ledger(self, guide: Weighted) -> Ledger:
        """`guide` is a sample of the rows. It only says where the values lie."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain values that say which loss this is."""

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        return self.score_and_value(y, eta)[:2]

    def value(self, y: Array, eta: Array) -> Array:
        return self.score_and_value(y, eta)[2]

    def scaled_to(self, y: Array) -> "Loss":
        """This loss, with any tolerance fixed by these responses, so that all blocks share it."""
        return self

    def calibrate(self, guide: Weighted) -> Steps["Loss"]:
        """This loss, with whatever its derivatives need to learn from the residuals."""
        return self
        yield

    def with_density(self, statistics: dict[str, float], density: float) -> dict[str, float]:
        """The statistics, with any that follow from the mean of −u′."""
        return statistics

    def nonrobust_scale(self, statistics: dict[str, float]) -> float:
        """The φ of the nonrobust covariance φJ⁻¹."""
        return statistics["scale"]

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> PerRow:
        return 1.0

    def residuals(self, y: Array, eta: Array) -> Array:
        """One for each row, to plot."""
        return y - self.mean(eta)

    def within_bounds(
        self, step: Array, rows: Weighted, inverse: Callable[[Array], Array]
    ) -> Array:
        """The best Newton step from `rows` that a bound allows. `inverse` applies the Hessian's."""
        return step

    def on_bound(self, theta: Array) -> str | None:
        """What to tell the user, if these coefficients lie on a bound."""
        return None

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        """Values for x·θ from which a solver may start. The first is the same in every row."""
        return [np.full(len(y), np.average(y, weights=weights))]

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        """The response, changed a little if that is needed to keep a rough fit finite."""
        return y

    def saturated(self, y: Array, eta: Array) -> Array:
        """Rows fitted so well that their linear predictor could as well be infinite."""
        return np.zeros(len(y), dtype=bool)

    def unsaturated(self, y: Array, eta: Array) -> PerRow:
        """Weights, of the shape of h, that are zero along whatever is saturated."""
        return ~self.saturated(y, eta)

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        """How far each row has moved, for a solver's test of convergence.

        Saturated rows do not count. Under separation they go on moving for ever, while the
        coefficients that the other rows identify converge.
        """
        return np.abs(change)

    def drift(self, eta: Array, change: Array) -> Array:
        """About the share by which this change of η changes each row's curvature."""
        return np.abs(change)

    def largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        """The largest h within `reach` of η."""
        return self.score(y, eta)[1]

    @property
    def row_worth(self) -> float:
        """What one row counts for among a coefficient's effective rows."""
        return 1.0

    def events(self, y: Array) -> float:
        """How many rows carry the information, which is few when an outcome is rare."""
        return len(y)

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        """A response drawn from the model."""
        raise ValueError("This model does not say how its response is distributed.")
