"""Least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._kernel import twin
from subsampling._kernel.columns import IDENTITY, Link
from subsampling._losses.base import Counts, Ledger, Loss
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow


class SquaredLoss(Loss):
    is_least_squares = True
    kernel_link = Link(IDENTITY)

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        return twin.score(Link(IDENTITY), y, eta)

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -1.0

    def bend(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return 0.0

    def ledger(self, guide: Weighted) -> Ledger:
        return _SumsOfSquares(guide.sum(guide.y) / guide.sum(1.0))

    def describe(self) -> dict[str, Any]:
        return {"kind": "squared"}

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        return rng.normal(eta, np.sqrt(scale))


@dataclass(frozen=True)
class _SumsOfSquares(Ledger):
    # Moments are taken about a value near the mean, so that they do not cancel.
    near_mean: float

    def entries(self, rows: Weighted) -> Array:
        centred = rows.y - self.near_mean
        moments = map(rows.sum, (rows.value, 1.0, centred, centred * centred))
        return np.array([*moments, rows.sum(np.log(rows.weight), rows.count)])

    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        loss, mass, first, second, log_weights = entries
        ssr, centred = max(2 * loss, np.float64(0)), second - first**2 / mass
        uncentred = centred + mass * (self.near_mean + first / mass) ** 2
        total = centred if counts.has_constant else uncentred
        nobs, fitted = counts.nobs, counts.nobs - counts.df_resid
        df_model = fitted - counts.has_constant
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
                "aic": 2 * fitted - 2 * llf,
                "bic": np.log(nobs) * fitted - 2 * llf,
            }
        yield
