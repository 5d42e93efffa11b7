"""Multinomial logit. Each class but the first has a predictor, its log odds against the first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from subsampling._blocks.stacking import Classes
from subsampling._checks import listed
from subsampling._losses.base import Counts, Ledger, Loss
from subsampling._losses.likelihood import of_likelihood
from subsampling._losses.predictors import applied
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow

# A class with less probability than this could as well have none.
_SATURATED = 1e-9
# Below so many rows, and so many for each coefficient, a class's estimates are far from normal.
_FEW_ROWS = 20
_FEW_FOR_EACH_COLUMN = 3


def with_baseline(eta: Array) -> Array:
    return np.concatenate([np.zeros((1, eta.shape[1])), eta])


def probabilities(eta: Array) -> Array:
    """A row of the result for each class, the baseline first."""
    return _softmax(eta)[0]


def _softmax(eta: Array) -> tuple[Array, Array]:
    """The probabilities, and log Σ exp η."""
    highest = eta.max(axis=0, initial=0)
    shares = np.empty((len(eta) + 1, eta.shape[1]))
    np.negative(highest, out=shares[0])
    np.subtract(eta, highest, out=shares[1:])
    total = np.exp(shares, out=shares).sum(axis=0)
    shares *= 1 / total
    return shares, np.log(total, out=total) + highest


def _covariance(shares: Array) -> Array:
    """diag(π) − ππᵀ."""
    matrix = shares[:, None] * -shares
    np.einsum("aan->an", matrix)[:] += shares
    return matrix


class MultinomialLoss(Loss):
    """u = y − π and h = diag(π) − ππᵀ, where y stands for the classes' indicators.

    `y` holds each row's class or, with a row for each class, shares that sum to 1.
    """

    has_varying_curvature = True
    fixed_scale = 1.0

    def __init__(self, classes: Classes, columns: int) -> None:
        self.classes, self.predictors = classes, len(classes.labels) - 1
        self._shares = classes.masses / classes.masses.sum()
        is_rare = classes.counts < max(_FEW_ROWS, _FEW_FOR_EACH_COLUMN * columns)
        if is_rare.any():
            labels = listed(classes.labels[k] for k in np.flatnonzero(is_rare))
            self.doubt = (
                f"Too few rows (as few as {classes.counts.min():,}) are in the class {labels} for "
                "the intervals that involve it to be trusted. Merge it with another class."
            )

    def indicators(self, y: Array) -> Array:
        return y if y.ndim == 2 else y == self.classes.values[:, None]

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        (shares, value), observed = _softmax(eta), self.indicators(y)[1:].astype(float)
        value -= np.einsum("an,an->n", observed, eta)
        observed -= shares[1:]
        return observed, _covariance(shares[1:]), value

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -_covariance(probabilities(eta)[1:])

    def bend(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        shares = probabilities(eta)[1:]
        spread = np.einsum("aan->an", along) - 2 * applied(along, shares)
        return -applied(_covariance(shares), spread)

    def mean(self, eta: Array) -> Array:
        return probabilities(eta)

    def mean_slope(self, eta: Array) -> PerRow:
        return _covariance(probabilities(eta))[:, 1:]

    def residuals(self, y: Array, eta: Array) -> Array:
        return 1 - (self.indicators(y) * probabilities(eta)).sum(axis=0)

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        totals = self.indicators(y) @ weights
        levels = np.log(np.where(totals > 0, totals, weights.min() / 2))
        return [np.broadcast_to((levels[1:] - levels[0])[:, None], (self.predictors, len(weights)))]

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        # A little of each class in every row rules out separation. A class of which the pilot has
        # few rows gets about one more, and one that it lacks gets its share of the full data.
        observed = self.indicators(y)
        shares = np.maximum(observed @ weights / weights.sum(), self._shares)
        prior = shares * np.maximum(0.5 * rank / (len(y) + rank), 1 / (1 + observed.sum(axis=1)))
        return (observed + prior[:, None]) / (1 + prior.sum())

    def _is_live(self, y: Array, eta: Array) -> Array:
        """For each class and row, whether the class still competes for the row."""
        return (probabilities(eta) > _SATURATED) | (self.indicators(y) > 0)

    def saturated(self, y: Array, eta: Array) -> Array:
        return np.logical_not(self._is_live(y, eta).all(axis=0))

    def unsaturated(self, y: Array, eta: Array) -> PerRow:
        is_live = self._is_live(y, eta)
        return _covariance((is_live / is_live.sum(axis=0))[1:])

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        return _range(change, True if _is_moderate(eta) else self._is_live(y, eta))

    def drift(self, eta: Array, change: Array) -> Array:
        return _range(change, True if _is_moderate(eta) else probabilities(eta) > _SATURATED)

    def largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        # The reach is that of the least certain class, so none may rise above its overall share.
        logs = with_baseline(eta) - _softmax(eta)[1]
        raised = np.exp(np.clip(np.log(self._shares)[:, None], logs, logs + reach))
        return _covariance((raised / raised.sum(axis=0))[1:])

    def events(self, y: Array) -> float:
        return self.predictors * int(self.indicators(y).sum(axis=1).min())

    def ledger(self, guide: Weighted) -> Ledger:
        return _ClassTotals(self)

    def describe(self) -> dict[str, Any]:
        return {"kind": "multinomial"}

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        passed = probabilities(eta)[:-1].cumsum(axis=0) < rng.random(eta.shape[1])
        return self.classes.values[passed.sum(axis=0)]


def _is_moderate(eta: Array) -> bool:
    """Whether no class can be saturated in any row."""
    return bool(eta.max(initial=0) - eta.min(initial=0) < -np.log(_SATURATED * (len(eta) + 1)))


def _range(change: Array, among: Any) -> Array:
    """The largest change in the log odds of two classes."""
    if among is True:
        return change.max(axis=0, initial=0) - change.min(axis=0, initial=0)
    change = with_baseline(change)
    return np.where(among, change, -np.inf).max(axis=0) - np.where(among, change, np.inf).min(0)


@dataclass(frozen=True)
class _ClassTotals(Ledger):
    loss: MultinomialLoss

    def entries(self, rows: Weighted) -> Array:
        observed = self.loss.indicators(rows.y)
        if np.ndim(rows.mass):
            return np.array([rows.sum(rows.value), *(observed @ rows.mass)])
        return np.array(
            [rows.sum(rows.value), *(rows.mass * np.count_nonzero(k) for k in observed)]
        )

    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        totals = entries[1:]
        llnull = special.xlogy(totals, totals / totals.sum()).sum()
        return of_likelihood(-entries[0], llnull, counts)
        yield
