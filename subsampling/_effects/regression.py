"""One Newton step for the slopes and all effects, from one pass.

It is a weighted regression of u/h on the predictors and the dummies. The pass works on predictors
that the previous tables have already reduced, so that little cancels when the rest is taken off.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from subsampling._blocks.block import Block
from subsampling._blocks.deferred import CrossSums, LevelSums
from subsampling._blocks.design import Design
from subsampling._effects.factors import factors_of
from subsampling._effects.system import FULL, Effort, System
from subsampling._effects.tables import NullSpace, Tables
from subsampling._linalg import EPS, qr_triangle
from subsampling._losses.base import scaled
from subsampling._losses.weighted import FULL_DATA, LossSums, Weighted
from subsampling._run import Run
from subsampling._solvers.identify import replace_empty_baselines
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.span import Span, span_of
from subsampling._typing import Array, PerRow

_PROBE_ROWS = 256
# If the effects leave less than this share of some direction's variance, the rows are read again.
_LITTLE_LEFT = 1e-6
# A column is aliased if less than this share of its spread is left.
_NOTHING_LEFT = 1e-10
# Disconnected levels differ by about 1 in a random free direction, and connected ones by rounding.
_APART = 1e-3

# Gives a block's u and h, with Σ mass·u·x and Σ mass·h·xxᵀ.
Working: TypeAlias = Callable[[Block], Weighted]


def working_rows(block: Block, u: Array, h: PerRow) -> Weighted:
    """For a regression of u/h that belongs to no loss."""
    x, mass, nothing = block.x, block.mass, np.zeros(1)
    gradient = x.transpose_dot(mass * u)
    return Weighted(block, FULL_DATA, nothing, u, h, nothing, gradient, x.gram(mass * h))


class NormalEquations(NamedTuple):
    sums: LossSums
    # Σ mass·u²/h, and Σ mass·h·xxᵀ.
    pearson: float
    information: Array
    # For each level, Σ mass·h·x, Σ mass·u and Σ mass·h.
    levels: LevelSums
    cross: CrossSums

    @classmethod
    def of(cls, design: Design, tables: Tables, working: Working, run: Run) -> "NormalEquations":
        """One pass."""
        n_slots = len(tables.values)

        def sums(block: Block) -> tuple[Any, ...]:
            block = tables(block)
            with np.errstate(all="ignore"):
                rows = working(block)
                assert rows.information is not None
                scores, weights = scaled(rows.u, block.mass), scaled(rows.h, block.mass)
                return (
                    rows.loss_sums(),
                    np.dot(scores, rows.u / np.maximum(rows.h, 1e-3 * np.mean(rows.h))),
                    rows.information.matrix(),
                    LevelSums.of(block.slots, n_slots, [scores, weights], block.x.dense(), weights),
                    CrossSums.of(block.slots, n_slots, weights),
                )

        with np.errstate(all="ignore"):
            return cls(*design.sum("absorbing the effects", sums, run))

    def system(self, spans: Sequence[slice], is_weak: bool = False) -> System:
        return System(self.levels.total[:, -1], self.cross.total, spans, is_weak)


@dataclass(frozen=True, eq=False)
class Regression:
    """`tables` reduce the predictors under the new weights, and still give the old fit."""

    theta: Array
    tables: Tables
    # The gradient and the information of the slopes, with the effects profiled out.
    gradient: Array
    information: Array
    # The effects' own step, and twice the loss that it would remove.
    change: Array
    gain: float
    # Of the system, which is far larger, only this much is kept.
    totals: Array
    is_weak: bool
    converged: bool
    penalty: Penalty = NO_PENALTY

    @classmethod
    def of(
        cls,
        normal: NormalEquations,
        theta: Array,
        tables: Tables,
        system: System,
        effort: Effort = FULL,
    ) -> "Regression":
        right = normal.levels.total
        lengths = np.sqrt(np.append(normal.information.diagonal(), normal.pearson))
        solved = system.solve(right, lengths, effort)
        explained = (solved.T @ right)[:, :-1]
        explained, change = (explained + explained.T) / 2, solved[:, -1].copy()
        solved[:, -1] = solved[:, :-1] @ theta
        gradient = normal.sums.gradient - explained[-1, :-1]
        information = normal.information - explained[:-1, :-1]
        tables = replace(tables, values=solved + tables.values)
        facts = system.totals, system.is_weak, system.converged
        return cls(theta, tables, gradient, information, change, explained[-1, -1], *facts)

    @property
    def direction(self) -> Array:
        """The slopes' step."""
        return self.inverse @ self._penalised_gradient

    @property
    def _penalised_gradient(self) -> Array:
        return self.gradient - self.penalty.gradient(self.theta)

    @property
    def total_gain(self) -> float:
        """Twice the loss that the whole step would remove."""
        return float(self.gain + self._penalised_gradient @ self.direction)

    @functools.cached_property
    def inverse(self) -> Array:
        """Of the information and the penalty, with zeros for the aliased columns."""
        information = self.penalty.added_to(self.information.copy())
        scale = np.sqrt(np.abs(information.diagonal()))
        scale[self.tables.aliased] = 0
        scale = np.where(scale > 0, scale, np.inf)
        scales = np.outer(scale, scale)
        return np.linalg.pinv(information / scales, 1e-15, hermitian=True) / scales

    def without(self, aliased: Array) -> "Regression":
        is_kept = ~np.isin(np.arange(len(self.theta)), aliased)
        gradient, information = (
            self.gradient * is_kept,
            self.information * np.outer(is_kept, is_kept),
        )
        tables = replace(self.tables, aliased=aliased)
        return replace(self, tables=tables, gradient=gradient, information=information)

    def taken(self, length: float = 1.0) -> Tables:
        values = self.tables.values.copy()
        values[:, -1] += length * self.change
        return replace(self.tables, values=values)


@dataclass(frozen=True, eq=False)
class FirstRegression:
    step: Regression
    null_space: NullSpace
    # The working response's sum of squares, before the effects were taken out.
    total_squares: float
    # Whether every column stands well clear of the effects and of the others.
    is_clear: bool
    # What the reduced columns identify, unless they are clear.
    span: Span | None
    # For each two factors, how many connected sets their levels form.
    components: Array


def first_regression(
    design: Design,
    mean: float,
    working: Working,
    penalty: Penalty,
    run: Run,
    order: Array | None = None,
) -> FirstRegression:
    """The step from slopes of zero and the linear predictor `mean`, for the columns in `order`."""
    theta, spans = np.zeros(design.width), factors_of(design).spans
    values = np.zeros((factors_of(design).n_slots, design.width + 1))
    values[spans[0], -1] = mean
    tables = Tables(_middle(design, run), values, np.zeros(0, dtype=int))
    first = NormalEquations.of(design, tables, working, run)
    system = first.system(spans)
    step = Regression.of(first, theta, tables, system)
    lengths, null, slack = np.sqrt(first.information.diagonal()), values[:0, :-1].T, np.zeros(0)
    is_clear = bool(
        lengths.all()
        and np.linalg.eigvalsh(step.information / np.outer(lengths, lengths))[0] > _LITTLE_LEFT
    )
    span = None
    if not is_clear:
        step = Regression.of(
            NormalEquations.of(design, step.tables, working, run), theta, step.tables, system
        )
        span = _span(design, step, lengths, working, penalty, run, order)
        step, null, slack = step.without(span.dropped), span.null, span.slack
    null_space = step.tables.null_space(null, slack)
    free = system.null_space()
    components = np.ones((len(spans), len(spans)), dtype=int)
    if max(np.ptp(free[each]) for each in spans) > _APART:
        components = _components(first.cross.total, spans)
        null_space = null_space.joined(NullSpace(theta[:, None], free[:, None], np.array([_APART])))
    return FirstRegression(step, null_space, first.pearson, is_clear, span, components)


def _span(
    design: Design,
    step: Regression,
    lengths: Array,
    working: Working,
    penalty: Penalty,
    run: Run,
    order: Array | None,
) -> Span:
    """What the reduced columns identify. Their rounding error follows their original `lengths`."""
    mass = step.totals[factors_of(design).spans[0]].sum()
    noise = _NOTHING_LEFT * lengths / np.sqrt(mass) + 4 * EPS * np.abs(step.tables.shift)
    triangle = penalty.added_to_root(_triangle(design, step.tables, working, run))
    span = span_of(triangle, np.arange(design.width) if order is None else order, mass, noise / EPS)
    if order is not None or not len(span.dropped):
        return span
    # A level that takes an empty baseline's place must be the one that is left out.
    order = np.argsort(replace_empty_baselines(design, run)[0], kind="stable")
    return span_of(triangle, order, mass, noise / EPS)


def _middle(design: Design, run: Run) -> Array:
    """Any value within each column's range will do, so a few rows settle it."""
    for rows in (design.view.first_rows(_PROBE_ROWS), design.view.spaced_rows(4 * _PROBE_ROWS)):
        if (block := design.take(rows, run, "reading the first rows")) is not None:
            return np.sort(block.x.dense(), axis=0)[len(block) // 2].copy()
    return np.zeros(design.width)


def _triangle(design: Design, tables: Tables, working: Working, run: Run) -> Array:
    def factor(block: Block) -> Array:
        block = tables(block)
        return qr_triangle(block.x.rooted(block.mass * working(block).h))

    return design.reduce(
        "checking the rank", factor, lambda left, right: qr_triangle(np.vstack([left, right])), run
    )


def _components(cross: sparse.csr_array, spans: Sequence[slice]) -> Array:
    counts = np.ones((len(spans), len(spans)), dtype=int)
    for a, b in itertools.combinations(range(len(spans)), 2):
        slots = np.r_[spans[a], spans[b]]
        links = sparse.csr_matrix(cross[slots][:, slots])
        counts[a, b] = counts[b, a] = csgraph.connected_components(links, directed=False)[0]
    return counts
