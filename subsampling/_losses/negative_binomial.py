"""The negative binomial with variance μ + αμ² (NB2). Its predictors are log μ, and α itself.

On the scale of log α, counts without overdispersion would have their optimum at minus infinity,
and a sample could not tell a small α from none. On its own scale the loss is smooth down to α = 0,
where it is Poisson's, and a step has only to stop there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from subsampling._kernel.twin import clipped_exp
from subsampling._losses.base import Counts, Ledger, Loss
from subsampling._losses.count_terms import log_ratio, rising_sum
from subsampling._losses.likelihood import log_factorial, of_likelihood
from subsampling._losses.predictors import applied
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps, run_together
from subsampling._typing import Array, PerRow

# A smaller α is what rounding leaves of a step that stopped at 0.
_LEAST_ALPHA = 1e-13
# The loss grows only as log α, so the linear term of an assisted solve can pull α off for ever.
_MOST_ALPHA = 1e12
# The log of a mean that could as well be zero.
_SATURATED = np.log(1e-9)
# From this log μ on, the loss is linear in it to the last digit, unless α is 0.
_LINEAR = 70.0
# Counts up to here are tallied, so that the null model needs no pass of its own.
_TALLIED = 4_096
_MOST_NULL_STEPS = 100
# The error allowed in the null model's log-likelihood.
_NULL_ERROR = 1e-4


def _alpha(eta: Array) -> float:
    """It is the same in every row, and NaN out of its range."""
    alpha = eta[1, 0] if eta.size else 0.0
    return 0.0 if alpha < _LEAST_ALPHA else alpha if alpha < _MOST_ALPHA else np.nan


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
    nonrobust_is_expected = False
    fixed_scale = 1.0

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        alpha, (mu, excess) = _alpha(eta), _capped_mean(eta[0])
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
            size = 1 / (alpha or _LEAST_ALPHA)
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
        alpha, (mu, excess) = _alpha(eta), _capped_mean(eta[0])
        slope = np.zeros((2, *eta.shape))
        if not alpha:
            # On the bound the mean is fitted as Poisson's, whatever the data says of α.
            slope[0, 0], slope[1, 1] = -mu, -0.5 * mu * mu
            return slope
        z = alpha * mu
        shrink = 1 / (1 + z)
        common, bend = -mu * shrink * shrink, log_ratio(z, np.log1p(z), shrink, 2)[2]
        slope[0, 0] = common * (1 + alpha * y)
        slope[0, 1] = slope[1, 0] = common * (y - mu)
        slope[1, 1] = rising_sum(y, alpha, (2,))[0] - mu * (y * common + mu * mu * bend)
        slope[1, 1] -= 2 * excess / alpha**3
        return slope

    def bend(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        total, alpha = np.zeros(eta.shape), _alpha(eta)
        for index, step in enumerate([1e-5, 1e-3 * alpha] if alpha else [1e-5]):
            change = step * np.eye(2)[index, :, None]
            difference = self.slope(y, eta + change) - self.slope(y, eta - change)
            total += applied(difference / (2 * step), along[index])
        return total

    def within_bounds(
        self, step: Array, rows: Weighted, inverse: Callable[[Array], Array]
    ) -> Array:
        normal = rows.block.x.take(slice(1)).transpose_dot(np.array([[0.0], [1.0]]))
        excess = rows.eta[1, 0] + normal @ step
        if not excess < 0:
            return step
        along = inverse(normal)
        return step - along * excess / (normal @ along)

    def mean(self, eta: Array) -> Array:
        return clipped_exp(eta[0])

    def mean_slope(self, eta: Array) -> PerRow:
        return np.stack([self.mean(eta), np.zeros(eta.shape[1])])[None]

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        level, alpha = _moments(y, offset[0] if np.ndim(offset) == 2 else offset, weights)
        return [np.array([[level], [alpha]]).repeat(len(y), axis=1)]

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        # A little added to every count rules out separation. A power of 2 is added exactly.
        added = 0.5 * rank / (len(y) + rank) * np.clip(np.average(y, weights=weights), 1e-4, 1)
        return y + 2.0 ** np.floor(np.log2(added))

    def saturated(self, y: Array, eta: Array) -> Array:
        return (y == 0) & (eta[0] < _SATURATED)

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        return self.drift(eta, change, self.saturated(y, eta))

    def drift(self, eta: Array, change: Array, is_spent: Array | None = None) -> Array:
        mu = 1 + self.mean(eta)
        drift = np.abs(change[0]) + np.abs(change[1]) * mu / (1 + _alpha(eta) * mu)
        drift[eta[0] < _SATURATED if is_spent is None else is_spent] = 0
        return drift

    def largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        h = self.score(y, eta)[1]
        h[0, 0] = 1 / (_alpha(eta) + clipped_exp(-eta[0] - reach))
        return h

    def events(self, y: Array) -> float:
        return int(np.count_nonzero(y))

    def on_bound(self, theta: Array) -> str | None:
        if not theta[-1] < _LEAST_ALPHA:
            return None
        return (
            "alpha is 0, on the edge of its range: the fit finds no overdispersion. The other "
            "coefficients and their errors are those of a Poisson model, and alpha's test and "
            "interval are rough."
        )

    def ledger(self, guide: Weighted) -> Ledger:
        return _CountLedger.of(self, guide)

    def describe(self) -> dict[str, Any]:
        return {"kind": "negative binomial"}

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        alpha, mu = _alpha(eta), self.mean(eta)
        return rng.poisson(rng.gamma(1 / alpha, alpha * mu) if alpha else mu).astype(float)


def _moments(y: Array, offset: PerRow, weights: Array) -> Array:
    """Rough values of the intercept and α of the model without predictors."""
    highest = np.max(offset)
    exposure = np.exp(offset - highest) * np.ones(len(y))
    rate = (weights @ y or weights.min() / 2) / (weights @ exposure)
    mu = rate * exposure
    alpha = weights @ ((y - mu) ** 2 - y) / (weights @ mu**2)
    # From far above its optimum, where the loss is concave, α comes down only slowly.
    return np.array([np.log(rate) - highest, np.clip(alpha, 0, 2)])


def _null_sums(loss: Loss, point: Array, y: Array, offset: PerRow, mass: PerRow) -> Array:
    """The null model's loss, its two scores, and its observed and expected information."""
    eta = point[:, None].repeat(len(y), axis=1)
    eta[0] += offset
    with np.errstate(all="ignore"):
        u, h, value = loss.score_and_value(y, eta)
        mass = np.broadcast_to(mass, len(y))
        return np.concatenate(
            [np.ravel(each @ mass) for each in (value, u, -loss.slope(y, eta), h)]
        )


def _null_by_newton(
    point: Array, sums_at: Callable[[Array], Steps[Array]], sums: Array | None = None
) -> Steps[tuple[Array, float]]:
    """The null model's intercept and α, and its loss. `sums` are those at `point`, if known."""
    best, step = np.inf, np.zeros(2)
    for number in range(_MOST_NULL_STEPS):
        if number or sums is None:
            sums = yield from sums_at(point + step)
        if not (sums[0] <= best and np.isfinite(sums).all()):
            step /= 2
            continue
        point, best, gradient = point + step, sums[0], sums[1:3]
        observed, expected = sums[3:].reshape(2, 2, 2)
        is_convex = observed[0, 0] > 0 and np.linalg.det(observed) > 0
        hessian = observed if is_convex else expected
        step = np.linalg.solve(hessian, gradient)
        if point[1] + step[1] < 0:
            step = np.array([(gradient[0] + hessian[0, 1] * point[1]) / hessian[0, 0], -point[1]])
        gain = gradient @ step - step @ hessian @ step / 2
        # The gain is off by about the share by which the step changes the curvature.
        drift = abs(step[0]) + abs(step[1]) / max(point[1], 1e-300) if is_convex else 1.0
        if gain * min(drift, 1) < _NULL_ERROR:
            return point + step, best - gain
    return point, np.nan


def _null_in_memory(loss: Loss, y: Array, offset: PerRow, mass: Array) -> tuple[Array, float]:
    def sums_at(point: Array) -> Steps[Array]:
        return _null_sums(loss, point, y, offset, mass)
        yield

    if not mass @ y:
        return np.array([_SATURATED, 0.0]), 0.0
    return run_together(lambda summand: (), _null_by_newton(_moments(y, offset, mass), sums_at))[0]


@dataclass(frozen=True)
class _CountLedger(Ledger):
    """The null model has an intercept beside the offset, and an α of its own.

    Without an offset, a tally of the counts gives it. Otherwise it is summed at a `guess`.
    """

    loss: Loss
    guess: Array | None

    @classmethod
    def of(cls, loss: Loss, guide: Weighted) -> "_CountLedger":
        y, offset = guide.y, guide.block.offset
        if not np.ndim(offset) and y.max() < _TALLIED / 8 and (y == np.floor(y)).all():
            return cls(loss, None)
        return cls(loss, _null_in_memory(loss, y, offset, guide.block.full(guide.mass))[0])

    def _sums(self, point: Array, rows: Weighted) -> Array:
        return _null_sums(self.loss, point, rows.y, rows.block.offset, rows.mass)

    def entries(self, rows: Weighted) -> Array:
        factorials = rows.sum(log_factorial(rows.y))
        first = [rows.sum(rows.value) + factorials, factorials]
        if self.guess is not None:
            return np.concatenate([first, self._sums(self.guess, rows)])
        bins = np.minimum(rows.y, _TALLIED).astype(np.intp)
        bins[bins != rows.y] = _TALLIED
        return np.concatenate([first, np.bincount(bins, rows.block.full(rows.mass), _TALLIED + 1)])

    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        null = yield from self._null(entries[2:])
        return of_likelihood(-entries[0], -null - entries[1], counts)

    def _null(self, known: Array) -> Steps[float]:
        guess = self.guess

        def sums_at(point: Array) -> Steps[Array]:
            if guess is None:
                return (yield lambda rows: (self._sums(point, rows),))[0]
            # Of a sample, only the change since the guess is taken, as in an assisted fit.
            after, before = yield lambda rows: (self._sums(point, rows), self._sums(guess, rows))
            sums = known + after - before
            sums[0] -= (known - before)[1:3] @ (point - guess)
            return sums

        if guess is not None:
            return (yield from _null_by_newton(guess, sums_at, known))[1]
        seen = np.flatnonzero(known[:_TALLIED])
        point, value = _null_in_memory(self.loss, seen.astype(float), 0.0, known[seen])
        return (yield from _null_by_newton(point, sums_at))[1] if known[_TALLIED] else value
