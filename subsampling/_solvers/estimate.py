"""The weighted fit of rows in memory."""

from dataclasses import dataclass

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.matrix import BlockMatrix
from subsampling._linalg import Span, cross_product, span_of, triangle_of
from subsampling._losses.base import Loss, Problem
from subsampling._typing import Array, PerRow


@dataclass(frozen=True)
class Estimate:
    """`span` is that of all the rows. `finite` leaves out those that separation has saturated."""

    theta: Array
    span: Span
    finite: Span
    converged: bool

    @property
    def is_separated(self) -> bool:
        return self.finite.rank < self.span.rank


def span_of_rows(x: BlockMatrix, mass: Array, basis: Basis, order: Array) -> Span:
    return span_of(triangle_of(x.dense(np.sqrt(mass))), order, mass.sum() or 1.0, basis.shift)


def fit_rows(
    loss: Loss,
    rows: Block,
    weights: PerRow,
    basis: Basis,
    order: Array,
    start: Array | None = None,
    rough: bool = False,
) -> Estimate:
    """Fit the independent columns among `order`; the others get zero."""
    mass = rows.full(weights * rows.mass)
    span = span_of_rows(rows.x, mass, basis, order)
    if not span.rank:
        return Estimate(np.zeros(len(basis.shift)), span, span, True)
    z = rows.x @ span.whitener
    begin = None if start is None else (mass * (rows.x @ start)) @ z
    solution = loss.solve(Problem(z, rows.y, rows.offset, mass), begin, rough)
    theta = span.whitener @ solution.coefficients
    saturated = loss.saturated(rows.y, rows.linear_predictor(theta))
    finite = span
    if saturated.any() and not rough:
        remaining = span_of_rows(rows.x, mass * ~saturated, basis, order)
        finite = remaining if remaining.rank < span.rank else span
    return Estimate(theta, span, finite, solution.converged)


def gram(x: BlockMatrix, weights: PerRow, span: Span) -> Array:
    """Σ weights·zzᵀ for the whitened rows z. Whitening comes last wherever that is accurate."""
    if not span.well_conditioned:
        x = BlockMatrix.of(x @ span.whitener)
    if not np.ndim(weights):
        total = weights * cross_product(x.dense())
    elif weights.min() >= 0:
        total = cross_product(x.dense(np.sqrt(weights)))
    else:
        total = np.dot(x.dense(weights).T, x.dense())
    return span.whitener.T @ total @ span.whitener if span.well_conditioned else total
