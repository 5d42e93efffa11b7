"""Weighted rows at some coefficients, and sums over them: over a subsample, or over all rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Gram
from subsampling._blocks.memo import once
from subsampling._blocks.metric import Metric
from subsampling._losses.predictors import scaled, squared_length, trace
from subsampling._run import Run, add_each
from subsampling._steps import Total
from subsampling._typing import Array, PerRow

if TYPE_CHECKING:
    from subsampling._losses.base import Ledger, Loss


@dataclass(frozen=True)
class Weights:
    """w, its mean w̄ over samples, and its estimated variance. The default is the full data."""

    value: PerRow = 1.0
    mean: PerRow = 1.0
    variance: PerRow = 0.0
    counts: PerRow = 1.0

    @classmethod
    def inverse(cls, value: Array) -> "Weights":
        """For rows that were each drawn alone, with probability 1/value."""
        return cls(value, 1.0, value * np.maximum(value - 1, 0))

    @property
    def is_sampled(self) -> bool:
        return bool(np.ndim(self.variance))


FULL_DATA = Weights()


class Reading(NamedTuple):
    """The sums over rows that a round needs."""

    value: float
    # The sum of the rows' absolute values, which sets the rounding error.
    size: float
    squares: float
    curvature: float
    gradient: Array
    # A ledger and its sums, if they were asked for.
    entries: PerRow
    ledger: "Ledger | None"

    def __add__(self, other: Any) -> "Reading":
        with np.errstate(all="ignore"):
            return Reading._make((*add_each(self[:-1], other[:-1]), self.ledger))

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
        loss: "Loss",
        block: Block,
        theta: Array,
        weights: Weights = FULL_DATA,
        *,
        metric: Metric | None = None,
        with_information: bool = False,
    ) -> "Weighted":
        """One read of the rows, where the kernel knows the loss."""
        x, mass = block.x, block.mass * weights.value
        if not loss.has_varying_curvature and x.memo and (metric or with_information):
            # Neither depends on the coefficients, so the fits that share this pass share them.
            own = cls.at(loss, block, theta, weights)
            norms = metric and once(x, ("norms", metric.root), functools.partial(metric, x))
            gram = once(x, ("gram", mass), lambda: x.gram(mass)) if with_information else None
            return replace(own, norms=norms, information=gram)
        if loss.kernel_link is None or not len(theta):
            with np.errstate(all="ignore"):
                eta = block.linear_predictor(theta)
                u, h, value = loss.score_and_value(block.y, eta)
                gradient = x.transpose_dot(scaled(u, mass))
                information = x.gram(scaled(h, mass)) if with_information else None
            norms = None if metric is None else metric(x)
            return cls(block, weights, eta, u, h, value, gradient, information, norms)
        right = theta
        if metric is not None and metric.prefers_root(x):
            right, metric = np.column_stack([theta, metric.root]), None
        given = block.y, block.offset, mass
        rows, gradient, information = x.sweep(right, loss.kernel_link, given, with_information)
        eta, u, h, value, *rest = rows
        norms = next(iter(rest), None) if metric is None else metric(x)
        return cls(block, weights, eta, u, h, value, gradient, information, norms)

    def against(self, loss: "Loss", anchor: Array | None) -> "Weighted":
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

    def reading(self, ledger: "Ledger | None" = None) -> Reading:
        with np.errstate(all="ignore"):
            return Reading(
                self.sum(self.value),
                self.sum(np.abs(self.value)),
                self.sum(squared_length(self.u), self.mass * self.weight),
                self.sum(trace(self.h)),
                self.gradient,
                0.0 if ledger is None else ledger.entries(self),
                ledger,
            )

    def total(self, summand: Callable[["Weighted"], tuple]) -> tuple:
        return summand(self)


def over_all_rows(design: Design, at: Callable[[Block], Weighted], label: str, run: Run) -> Total:
    """Sums over the full data. Each is one pass."""
    return lambda summand: design.sum(label, lambda block: summand(at(block)), run)
