"""Least squares."""

from typing import Any

import numpy as np

from subsampling._losses.base import Counts, Fitted, Loss, Problem, Solution
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow


class SquaredLoss(Loss):
    is_least_squares = True

    def value(self, y: Array, eta: Array) -> Array:
        return 0.5 * (y - eta) ** 2

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        return y - eta, 1.0

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -1.0

    def bend(self, y: Array, eta: Array) -> PerRow:
        return 0.0

    def solve(self, problem: Problem, start: Array | None, rough: bool) -> Solution:
        coefficients = np.zeros(problem.z.shape[1])
        # z is orthonormal only up to rounding; each round removes most of what that leaves.
        for _ in range(1 if rough else 3):
            residuals = problem.y - problem.offset - problem.z @ coefficients
            coefficients += (problem.weights * residuals) @ problem.z
        return Solution(coefficients, True)

    def dispersion(self, rows: Fitted) -> tuple[Any, ...]:
        return (rows.mass @ (rows.y - rows.eta) ** 2,)

    def scale_from(self, sums: tuple[Any, ...], counts: Counts) -> float:
        return counts.per_df(sums[0])

    def statistics(self, guide: Fitted, counts: Counts) -> Steps[dict[str, float]]:
        near_mean = self.central_eta(guide.y, guide.mass)

        def sums(rows: Fitted) -> tuple[Any, ...]:
            mass, centred = rows.mass, rows.y - near_mean
            log_weights = (rows.count * np.log(rows.weight)).sum()
            moments = mass.sum(), mass @ centred, mass @ centred**2, mass @ rows.y**2
            return *self.dispersion(rows), *moments, log_weights

        ssr, mass, first, second, uncentred, log_weights = yield sums
        centred = second - first**2 / mass
        total = centred if counts.has_constant else uncentred
        nobs, df_model = counts.nobs, counts.rank - counts.has_constant
        with np.errstate(all="ignore"):
            llf = -nobs / 2 * (np.log(2 * np.pi * ssr / nobs) + 1) + log_weights / 2
            return {
                "ssr": ssr,
                "ess": total - ssr,
                "centered_tss": centred,
                "uncentered_tss": uncentred,
                "rsquared": 1 - ssr / total,
                "rsquared_adj": 1 - counts.per_df(nobs - counts.has_constant) * ssr / total,
                "scale": counts.per_df(ssr),
                "mse_resid": counts.per_df(ssr),
                "mse_model": (total - ssr) / df_model if df_model else np.nan,
                "mse_total": total / (nobs - counts.has_constant),
                "llf": llf,
                "aic": 2 * counts.rank - 2 * llf,
                "bic": np.log(nobs) * counts.rank - 2 * llf,
            }

    def describe(self) -> dict[str, Any]:
        return {"kind": "squared"}

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        return rng.normal(eta, np.sqrt(scale))
