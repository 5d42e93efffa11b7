"""Quantiles of values that are seen a block at a time, from bins that merge."""

from dataclasses import dataclass

import numpy as np

from subsampling._typing import Array, PerRow

# Keeping eight bits of a double's mantissa leaves 256 bins for each power of two.
_DROPPED_BITS = 44
_OCTAVES = 32
_SIDE = _OCTAVES << (52 - _DROPPED_BITS)
_BITS_OF_ONE = np.float64(1).view(np.int64)
# The first octave covers this share of the typical distance from the centre.
_FINEST = 2.0**-10


def weighted_quantiles(values: Array, weights: PerRow, levels: list[float]) -> Array:
    order = np.argsort(values)
    shares = np.broadcast_to(weights, len(values))[order]
    return quantiles_of(values[order], shares / shares.sum(), levels)


def quantiles_of(points: Array, shares: Array, levels: list[float]) -> Array:
    """`points` are in order."""
    return points[np.minimum(np.searchsorted(np.cumsum(shares), levels), len(points) - 1)]


@dataclass(frozen=True)
class Histogram:
    """Each bin is 0.4% as wide as it is far from the centre, so that it can stand as one point."""

    centre: float
    unit: float

    @classmethod
    def around(cls, centre: float, values: Array) -> "Histogram":
        distances = np.abs(values[:: len(values) // 1_000 + 1] - centre)
        apart = distances[distances > 1e-9 * distances.max()]
        return cls(centre, _FINEST * float(np.median(apart)) if len(apart) else 1.0)

    def sums(self, values: Array, mass: PerRow) -> Array:
        """The mass in each bin, and then the sum of its values."""
        scaled = (values - self.centre) / self.unit
        bins = (np.fmin(np.abs(scaled) + 1, 2.0**_OCTAVES).view(np.int64) - _BITS_OF_ONE) >> (
            _DROPPED_BITS
        )
        # A sign bit of one turns k into −k − 1.
        bins = (bins ^ (scaled.view(np.int64) >> 63)) + (_SIDE + 1)
        length = 2 * _SIDE + 2
        if not np.ndim(mass):
            return mass * np.append(
                np.bincount(bins, None, length), np.bincount(bins, values, length)
            )
        return np.append(np.bincount(bins, mass, length), np.bincount(bins, mass * values, length))

    @staticmethod
    def points(sums: Array) -> tuple[Array, Array]:
        """Each filled bin's mean, and its share of the mass."""
        mass, total = sums.reshape(2, -1)
        filled = mass > 0
        return total[filled] / mass[filled], mass[filled] / mass.sum()
