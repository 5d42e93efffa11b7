"""What a model's loss must provide. With η the linear predictor, a fit solves Σ u·x = 0."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from subsampling._steps import Steps
from subsampling._typing import Array, PerRow


@dataclass(frozen=True)
class Fitted:
    """Rows at a fit. `count` is how many observations each row stands for."""

    y: Array
    eta: Array
    offset: PerRow
    weight: PerRow
    trials: PerRow
    count: Array

    @property
    def mass(self) -> Array:
        return self.count * self.weight


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights·loss(y, z·γ + offset), where √weights·z has orthonormal columns."""

    z: Array
    y: Array
    offset: PerRow
    weights: Array


class Solution(NamedTuple):
    coefficients: Array
    converged: bool


class Counts(NamedTuple):
    nobs: float
    rank: int
    has_constant: bool

    @property
    def df_resid(self) -> float:
        return self.nobs - self.rank

    def per_df(self, total: float) -> float:
        return float(total / self.df_resid) if self.df_resid > 0 else np.nan


class Loss(ABC):
    """Methods of `y` and `eta` give a value for each row, at unit weight."""

    # Least squares has a constant curvature, and is the only loss of some papers.
    is_least_squares: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    # Whether leverage depends on the fit.
    has_varying_curvature: ClassVar[bool] = False
    # Whether the observed information equals the expected.
    is_canonical: bool = True
    is_logit: bool = False
    has_power_link: bool = False
    # A reason to doubt the standard errors, found by `calibrate`.
    doubt: str | None = None

    @abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """The loss, up to a term in `y` alone. It is not finite where `eta` is out of range."""

    @abstractmethod
    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        """u, and the expected curvature h."""

    @abstractmethod
    def slope(self, y: Array, eta: Array) -> PerRow:
        """u′, the derivative of u in η."""

    @abstractmethod
    def bend(self, y: Array, eta: Array) -> PerRow:
        """u″."""

    @abstractmethod
    def solve(self, problem: Problem, start: Array | None, rough: bool) -> Solution:
        """The weighted fit. A `rough` one serves as a pilot, and must stay finite."""

    @abstractmethod
    def statistics(self, guide: Fitted, counts: Counts) -> Steps[dict[str, float]]:
        """Fit statistics under statsmodels' names. `guide` is a subsample of the rows."""

    @abstractmethod
    def dispersion(self, rows: Fitted) -> tuple[Any, ...]:
        """Sums from which `scale_from` finds φ."""

    @abstractmethod
    def scale_from(self, sums: tuple[Any, ...], counts: Counts) -> float:
        """The φ of the nonrobust covariance φJ⁻¹."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain values that say which loss this is."""

    def calibrate(self, guide: Fitted) -> Steps["Loss"]:
        """This loss, with whatever its derivatives need to learn from the residuals."""
        return self
        yield

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return *self.score(y, eta), self.value(y, eta)

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> PerRow:
        return 1.0

    def central_eta(self, y: Array, weights: Array) -> float:
        """A linear predictor that is valid for every row."""
        return float(np.average(y, weights=weights))

    def saturated(self, y: Array, eta: Array) -> Array:
        """Rows fitted so well that their linear predictor could as well be infinite."""
        return np.zeros(len(y), dtype=bool)

    def kernel_statistics(self, scale: float) -> dict[str, float]:
        """What `calibrate` found, under statsmodels' names."""
        return {}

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
