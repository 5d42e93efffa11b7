"""A rough first fit, and the information matrix that the scores need."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Metric
from subsampling._blocks.row_matrices import Proportional
from subsampling._linalg import inverse_root, invert_triangle
from subsampling._losses.base import Loss, inner, outer, squared_length, trace
from subsampling._losses.weighted import Weights
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._solvers.estimate import fit_rows
from subsampling._solvers.problem import ROUGH
from subsampling._solvers.solver import Uncertainty
from subsampling._typing import Array, PerRow

# Relative to the columns' scale. It is so light that a direction which the pilot never saw gets
# the largest leverage possible, and changes nothing else.
_RIDGE = 1e-11
# Eight doubles fill a cache line, so a run of them costs no more to fetch than one.
_RUN_ROWS = 8


@dataclass(frozen=True)
class Pilot:
    """Weighted rows that stand for the full data, and coefficients unless none are needed."""

    rows: Block
    weights: Array
    theta: Array | None = None
    # The variance of `theta` about the full-data fit, as a multiple of that fit's own.
    # `None` if `theta` is the plain fit of these rows, which then say how large it is.
    looseness: float | None = None
    # R with RᵀR near J, if a solver has left one.
    hessian: Array | None = None

    def fitted(self, objective: Objective) -> "Pilot":
        solver, basis = objective.solver, objective.design.basis
        estimate = fit_rows(
            solver, self.rows, self.weights, basis, basis.priority, self.theta, ROUGH
        )
        return Pilot(self.rows, self.weights, estimate.theta)

    def thinned(self, count: int) -> "Pilot":
        """About `count` of the rows. Those that were drawn for certain may be unique, and stay."""
        step = len(self.rows) // count
        if step < 2:
            return self
        is_sure = self.weights < 2
        kept = np.flatnonzero(is_sure | (np.arange(len(is_sure)) % step == 0))
        weights = np.where(is_sure, 1, step)[kept] * self.weights[kept]
        looseness = self.looseness or float(self.weights @ self.weights / self.weights.sum())
        return replace(self, rows=self.rows.take(kept), weights=weights, looseness=looseness)

    @property
    def inverse_weights(self) -> Weights:
        return Weights.inverse(self.weights)

    def mean(self, values: PerRow) -> float:
        return float(np.average(self.rows.full(values), weights=self.weights))

    def score(self, loss: Loss) -> tuple[Array, Array]:
        """u and h times the variance weights; zero where the coefficients are out of range."""
        assert self.theta is not None
        rows = self.rows
        with np.errstate(all="ignore"):
            u, h = loss.score(rows.y, rows.linear_predictor(self.theta))
        return np.nan_to_num(rows.weight * u), np.nan_to_num(rows.full(rows.weight) * h)

    def uncertainty(self, u: Array, h: Array, norms: Array) -> Uncertainty:
        """How far its linear predictors may be off, from its own rows."""
        frequency, weights = self.rows.frequency, self.weights
        with np.errstate(all="ignore"):
            phi = self.mean(frequency * squared_length(u)) / (self.mean(frequency * trace(h)) or 1)
            if self.looseness is not None:
                return Uncertainty(phi, phi * self.looseness)
            # The trace of the sandwich, over that of J⁻¹. Rows that the pilot fits exactly have a
            # leverage that is far too high, and no residual.
            sizes = np.fmin(weights * frequency * inner(norms, outer(u)), phi * 1e3)
            return Uncertainty(phi, float((weights * frequency) @ sizes / self.rows.x.shape[1]))

    def whitener(self, curvature: Array) -> Array:
        """W with WWᵀ = J⁻¹, for J = Σ weights·frequency·curvature·xxᵀ.

        A row that nearly decides a direction alone may be the only one of its kind in the full
        data too. It is counted once, so that its kind is not mistaken for a common one.
        """
        if self.hessian is not None:
            return invert_triangle(self.hessian)
        x, mass = self.rows.x, self.weights * self.rows.frequency * curvature
        whitener = ridged_inverse_root(x.gram(mass).matrix())
        leverage = inner(Metric(whitener)(x, rough=True), mass)
        lonely = (leverage > 0.1) & (self.weights > 1)
        if not lonely.any():
            return whitener
        del whitener
        trusted = np.maximum(1 - (2 * leverage) ** 2, 0)
        removed = lonely * (1 - 1 / self.weights) * (1 - trusted)
        return ridged_inverse_root(x.gram(mass * (1 - removed)).matrix())


def ridged_inverse_root(gram: Array) -> Array:
    """It overwrites `gram`."""
    scale = np.sqrt(np.diag(gram))
    # A column of zeros has no scale of its own.
    scale = np.where(scale > 0, scale, 1e-3 * scale[scale > 0].min(initial=1.0))
    gram /= scale
    gram /= scale[:, None]
    gram[np.diag_indices_from(gram)] += _RIDGE
    root = inverse_root(gram)
    root /= scale[:, None]
    return root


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


def quick_pilot(design: Design, size: int, stream: Stream, run: Run) -> Pilot:
    """Rows that are cheap to fetch, which depends on the source. A poor choice costs a round."""
    n_rows = design.n_rows
    if design.view.in_memory:
        runs = max(min(size, n_rows) // _RUN_ROWS, 1)
        # One run from each stretch of the rows, so that sorted data is covered evenly.
        edges = np.arange(runs + 1) * (n_rows // _RUN_ROWS) // runs
        starts = edges[:-1] + (stream.generator().random(runs) * np.diff(edges)).astype(np.int64)
        picks = (_RUN_ROWS * starts[:, None] + np.arange(min(_RUN_ROWS, n_rows))).ravel()
    else:
        picks = design.view.table.scattered_rows(size)
    # A few stretches of rows are no pass over the data.
    passes, rows = run.passes, design.take(picks, run, "pilot")
    run.passes = passes
    if rows is None or 2 * len(rows) < size:
        return uniform_pilot(design, size, stream, run)
    return Pilot(rows, np.full(len(rows), n_rows / len(picks)))


class StackMetric(Metric):
    """XJ⁻¹Xᵀ, taken as (xᵀM⁻¹x)·h̄⁻¹. A predictor that is a constant has 1/Σh.

    h̄ is the mean of h, and M the Gram matrix with weights tr(h̄⁻¹h)/m. The leverages still sum to
    the number of coefficients, and do not depend on which class is the baseline.
    """

    def __init__(self, pilot: Pilot, h: Array) -> None:
        x: Any = pilot.rows.x
        mass, own = pilot.rows.full(pilot.weights * pilot.rows.frequency), slice(x.equations)
        total = h @ mass
        root = ridged_inverse_root(total[own, own] / mass.sum())
        self._between = root @ root.T
        self._constants = 1 / np.maximum(total.diagonal()[x.equations :], 1e-100)
        between = Proportional(self._between, np.ones(len(mass)))
        relative = np.abs(inner(between, h[own, own])) / x.equations
        whitener = replace(pilot, rows=replace(pilot.rows, x=x.base)).whitener(relative)
        super().__init__(whitener)

    def __call__(self, x: Any, *, rough: bool = False) -> Array:
        lengths, own = super().__call__(x.base), x.equations
        if not x.constants:
            return Proportional(self._between, lengths).or_array()
        norms = np.zeros((x.predictors, x.predictors, len(lengths)))
        np.multiply(self._between[:, :, None], lengths, out=norms[:own, :own])
        for index, value in enumerate(self._constants, own):
            norms[index, index] = value
        return norms
