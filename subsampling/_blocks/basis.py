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

    def params(self, theta: Array) -> Array:
        """`to_params @ theta`, without that p × p matrix."""
        if self.constant is None or not self.shift.any():
            return theta
        return theta - np.multiply.outer(self.constant, self.shift @ theta)

    def in_theta(self, contrasts: Array) -> Array:
        """`contrasts @ to_params`."""
        if self.constant is None:
            return contrasts
        return contrasts - np.outer(contrasts @ self.constant, self.shift)

    def covariance(self, cov_theta: Array) -> Array:
        return self.params(self.params(cov_theta).T).T

    def variances(self, cov_theta: Array) -> Array:
        """The diagonal of `covariance`."""
        diagonal = np.diag(cov_theta)
        if self.constant is not None and self.shift.any():
            cross = cov_theta @ self.shift
            diagonal = diagonal - self.constant * (2 * cross - self.constant * (self.shift @ cross))
        return np.maximum(diagonal, 0)


@dataclass(frozen=True, eq=False)
class RepeatedBasis(Basis):
    """Equations that lie end to end, each centred on its own constant."""

    equations: int = 1

    @staticmethod
    def of(shift: Array, constant: Array | None, equations: int) -> Basis:
        if equations == 1 or constant is None or not shift.any():
            return Basis(shift, constant)
        return RepeatedBasis(shift, constant, equations)

    @property
    def _outer(self) -> Array:
        width = len(self.shift) // self.equations
        return np.kron(np.eye(self.equations), np.ones((width, width))) * super()._outer

    def params(self, theta: Array) -> Array:
        return self.to_params @ theta

    def in_theta(self, contrasts: Array) -> Array:
        return contrasts @ self.to_params

    def variances(self, cov_theta: Array) -> Array:
        return np.maximum(np.diag(self.covariance(cov_theta)), 0)
