"""Losses for `MEstimator`: two that come with it, and the base class for your own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from subsampling._checks import number_in
from subsampling._typing import Array

__all__ = ["Expectile", "Huber", "Loss"]


class Loss(ABC):
    """A convex loss of one linear predictor η, whose score is continuous.

    Each method is given two vectors of one length, which it must not change, and returns a value
    for each row. It may be called from several threads at once, and on Dask's workers.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> class PseudoHuber(ss.losses.Loss):
    ...     def value(self, y, eta):
    ...         return np.hypot(1, y - eta)
    ...     def score(self, y, eta):
    ...         return (y - eta) / np.hypot(1, y - eta)
    ...     def curvature(self, y, eta):
    ...         return np.hypot(1, y - eta) ** -3
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> ss.mestimator("y ~ x1", frame, loss=PseudoHuber()).fit_exact().converged
    True
    """

    @abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """The loss. It is infinite or NaN where `eta` is out of range."""

    @abstractmethod
    def score(self, y: Array, eta: Array) -> Array:
        """−∂value/∂η."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array) -> Array:
        """−∂score/∂η, which is never negative. It may jump."""


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's (1964) loss: half the squared residual up to `threshold`, and linear beyond it.

    Parameters
    ----------
    threshold : float
        In the response's units, as no scale is estimated. With normal errors, 1.345 standard
        deviations keep 95% of the efficiency of least squares.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> ss.losses.Huber(2.0).score(np.array([1.0, 9.0]), np.zeros(2))
    array([1., 2.])
    """

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number_in("threshold", self.threshold, 0, np.inf))

    def value(self, y: Array, eta: Array) -> Array:
        score = self.score(y, eta)
        return score * (y - eta - score / 2)

    def score(self, y: Array, eta: Array) -> Array:
        return np.clip(y - eta, -self.threshold, self.threshold)

    def curvature(self, y: Array, eta: Array) -> Array:
        return 1.0 * (np.abs(y - eta) <= self.threshold)


@dataclass(frozen=True)
class Expectile(Loss):
    """Newey and Powell's (1987) loss: the squared residual, times q if positive, or else 1 − q.

    Parameters
    ----------
    q : float
        Between 0 and 1. At 0.5 the fit is that of least squares.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> ss.losses.Expectile(0.75).value(np.array([2.0, -2.0]), np.zeros(2))
    array([3., 1.])
    """

    q: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", number_in("q", self.q, 0, 1))

    def value(self, y: Array, eta: Array) -> Array:
        return self.score(y, eta) * (y - eta) / 2

    def score(self, y: Array, eta: Array) -> Array:
        return self.curvature(y, eta) * (y - eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return 2 * np.abs(self.q - (y < eta))
