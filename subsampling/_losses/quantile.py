"""The check loss of quantile regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from subsampling._kernel import twin
from subsampling._kernel.columns import CHECK, Link
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Weighted
from subsampling._typing import Array, PerRow

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
# As a share of the response's size: far above rounding, and far below any real difference.
_TIE = 1e-10
# Real differences in a response far from zero, such as a timestamp, can be below that. So a tie is
# also at most this share of the response's spread, as far as rounding allows.
_TIE_OF_SPREAD, _ROUNDING = 1e-6, 1e-14
# A density that is counted from this many rows has an error of about a seventh.
_WINDOW_ROWS = 50


def _tie_for(size: PerRow, y: Array) -> Any:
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
    # Residuals within this of zero are ties. Without it, each block of rows settles its own.
    slack: float | None = None
    # The bandwidth spans the residuals' quantiles at q ± this.
    width: float = np.nan

    is_canonical = False

    @property
    def kernel_link(self) -> Link | None:  # type: ignore[override]
        return None if self.slack is None else Link(CHECK, quantile=self.q, slack=self.slack)

    def scaled_to(self, y: Array) -> "CheckLoss":
        sizes = np.abs(y[:: len(y) // 2_000 + 1])
        size = np.median(sizes[sizes > 0]) if sizes.any() else 1e-9
        return replace(self, slack=float(_tie_for(size, y)))

    def tie_tolerance(self, y: Array, eta: Array) -> PerRow:
        """A row that the fit passes through must not change sides with the rounding of η."""
        return _tie_for(np.abs(y) + np.abs(eta).mean(), y) if self.slack is None else self.slack

    def is_tied(self, rows: Weighted) -> Array:
        return np.abs(rows.y - rows.eta) <= self.tie_tolerance(rows.y, rows.eta)

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return twin.score(Link(CHECK, quantile=self.q, slack=self.tie_tolerance(y, eta)), y, eta)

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

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return along * self.slope(y, eta) * (y - eta) / self.bandwidth**2


def _kernel(residuals: Array, bandwidth: PerRow) -> Array:
    # The floor keeps exp out of its slow range of tiny results.
    density = np.exp(np.maximum(residuals**2 * (-0.5 / bandwidth**2), -200))
    return density * (1 / (bandwidth * _ROOT_TWO_PI))
