"""How a negative binomial model is reported. With α held, it predicts as a GLM does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import links

from subsampling._blocks.maker import ResponseRule
from subsampling._losses.base import Loss
from subsampling._losses.negative_binomial import (
    LOG_OF_NO_MEAN,
    NegativeBinomialLoss,
    alpha_of,
    log_factorial,
    moment_estimates,
)
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import LikelihoodReport, likelihood_statistics
from subsampling._typing import Array, PerRow

# Counts up to here are tallied, so that the null model needs no pass of its own.
_TALLIED = 4_096
_MOST_NULL_STEPS = 100
# The error allowed in the null model's log-likelihood.
_NULL_ERROR = 1e-4


class NegativeBinomialReport(LikelihoodReport):
    kind = "negative binomial"
    offers = frozenset(
        {"lnalpha", "lnalpha_std_err", "get_prediction", "get_margeff", "elemental estimates"}
        | {"resid_pearson", "t_test_pairwise"}
    )
    predictions = ("mean", "linear", "var", "prob")
    has_linear_fittedvalues = True
    has_observed_information = True
    ratio_name = "rate ratio"
    elemental_scope = (
        "The elemental diagnostics are those of the last least-squares step, in which an "
        "observation has a row for the mean and one for alpha."
    )

    def statistics(self, guide: Weighted) -> FitStatistics:
        return _CountStatistics.of(NegativeBinomialLoss(), guide)

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        alpha, mu = alpha_of(eta), self.mean(eta[0])
        return rng.poisson(rng.gamma(1 / alpha, alpha * mu) if alpha else mu).astype(float)

    def plotted_residuals(self, y: Array, eta: Array) -> Array:
        return y - self.mean(eta[0])

    @property
    def link(self) -> links.Link:
        return links.Log()

    def predicted(self, which: str, eta: Array, theta: Array, y_values: Any = None) -> Array:
        if which == "var":
            return self.variance(self.mean(eta), 1.0, theta)
        if which != "prob":
            return super().predicted(which, eta, theta)
        alpha, mu = theta[-1], self.mean(eta)[:, None]
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)
        return law.pmf(np.ravel(y_values))

    def variance(self, mean: Array, scale: float, theta: Array) -> PerRow:
        return mean * (1 + theta[-1] * mean)

    @property
    def response_rule(self) -> ResponseRule:
        return ResponseRule("must not be negative", lambda y: y >= 0)

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """At the fitted α."""
        alpha, mu = theta[-1], self.mean(eta)
        gap = y - mu
        if alpha:
            gap = (y + 1 / alpha) * np.log1p(alpha * gap / (1 + alpha * mu))
        return 2 * (special.rel_entr(y, mu) - gap)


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
    point: Array, sums_at: Callable[[Array], Array], sums: Array | None = None
) -> tuple[Array, float]:
    """The null model's intercept and α, and its loss. `sums` are those at `point`, if known."""
    best, step = np.inf, np.zeros(2)
    for number in range(_MOST_NULL_STEPS):
        if number or sums is None:
            sums = sums_at(point + step)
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
    def sums_at(point: Array) -> Array:
        return _null_sums(loss, point, y, offset, mass)

    if not mass @ y:
        return np.array([LOG_OF_NO_MEAN, 0.0]), 0.0
    return _null_by_newton(moment_estimates(y, offset, mass), sums_at)


@dataclass(frozen=True)
class _CountStatistics(FitStatistics):
    """The null model has an intercept beside the offset, and an α of its own.

    Without an offset, a tally of the counts gives it. Otherwise it is summed at a `guess`.
    """

    loss: Loss
    guess: Array | None

    @classmethod
    def of(cls, loss: Loss, guide: Weighted) -> "_CountStatistics":
        y, offset = guide.y, guide.block.offset
        if not np.ndim(offset) and y.max() < _TALLIED / 8 and (y == np.floor(y)).all():
            return cls(loss, None)
        return cls(loss, _null_in_memory(loss, y, offset, guide.block.full(guide.mass))[0])

    def _null_sums_at(self, point: Array, rows: Weighted) -> Array:
        return _null_sums(self.loss, point, rows.y, rows.block.offset, rows.mass)

    def sums(self, rows: Weighted) -> Array:
        factorials = rows.sum(log_factorial(rows.y))
        first = [rows.sum(rows.value) + factorials, factorials]
        if self.guess is not None:
            return np.concatenate([first, self._null_sums_at(self.guess, rows)])
        bins = np.minimum(rows.y, _TALLIED).astype(np.intp)
        bins[bins != rows.y] = _TALLIED
        return np.concatenate([first, np.bincount(bins, rows.block.full(rows.mass), _TALLIED + 1)])

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        null = self._null(sums[2:], total)
        return likelihood_statistics(-sums[0], -null - sums[1], counts)

    def _null(self, known: Array, total: Total) -> float:
        guess = self.guess

        def sums_at(point: Array) -> Array:
            if guess is None:
                return total(lambda rows: (self._null_sums_at(point, rows),))[0]
            # Of a sample, only the change since the guess is taken, as in an assisted fit.
            after, before = total(
                lambda rows: (self._null_sums_at(point, rows), self._null_sums_at(guess, rows))
            )
            sums = known + after - before
            sums[0] -= (known - before)[1:3] @ (point - guess)
            return sums

        if guess is not None:
            return _null_by_newton(guess, sums_at, known)[1]
        seen = np.flatnonzero(known[:_TALLIED])
        point, value = _null_in_memory(self.loss, seen.astype(float), 0.0, known[seen])
        return _null_by_newton(point, sums_at)[1] if known[_TALLIED] else value
