"""The centred coordinates in which all the statistics work."""

import functools
from dataclasses import dataclass

import numpy as np

from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns far from zero, such as timestamps, have `shift` taken off before any product.

    With X·constant = 1, the shifted design is X·T for T = I − constant·shiftᵀ. Coefficients in
    these coordinates are called `theta`; the user's `params` are T·theta.
    """

    shift: Array
    # `None` if the columns do not span the constant, in which case nothing is shifted.
    constant: Array | None = None

    @functools.cached_property
    def to_params(self) -> Array:
        return np.eye(len(self.shift)) - self._outer

    @functools.cached_property
    def from_params(self) -> Array:
        return np.eye(len(self.shift)) + self._outer

    @property
    def _outer(self) -> Array | float:
        return 0.0 if self.constant is None else np.outer(self.constant, self.shift)

    @property
    def priority(self) -> Array:
        """The order in which columns are kept when some are aliased: the constant's first."""
        if self.constant is None:
            return np.arange(len(self.shift))
        return np.argsort(self.constant == 0, kind="stable")

    def covariance(self, cov_theta: Array) -> Array:
        return self.to_params @ cov_theta @ self.to_params.T if self.shift.any() else cov_theta
