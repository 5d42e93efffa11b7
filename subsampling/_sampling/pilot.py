"""A rough first fit, and the information matrix that the scores need."""

from dataclasses import dataclass

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._linalg import inverse_root, row_squares
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._solvers.estimate import fit_rows
from subsampling._typing import Array, PerRow

# Relative to the columns' scale. It is so light that a direction which the pilot never saw gets
# the largest leverage possible, and changes nothing else.
_RIDGE = 1e-11


@dataclass(frozen=True)
class Pilot:
    """Weighted rows that stand for the full data, and coefficients unless none are needed."""

    rows: Block
    weights: Array
    theta: Array | None = None

    def fitted(self, design: Design, loss: Loss) -> "Pilot":
        basis = design.basis
        estimate = fit_rows(loss, self.rows, self.weights, basis, basis.priority, self.theta, True)
        return Pilot(self.rows, self.weights, estimate.theta)

    def mean(self, values: PerRow) -> float:
        return float(np.average(self.rows.full(values), weights=self.weights))

    def score(self, loss: Loss) -> tuple[Array, Array]:
        """u and h times the variance weights; zero where the coefficients are out of range."""
        assert self.theta is not None
        rows = self.rows
        u, h = loss.score(rows.y, rows.linear_predictor(self.theta))
        return np.nan_to_num(rows.weight * u), np.nan_to_num(rows.full(rows.weight * h))

    def whitener(self, curvature: Array) -> Array:
        """W with WWᵀ = J⁻¹, for J = Σ weights·frequency·curvature·xxᵀ.

        A row that nearly decides a direction alone may be the only one of its kind in the full
        data too. It is counted once, so that its kind is not mistaken for a common one.
        """
        scaled = self.rows.x.dense(np.sqrt(self.weights * self.rows.frequency * curvature))
        gram = scaled.T @ scaled
        whitener = ridged_inverse_root(gram)
        leverage = row_squares(scaled @ whitener)
        lonely = np.flatnonzero((leverage > 0.1) & (self.weights > 1))
        if not len(lonely):
            return whitener
        trusted = np.maximum(1 - (2 * leverage[lonely]) ** 2, 0)
        weights = self.weights[lonely]
        removed = scaled[lonely] * np.sqrt((1 - 1 / weights) * (1 - trusted))[:, None]
        return ridged_inverse_root(gram - removed.T @ removed)


def ridged_inverse_root(gram: Array) -> Array:
    scale = np.sqrt(np.diag(gram))
    # A column of zeros has no scale of its own.
    scale = np.where(scale > 0, scale, 1e-3 * scale[scale > 0].min(initial=1.0))
    correlation = gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram))
    return inverse_root(correlation) / scale[:, None]


def uniform_pilot(design: Design, size: int, stream: Stream, run: Run) -> Pilot:
    """About `size` usable rows, chosen by position."""
    subset = design.view.subset
    available = design.n_rows if subset is None else len(subset)
    generator = stream.generator()
    count = min(size, available)
    while True:
        picks = np.sort(generator.choice(available, count, replace=False, shuffle=False))
        rows = design.take(picks if subset is None else np.sort(subset)[picks], run, "pilot")
        found = 0 if rows is None else len(rows)
        if rows is not None and (2 * found >= size or count == available):
            return Pilot(rows, np.full(found, available / count))
        usable = found / count if found > 10 else design.census(run).n_usable / available
        count = min(max(int(size / usable), 2 * count), available)
