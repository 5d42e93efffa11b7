"""What results need to know of a loss. A saved fit rebuilds it from plain values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.genmod.families import links

from subsampling._losses.base import Loss
from subsampling._losses.weighted import Counts, FitStatistics, Weighted
from subsampling._typing import Array, PerRow


class Report(ABC):
    """The defaults are those of a linear model."""

    # Its name in saved files.
    kind: ClassVar[str]
    # The statistics that a summary prints, where the fit has them.
    printed: ClassVar[tuple[str, ...]]
    # The attributes and calls of the results that only some models have.
    offers: ClassVar[frozenset[str]] = frozenset()
    # What `predict` and `get_prediction` may be given for each row, and their kinds of value.
    row_arguments: ClassVar[tuple[str, ...]] = ("weights",)
    predictions: ClassVar[tuple[str, ...]] = ("mean", "linear")
    # Whether `fittedvalues` is x·β, as in statsmodels' class, and not the mean.
    has_linear_fittedvalues: ClassVar[bool] = False
    # What to use in place of something that is not offered.
    instead: ClassVar[Mapping[str, str]] = {
        "get_margeff": "A linear model's effects are its params."
    }
    # The statistic whose differences test nested models, if there is a scale to divide them by.
    discrepancy: ClassVar[str | None] = None
    # What the elemental diagnostics describe, where that needs saying.
    elemental_scope: ClassVar[str | None] = None
    # Whether "nonrobust" errors come from the observed information, and not the expected.
    has_observed_information: bool = False
    # Whether η is the log odds of a binary response.
    is_log_odds: bool = False
    # What an exponentiated coefficient is called.
    ratio_name: str = "exp(coef)"
    # What one row counts for among a coefficient's effective rows.
    row_worth: float = 1.0
    # A reason to doubt any fit's standard errors.
    doubt: str | None = None

    def __init__(self, description: Mapping[str, Any], loss: Loss | None = None) -> None:
        self.description = description

    @classmethod
    def of(cls, loss: Loss) -> Self:
        return cls({"kind": cls.kind, **cls._describe(loss)}, loss)

    @staticmethod
    def _describe(loss: Any) -> dict[str, Any]:
        """Plain values that say which loss of this kind it is."""
        return {}

    def with_names(self, namespace: Mapping[str, Any]) -> "Report":
        """A saved report, with the user's own classes that it needs."""
        return self

    # While fitting.

    @abstractmethod
    def statistics(self, guide: Weighted) -> FitStatistics:
        """`guide` is a sample of the rows. It only says where the values lie."""

    def uses_t(self, is_classical: bool) -> bool:
        """Whether tests use the t distribution by default, as in statsmodels."""
        return False

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        """A response drawn from the model."""
        raise ValueError("This model does not say how its response is distributed.")

    def plotted_residuals(self, y: Array, eta: Array) -> Array:
        return y - self.mean(eta)

    # In a summary.

    @property
    def title_suffix(self) -> str:
        return ""

    @property
    def head_lines(self) -> list[tuple[str, str]]:
        return []

    def df_model(self, rank: int, k_constant: int, intercepts: int) -> int:
        """statsmodels' likelihood models take off their `intercepts` even if there are none."""
        return rank - k_constant

    # In predictions.

    @property
    def link(self) -> links.Link | None:
        return None

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return eta if self.link is None else self.link.inverse(eta)

    def mean_slope(self, eta: Array) -> PerRow:
        with np.errstate(all="ignore"):
            return 1.0 if self.link is None else 1 / self.link.deriv(self.mean(eta))

    def predicted(self, which: str, eta: Array, theta: Array, y_values: Any = None) -> Array:
        """One of `predictions` for each row."""
        return eta if which == "linear" else self.mean(eta)

    def variance(self, mean: Array, scale: float, theta: Array) -> PerRow:
        """What Pearson's residuals are scaled by."""
        return scale

    def observation_variance(self, scale: float, weights: PerRow) -> PerRow:
        """For the intervals of single observations."""
        return scale

    def observed(self, y: Array) -> Array:
        """The response, in the shape of `mean`."""
        return y


def likelihood_statistics(llf: float, llnull: float, counts: Counts) -> dict[str, float]:
    """Those of a model that has no scale."""
    criteria = {
        "aic": 2 * counts.rank - 2 * llf,
        "bic": np.log(counts.nobs) * counts.rank - 2 * llf,
    }
    return {"scale": 1.0, "llf": llf, "llnull": llnull, **criteria}


class LikelihoodReport(Report):
    printed: ClassVar[tuple[str, ...]] = ("llf", "aic", "prsquared", "llnull", "llr_pvalue")
    row_arguments: ClassVar[tuple[str, ...]] = ("offset", "exposure")

    def df_model(self, rank: int, k_constant: int, intercepts: int) -> int:
        return rank - intercepts
