"""Two functions in the negative binomial's likelihood, computed so that no digit goes as α → 0."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from subsampling._typing import Array

# Below this z the closed forms cancel, and seven terms of the series are exact.
_SMALL_Z = 2e-3
_SERIES = [polynomial.polyder((-1.0) ** np.arange(7) / np.arange(1, 8), k) for k in range(3)]
# Below this α the gamma functions cancel, and Stirling's series is exact to α⁵/1260.
_SMALL_ALPHA = 0.01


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
