"""The full-data loss, gradient and Hessian, in one pass."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._linalg import Span, inverse_root
from subsampling._losses.base import Loss
from subsampling._run import Run, add_each
from subsampling._solvers.estimate import gram
from subsampling._typing import Array

_RUN_ROWS = 4_096
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Point:
    theta: Array
    value: float
    # The sum of the rows' absolute values, which sets the rounding error.
    size: float
    gradient: Array
    # Σu²/Σh.
    spread: float
    inverse_hessian: Array | None

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Objective:
    """The full-data loss. Each call is one pass."""

    def __init__(self, design: Design, loss: Loss, span: Span, run: Run) -> None:
        self._design, self._loss, self._span, self._run = design, loss, span, run
        self.passes = 0

    def __call__(self, theta: Array, with_hessian: bool, thinning: int = 1) -> Point:
        """With `thinning`, the Hessian comes from one in that many rows."""
        loss, span = self._loss, self._span

        def thinned_hessians(block: Block, eta: Array) -> tuple[Any, ...]:
            # Runs of rows, picked by a hash of their position so that no period can match.
            first, last = block.positions[[0, -1]] // _RUN_ROWS
            runs = np.arange(first, last + 1)
            starts = runs[runs * _GOLDEN % 1 < 1 / thinning] * _RUN_ROWS
            bounds = np.searchsorted(block.positions, [starts, starts + _RUN_ROWS])
            parts = [slice(start, stop) for start, stop in bounds.T if stop > start]
            return functools.reduce(add_each, (hessians(block[p], eta[p]) for p in parts), (0, 0))

        def hessians(block: Block, eta: Array) -> tuple[Any, ...]:
            mass = thinning * block.mass
            expected = gram(block.x, mass * loss.score(block.y, eta)[1], span)
            if loss.is_canonical:
                return expected, 0
            return expected, gram(block.x, -mass * loss.slope(block.y, eta), span)

        def sums(block: Block) -> tuple[Any, ...]:
            eta, mass = block.linear_predictor(theta), block.mass
            with np.errstate(all="ignore"):
                u, h, values = loss.score_and_value(block.y, eta)
                if np.ndim(mass):
                    u, h, values = u * mass, h * mass, values * mass
                value = values.sum()
                matrices: tuple[Any, ...] = (0, 0)
                if with_hessian and np.isfinite(value):
                    matrices = (thinned_hessians if thinning > 1 else hessians)(block, eta)
                sizes = np.abs(values).sum(), u @ u, block.full(h).sum()
                return value, *sizes, block.x.transpose_dot(u), *matrices

        self.passes += 1
        value, size, squares, total_h, gradient, expected, observed = self._design.sum(
            "refining", sums, self._run
        )
        inverse = None
        if with_hessian and np.isfinite(value) and np.isfinite(expected + observed).all():
            inverse = safe_inverse(inverse_root(expected), None if loss.is_canonical else observed)
        with np.errstate(all="ignore"):
            return Point(theta, value, size, gradient @ span.whitener, squares / total_h, inverse)


def safe_inverse(root: Array, observed: Array | None) -> Array:
    """A⁻¹. Where A is not positive, a tenth of the expected information or more stands in."""
    if observed is None or not np.isfinite(root.T @ observed @ root).all():
        return root @ root.T
    values, vectors = np.linalg.eigh(root.T @ observed @ root)
    half = root @ vectors / np.sqrt(np.where(values > 1e-8, values, np.maximum(-values, 0.1)))
    return half @ half.T
