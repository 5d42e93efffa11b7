"""An M-estimator's loss: the user's value, score and curvature, checked against each other."""

from dataclasses import dataclass, is_dataclass

import numpy as np

from subsampling import losses
from subsampling._losses.base import Loss
from subsampling._typing import Array, PerRow

# A row without curvature gets this share of its chord's. No sum feels that, but a direction that
# has only such rows keeps an inverse, and their few effective rows give the warning.
_FLAT = 1e-10
_STANDARD_ERRORS = 3.0

_PROBES = 4_000
# A probe spans this share of its distance from y or from zero, and may err by as much.
_SPAN = 0.01
# Rounding inside a method can spoil a few probes.
_SPOILT = 0.01


@dataclass(frozen=True)
class MLoss(Loss):
    given: losses.Loss

    has_varying_curvature = True
    has_model = False

    @property
    def name(self) -> str:
        """Short enough for a summary's head."""
        name = type(self.given).__name__
        full = repr(self.given).rpartition("<locals>.")[2] if is_dataclass(self.given) else name
        return full if len(full) <= 36 else name[:36]

    def _call(self, method: str, y: Array, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(getattr(self.given, method)(y, eta), dtype=float)
        if found.shape not in ((), eta.shape):
            raise ValueError(
                f"{type(self.given).__name__}.{method} must give a value for each row, but it "
                f"gave the shape {found.shape} for {len(eta):,} rows."
            )
        return found if found.ndim else np.full(eta.shape, found)

    def value(self, y: Array, eta: Array) -> Array:
        return self._call("value", y, eta)

    def u(self, y: Array, eta: Array) -> Array:
        return self._call("score", y, eta)

    def score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        u, h = self.u(y, eta), self._call("curvature", y, eta)
        if not (h.min(initial=1) > 0 and h.max(initial=1) < np.inf):
            h = np.where((h > 0) & (h < np.inf), h, _FLAT * chord(y, eta, u))
        return u, h

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return *self.score(y, eta), self.value(y, eta)

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -self.score(y, eta)[1]

    def mean_curvature(self, y: Array, eta: Array, variance: Array) -> Array:
        """The mean of h over η ± 3·√variance. It is NaN if that is no interval, or out of range."""
        with np.errstate(all="ignore"):
            reach = _STANDARD_ERRORS * np.sqrt(variance)
            return (self.u(y, eta - reach) - self.u(y, eta + reach)) / (2 * reach)

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        """A second difference over η's own error, which also sees where the curvature jumps."""
        reach = np.sqrt(np.abs(along))
        found = self.u(y, eta + reach) + self.u(y, eta - reach) - 2 * self.u(y, eta)
        return np.where(np.isfinite(found), found, 0)

    def check(self, y: Array) -> None:
        """Refuse a loss that is not convex, or whose methods disagree, near these responses."""
        name, (y, eta) = type(self.given).__name__, _probes(y)
        flat_y, flat_eta = np.tile(y, len(eta)), eta.flatten()
        flat_y.flags.writeable = flat_eta.flags.writeable = False
        value, u, h = (
            self._call(method, flat_y, flat_eta).reshape(eta.shape)
            for method in ("value", "score", "curvature")
        )
        is_valid = (np.abs(value) < 1e150).all(axis=0)
        if not is_valid.any():
            raise ValueError(f"{name}.value is not finite for these responses, at any eta tried.")
        y, eta, value, u, h = (each[..., is_valid] for each in (y, eta, value, u, h))

        def where(mask: Array) -> str:
            return f"y = {y[mask][0]:.6g}, eta = {eta[0, mask][0]:.6g}"

        with np.errstate(all="ignore"):
            first, second = _disagrees(y, eta, value, u), _disagrees(y, eta, u, h)
        is_first, is_second = first.mean() > _SPOILT, second.mean() > _SPOILT
        if is_first and is_second:
            raise ValueError(
                f"{name}.score is wrong: it agrees with neither of the other methods, as at "
                f"{where(first)}. It must be minus the derivative of the loss in eta."
            )
        if is_first:
            raise ValueError(
                f"{name}.value is wrong, unless both other methods are: its derivative in eta is "
                f"not minus the score, as at {where(first)}."
            )
        if is_second:
            raise ValueError(
                f"{name}.curvature is wrong: it is not minus the derivative of the score in eta, "
                f"as at {where(second)}."
            )
        if (is_concave := h[0] < -1e-9 * np.nanmedian(np.abs(h[0])) - 1e-14 * h[0].max()).any():
            raise ValueError(
                f"{name} is not convex: its curvature is negative at {where(is_concave)}. Such a "
                "loss may have several minima. Use a convex one, such as Huber."
            )
        if (jumps := self._jumps(y, eta[0], value[0], u[0])).mean() > _SPOILT:
            raise ValueError(
                f"{name}.value is wrong: it jumps, as just beyond {where(jumps)}. One of its "
                "pieces may lack a constant."
            )
        is_flat = not (h.any() or self._call("curvature", y, y).any())
        if is_flat or self._has_corner(y, np.abs(eta[0] - y).min(where=eta[0] != y, initial=1)):
            raise ValueError(
                f"{name} is not smooth: its score jumps, or its curvature is always zero. For "
                "absolute errors and other quantiles, use ss.quantreg."
            )

    def _jumps(self, y: Array, eta: Array, value: Array, u: Array) -> Array:
        """Where the loss twice as far from y lies below a tangent, as no convex one does."""
        span = eta - y
        with np.errstate(all="ignore"):
            drop, far = value - self.value(y, eta + span), self.u(y, eta + span)
            slack = 5 * _SPAN * np.abs(drop) + 1e-7 * np.quantile(np.abs(value), 0.9)
            slack += 1e-14 * np.abs(far) * (np.abs(eta) + np.abs(y))
            return (drop > span * u + slack) | (drop < span * far - slack)

    def _has_corner(self, y: Array, distance: float) -> bool:
        """Whether the score jumps at η = y, where no probe lies."""
        reach = np.maximum(1e-3 * distance, 1e-12 * np.abs(y))
        slope = self._call("curvature", y, y)
        with np.errstate(all="ignore"):
            near, far = (self.u(y, y - k * reach) - self.u(y, y + k * reach) for k in (1, 100))
            is_steep = near > 100 * reach * slope + 1e-9 * np.abs(self.u(y, y + reach))
        return bool(np.mean(is_steep & (near > 0.5 * far)) > 0.5)


def chord(y: Array, eta: Array, u: Array) -> Array:
    """|u/(y − η)|: a row's weight in reweighted least squares, if the loss is of the residual."""
    distance = np.abs(y - eta)
    distance[distance == 0] = np.inf
    with np.errstate(all="ignore"):
        return np.abs(u) / distance


def _probes(y: Array) -> tuple[Array, Array]:
    """Responses, and five close values of η for each: at all distances from y, or of order 1."""
    rng, deviations = np.random.default_rng(0), np.abs(y - np.median(y))
    deviations = deviations[deviations > 0] if deviations.any() else np.abs(y[:1]) + (y[0] == 0)
    y, is_near_y = rng.choice(y, _PROBES), np.arange(_PROBES) % 4 > 0
    low, high = np.log10([np.median(deviations), deviations.max()])
    powers = rng.uniform(np.where(is_near_y, low - 5, -2), np.where(is_near_y, high + 1.5, 1))
    distances = rng.choice([-1, 1], _PROBES) * 10**powers
    return y, is_near_y * y + distances * np.linspace(1, 1 + _SPAN, 5)[:, None]


def _disagrees(y: Array, eta: Array, values: Array, falls: Array) -> Array:
    """The probes over which `values` do not fall at a rate within the range of `falls`."""
    span, drop = eta[-1] - eta[0], values[0] - values[-1]
    least, most = (span * falls).min(axis=0), (span * falls).max(axis=0)
    rounding = np.abs(values) + np.abs(falls) * (np.abs(eta) + np.abs(y))
    slack = _SPAN * np.abs(drop) + 1e-14 * rounding.max(axis=0)
    slack += 2 * np.abs(np.diff(values, 2, axis=0)).max(axis=0)
    # Small values may be differences of large ones, as in log(cosh(r)).
    slack += 1e-11 * np.quantile(np.nan_to_num(np.abs(values[0]), posinf=0), 0.9)
    return ~((least - slack <= drop) & (drop <= most + slack))
