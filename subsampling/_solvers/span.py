"""What some rows identify, and the coordinates in which to work on them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix, slices
from subsampling._linalg import (
    EPS,
    SAFE_CONDITION,
    factor,
    invert_triangle,
    qr_triangle,
    safe_cholesky,
    solve_factored,
)
from subsampling._losses.base import applied
from subsampling._run import Run
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._typing import Array, PerRow

# With this ridge a dependent column's pivot is small but positive, so Cholesky can go on past it.
_RIDGE = 1e-12
_TILE_VALUES = 2**22
# Gives each row's h.
CurvatureOf = Callable[[Block], PerRow]


@dataclass(frozen=True, eq=False)
class Axes:
    """Coordinates γ for the `kept` columns of a design of this `width`.

    They are those columns' own coefficients, so that categories stay codes. Where that would lose
    digits, theta is whitener·γ, and the rows are written out with orthonormal columns.
    """

    width: int
    kept: Array
    whitener: Array | None = None

    @functools.cached_property
    def is_identity(self) -> bool:
        return self.whitener is None and np.array_equal(self.kept, np.arange(self.width))

    def rows(self, x: BlockMatrix) -> BlockMatrix:
        if self.whitener is not None:
            return x.written_out(self.whitener)
        return x if self.is_identity else x.keep(self.kept)

    def to_theta(self, gamma: Array) -> Array:
        if self.whitener is not None:
            return self.whitener @ gamma
        if self.is_identity:
            return gamma
        theta = np.zeros((self.width, *gamma.shape[1:]))
        theta[self.kept] = gamma
        return theta

    def gradient(self, gradient: Array) -> Array:
        """A derivative in theta, as one in γ."""
        return gradient[self.kept] if self.whitener is None else self.whitener.T @ gradient

    def covariance(self, matrix: Array) -> Array:
        """That of theta, from that of γ."""
        if self.is_identity:
            return matrix
        full = self.to_theta(self.to_theta(matrix).T)
        return full if self.whitener is None else (full + full.T) / 2


@dataclass(frozen=True, eq=False)
class Span:
    """What some rows X identify. `triangle` factors the Gram matrix of the `kept` columns.

    Each `dropped` column has a vector in `null`, with |X·null| at most `slack` in every row.
    """

    kept: Array
    dropped: Array
    triangle: Array
    null: Array
    slack: Array
    well_conditioned: bool

    @property
    def rank(self) -> int:
        return len(self.kept)

    @functools.cached_property
    def whitener(self) -> Array:
        """X·whitener has orthonormal columns."""
        return Axes(len(self.null), self.kept).to_theta(invert_triangle(self.triangle))

    @functools.cached_property
    def white_axes(self) -> Axes:
        return Axes(len(self.null), self.kept, self.whitener)

    @functools.cached_property
    def axes(self) -> Axes:
        return Axes(len(self.null), self.kept) if self.well_conditioned else self.white_axes


def span_of_rows(
    x: BlockMatrix, mass: PerRow, basis: Basis, order: Array, penalty: Penalty = NO_PENALTY
) -> Span:
    """Keep the columns in `order` that do not depend on those before them, as R does.

    A penalty counts as further rows, whose Gram matrix is its own.
    """
    total = x.total_weight(mass) or 1.0
    span = _by_cholesky(x, mass, _Rounding(total, basis.shift), order, penalty)
    if span is not None:
        return span
    return span_of(penalty.added_to_root(_by_qr(x, mass)), order, total, basis.shift)


def root_of(x: BlockMatrix, mass: PerRow) -> Array:
    """R with RᵀR = Σ mass·xxᵀ, through that sum wherever it is accurate."""
    triangle = safe_cholesky(x.gram(mass).matrix())
    return _by_qr(x, mass) if triangle is None else triangle


def _by_qr(x: BlockMatrix, mass: PerRow) -> Array:
    """The rows are written out a tile at a time."""
    count, width = x.shape
    triangle, length = np.zeros((0, width)), max(_TILE_VALUES // width, 2 * width)
    for rows in slices(count, length):
        part = x.take(rows).rooted(mass[..., rows] if np.ndim(mass) else mass)
        triangle = qr_triangle(np.vstack([triangle, part]) if len(triangle) else part)
    return triangle


@dataclass(frozen=True)
class _Rounding:
    """A column is dependent when what is left of it is within the rounding error of the
    combination that removes the rest. That error follows the sizes before `shift` was taken off.
    """

    mass: float
    shift: Array

    def of_columns(self, scale: Array) -> Array:
        return EPS * (1e3 * scale + np.abs(self.shift) * np.sqrt(self.mass))

    def spares(self, span: Span, scale: Array) -> bool:
        """Whether every kept column stands clear of it."""
        with np.errstate(all="ignore"):
            return bool((self.of_columns(scale) @ np.abs(span.whitener) < 1).all())

    def with_null(self, span: Span, dropped: Array, null: Array, scale: Array) -> Span:
        noise = np.maximum(1e-9 * scale[dropped], self.of_columns(scale) @ np.abs(null))
        null = np.where(np.abs(null) * scale[:, None] < noise, 0, null)
        null[dropped, np.arange(len(dropped))] = 1
        each = 1e-7 * scale / np.sqrt(self.mass) + 16 * EPS * np.abs(self.shift)
        return replace(span, dropped=dropped, null=null, slack=each @ np.abs(null))


def _full_rank(kept: Array, triangle: Array, width: int, is_safe: bool) -> Span:
    return Span(kept, kept[:0], triangle, np.zeros((width, 0)), np.zeros(0), is_safe)


def _by_cholesky(
    x: BlockMatrix, mass: PerRow, rounding: _Rounding, order: Array, penalty: Penalty
) -> Span | None:
    """From the Gram matrix, which writes no row out. `None` if that cannot decide."""
    sums, width = x.gram(mass), x.shape[1]

    def gram_on(kept: Array) -> Array:
        return penalty.in_axes(Axes(width, kept)).added_to(sums.keep(kept).matrix())

    gram = gram_on(order)
    scale = np.zeros(width)
    scale[order] = np.sqrt(gram.diagonal())
    triangle, condition = factor(gram, overwrite=True)
    is_kept = np.ones(len(order), dtype=bool)
    if condition > SAFE_CONDITION:
        del gram, triangle
        is_kept = _independent(gram_on(order))
        triangle, condition = factor(gram_on(order[is_kept]), overwrite=True)
    span = _full_rank(order[is_kept], triangle, width, True)
    if condition > SAFE_CONDITION or (rounding.shift.any() and not rounding.spares(span, scale)):
        return None
    if is_kept.all():
        return span
    dropped = order[~is_kept]
    null = np.zeros((width, len(dropped)))
    for vector, column in zip(null.T, dropped, strict=True):
        vector[column] = 1
        if scale[column] and not _is_null(
            x, mass, penalty, span, vector, rounding.of_columns(scale)
        ):
            return None
    return rounding.with_null(span, dropped, null, scale)


def _independent(gram: Array) -> Array:
    """Which columns have a pivot that is not small. It overwrites `gram`."""
    diagonal = gram.diagonal().copy()
    np.fill_diagonal(gram, np.where(diagonal > 0, diagonal * (1 + _RIDGE), 1.0))
    triangle, condition = factor(gram, overwrite=True)
    is_clear = triangle.diagonal() ** 2 > diagonal / SAFE_CONDITION
    return (diagonal > 0) & (is_clear | (condition == np.inf))


def _is_null(
    x: BlockMatrix, mass: PerRow, penalty: Penalty, span: Span, vector: Array, rounding: Array
) -> bool:
    """Take the kept columns out of `vector`, and see in the rows whether anything is left."""
    # The second round removes the error that the Gram matrix leaves in the first.
    for _ in range(2):
        products = x.transpose_dot(applied(mass, x @ vector)) + penalty.gradient(vector)
        vector[span.kept] -= solve_factored(span.triangle, products[span.kept])
    rest = x @ vector
    squares = abs(np.vdot(rest, applied(mass, rest))) + 2 * abs(penalty.value(vector))
    return bool(np.sqrt(squares) <= rounding @ np.abs(vector))


def span_of(triangle: Array, order: Array, mass: float, shift: Array) -> Span:
    """The same, from the R of all columns of rows whose weights sum to `mass`."""
    width, rounding = triangle.shape[1], _Rounding(mass, shift)
    scale = np.linalg.norm(triangle, axis=0)

    def span_on(kept: Array) -> Span:
        own = triangle if np.array_equal(kept, np.arange(width)) else qr_triangle(triangle[:, kept])
        return _full_rank(kept, own, width, factor(own.T @ own)[1] <= SAFE_CONDITION)

    span = span_on(order)
    if span.triangle.diagonal().all() and rounding.spares(span, scale):
        return span
    kept, null = _column_by_column(triangle, order, scale, rounding.of_columns(scale))
    vectors = np.array(list(null.values())).reshape(-1, width).T
    return rounding.with_null(span_on(kept), np.array(list(null), dtype=int), vectors, scale)


def _column_by_column(
    triangle: Array, order: Array, scale: Array, rounding: Array
) -> tuple[Array, dict[int, Array]]:
    width = triangle.shape[1]
    directions, whitener = np.zeros((width, len(triangle))), np.zeros((width, width))
    kept: list[int] = []
    null = {}
    for column in order:
        rest, done = triangle[:, column].copy(), directions[: len(kept)]
        combination = np.eye(1, width, column)[0]
        # A second round of Gram-Schmidt restores orthogonality to rounding level.
        for _ in range(2 if scale[column] else 0):
            along = done @ rest
            rest -= along @ done
            combination -= along @ whitener[: len(kept)]
        length = np.linalg.norm(rest)
        if length > rounding @ np.abs(combination):
            directions[len(kept)], whitener[len(kept)] = rest / length, combination / length
            kept.append(column)
        else:
            null[column] = combination
    return np.array(kept, dtype=int), null


def full_triangle(design: Design, curvature: CurvatureOf | None, run: Run) -> tuple[Array, float]:
    """R with RᵀR = Σ mass·curvature·xxᵀ, and the sum of those weights.

    One pass sums the Gram matrix. If that proves ill-conditioned, a second merges QR factors.
    Without a curvature the answer depends on the design alone, and is kept.
    """
    if curvature is None and design.known.triangle is not None:
        return design.known.triangle

    def weights(block: Block) -> PerRow:
        return block.mass * (1.0 if curvature is None else curvature(block))

    def gram(block: Block) -> tuple[Any, ...]:
        own = weights(block)
        return block.x.gram(own), block.x.total_weight(own)

    total, mass = design.sum("factoring the design", gram, run)
    triangle = safe_cholesky(total.matrix())
    if triangle is None:
        triangle = design.reduce(
            "factoring the design by QR",
            lambda block: qr_triangle(block.x.rooted(weights(block))),
            lambda left, right: qr_triangle(np.vstack([left, right])),
            run,
        )
    if curvature is None:
        design.known.triangle = triangle, mass
    return triangle, mass


def full_span(
    design: Design,
    curvature: CurvatureOf | None,
    run: Run,
    order: Array | None = None,
    penalty: Penalty = NO_PENALTY,
) -> Span:
    triangle, mass = full_triangle(design, curvature, run)
    order = design.basis.priority if order is None else order
    return span_of(penalty.added_to_root(triangle), order, mass, design.basis.shift)
