"""What results need to know of a loss. A saved fit rebuilds it from plain values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import stats
from statsmodels.genmod.families import links

from subsampling._blocks.block import Block
from subsampling._blocks.maker import ResponseRule
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Counts, FitStatistics, Weighted
from subsampling._typing import Array, PerRow

# Makes one pass, and adds up what a function gives for each block.
BlockTotal: TypeAlias = Callable[[Callable[[Block], tuple[Any, ...]]], Any]

_MOST_NULL_STEPS = 60
# The error allowed in a null model's deviance, as a share of it.
_NULL_ERROR = 1e-10


class Expansion(NamedTuple):
    """The J means of n rows, and their derivatives in the rows' m linear predictors."""

    # J × n, and J × m × n. A last axis of length 1 stands for all rows.
    mean: Array
    slope: Array
    # The derivative of `slope` along an m × n direction; `None` if the mean is linear.
    curvature: Callable[[Array], Array] | None = None

    @classmethod
    def identity(cls, eta: Array) -> "Expansion":
        return cls(eta, np.ones((1, 1, 1)))

    def logarithm(self) -> "Expansion":
        mean = self.mean[:, None]
        slope = self.slope / mean

        def curvature(along: Array) -> Array:
            own = self.curvature(along) / mean if self.curvature else 0.0
            return own - slope * (slope * along).sum(axis=1, keepdims=True)

        return Expansion(np.log(self.mean), slope, curvature)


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
        "get_margeff": "Use marginal_effects(), which follows each variable through the formula."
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
        # A saved fit has only the description.
        self.description, self._loss = description, loss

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

    @property
    def is_linear(self) -> bool:
        """Whether the mean is the linear predictor itself."""
        return self.link is None or (isinstance(self.link, links.Power) and self.link.power == 1)

    def expansion(self, eta: Array) -> Expansion:
        """`eta` has a row for each linear predictor."""
        if self.is_linear:
            return Expansion.identity(eta)
        mean = self.mean(eta[0])[None]
        if type(self.link) is links.Log:
            return Expansion(mean, mean[None], lambda along: mean[None] * along)
        if type(self.link) is links.Logit:
            slope = (mean * (1 - mean))[None]
            return Expansion(mean, slope, lambda along: slope * (1 - 2 * mean) * along)

        def curvature(along: Array) -> Array:
            step = 1e-5 * self._unit(eta[0])
            change = self.mean_slope(eta[0] + step) - self.mean_slope(eta[0] - step)
            return (change / (2 * step) * along)[None]

        return Expansion(mean, np.reshape(self.mean_slope(eta[0]), (1, 1, -1)), curvature)

    def _unit(self, eta: PerRow) -> PerRow:
        """The change in η over which the link's slope changes by about its own size."""
        return np.abs(eta) + 1e-300 if isinstance(self.link, links.Power) else 1.0

    def predicted(self, which: str, eta: Array, theta: Array, y_values: Any = None) -> Array:
        """One of `predictions` for each row."""
        return eta if which == "linear" else self.mean(eta)

    def variance(self, mean: Array, scale: float, theta: Array) -> PerRow:
        """What Pearson's residuals are scaled by."""
        return scale

    def observation_variance(self, scale: float, weights: PerRow) -> PerRow:
        """The variance of a new response about its mean, for a prediction interval."""
        return scale

    def observed(self, y: Array) -> Array:
        """The response, in the shape of `mean`."""
        return y

    # On other rows.

    @property
    def response_rule(self) -> ResponseRule:
        return ResponseRule()

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """Each row's, at unit weight: twice its loss."""
        if self._loss is None:
            raise ValueError("A deviance needs the model's loss, which saved results do not hold.")
        return 2 * self._loss.value(y, eta)

    def null_deviance(self, total: BlockTotal, theta: Array) -> float:
        """The least total that an intercept beside the offset reaches, by Newton's method."""
        level, unit = self._null_start(total, theta)
        if not np.isfinite(level):
            # Every response lies on a bound of the mean, which the null model reaches.
            return 0.0
        best, step, width = np.inf, 0.0, 1e-4 * unit
        for _ in range(_MOST_NULL_STEPS):
            levels = level + step + width * np.array([-1, 0, 1])
            below, value, above = self._deviances_at(levels, total, theta)
            if not value <= best:
                step /= 2
                continue
            level, best, longest = level + step, value, 4 * abs(step) or np.inf
            slope, curvature = (above - below) / 2, above - 2 * value + below
            step = -slope * width / max(curvature, 1e-6 * abs(slope), 1e-300)
            if not abs(slope * step / width) > _NULL_ERROR * abs(value):
                return float(value)
            # Where the loss is nearly straight, Newton's steps are far too long.
            step = float(np.clip(step, -longest, longest))
        return np.nan

    def _null_start(self, total: BlockTotal, theta: Array) -> tuple[float, PerRow]:
        """A first guess at the null model's intercept, and the size of an ordinary change in it."""
        mean, offset, spread = response_moments(total)
        with np.errstate(all="ignore"):
            level = (mean if self.link is None else self.link(np.array([mean]))[0]) - offset
        return level, (spread or 1.0) if self.is_linear else self._unit(level)

    def _deviances_at(self, levels: Array, total: BlockTotal, theta: Array) -> Any:
        def sums(block: Block) -> tuple[Any, ...]:
            each = (self.deviance(block.y, block.full(at + block.offset), theta) for at in levels)
            return tuple(block.full(block.mass) @ values for values in each)

        return total(sums)


def response_moments(total: BlockTotal) -> tuple[float, float, float]:
    """The means of the response and of the offset, and roughly the response's spread."""

    def sums(block: Block) -> tuple[Any, ...]:
        mass, y = block.full(block.mass), block.y
        spread = mass @ np.abs(y - y.mean()) if len(y) else 0.0
        return mass.sum(), mass @ y, mass @ block.full(block.offset), spread

    mass, response, offset, spread = total(sums)
    return response / mass, offset / mass, spread / mass


def likelihood_statistics(llf: float, llnull: float, counts: Counts) -> dict[str, float]:
    """The fit statistics of a likelihood that has no scale."""
    criteria = {
        "aic": 2 * counts.rank - 2 * llf,
        "bic": np.log(counts.nobs) * counts.rank - 2 * llf,
    }
    return {"scale": 1.0, "llf": llf, "llnull": llnull, **criteria}


def against_null(llf: float, llnull: float, df_model: float) -> dict[str, float]:
    """A fit beside that of an intercept alone, as statsmodels' discrete models report it."""
    llr = 2 * (llf - llnull)
    with np.errstate(all="ignore"):
        prsquared = float(1 - np.float64(llf) / llnull)
    return {"prsquared": prsquared, "llr": llr, "llr_pvalue": float(stats.chi2.sf(llr, df_model))}


class LikelihoodReport(Report):
    printed: ClassVar[tuple[str, ...]] = ("llf", "aic", "prsquared", "llnull", "llr_pvalue")
    row_arguments: ClassVar[tuple[str, ...]] = ("offset", "exposure")

    def df_model(self, rank: int, k_constant: int, intercepts: int) -> int:
        return rank - intercepts
