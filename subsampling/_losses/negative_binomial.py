"""The negative binomial with variance μ + αμ² (NB2). Its predictors are log μ, and α itself.

On the scale of log α, counts without overdispersion would have their optimum at minus infinity,
and a sample could not tell a small α from none. On its own scale the loss is smooth down to α = 0,
where it is Poisson's, and a step has only to stop there.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from subsampling._kernel.twin import clipped_exp
from subsampling._losses.base import Loss, applied
from subsampling._typing import Array, PerRow

# A smaller α is what rounding leaves of a step that stopped at 0.
LEAST_ALPHA = 1e-13
# The loss grows only as log α, so the linear term of an assisted solve can pull α off for ever.
_MOST_ALPHA = 1e12
# The log of a mean that could as well be zero.
LOG_OF_NO_MEAN = np.log(1e-9)
# From this log μ on, the loss is linear in it to the last digit, unless α is 0.
_LINEAR = 70.0
# Below this z the closed forms cancel, and seven terms of the series are exact.
_SMALL_Z = 2e-3
_SERIES = [polynomial.polyder((-1.0) ** np.arange(7) / np.arange(1, 8), k) for k in range(3)]
# Below this α the gamma functions cancel, and Stirling's series is exact to α⁵/1260.
_SMALL_ALPHA = 0.01

# Counts are mostly small, and a look-up is ten times faster than gammaln.
_LOG_FACTORIALS = special.gammaln(np.arange(1_024) + 1.0)


def alpha_of(eta: Array) -> float:
    """It is the same in every row, and NaN out of its range."""
    alpha = eta[1, 0] if eta.size else 0.0
    return 0.0 if alpha < LEAST_ALPHA else alpha if alpha < _MOST_ALPHA else np.nan


def _capped_mean(eta: Array) -> tuple[Array, PerRow]:
    """μ, and what its cap takes off log μ. That is added back: a wild row can lie far beyond."""
    if not eta.max(initial=0) > _LINEAR:
        return np.exp(eta), 0.0
    return np.exp(np.minimum(eta, _LINEAR)), np.maximum(eta - _LINEAR, 0)


def _information_ratio(alpha: float) -> float:
    """α's information at a large mean, over 1/(2α²)."""
    if alpha < 1e-4:
        return 1 + alpha / 3
    return 2 * (special.zeta(2, 1 / alpha) - alpha) / alpha**2


class NegativeBinomialLoss(Loss):
    """With G = Σ log(1 + jα) over j < y, the loss is (y + 1/α)·log(1 + αμ) − y·log μ − G."""

    predictors = 2
    has_varying_curvature = True
    is_canonical = False
    fixed_scale = 1.0

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        alpha, (mu, excess) = alpha_of(eta), _capped_mean(eta[0])
        u, h = np.empty(eta.shape), np.zeros((2, *eta.shape))
        z = alpha * mu
        shrink, logarithm = 1 / (1 + z), np.log1p(z)
        ratio, ratio_slope = log_ratio(z, logarithm, shrink, 1)
        rising, rising_slope = rising_sum(y, alpha, (0, 1))
        np.multiply(mu, shrink, out=h[0, 0])
        np.multiply(y - mu, shrink, out=u[0])
        u[1] = rising_slope - y * h[0, 0] - mu * mu * ratio_slope
        ratio *= mu
        if np.ndim(excess):
            size = 1 / (alpha or LEAST_ALPHA)
            logarithm += excess
            ratio += size * excess
            u[1] += size**2 * excess
        # α's expected information is an infinite sum. This joins its limits at small and large
        # means, and is good enough to steer by: no standard error rests on it.
        low = 0.5 / (1 + alpha)
        rise = (0.5 * _information_ratio(alpha) - low) * alpha
        h[1, 1] = (low + rise * h[0, 0] * ratio / (1 + ratio)) * h[0, 0] ** 2
        return u, h, y * (logarithm - eta[0]) + ratio - rising

    def slope(self, y: Array, eta: Array) -> PerRow:
        alpha, (mu, excess) = alpha_of(eta), _capped_mean(eta[0])
        slope = np.zeros((2, *eta.shape))
        if not alpha:
            # On the bound the mean is fitted as Poisson's, whatever the data says of α.
            slope[0, 0], slope[1, 1] = -mu, -0.5 * mu * mu
            return slope
        z = alpha * mu
        shrink = 1 / (1 + z)
        common, ratio_curvature = -mu * shrink * shrink, log_ratio(z, np.log1p(z), shrink, 2)[2]
        slope[0, 0] = common * (1 + alpha * y)
        slope[0, 1] = slope[1, 0] = common * (y - mu)
        slope[1, 1] = rising_sum(y, alpha, (2,))[0] - mu * (y * common + mu * mu * ratio_curvature)
        slope[1, 1] -= 2 * excess / alpha**3
        return slope

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        total, alpha = np.zeros(eta.shape), alpha_of(eta)
        for index, step in enumerate([1e-5, 1e-3 * alpha] if alpha else [1e-5]):
            change = step * np.eye(2)[index, :, None]
            difference = self.slope(y, eta + change) - self.slope(y, eta - change)
            total += applied(difference / (2 * step), along[index])
        return total

    def mean(self, eta: Array) -> Array:
        return clipped_exp(eta[0])

    def mean_slope(self, eta: Array) -> PerRow:
        return np.stack([self.mean(eta), np.zeros(eta.shape[1])])[None]


def moment_estimates(y: Array, offset: PerRow, weights: Array) -> Array:
    """Rough values of the intercept and α of the model without predictors."""
    highest = np.max(offset)
    exposure = np.exp(offset - highest) * np.ones(len(y))
    rate = (weights @ y or weights.min() / 2) / (weights @ exposure)
    mu = rate * exposure
    alpha = weights @ ((y - mu) ** 2 - y) / (weights @ mu**2)
    # From far above its optimum, where the loss is concave, α comes down only slowly.
    return np.array([np.log(rate) - highest, np.clip(alpha, 0, 2)])


def log_ratio(z: Array, logarithm: Array, shrink: Array, order: int) -> list[Array]:
    """log(1 + z)/z and its derivatives up to `order`, given log(1 + z) and 1/(1 + z)."""
    if z.max(initial=0) < _SMALL_Z:
        return [polynomial.polyval(z, each) for each in _SERIES[: order + 1]]
    inverse = 1 / np.maximum(z, _SMALL_Z)
    found = [logarithm * inverse]
    found.append((shrink - found[0]) * inverse)
    if order > 1:
        found.append(-(shrink * shrink + 2 * found[1]) * inverse)
    if len(small := np.flatnonzero(z < _SMALL_Z)):
        for values, series in zip(found, _SERIES, strict=False):
            values[small] = polynomial.polyval(z[small], series)
    return found


def rising_sum(y: Array, alpha: float, orders: Sequence[int]) -> list[Array]:
    """These derivatives in α of Σ log(1 + jα) over j < y, or of log[αʸ·Γ(y + 1/α)/Γ(1/α)]."""
    least = y.min(initial=np.inf)
    # Counts take few values, and a look-up is fifty times faster.
    if len(y) and (span := y.max() - least) < len(y) / 2:
        steps = (y - least).astype(np.intp)
        if (steps + least == y).all():
            table = least + np.arange(span + 1)
            return [_rising_sum(table, alpha, order).take(steps) for order in orders]
    return [_rising_sum(y, alpha, order) for order in orders]


def _rising_sum(y: Array, alpha: float, order: int) -> Array:
    if alpha < _SMALL_ALPHA:
        return _by_stirling(y, alpha, order)
    size = 1 / np.float64(alpha)
    if order == 0:
        return special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha)
    first = special.digamma(y + size) - special.digamma(size)
    if order == 1:
        return size * (y - size * first)
    second = special.zeta(2, y + size) - special.zeta(2, size)
    return size**2 * (size * (2 * first + size * second) - y)


def _by_stirling(y: Array, alpha: float, order: int) -> Array:
    """With z = αy and s = 1/(1 + z), the sum is

    y·[log(1 + z)/z − 1] + (y − ½)·log(1 + z) − α(1 − s)/12 + α³(1 − s³)/360.
    """
    z = alpha * y
    logarithm, s = np.log1p(z), 1 / (1 + z)
    ratio = log_ratio(z, logarithm, s, order)[order]
    if order == 0:
        series = alpha**3 * (1 - s**3) / 360 - alpha * (1 - s) / 12
        return y * (ratio - 1) + (y - 0.5) * logarithm + series
    if order == 1:
        return y * y * ratio + (y - 0.5) * y * s + alpha**2 * (1 - s**4) / 120 - (1 - s * s) / 12
    series = alpha * (1 - s**4) / 60 + alpha**2 * y * s**5 / 30 - y * s**3 / 6
    return y**3 * ratio - (y - 0.5) * (y * s) ** 2 + series


def log_factorial(y: Array) -> Array:
    if y.max() < len(_LOG_FACTORIALS) and ((whole := y.astype(np.intp)) == y).all():
        return _LOG_FACTORIALS.take(whole)
    return special.gammaln(y + 1)
