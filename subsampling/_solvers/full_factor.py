"""Factor the full design, as exact leverage and the elemental diagnostics need."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._linalg import qr_triangle, safe_cholesky
from subsampling._run import Run
from subsampling._solvers.span import Span, span_of
from subsampling._typing import Array, PerRow

# Gives each row's h.
CurvatureOf = Callable[[Block], PerRow]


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
    design: Design, curvature: CurvatureOf | None, run: Run, order: Array | None = None
) -> Span:
    triangle, mass = full_triangle(design, curvature, run)
    order = design.basis.priority if order is None else order
    return span_of(triangle, order, mass, design.basis.shift)
