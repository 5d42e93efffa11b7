"""How a multinomial logit is reported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from subsampling._checks import listed
from subsampling._losses.multinomial import MultinomialLoss, probabilities
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._reports.base import LikelihoodReport, likelihood_statistics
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
        "get_prediction": "predict gives the probabilities, and get_margeff their average changes "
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
        self._loss, counts = loss, loss.classes.counts
        is_rare = counts < max(_FEW_ROWS, _FEW_FOR_EACH_COLUMN * loss.columns)
        if is_rare.any():
            labels = listed(loss.classes.labels[k] for k in np.flatnonzero(is_rare))
            self.doubt = (
                f"Too few rows (as few as {counts.min():,}) are in the class {labels} for "
                "the intervals that involve it to be trusted. Merge it with another class."
            )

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
        return self._loss.indicators(y).T.astype(float)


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
