"""Averages of means, their slopes and their differences over rows, with derivatives in theta.

Shapes use n rows, P columns, m linear predictors, G groups and J means: one, or one for each class.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import MAX_LEVELS
from subsampling._fitting.state import FitState
from subsampling._reports.base import Expansion, Report
from subsampling._results.hypotheses import is_lost, warn_of_lost
from subsampling._run import Run, add_each
from subsampling._typing import Array, PerRow
from subsampling.exceptions import LimitError

# Makes a pass, and gives the rows' positions with the n × k matrix of what each adds to k averages:
# its weight times (its value − the average), over the total weight.
Contributions: TypeAlias = Callable[[], tuple[Array, Array]]
# From the k × p derivatives of averages in theta to their covariance.
CovarianceOfAverages: TypeAlias = Callable[[Array, Contributions | None], Array]


class Piece(NamedTuple):
    """Values in some of the design's columns: a matrix, or one vector for all rows."""

    columns: Array
    x: BlockMatrix | Array
    sign: float = 1.0


@dataclass(frozen=True)
class Change:
    """Δ, an n × P matrix that is the sum of its pieces, and what goes with it in the offset."""

    pieces: tuple[Piece, ...] = ()
    offset: PerRow = 0.0

    def __sub__(self, other: "Change") -> "Change":
        negated = (each._replace(sign=-each.sign) for each in other.pieces)
        return Change((*self.pieces, *negated), self.offset - other.offset)

    def in_eta(self, theta: Array) -> Array:
        """m × n, or m × 1 if it is the same in all rows."""
        total = np.zeros((theta.shape[1], 1)) + self.offset
        for columns, x, sign in self.pieces:
            total = total + np.atleast_2d(x @ (sign * theta[columns])).T
        return total

    def dense(self, shape: tuple[int, int]) -> Array:
        matrix = np.zeros(shape)
        for columns, x, sign in self.pieces:
            matrix[:, columns] += sign * (x.dense() if isinstance(x, BlockMatrix) else x)
        return matrix


@dataclass(frozen=True)
class MeanFunction:
    """μ(xᵀθ), for a P × m `theta`. `state` is set only if the fit cannot predict every row."""

    theta: Array
    expand: Callable[[Array], Expansion]
    state: FitState | None

    @classmethod
    def of(cls, state: FitState, expand: Callable[[Array], Expansion]) -> "MeanFunction":
        theta = state.column_theta
        has_gaps = state.null.size or state.unidentified.any()
        return cls(theta.reshape(len(theta), -1), expand, state.for_workers() if has_gaps else None)


class QuantitySums(NamedTuple):
    """A quantity's weighted sums in each group, and a function for its J × n values."""

    total: Array
    # G × J × m × P.
    gradient: Array
    values: Callable[[], Array]
    # The weight of the rows in which the fit does not determine it.
    undetermined: PerRow = 0.0
    # Σ weight·Δ, for the change that it is the effect of.
    moved: PerRow = 0.0

    def less(self, other: "QuantitySums", share: float = 1.0) -> "QuantitySums":
        return QuantitySums(
            share * (self.total - other.total),
            share * (self.gradient - other.gradient),
            lambda: share * (self.values() - other.values()),
            self.undetermined + other.undetermined,
        )


@dataclass(eq=False)
class FittedRows:
    """A block at the fitted coefficients. `groups` holds each row's place among the `keys`."""

    function: MeanFunction
    block: Block
    weights: PerRow
    groups: Array | None = None
    keys: Sequence[Hashable] = ((),)

    def totals(self, values: Array) -> Array:
        """Weighted sums over the last axis, which may have the length 1. Groups come first."""
        if values.shape[-1] == 1:
            return np.multiply.outer(self.group_weights, values[..., 0])
        if self.groups is None:
            return (values @ self._weights)[None]
        sums = [self.by_group(each * self._weights) for each in values.reshape(-1, len(self.block))]
        return np.transpose(sums).reshape(-1, *values.shape[:-1])

    def by_group(self, values: PerRow) -> Array:
        if self.groups is None:
            return np.array([self.block.x.total_weight(values)])
        return np.bincount(self.groups, self.block.full(values), len(self.keys))

    @functools.cached_property
    def group_weights(self) -> Array:
        return self.by_group(self.weights)

    @functools.cached_property
    def _weights(self) -> Array:
        return np.ascontiguousarray(self.block.full(self.weights), float)

    def _dots(self, x: BlockMatrix | Array, rates: Array) -> Array:
        """Σ weight·rate·x, for each of the rates."""
        if not isinstance(x, BlockMatrix):
            return np.multiply.outer(self.totals(rates), x)
        is_plain = rates.shape[-1] > 1 and not np.ndim(self.weights) and self.weights == 1
        weighted = (rates if is_plain else rates * self._weights).reshape(-1, len(self.block))
        if self.groups is None:
            sums = x.transpose_dots(weighted)[None]
        else:
            parts = (x.sums_by(self.groups, len(self.keys), each) for each in weighted)
            sums = np.stack([p.toarray() if sparse.issparse(p) else p for p in parts], axis=1)
        return sums.reshape(len(sums), *rates.shape[:-1], -1)

    def _along(self, change: Change, rates: Array) -> Array:
        """Σ weight·rate·Δ."""
        sums = np.zeros((len(self.keys), *rates.shape[:-1], len(self.function.theta)))
        for columns, x, sign in change.pieces:
            sums[..., columns] += sign * self._dots(x, rates)
        return sums

    @functools.cached_property
    def _eta(self) -> Array:
        return self.block.add_offset((self.block.x @ self.function.theta).T)

    @functools.cached_property
    def _at_fit(self) -> Expansion:
        return self.function.expand(self._eta)

    @functools.cached_property
    def _is_linear(self) -> bool:
        return self.function.expand(np.ones((self.function.theta.shape[1], 1))).curvature is None

    @functools.cached_property
    def _curvature_sums(self) -> Array:
        """Σ weight·μ″·x, with a first axis for the predictor that moves."""
        curvature, units = self._at_fit.curvature, np.eye(self.function.theta.shape[1])
        assert curvature is not None
        return np.array([self._dots(self.block.x, curvature(unit[:, None])) for unit in units])

    def mean(self, change: Change | None = None, times: Array | None = None) -> QuantitySums:
        """μ at the rows x + Δ, each multiplied by its value in `times`."""
        change, function = change or Change(), self.function
        mean, slope, _ = function.expand(self._eta + change.in_eta(function.theta))
        if times is not None:
            mean, slope = mean * times, slope * times
        gradient = self._dots(self.block.x, slope) + self._along(change, slope)
        return QuantitySums(
            self.totals(mean), gradient, lambda: mean, self._undetermined(change, 1, 1)
        )

    def slope(self, change: Change, scale: float = 1.0) -> QuantitySums:
        """μ′·Δθ, the derivative of μ along Δ. `scale` times Δ is a change of an ordinary size."""
        step = change.in_eta(self.function.theta)
        slope = np.ones((1, 1, 1)) if self._is_linear else self._at_fit.slope
        gradient = self._along(change, slope)

        def values() -> Array:
            return (slope * step).sum(axis=1)

        undetermined = self._undetermined(change, 0, scale)
        if (curvature := None if self._is_linear else self._at_fit.curvature) is not None:
            undetermined = undetermined + self._undetermined_at_fit
            # All variables that enter as plain columns share their sums over the rows.
            if step.shape[1] == 1:
                gradient += np.tensordot(step[:, 0], self._curvature_sums, 1)
            else:
                gradient += self._dots(self.block.x, curvature(step))
        total = self.totals(slope) @ step[:, 0] if step.shape[1] == 1 else self.totals(values())
        return QuantitySums(total, gradient, values, undetermined, self._moved(change))

    def differences(
        self, baseline: Change, others: Sequence[Change], own: Change
    ) -> list[QuantitySums]:
        """μ with each of the `others` in place of the rows' `own` values, less μ at `baseline`."""
        if self._is_linear or not others:
            return [self.slope(each - baseline) for each in others]
        theta, changes = self.function.theta, [baseline, *others]
        without = self._eta - own.in_eta(theta)
        first, *rest = (self.function.expand(without + each.in_eta(theta)) for each in changes)
        # One read of the rows serves all the levels.
        rates = np.array([each.slope - first.slope for each in rest])
        shared = self._dots(self.block.x, rates) - self._along(own, rates)
        shared -= self._along(baseline, first.slope)[:, None]
        undetermined = self._undetermined(baseline - own, 1, 1)

        def difference(number: int) -> QuantitySums:
            change, values = others[number], rest[number].mean - first.mean
            return QuantitySums(
                self.totals(values),
                shared[:, number] + self._along(change, rest[number].slope),
                lambda: values,
                undetermined + self._undetermined(change - own, 1, 1),
                self._moved(change - baseline),
            )

        return list(map(difference, range(len(others))))

    def _moved(self, change: Change) -> PerRow:
        return 0.0 if self.function.state is None else self._along(change, np.ones(1))

    @functools.cached_property
    def _undetermined_at_fit(self) -> PerRow:
        return self._undetermined(Change(), 1, 0)

    def _undetermined(self, change: Change, of_rows: float, of_change: float) -> PerRow:
        """The weight of the rows at which the fit leaves this combination of x and Δ open."""
        state, x = self.function.state, self.block.x
        if state is None or not state.null.size:
            return 0.0
        if change.pieces or not of_rows:
            matrix = of_change * change.dense(x.shape)
            x = BlockMatrix.of(matrix + x.dense() if of_rows else matrix)
        return self.by_group(np.abs(self._weights) * ~state.determines(x))


class BlockSums(NamedTuple):
    """A block's sums for each quantity. `observed` is J × n, and NaN where it is unknown."""

    rows: FittedRows
    quantities: Sequence[QuantitySums]
    observed: Array | None = None


# Makes one pass: applies a function to each block's sums, and merges the results.
Scan: TypeAlias = Callable[[Callable[[BlockSums], Any], Callable[[Any, Any], Any]], Any]


def scan_of(design: Design, label: str, block_sums: Callable[[Block], BlockSums], run: Run) -> Scan:
    return lambda function, merge: design.reduce(
        label, lambda b: function(block_sums(b)), merge, run
    )


@dataclass(frozen=True)
class Averages:
    """k averages, by mean, then quantity and then group. Those without an estimate are NaN."""

    keys: list[Any]
    values: Array
    # k × p, in theta.
    jacobian: Array
    # The sums of the frequency weights, for each group, and the J × G observed means.
    rows: Array
    observed: Array
    contributions: Contributions


def observed_response(report: Report, block: Block) -> Array:
    """What predictions are compared with: J × n, and NaN in the rows that lack it."""
    y = block.full(block.y)
    return np.where(np.isnan(y), np.nan, np.atleast_2d(report.observed(y).T))


def average(state: FitState, scan: Scan, order: Callable[[Any], list[Any]] = list) -> Averages:
    """The averages and their Jacobian, from one pass. `order` sorts the groups' keys."""
    found = scan(_group_sums, _merge_groups)
    keys = order(found)
    weight, rows, seen, seen_weight, *sums = map(np.array, zip(*map(found.get, keys), strict=True))
    # From group, quantity and mean to the order of the averages.
    total, gradient, undetermined, moved = (np.swapaxes(each, 0, 2) for each in sums)
    values = total / weight
    jacobian = (gradient / weight[:, None, None]).reshape(values.size, -1)
    jacobian = np.pad(jacobian, [(0, 0), (0, state.description.k_extra)])
    is_open = undetermined[..., 0] > 0
    if moved.any():
        is_open |= _diverges(state, moved.reshape(-1, moved.shape[-1])).reshape(is_open.shape)
    values = np.where(is_open, np.nan, values)
    place = {key: number for number, key in enumerate(keys)}

    def of_rows(block_sums: BlockSums) -> list[tuple[Array, Array]]:
        fitted, count = block_sums.rows, len(block_sums.rows.block)
        own = np.zeros(count, int) if fitted.groups is None else fitted.groups
        groups = np.array([place[key] for key in fitted.keys])[own]
        each_row = [
            np.broadcast_to(q.values(), (len(values), count)) for q in block_sums.quantities
        ]
        gaps = (np.stack(each_row, axis=1) - values[..., groups]) * fitted.weights / weight[groups]
        matrix = np.zeros((count, *values.shape))
        matrix[np.arange(count), :, :, groups] = np.moveaxis(gaps, -1, 0)
        return [(fitted.block.positions, matrix.reshape(count, -1))]

    def contributions() -> tuple[Array, Array]:
        positions, matrix = map(np.concatenate, zip(*scan(of_rows, operator.add), strict=True))
        return positions, np.where(np.isnan(values.ravel()), 0, matrix)

    with np.errstate(invalid="ignore"):
        observed = (seen / seen_weight).T
    jacobian[np.isnan(values.ravel())] = 0
    return Averages(keys, values.ravel(), jacobian, rows, observed, contributions)


def _group_sums(block_sums: BlockSums) -> dict[Hashable, tuple[Array, ...]]:
    fitted, quantities, observed = block_sums
    count = len(fitted.keys)
    observed = np.full((1, 1), np.nan) if observed is None else observed
    sums = [
        fitted.group_weights,
        fitted.by_group(fitted.block.frequency),
        fitted.totals(np.nan_to_num(observed)),
        fitted.totals(1.0 * ~np.isnan(observed)),
        np.stack([each.total for each in quantities], axis=1),
        np.stack([each.gradient for each in quantities], axis=1),
    ]
    width = 1 if fitted.function.state is None else len(fitted.function.theta)
    undetermined = [np.broadcast_to(each.undetermined, count)[:, None] for each in quantities]
    moved = [np.broadcast_to(each.moved, (count, width)) for each in quantities]
    # Both are the same for every mean.
    sums += [np.stack(each, axis=1)[:, :, None] for each in (undetermined, moved)]
    return dict(zip(fitted.keys, zip(*sums, strict=True), strict=True))


def _merge_groups(left: dict[Hashable, Any], right: dict[Hashable, Any]) -> dict[Hashable, Any]:
    merged = left | right | {k: add_each(left[k], right[k]) for k in left.keys() & right.keys()}
    check_group_count(len(merged))
    return merged


def check_group_count(count: int) -> None:
    if count > MAX_LEVELS:
        raise LimitError(
            f"by makes more than the limit of {MAX_LEVELS:,} groups. Put a number into bands "
            "first, as pd.cut does."
        )


def _diverges(state: FitState, changes: Array) -> Array:
    """Which changes of a row move some linear predictor along a direction that is free."""
    description, found = state.description, np.zeros(len(changes), dtype=bool)
    for unit in np.eye(description.equations):
        contrasts = np.pad(np.kron(unit, changes), [(0, 0), (0, description.k_extra)])
        found |= state.diverges(contrasts)
    return found


def delta_covariance(state: FitState, jacobian: Array) -> Array:
    """JΣJᵀ, with NaN for the averages that have no variance."""
    covariance = jacobian @ state.cov_total @ jacobian.T
    contrasts, variances = jacobian @ state.basis.from_params, np.diag(covariance)
    # Over separated rows alone, only what is left of a slope that tends to zero makes a variance.
    lacking = state.lacks_variance(contrasts) | (state.diverges(contrasts) & (variances < 1e-16))
    lost = is_lost(jacobian, state.cov_total, variances) & ~lacking
    warn_of_lost(lost)
    return np.where((lacking | lost) | (lacking | lost)[:, None], np.nan, covariance)
