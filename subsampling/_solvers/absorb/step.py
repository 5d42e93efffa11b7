"""One Newton step for the slopes and all effects, from one pass.

It is a weighted regression of u/h on the predictors and the dummies. The pass works on predictors
that the previous tables have already reduced, so that little cancels when the rest is taken off.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.absorption import Tables
from subsampling._blocks.block import Block
from subsampling._blocks.deferred import CrossSums, LevelSums
from subsampling._blocks.design import Design
from subsampling._run import Run
from subsampling._solvers.absorb.system import FULL, Effort, System
from subsampling._typing import Array, PerRow


class Scored(NamedTuple):
    """Rows at some coefficients: u, h and the loss at unit weight, Σ mass·u·x, Σ mass·h·xxᵀ."""

    u: Array
    h: PerRow
    value: PerRow
    gradient: Array
    information: Array


Scorer = Callable[[Block], Scored]


def scored(block: Block, u: Array, h: PerRow) -> Scored:
    x, mass = block.x, block.mass
    return Scored(u, h, 0.0, x.transpose_dot(mass * u), x.gram(mass * h).matrix())


class Sums(NamedTuple):
    value: float
    # The sum of the rows' absolute values, which sets the rounding error.
    size: float
    # Σ mass·weight·u², and Σ mass·u²/h.
    squares: float
    pearson: float
    gradient: Array
    information: Array
    # For each level, Σ mass·h·x, Σ mass·u and Σ mass·h.
    levels: LevelSums
    cross: CrossSums

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite([self.value, self.squares, self.information.sum()]).all())

    def system(self, spans: Sequence[slice], is_weak: bool = False) -> System:
        return System(self.levels.total[:, -1], self.cross.total, spans, is_weak)


def measure(design: Design, tables: Tables, scorer: Scorer, run: Run) -> Sums:
    n_slots = len(tables.values)

    def sums(block: Block) -> tuple[Any, ...]:
        block = tables(block)
        with np.errstate(all="ignore"):
            u, h, value, gradient, information = scorer(block)
            pull, weights, value = (_times(block.mass, each) for each in (u, h, value))
            return (
                np.sum(value),
                np.sum(np.abs(value)),
                np.dot(pull, _times(block.weight, u)),
                np.dot(pull, u / np.maximum(h, 1e-3 * np.mean(h))),
                gradient,
                information,
                LevelSums.of(block.slots, n_slots, [pull, weights], block.x.dense(), weights),
                CrossSums.of(block.slots, n_slots, weights),
            )

    with np.errstate(all="ignore"):
        return Sums(*design.sum("absorbing the effects", sums, run))


def _times(weights: PerRow, values: PerRow) -> PerRow:
    return weights * values if np.ndim(weights) else values


@dataclass(frozen=True, eq=False)
class Step:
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

    @classmethod
    def of(
        cls, sums: Sums, theta: Array, tables: Tables, system: System, effort: Effort = FULL
    ) -> "Step":
        right = sums.levels.total
        lengths = np.sqrt(np.append(sums.information.diagonal(), sums.pearson))
        solved = system.solve(right, lengths, effort)
        explained = (solved.T @ right)[:, :-1]
        explained, change = (explained + explained.T) / 2, solved[:, -1].copy()
        solved[:, -1] = solved[:, :-1] @ theta
        gradient = sums.gradient - explained[-1, :-1]
        information = sums.information - explained[:-1, :-1]
        tables = replace(tables, values=solved + tables.values)
        facts = system.totals, system.is_weak, system.converged
        return cls(theta, tables, gradient, information, change, explained[-1, -1], *facts)

    @property
    def direction(self) -> Array:
        """The slopes' step."""
        return self.inverse @ self.gradient

    @functools.cached_property
    def inverse(self) -> Array:
        """Of the information, with zeros for the aliased columns."""
        scale = np.sqrt(np.abs(self.information.diagonal()))
        scale = np.where(scale > 0, scale, np.inf)
        scales = np.outer(scale, scale)
        return np.linalg.pinv(self.information / scales, 1e-15, hermitian=True) / scales

    def without(self, aliased: Array) -> "Step":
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
