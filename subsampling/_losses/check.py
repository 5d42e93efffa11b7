"""The check loss of quantile regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.regression.quantile_regression import hall_sheather

from subsampling._losses.base import Counts, Fitted, Loss, Problem, Solution
from subsampling._losses.interior_point import check_loss, minimise_check_loss
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow

_BINS = 16_384


@dataclass(frozen=True)
class CheckLoss(Loss):
    """u = q − 1(y < η). Its derivatives are those of the smoothed q − Φ((η − y)/bandwidth)."""

    q: float
    bandwidth: float = np.nan
    doubt: str | None = None

    is_smooth = False
    is_canonical = False

    @property
    def row_worth(self) -> float:
        # An outer quantile rests on the few rows beyond it.
        return 4 * self.q * (1 - self.q)

    def value(self, y: Array, eta: Array) -> Array:
        return check_loss(y - eta, self.q)

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        # A row that the fit passes through must not change sides with the rounding of η.
        return self.q - (y - eta < -1e-10 * (np.abs(y) + np.abs(eta).mean())), 1.0

    def slope(self, y: Array, eta: Array) -> PerRow:
        density = np.exp(-0.5 * ((y - eta) / self.bandwidth) ** 2)
        return density / (-self.bandwidth * np.sqrt(2 * np.pi))

    def bend(self, y: Array, eta: Array) -> PerRow:
        return self.slope(y, eta) * (y - eta) / self.bandwidth**2

    def solve(self, problem: Problem, start: Array | None, rough: bool) -> Solution:
        z, y, weights = problem.z, problem.y - problem.offset, problem.weights
        start = (weights * y) @ z if start is None else start
        step, converged = minimise_check_loss(
            z, y - z @ start, weights, self.q, 1e-4 if rough else 1e-12
        )
        return Solution(start + step, converged)

    def calibrate(self, guide: Fitted) -> Steps[Loss]:
        """The bandwidth is half the distance between two residual quantiles, over √3."""
        edges = _edges(guide.y - guide.eta)

        def sums(rows: Fitted) -> tuple[Any, ...]:
            return *_binned(rows.y - rows.eta, rows.mass, edges), rows.mass @ rows.mass

        mass, total, squares = yield sums
        points, shares = _points(mass, total)
        nearest_end = min(self.q, 1 - self.q)
        width = first = min(hall_sheather(mass.sum() ** 2 / squares, self.q), 0.9 * nearest_end)
        negligible = 1e-9 * np.abs(points).mean() + 1e-13 * np.abs(guide.y).mean()
        while True:
            low, high = _quantiles(points, shares, [self.q - width, self.q + width])
            if high - low > negligible or width >= 1:
                break
            width *= 1.5
        if high - low <= negligible:
            return replace(self, doubt="All residuals are zero, so there are no standard errors.")
        doubt = (
            "So many residuals tie at zero that the kernel's bandwidth had to be widened. "
            "The standard errors assume a continuous response, and are rough."
        )
        bandwidth = (high - low) / (2 * np.sqrt(3))
        return replace(self, bandwidth=bandwidth, doubt=doubt if width > first else None)

    def dispersion(self, rows: Fitted) -> tuple[Any, ...]:
        return -rows.mass @ self.slope(rows.y, rows.eta), rows.mass.sum()

    def scale_from(self, sums: tuple[Any, ...], counts: Counts) -> float:
        return float(self.q * (1 - self.q) * (sums[1] / sums[0]) ** 2)

    def kernel_statistics(self, scale: float) -> dict[str, float]:
        return {"bandwidth": self.bandwidth, "sparsity": np.sqrt(scale / (self.q * (1 - self.q)))}

    def statistics(self, guide: Fitted, counts: Counts) -> Steps[dict[str, float]]:
        edges = _edges(guide.y)

        def sums(rows: Fitted) -> tuple[Any, ...]:
            return *_binned(rows.y, rows.mass, edges), rows.mass @ self.value(rows.y, rows.eta)

        mass, total, loss = yield sums
        points, shares = _points(mass, total)
        (level,) = _quantiles(points, shares, [self.q])
        null_loss = mass.sum() * (shares @ check_loss(points - level, self.q))
        return {"prsquared": 1 - loss / null_loss if null_loss else np.nan, "scale": 1.0}

    def describe(self) -> dict[str, Any]:
        return {"kind": "quantile", "q": self.q}


def _edges(values: Array) -> Array:
    """Bins so narrow, by the subsample's account, that each can stand as one point."""
    distinct = np.unique(values)
    pieces = max(_BINS // len(distinct), 1)
    places = np.arange((len(distinct) - 1) * pieces + 1) / pieces
    return np.interp(places, np.arange(len(distinct)), distinct)


def _binned(values: Array, mass: Array, edges: Array) -> tuple[Array, Array]:
    bins = np.searchsorted(edges, values, side="right")
    return np.bincount(bins, mass, len(edges) + 1), np.bincount(bins, mass * values, len(edges) + 1)


def _points(mass: Array, total: Array) -> tuple[Array, Array]:
    filled = mass > 0
    return total[filled] / mass[filled], mass[filled] / mass.sum()


def _quantiles(points: Array, shares: Array, levels: list[float]) -> Array:
    return points[np.minimum(np.searchsorted(np.cumsum(shares), levels), len(points) - 1)]
