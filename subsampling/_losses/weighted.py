"""Weighted rows at some coefficients, and sums over them: over a subsample, or over all rows."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix, Gram, Metric
from subsampling._blocks.memo import Memo, once
from subsampling._kernel.columns import Screen
from subsampling._losses.base import Loss, scaled, squared_length, trace
from subsampling._passes import side_by_side
from subsampling._run import Run, add_each
from subsampling._typing import Array, PerRow

# A calibrated row's residual is not zero at full leverage, so the correction for it must be capped.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class Calibration:
    """Weights that meet known totals leave only the residuals on those values to be sampled."""

    # The values, made orthonormal under `weights`.
    basis: Array
    weights: Array

    def residuals(self, values: Array) -> Array:
        return values - self.basis @ ((self.basis.T * self.weights) @ values)

    def left_out(self, values: Array) -> Array:
        return self.residuals(values) * self.inflation[:, None]

    @property
    def inflation(self) -> Array:
        """From a residual to the one that the row would have if it were left out."""
        return 1 / (1 - np.minimum(self.weights * (self.basis**2).sum(axis=1), MOST_LEVERAGE))


@dataclass(frozen=True)
class Weights:
    """w, its mean w̄ over samples, and its estimated variance. The default is the full data."""

    value: PerRow = 1.0
    mean: PerRow = 1.0
    variance: PerRow = 0.0
    counts: PerRow = 1.0
    calibration: Calibration | None = None

    @classmethod
    def inverse(cls, value: Array) -> "Weights":
        """For rows that were each drawn alone, with probability 1/value."""
        return cls(value, 1.0, value * np.maximum(value - 1, 0))

    @property
    def is_sampled(self) -> bool:
        return bool(np.ndim(self.variance))


FULL_DATA = Weights()

# Sums a function of weighted rows over all that there are. On the full data it is one pass.
Total: TypeAlias = Callable[[Callable[["Weighted"], tuple[Any, ...]]], tuple[Any, ...]]


class Counts(NamedTuple):
    nobs: float
    rank: int
    has_constant: bool
    # Parameters that are fitted but not listed, such as absorbed effects.
    absorbed: int = 0
    # The degrees of freedom that a penalty takes away.
    shrinkage: float = 0.0

    @property
    def df_resid(self) -> float:
        return self.nobs - self.rank - self.absorbed + self.shrinkage

    def per_df(self, total: float) -> float:
        return float(total / self.df_resid) if self.df_resid > 0 else np.nan


class FitStatistics(ABC):
    """How a model's statistics follow from sums over rows. It travels to Dask's workers."""

    # Whether a last small step changes only the first sum by enough to matter.
    survives_step: bool = True

    @abstractmethod
    def sums(self, rows: "Weighted") -> Array:
        """The first is the total loss, so that a known gain can be taken off it."""

    @abstractmethod
    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        """The statistics, under statsmodels' names. Few need further sums from `total`."""

    def over(self, rows: "Weighted") -> "StatisticSums":
        return StatisticSums(self, self.sums(rows))


@dataclass(frozen=True)
class StatisticSums:
    kind: FitStatistics
    sums: Array

    def __add__(self, other: "StatisticSums") -> "StatisticSums":
        with np.errstate(all="ignore"):
            return StatisticSums(self.kind, self.sums + other.sums)

    def after_gain(self, gain: float) -> "StatisticSums":
        """After a step that has lowered the loss by `gain`."""
        return StatisticSums(self.kind, np.append(self.sums[0] - gain, self.sums[1:]))


class LossSums(NamedTuple):
    """Σ mass times: the loss, its absolute value, weight·u², h, and u·x."""

    value: float
    # It sets the rounding error of `value`.
    size: float
    squares: float
    curvature: float
    gradient: Array
    statistics: StatisticSums | None = None

    def __add__(self, other: Any) -> "LossSums":
        statistics = self.statistics and self.statistics + other.statistics
        with np.errstate(all="ignore"):
            return LossSums._make((*add_each(self[:-1], other[:-1]), statistics))

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    @property
    def spread(self) -> float:
        """Σu²/Σh, which says how large the scores really are."""
        with np.errstate(all="ignore"):
            return float(np.float64(self.squares) / self.curvature)


@dataclass(frozen=True, eq=False)
class Weighted:
    """The score `u`, the curvature `h` and the loss's `value` are at unit weight."""

    block: Block
    weights: Weights
    eta: Array
    u: Array
    h: PerRow
    value: Array
    # Σ mass·u·x and, if they were asked for, Σ mass·h·xxᵀ and each row's ‖Lx‖².
    gradient: Array
    information: Gram | None = None
    norms: PerRow = None
    # The scores at an anchor, where their sum over all rows is known. Only u less these is sampled.
    control: PerRow = 0.0

    @classmethod
    def at(
        cls,
        loss: Loss,
        block: Block,
        theta: Array,
        weights: Weights = FULL_DATA,
        *,
        metric: Metric | None = None,
        with_information: bool = False,
    ) -> "Weighted":
        """One read of the rows, where the kernel knows the loss."""
        x, mass = block.x, block.mass * weights.value
        if not loss.has_varying_curvature and x.memo and with_information:
            # J does not depend on the coefficients, so the fits that share this pass share it.
            gram = once(x, ("gram", mass), lambda: x.gram(mass))
            return replace(cls.at(loss, block, theta, weights, metric=metric), information=gram)
        if loss.kernel_link is None or not len(theta):
            with np.errstate(all="ignore"):
                eta = block.linear_predictor(theta)
                u, h, value = loss.score_and_value(block.y, eta)
                gradient = x.transpose_dot(scaled(u, mass))
                information = x.gram(scaled(h, mass)) if with_information else None
            norms = metric and _norms(loss, x, metric)
            return cls(block, weights, eta, u, h, value, gradient, information, norms)
        right, norms = _for_kernel(loss, x, theta, metric)
        given = block.y, block.offset, mass
        rows, gradient, information = x.sweep(right, loss.kernel_link, given, with_information)
        eta, u, h, value, *rest = rows
        return cls(block, weights, eta, u, h, value, gradient, information, *rest or [norms])

    def against(self, loss: Loss, anchor: Array | None) -> "Weighted":
        if anchor is None:
            return self
        return replace(self, control=loss.score(self.y, self.block.linear_predictor(anchor))[0])

    @property
    def y(self) -> Array:
        return self.block.y

    @property
    def weight(self) -> PerRow:
        return self.block.weight

    @functools.cached_property
    def count(self) -> PerRow:
        """How many observations each row stands for."""
        return self.block.frequency * self.weights.value

    @functools.cached_property
    def mass(self) -> PerRow:
        return self.count * self.weight

    def sum(self, values: PerRow, weights: PerRow = None) -> float:
        """Σ weights·values. The weights are the rows' masses unless they are given."""
        weights = self.mass if weights is None else weights
        has_weights, has_values = isinstance(weights, np.ndarray), isinstance(values, np.ndarray)
        if has_weights and has_values:
            return np.dot(weights, values) if values.size > 1 else weights.sum() * values.sum()
        if has_weights:
            return weights.sum() * values
        if has_values and values.size > 1:
            return weights * values.sum()
        return weights * np.sum(values) * len(self.block)

    def written_scores(self) -> Array:
        """u·x for each row with all its copies, as a dense matrix."""
        x, u = self.block.x, self.block.mass * self.u
        return x.dense(u) if u.ndim == 1 else np.einsum("an,anj->nj", u, x @ np.eye(x.shape[1]))

    @functools.cached_property
    def sampled_scores(self) -> tuple[BlockMatrix, Array]:
        """An x and a u whose product is that part of each score whose total is not known."""
        if (calibration := self.weights.calibration) is None:
            return self.block.x, self.u - self.control
        left = calibration.residuals(self.written_scores())
        return BlockMatrix.of(left), calibration.inflation / self.block.mass

    def loss_sums(self, statistics: FitStatistics | None = None) -> LossSums:
        with np.errstate(all="ignore"):
            return LossSums(
                self.sum(self.value),
                self.sum(np.abs(self.value)),
                self.sum(squared_length(self.u), self.mass * self.weight),
                self.sum(trace(self.h)),
                self.gradient,
                None if statistics is None else statistics.over(self),
            )

    def total(self, summand: Callable[["Weighted"], tuple[Any, ...]]) -> tuple[Any, ...]:
        return summand(self)

    def together(self, *calculations: Callable[[Total], Any]) -> list[Any]:
        return [calculation(self.total) for calculation in calculations]


def _norms(loss: Loss, x: BlockMatrix, metric: Metric) -> Array:
    """If they do not depend on the coefficients, the fits that share a pass share them."""
    if loss.has_varying_curvature:
        return metric(x)
    return once(x, ("norms", metric.key), functools.partial(metric, x))


def _for_kernel(
    loss: Loss, x: BlockMatrix, theta: Array, metric: Metric | None
) -> tuple[Array, Array | None]:
    """What the kernel is to multiply by, and the norms if they are not left to it."""
    if metric is None:
        return theta, None
    if metric.prefers_root(x) and (loss.has_varying_curvature or not x.memo):
        return np.column_stack([theta, metric.root]), None
    return theta, _norms(loss, x, metric)


class ScreenedRows(NamedTuple):
    """The rows that are `kept` are the `candidates`. The sums are over all the block's rows."""

    kept: Array
    candidates: Weighted
    leverage: float
    sums: LossSums

    @classmethod
    def of(
        cls,
        loss: Loss,
        block: Block,
        theta: Array,
        metric: Metric,
        statistics: FitStatistics | None,
        draw: tuple[Screen, Array, float],
    ) -> "ScreenedRows":
        """`draw` is the bound, the rows' uniform numbers, and the share that should be left."""
        (rule, uniforms, share), (right, norms) = draw, _for_kernel(loss, block.x, theta, metric)
        added = 0.0 if norms is None else norms
        given = block.y, block.offset, block.mass, block.weight, added, uniforms
        assert loss.kernel_link is not None
        values, gradient, totals, index, x = block.x.screen(
            right, loss.kernel_link, given, rule, share
        )

        def weighted(rows: Block, values: Array) -> Weighted:
            eta, u, h, value, norms = values
            return Weighted(rows, FULL_DATA, eta, u, h, value, gradient, norms=norms)

        known = None if statistics is None else statistics.over(weighted(block, values))
        value, size, squares, curvature, leverage = totals
        sums = LossSums(value, size, squares, curvature, gradient, known)
        return cls(index, weighted(block.at_rows(index, x), values[:, index]), leverage, sums)


@dataclass(frozen=True, eq=False)
class AllRows:
    """The full data, summed as `Weighted` rows are. `at` evaluates a block."""

    design: Design
    at: Callable[..., Weighted]
    label: str
    run: Run
    # If given, it gets the totals of each pass, by the calculation that asked for them.
    passes: list[dict[int, Any]] | None = None

    def with_information(self) -> "AllRows":
        """The kernel then sums J as it reads the rows."""
        return replace(self, at=functools.partial(self.at, with_information=True))

    def total(self, summand: Callable[[Weighted], tuple[Any, ...]]) -> tuple[Any, ...]:
        at = self.at
        return self.design.sum(self.label, lambda block: summand(at(block)), self.run)

    def together(self, *calculations: Callable[[Total], Any]) -> list[Any]:
        """The calculations' results, from as many passes as the longest of them takes."""
        at = self.at

        def serve(asked: dict[int, Callable[[Weighted], tuple[Any, ...]]]) -> dict[int, Any]:
            def sums(block: Block) -> dict[int, Any]:
                rows = at(block)
                if isinstance(x := rows.block.x, BlockMatrix):
                    # The calculations may each want the leverages.
                    x.memo = x.memo or Memo()
                return {number: summand(rows) for number, summand in asked.items()}

            def merge(left: dict[int, Any], right: dict[int, Any]) -> dict[int, Any]:
                return {number: add_each(own, right[number]) for number, own in left.items()}

            totals = self.design.reduce(self.label, sums, merge, self.run)
            if self.passes is not None:
                self.passes.append(totals)
            return totals

        return side_by_side(calculations, serve, self.run.n_jobs)


@dataclass(frozen=True, eq=False)
class MovedRows:
    """The full data a short step on from a pass: its totals, plus a sample's change in them."""

    totals: dict[int, Any]
    # The sample after the step, and before it with its weights negated.
    after: Weighted
    less_before: Weighted

    def together(self, *calculations: Callable[[Total], Any]) -> list[Any]:
        """They must be those that made the pass."""

        def total(number: int, summand: Callable[[Weighted], tuple[Any, ...]]) -> tuple[Any, ...]:
            change = add_each(summand(self.after), summand(self.less_before))
            return add_each(self.totals[number], change)

        return [each(functools.partial(total, k)) for k, each in enumerate(calculations)]
