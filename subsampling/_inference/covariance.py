"""The covariance types. Each sums its meat over rows, and finishes it into the full-data fit's."""

import functools
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from subsampling._blocks.design import Design
from subsampling._blocks.groups import with_groups
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import Note, listed
from subsampling._effects.base import SmallSampleRule
from subsampling._inference.bread import Bread, ObservedBread
from subsampling._inference.clusters import Clusters, count_clusters
from subsampling._inference.information import Information, gram_of
from subsampling._inference.m_estimator import SecantBread
from subsampling._inference.quantile import KernelBread
from subsampling._linalg import inverse_root, positive_part
from subsampling._losses.base import Loss, outer
from subsampling._losses.m_estimator import MLoss
from subsampling._losses.quantile import CheckLoss
from subsampling._losses.weighted import MOST_LEVERAGE, Counts, Weighted
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError, SmallSampleWarning

_FULL_LEVERAGE = 1 - 1e-8
_CLIPPED = (
    "The two-way covariance had negative eigenvalues, which were set to zero. That happens with "
    "few clusters, or with a term that is constant within them."
)

_FEW_CLUSTERS = 10
_FEW = "There are only {} clusters, so the errors are rough, and tests reject too often."

# The breads of the losses that have their own.
_BREADS: dict[type[Loss], type[Bread]] = {CheckLoss: KernelBread, MLoss: SecantBread}


class ScoreRows(NamedTuple):
    """Rows for a meat. `x` is in the sandwich's coordinates."""

    rows: Weighted
    x: BlockMatrix
    # The leverage of one draw, what absorbed effects add to it, and Σu²/Σh; 0 unless needed.
    leverage: PerRow = 0.0
    of_effects: PerRow = 0.0
    spread: float = 0.0

    def squares(self, u: Array, leverage: PerRow, power: int) -> Array:
        """(weight·u)² over (1 − leverage)^power.

        Where the leverage is 1 the residual is zero whatever the error, so a typical u² stands in.
        """
        squares = outer(self.rows.weight * u)
        if not (power and np.ndim(self.leverage)):
            return squares
        if leverage.max() < _FULL_LEVERAGE:
            return squares / (1 - leverage) ** power
        inflated = squares / (1 - np.minimum(leverage, _FULL_LEVERAGE)) ** power
        typical = self.spread * self.rows.weight * self.rows.h
        return np.where(leverage < _FULL_LEVERAGE, inflated, typical)

    def sampled_squares(self, power: int) -> Array:
        """Those of the part of the scores that is sampled, for rows drawn with all their copies."""
        rows, frequency = self.rows, self.rows.block.frequency
        leverage = self.leverage * frequency
        if rows.weights.calibration is not None:
            leverage = np.minimum(leverage, MOST_LEVERAGE)
        return self.squares(rows.sampled_scores[1], leverage, power) * frequency**2


class FullData(NamedTuple):
    """The full-data fit's covariance, with a count for each way of clustering."""

    matrix: Array
    n_clusters: tuple[int, ...] = ()
    notes: tuple[Note, ...] = ()
    # As it was, if it had negative eigenvalues.
    unrepaired: Array | None = None


@dataclass(frozen=True, eq=False)
class Covariance(ABC):
    name: str
    bread: Bread
    rule: SmallSampleRule

    # Whether a step of the coefficients outdates the meat.
    has_residuals: ClassVar[bool] = True
    # Whether it adds rows' scores before it squares them. A round's sample is too noisy for that.
    pools_rows: ClassVar[bool] = False

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple["Covariance", Objective]:
        """With the objective whose blocks hold any columns that it needs."""
        if options:
            raise ValueError(
                f"cov_kwds is for cov_type='cluster' and the HAC types; got {listed(options)}."
            )
        return cls(name, *bread_and_rule(objective, run)), objective

    @property
    def leverage_power(self) -> int:
        """The power of 1 − k that a subsample's squared scores are divided by.

        Without HC3's, the subsampling part of any type is too short.
        """
        return 2

    @property
    def needs_leverage(self) -> bool:
        """Whether the full data's meat can be summed only once J is known."""
        return False

    @property
    def caveat(self) -> str | None:
        """Where it is not quite what its name says."""
        return None

    @abstractmethod
    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        """Sums that add over blocks."""

    @abstractmethod
    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        """`scale` is the classical φ."""

    def subsampling_factor(self, n_rows: int, rank: int) -> float:
        return 1.0

    def for_sample(self, design: Design, run: Run) -> Self:
        """With what it must know of all rows, when its meat comes from a sample."""
        return self

    def degrees_of_freedom(self, df_resid: float, n_clusters: tuple[int, ...]) -> float:
        return df_resid


def bread_and_rule(objective: Objective, run: Run) -> tuple[Bread, SmallSampleRule]:
    loss, rule = objective.loss, objective.effects.rule(objective.design, run)
    is_expected = loss.is_canonical or rule.needs_expected_bread
    return _BREADS.get(type(loss), Bread if is_expected else ObservedBread)(), rule


@dataclass(frozen=True, eq=False)
class Classical(Covariance):
    """φJ⁻¹, or φA⁻¹ where statsmodels has that."""

    is_observed: bool = False
    has_residuals = False

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple[Covariance, Objective]:
        if objective.design.is_survey:
            raise ValueError(
                "cov_type='nonrobust' is wrong under survey_weights, whose errors must be a "
                "sandwich. Use 'HC1', or 'cluster' with the survey's sampling units as groups."
            )
        super().create(name, options, objective, run)
        return cls.of(objective, run), objective

    @classmethod
    def of(cls, objective: Objective, run: Run) -> "Classical":
        is_observed = objective.report.has_observed_information
        return cls("nonrobust", *bread_and_rule(objective, run), is_observed)

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        """Σ w·w̄·h·xxᵀ, if the mean weights w̄ are not all 1."""
        rows, mean = scores.rows, scores.rows.weights.mean
        return (gram_of(rows, axes, rows.mass * mean * rows.h),) if np.ndim(mean) else ()

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        if information.loss.fixed_scale is not None:
            scale *= self.rule.classical_factor(counts)
        inverse = information.bread if self.is_observed else information.inverse
        return FullData(scale * (inverse @ meat[0].matrix() @ inverse if meat else inverse))


class Heteroscedastic(Covariance):
    """A⁻¹(Σ w·w̄·ssᵀ)A⁻¹: times n/(n − p) for HC1, and with ssᵀ over 1 − k or its square."""

    @property
    def leverage_power(self) -> int:
        return {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}[self.name]

    @property
    def needs_leverage(self) -> bool:
        return bool(self.leverage_power) and self.rule.knows_leverage

    @property
    def caveat(self) -> str | None:
        if self.needs_leverage or not self.leverage_power:
            return None
        return (
            f"{self.name} needs the leverage of the absorbed effects, which is known for one "
            "factor only. The full data's part of the errors takes the correction of HC1 instead."
        )

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        # Absorbed effects are fitted to all rows, so their leverage counts in this part only.
        rows, survey = scores.rows, scores.rows.block.survey
        leverage = (scores.leverage + scores.of_effects) * survey
        squares = scores.squares(rows.u, leverage, self.leverage_power)
        return (scores.x.gram(rows.count * (rows.weights.mean * survey) * squares),)

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        matrix = information.wrap(meat[0].matrix())
        is_hc1 = self.name == "HC1" or self.caveat
        return FullData(matrix * counts.per_df(counts.nobs) if is_hc1 else matrix)

    def subsampling_factor(self, n_rows: int, rank: int) -> float:
        return n_rows / max(n_rows - rank, 1) if self.name == "HC1" else 1.0


@dataclass(frozen=True, eq=False)
class Clustered(Covariance):
    """The sandwich of the clusters' sums of w·s. Two ways give V₁ + V₂ − V₁₂."""

    use_correction: bool = True
    df_correction: bool = True
    # The full data's count for each sum, where a sample may not hold every cluster.
    n_clusters: tuple[int, ...] = ()

    pools_rows = True

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple[Covariance, Objective]:
        keys = ("groups", "use_correction", "df_correction")
        if unknown := set(options) - set(keys):
            raise ValueError(f"cov_kwds takes {listed(keys)}; got {listed(unknown)}.")
        if (groups := options.pop("groups", None)) is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
        design = with_groups(objective.design, groups, objective.effects.cluster_ways, run)
        objective = replace(objective, design=design)
        use, df = (options.get(key) is None or bool(options[key]) for key in keys[1:])
        found = cls(name, *bread_and_rule(objective, run), use, df)
        if population := design.stands_for:
            # The measured rows may show only some of the clusters.
            found = found.for_sample(with_groups(population, groups, {}, run), run)
        return found, objective

    def for_sample(self, design: Design, run: Run) -> Self:
        return replace(self, n_clusters=self.n_clusters or count_clusters(design, run))

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        """The clusters' sums and, for a sample, what drawing its rows adds to them."""
        rows, x = scores.rows, scores.x
        clusters = Clusters.of(rows.block.groups, x, rows.mass * rows.u, self.rule.cluster_slots)
        if not rows.weights.is_sampled:
            return (clusters,)
        variance = rows.weights.variance * rows.block.frequency**2
        return clusters, x.gram(variance * outer(rows.weight * rows.u))

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        clusters, *drawing = meat
        meats, seen = zip(*(way.meat() for way in clusters.ways), strict=True)
        n_clusters, factors = self.n_clusters or seen, np.array([1.0, 1.0, -1.0][: len(meats)])
        if min(n_clusters) < 2:
            raise DataError("Cluster-robust errors need at least two groups; the data has one.")
        if self.use_correction:
            factors *= self.rule.cluster_factors(np.array(n_clusters), counts)
        total = functools.reduce(operator.add, map(operator.mul, factors, meats))
        if drawing and np.isfinite(factors).all():
            within = factors.sum() * drawing[0].matrix()
            # The clusters' sandwich estimates the total. With few of them, the rest can be
            # negative.
            total = _positive_part(total - within, information.inverse)
        matrix, n_clusters = information.wrap(total), n_clusters[:2]
        notes: list[Note] = []
        if min(n_clusters) < _FEW_CLUSTERS:
            notes.append((_FEW.format(min(n_clusters)), SmallSampleWarning))
        if len(meats) == 1 or not is_indefinite(matrix):
            return FullData(matrix, n_clusters, tuple(notes))
        repaired = information.wrap(_positive_part(total, information.inverse))
        return FullData(repaired, n_clusters, (*notes, (_CLIPPED, SmallSampleWarning)), matrix)

    def degrees_of_freedom(self, df_resid: float, n_clusters: tuple[int, ...]) -> float:
        return min(n_clusters) - 1 if self.df_correction else df_resid


def is_indefinite(matrix: Array) -> bool:
    """Beyond rounding, whatever the columns' units."""
    if not (matrix.size and np.isfinite(matrix).all()):
        return False
    scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-8)


def _positive_part(meat: Array, inverse: Array) -> Array:
    """In the coordinates in which J is the identity, so that the columns' units do not matter."""
    undo = inverse_root(inverse)
    root = inverse @ undo
    return undo @ positive_part(root.T @ meat @ root) @ undo.T
