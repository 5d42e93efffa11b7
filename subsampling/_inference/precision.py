"""The subsampling variance as a function of the size."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._inference.loadings import Loadings
from subsampling._sampling.weighting import Weighting
from subsampling._typing import Array

_STEP = 2**0.25
# The curve starts at a 64th of the size.
_STEPS_DOWN = 24


@dataclass(frozen=True)
class PrecisionCurve:
    """`variances` has a row for each of the rising `sizes`, and a column for each coefficient."""

    sizes: Array
    variances: Array

    def size_for(self, column: int, variance: float) -> float:
        known = np.minimum.accumulate(self.variances[:, column])
        if known[0] <= variance:
            return float(self.sizes[0] * known[0] / variance)
        # The variance is nearly linear in 1/size.
        return float(1 / np.interp(variance, known[::-1], 1 / self.sizes[::-1]))


def precision_curve(
    weighting: Weighting,
    rates: tuple[Array, Array],
    counts: Array,
    contributions: Loadings,
    leverage: Array,
    variance: Array,
) -> PrecisionCurve:
    """Scale the sampling rate, and follow what each sampled row then adds to the variances.

    That is its `contributions` times the variance of its weight. The information grows with the
    mean weights, in proportion to the rows' `leverage`. The curve passes through `variance`.
    `rates` are each row's expected count before clipping, and its floor.
    """
    (unclipped, floor), cap, n_usable = rates, weighting.scheme.cap, weighting.n_usable
    present = np.clip(unclipped, floor, cap)
    stands_for, size = counts / present, min(weighting.size, n_usable * cap)
    total_leverage = stands_for @ leverage

    def at(factor: float) -> tuple[float, Array]:
        expected = np.clip(factor * unclipped, min(factor, 1) * floor, cap)
        scaled = size * (stands_for @ expected) / counts.sum()
        moments = replace(weighting, size=scaled).on_average(expected)
        information = (stands_for * moments.mean) @ leverage / (total_leverage or 1.0) or 1.0
        return scaled, stands_for * moments.variance / information**2

    steps = min(int(np.log(min(cap, 16) / unclipped.min()) / np.log(_STEP)) + 2, 120)
    sizes, factors = map(
        np.array, zip(*map(at, _STEP ** np.arange(-_STEPS_DOWN, max(steps, 1))), strict=True)
    )
    variances = contributions.sums(factors)
    now = variances[_STEPS_DOWN].copy()
    variances *= np.divide(variance, now, out=np.ones_like(now), where=now > 0)
    # Poisson sampling ends at the full data; replacement goes on for ever.
    end = n_usable if cap == 1 else 1e300
    below = sizes < min(end, sizes[-1])
    return PrecisionCurve(np.append(sizes[below], end), np.vstack([variances[below], 0 * variance]))
