"""Multinomial logit. Each class but the first has a predictor, its log odds against the first."""

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
from subsampling._blocks.row_matrices import RankOne
from subsampling._blocks.stack import Classes
from subsampling._kernel import kernel
from subsampling._losses.base import Loss, applied
from subsampling._typing import Array, PerRow


def with_baseline(eta: Array) -> Array:
    return np.concatenate([np.zeros((1, eta.shape[1])), eta])


def probabilities(eta: Array) -> Array:
    """A row of the result for each class, the baseline first."""
    return softmax(eta)[0]


def softmax(eta: Array) -> tuple[Array, Array]:
    """The probabilities, and log Σ exp η."""
    found = np.empty((len(eta) + 2, eta.shape[1]))
    kernel.softmax(BlockMatrix.of(eta.T).columns, found)
    return found[:-1], found[-1]


def class_covariance(shares: Array) -> PerRow:
    """diag(π) − ππᵀ."""
    return RankOne.of(shares - shares * shares, shares, -1.0)


class MultinomialLoss(Loss):
    """u = y − π and h = diag(π) − ππᵀ, where y stands for the classes' indicators.

    `y` holds each row's class or, with a row for each class, shares that sum to 1.
    """

    has_varying_curvature = True
    fixed_scale = 1.0

    def __init__(self, classes: Classes, columns: int) -> None:
        self.classes, self.columns, self.predictors = classes, columns, len(classes.labels) - 1
        self.shares_of_classes = classes.masses / classes.masses.sum()

    def indicators(self, y: Array) -> Array:
        return y if y.ndim == 2 else y == self.classes.values[:, None]

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        (shares, value), observed = softmax(eta), self.indicators(y)[1:].astype(float)
        value -= np.einsum("an,an->n", observed, eta)
        observed -= shares[1:]
        return observed, class_covariance(shares[1:]), value

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -class_covariance(probabilities(eta)[1:])

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        shares = probabilities(eta)[1:]
        spread = np.einsum("aan->an", along) - 2 * applied(along, shares)
        return -applied(class_covariance(shares), spread)

    def mean(self, eta: Array) -> Array:
        return probabilities(eta)

    def mean_slope(self, eta: Array) -> PerRow:
        return class_covariance(probabilities(eta))[:, 1:]
