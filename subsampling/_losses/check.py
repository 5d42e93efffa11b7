"""The check loss of quantile regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from subsampling._kernel import twin
from subsampling._kernel.columns import CHECK, Link
from subsampling._losses.base import Counts, Ledger, Loss
from subsampling._losses.histogram import Histogram, quantiles_of, weighted_quantiles
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
# As a share of the response's size: far above rounding, and far below any real difference.
_TIE = 1e-10
# Real differences in a response far from zero, such as a timestamp, can be below that. So a tie is
# also at most this share of the response's spread, as far as rounding allows.
_TIE_OF_SPREAD, _ROUNDING = 1e-6, 1e-14
# A density that is counted from this many rows has an error of about a seventh.
_WINDOW_ROWS = 50


def _tie_for(size: Any, y: Array) -> Any:
    spread = (y - y[:1]).std() or np.inf
    return np.clip(_TIE_OF_SPREAD * spread, _ROUNDING * size, _TIE * size)


def check_loss(residuals: Array, q: float) -> Array:
    return residuals * (q - (residuals < 0))


def hall_sheather(n: PerRow, q: float) -> Any:
    """Hall and Sheather's (1988) width, for a 95% interval, and at most 0.9·min(q, 1 − q)."""
    z = special.ndtri(q)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    return np.minimum(np.cbrt(special.ndtri(0.975) ** 2 * shape / n), 0.9 * min(q, 1 - q))


@dataclass(frozen=True)
class CheckLoss(Loss):
    """u = q − 1(y < η). Its derivatives are those of the smoothed q − Φ((η − y)/bandwidth)."""

    q: float
    bandwidth: float = np.nan
    doubt: str | None = None
    # Residuals within this of zero are ties. Without it, each block of rows settles its own.
    slack: float | None = None
    # The bandwidth spans the residuals' quantiles at q ± this.
    width: float = np.nan

    is_smooth = False
    is_canonical = False

    @property
    def row_worth(self) -> float:
        # An outer quantile rests on the few rows beyond it.
        return 4 * self.q * (1 - self.q)

    @property
    def kernel_link(self) -> Link | None:  # type: ignore[override]
        return None if self.slack is None else Link(CHECK, self.q, self.slack)

    def scaled_to(self, y: Array) -> Loss:
        sizes = np.abs(y[:: len(y) // 2_000 + 1])
        size = np.median(sizes[sizes > 0]) if sizes.any() else 1e-9
        return replace(self, slack=float(_tie_for(size, y)))

    def tie_tolerance(self, y: Array, eta: Array) -> PerRow:
        """A row that the fit passes through must not change sides with the rounding of η."""
        return _tie_for(np.abs(y) + np.abs(eta).mean(), y) if self.slack is None else self.slack

    def is_tied(self, rows: Weighted) -> Array:
        return np.abs(rows.y - rows.eta) <= self.tie_tolerance(rows.y, rows.eta)

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return twin.score(Link(CHECK, self.q, self.tie_tolerance(y, eta)), y, eta)

    def value(self, y: Array, eta: Array) -> Array:
        return check_loss(y - eta, self.q)

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -_kernel(y - eta, self.bandwidth)

    def densities(self, residuals: Array, leverages: Array) -> Array:
        """Each row's kernel weight, with a wider bandwidth where few rows are like it.

        A row of leverage H shares its fit with about 1/H rows, as in a rare level. The bandwidth
        that suits all rows would catch only a few of those, so it is widened to catch
        `_WINDOW_ROWS`, but no further than Hall and Sheather would go for 1/H rows.
        """
        densities = _kernel(residuals, self.bandwidth)
        rare = np.flatnonzero(leverages > 2 * self.width / _WINDOW_ROWS)
        peers = 1 / leverages[rare]
        widths = np.minimum(_WINDOW_ROWS / (2 * peers), hall_sheather(peers, self.q))
        bandwidths = self.bandwidth * np.maximum(widths / self.width, 1)
        densities[rare] = _kernel(residuals[rare], bandwidths)
        return densities

    def bend(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return along * self.slope(y, eta) * (y - eta) / self.bandwidth**2

    def calibrate(self, guide: Weighted) -> Steps[Loss]:
        """The bandwidth is half the distance between two residual quantiles, over √3."""
        histogram = Histogram.around(0.0, guide.y - guide.eta)

        def sums(rows: Weighted) -> tuple[Any, ...]:
            return histogram.sums(rows.y - rows.eta, rows.mass), rows.sum(1.0), rows.sum(rows.mass)

        bins, mass, squares = yield sums
        points, shares = histogram.points(bins)
        typical = _weight_near_zero(guide) if np.ndim(guide.control) else squares / mass
        width = first = hall_sheather(mass / typical, self.q)
        negligible = 1e-9 * np.median(np.abs(points)) + 1e-13 * np.abs(guide.y).mean()
        while True:
            low, high = quantiles_of(points, shares, [self.q - width, self.q + width])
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
        return replace(
            self, bandwidth=bandwidth, width=width, doubt=doubt if width > first else None
        )

    def with_density(self, statistics: dict[str, float], density: float) -> dict[str, float]:
        return {**statistics, "bandwidth": self.bandwidth, "sparsity": 1 / density}

    def nonrobust_scale(self, statistics: dict[str, float]) -> float:
        return self.q * (1 - self.q) * statistics["sparsity"] ** 2

    def ledger(self, guide: Weighted) -> Ledger:
        (centre,) = weighted_quantiles(guide.y, guide.mass, [self.q])
        return _NullQuantile(self.q, Histogram.around(centre, guide.y))

    def describe(self) -> dict[str, Any]:
        return {"kind": "quantile", "q": self.q}


def _kernel(residuals: Array, bandwidth: PerRow) -> Array:
    # The floor keeps exp out of its slow range of tiny results.
    density = np.exp(np.maximum(residuals**2 * (-0.5 / bandwidth**2), -200))
    return density * (1 / (bandwidth * _ROOT_TWO_PI))


def _weight_near_zero(rows: Weighted) -> float:
    """An assisted sample is dense where the kernel looks, and so allows a narrow one."""
    distances = np.abs(rows.y - rows.eta)
    mass = rows.mass[distances <= np.median(distances)]
    return float(mass @ mass / mass.sum())


@dataclass(frozen=True)
class _NullQuantile(Ledger):
    q: float
    histogram: Histogram

    def entries(self, rows: Weighted) -> Array:
        totals = rows.sum(rows.value), rows.sum(1.0)
        return np.append(totals, self.histogram.sums(rows.y, rows.mass))

    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        (loss, mass), (points, shares) = entries[:2], self.histogram.points(entries[2:])
        (level,) = quantiles_of(points, shares, [self.q])
        null_loss = mass * (shares @ check_loss(points - level, self.q))
        return {"prsquared": 1 - loss / null_loss if null_loss else np.nan, "scale": 1.0}
        yield
