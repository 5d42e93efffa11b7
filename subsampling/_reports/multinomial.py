"""How a multinomial logit is reported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from subsampling._blocks.maker import ResponseRule
from subsampling._checks import listed
from subsampling._losses.multinomial import (
    MultinomialLoss,
    class_covariance,
    probabilities,
    softmax,
)
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import BlockTotal, Expansion, LikelihoodReport, likelihood_statistics
from subsampling._typing import Array, PerRow

# Below so many rows, and so many for each coefficient, a class's estimates are far from normal.
_FEW_ROWS = 20
_FEW_FOR_EACH_COLUMN = 3


class MultinomialReport(LikelihoodReport):
    kind = "multinomial"
    offers = frozenset(
        {"J", "K", "pred_table", "resid_misclassified", "get_margeff", "elemental estimates"}
    )
    instead: ClassVar[Mapping[str, str]] = {
        "get_prediction": "predict gives the probabilities, and average_predictions their averages "
        "with standard errors.",
        "t_test_pairwise": "Two levels differ by one amount for each class. Name the class's "
        "coefficients in t_test, or test a whole term with wald_test_terms.",
        "resid_pearson": "It has resid_response and resid_misclassified only.",
    }
    row_arguments = ()
    has_linear_fittedvalues = True
    ratio_name = "odds ratio"
    elemental_scope = (
        "The elemental diagnostics are those of the last least-squares step, in which an "
        "observation has a row for each class but the baseline."
    )
    _loss: MultinomialLoss

    def __init__(self, description: Mapping[str, Any], loss: MultinomialLoss | None = None) -> None:
        super().__init__(description, loss)
        if loss is None:
            return
        counts = loss.classes.counts
        is_rare = counts < max(_FEW_ROWS, _FEW_FOR_EACH_COLUMN * loss.columns)
        if is_rare.any():
            labels = listed(loss.classes.labels[k] for k in np.flatnonzero(is_rare))
            self.doubt = (
                f"Too few rows (as few as {counts.min():,}) are in the class {labels} for "
                "the intervals that involve it to be trusted. Merge it with another class."
            )

    @staticmethod
    def _describe(loss: MultinomialLoss) -> dict[str, Any]:
        return {"values": loss.classes.values.tolist()}

    def statistics(self, guide: Weighted) -> FitStatistics:
        return _ClassTotals(self._loss)

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        passed = probabilities(eta)[:-1].cumsum(axis=0) < rng.random(eta.shape[1])
        return self._loss.classes.values[passed.sum(axis=0)]

    def plotted_residuals(self, y: Array, eta: Array) -> Array:
        return 1 - (self._loss.indicators(y) * probabilities(eta)).sum(axis=0)

    def mean(self, eta: Array) -> Array:
        """A row for each of η's, and a column for each class."""
        with np.errstate(invalid="ignore"):
            return probabilities(eta.T).T

    def predicted(self, which: str, eta: Array, theta: Array, y_values: Any = None) -> Array:
        return np.column_stack([0 * eta[:, 0], eta]) if which == "linear" else self.mean(eta)

    def observed(self, y: Array) -> Array:
        return 1.0 * (y[:, None] == self.description["values"])

    @property
    def is_linear(self) -> bool:
        return False

    def expansion(self, eta: Array) -> Expansion:
        """With π the probabilities, the slope of π_k in η_a is π_k(δ_ka − π_a)."""
        shares = probabilities(eta)
        slope = class_covariance(shares)[:, 1:]

        def curvature(along: Array) -> Array:
            moved = (slope * along).sum(axis=1)
            gaps = np.eye(len(shares))[:, 1:, None] - shares[1:]
            return moved[:, None] * gaps - shares[:, None] * moved[1:]

        return Expansion(shares, slope, curvature)

    @property
    def response_rule(self) -> ResponseRule:
        values = self.description["values"]
        return ResponseRule("must be one of the fit's classes", lambda y: np.isin(y, values))

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * (softmax(eta.T)[1] - (self.observed(y)[:, 1:] * eta).sum(axis=1))

    def null_deviance(self, total: BlockTotal, theta: Array) -> float:
        (totals,) = total(lambda block: (block.full(block.mass) @ self.observed(block.y),))
        return -2 * special.xlogy(totals, totals / totals.sum()).sum()


@dataclass(frozen=True)
class _ClassTotals(FitStatistics):
    loss: MultinomialLoss

    def sums(self, rows: Weighted) -> Array:
        observed = self.loss.indicators(rows.y)
        if np.ndim(rows.mass):
            return np.array([rows.sum(rows.value), *(observed @ rows.mass)])
        return np.array(
            [rows.sum(rows.value), *(rows.mass * np.count_nonzero(k) for k in observed)]
        )

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        totals = sums[1:]
        llnull = special.xlogy(totals, totals / totals.sum()).sum()
        return likelihood_statistics(-sums[0], llnull, counts)
