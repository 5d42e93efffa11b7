"""The subsampling variance as a function of the size."""

from dataclasses import dataclass

import numpy as np

from subsampling._typing import Array

_STEP = 2**0.25


@dataclass(frozen=True)
class PrecisionCurve:
    """`variances` has a row for each of the rising `sizes`, and a column for each coefficient."""

    sizes: Array
    variances: Array

    @classmethod
    def inverse_to_size(cls, variance: Array, size: int) -> "PrecisionCurve":
        """With replacement, or without inverse weights, the variance falls as 1/size."""
        factors = np.logspace(-3, 12, 61)
        return cls(size * factors, variance / factors[:, None])

    @classmethod
    def poisson(
        cls, contributions: Array, unclipped: Array, floor: Array, size: int, n_usable: int
    ) -> "PrecisionCurve":
        """Scale λ, so that rows reach probability 1 and the variance reaches 0 at the full data.

        A row's `contributions` times 1/p − 1 are what it adds to the variances.
        """
        present = np.clip(unclipped, floor, 1)
        steps = min(int(np.log(1 / unclipped.min()) / np.log(_STEP)) + 2, 160)
        factors = _STEP ** np.arange(-24, max(steps, 1))
        sizes, variances = [], []
        for factor in factors:
            chance = np.clip(factor * unclipped, min(factor, 1) * floor, 1)
            sizes.append(size * (chance / present).mean())
            variances.append(((1 / chance - 1) / present) @ contributions)
        estimated = np.array(sizes)
        below = estimated < min(n_usable, estimated[-1])
        return cls(
            np.append(estimated[below], n_usable),
            np.vstack([np.array(variances)[below], np.zeros(contributions.shape[1])]),
        )

    def size_for(self, column: int, variance: float) -> float:
        known = self.variances[:, column]
        if known[0] <= variance:
            return float(self.sizes[0] * known[0] / variance)
        # The variance is nearly linear in 1/size.
        return float(1 / np.interp(variance, known[::-1], 1 / self.sizes[::-1]))
