"""How an M-estimator is reported: by the name of its loss, so that a saved fit needs no class."""

from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._losses.m_estimator import MLoss, chord
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import BlockTotal, Report
from subsampling._typing import Array, PerRow


class MReport(Report):
    kind = "m-estimator"
    printed = ("total_loss",)
    offers = frozenset({"get_prediction", "t_test_pairwise"})
    has_observed_information = True
    elemental_scope = "The elemental diagnostics weight each row by the loss's curvature."

    @staticmethod
    def _describe(loss: MLoss) -> dict[str, Any]:
        return {"name": loss.name}

    def statistics(self, guide: Weighted) -> FitStatistics:
        return _LossAndScale()

    @property
    def head_lines(self) -> list[tuple[str, str]]:
        return [("Loss:", self.description["name"])]

    def observation_variance(self, scale: float, weights: PerRow) -> PerRow:
        # A loss says nothing of the spread of single observations.
        return np.nan

    def _null_start(self, total: BlockTotal, theta: Array) -> tuple[float, PerRow]:
        """The mean of the fitted η, and Σ|u|/Σh. η need not be on the response's scale."""
        loss = self._loss
        assert isinstance(loss, MLoss)

        def sums(block: Block) -> tuple[PerRow, ...]:
            mass, eta = block.full(block.mass), block.linear_predictor(theta)
            u, h = loss.score(block.y, eta)
            h = np.maximum(h, chord(block.y, eta, u))
            return mass.sum(), mass @ eta, mass @ np.abs(u), mass @ h

        mass, eta, scores, curvature = total(sums)
        return eta / mass, scores / curvature if scores else 1.0


class _LossAndScale(FitStatistics):
    """The scale is Σu²/Σh, times n/(n − p). For least squares that is the usual one."""

    survives_step = False

    def sums(self, rows: Weighted) -> Array:
        return np.array([rows.sum(each) for each in (rows.value, rows.u**2, rows.h)])

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        loss, squares, curvature = sums
        with np.errstate(all="ignore"):
            return {"total_loss": loss, "scale": counts.per_df(counts.nobs) * squares / curvature}
