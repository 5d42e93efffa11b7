"""How a quantile regression is reported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._losses.base import Loss
from subsampling._losses.histogram import Histogram, quantiles_of, weighted_quantiles
from subsampling._losses.quantile import CheckLoss, check_loss
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import BlockTotal, Report, response_moments
from subsampling._typing import Array, PerRow


class QuantileReport(Report):
    kind = "quantile"
    printed = ("prsquared", "bandwidth", "sparsity")
    offers = frozenset({"q", "get_prediction", "resid_pearson", "t_test_pairwise"})
    elemental_scope = "The elemental diagnostics are those of least squares on the same rows."

    def __init__(self, description: Mapping[str, Any], loss: Loss | None = None) -> None:
        super().__init__(description, loss)
        self.q: float = description["q"]
        # An outer quantile rests on the few rows beyond it.
        self.row_worth = 4 * self.q * (1 - self.q)

    @staticmethod
    def _describe(loss: CheckLoss) -> dict[str, Any]:
        return {"q": loss.q}

    def statistics(self, guide: Weighted) -> FitStatistics:
        (centre,) = weighted_quantiles(guide.y, guide.mass, [self.q])
        return _NullQuantile(self.q, Histogram.around(centre, guide.y))

    def uses_t(self, is_classical: bool) -> bool:
        return True

    @property
    def title_suffix(self) -> str:
        return f", q = {self.q:g}"

    def observation_variance(self, scale: float, weights: PerRow) -> PerRow:
        # A quantile says nothing of the spread of single observations.
        return np.nan

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * check_loss(y - eta, self.q)

    def null_deviance(self, total: BlockTotal, theta: Array) -> float:
        level, _, spread = response_moments(total)
        # Bins are finest near their centre, so each pass gains more than two digits.
        for _ in range(3):
            bins = Histogram.around(level, np.array([level + spread]))
            (sums,) = total(lambda block, bins=bins: (bins.sums(block.y, block.mass),))  # type: ignore[misc]
            (level,), spread = quantiles_of(*bins.points(sums), [self.q]), spread / 32
        return float(self._deviances_at(np.array([level]), total, theta)[0])


@dataclass(frozen=True)
class _NullQuantile(FitStatistics):
    q: float
    histogram: Histogram

    def sums(self, rows: Weighted) -> Array:
        totals = rows.sum(rows.value), rows.sum(1.0)
        return np.append(totals, self.histogram.sums(rows.y, rows.mass))

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        (loss, mass), (points, shares) = sums[:2], self.histogram.points(sums[2:])
        (level,) = quantiles_of(points, shares, [self.q])
        null_loss = mass * (shares @ check_loss(points - level, self.q))
        return {"prsquared": 1 - loss / null_loss if null_loss else np.nan, "scale": 1.0}
