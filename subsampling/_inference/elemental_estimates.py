"""The elemental estimates of a sample and of the data, and the distances between them.

An elemental estimate fits p rows exactly. Sets of rows are drawn by their squared volume: from the
data for the law P, and from the sampled rows times √w for the law Q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.stack import row_roots
from subsampling._inference.elemental import Subsets
from subsampling._linalg import EPS, row_squares
from subsampling._losses.base import inner, outer, squared_length, trace
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._solvers.solver import Solver
from subsampling._typing import Array, PerRow

_BINS = 8
# Estimates that agree to this share of their spread are one value: dummies and discrete responses
# give many equal estimates, which rounding must not put on both sides of a cut.
_TIE = 1e-7
# The pool's own chance error is then small beside that of the draws, and of any usual subsample.
_POOL_ROWS = 20_000
_POOL_ROWS_PER_COLUMN = 100
# 256 MB.
_POOL_VALUES = 2**25
_SOLVED_VALUES = 2**20
# A GLM's row is a misfit beyond ten standard deviations, and matters only if it moves the fit by
# at least three of the full data's standard errors. Both are squared.
_MISFIT = 100
_LEAST_MOVE = 9
# The share of sound samples whose largest distance may pass the noise level.
_FALSE_ALARMS = 0.01
# A sound sample of r rows is itself random, and moves the eight shares as r/(a + b·p) draws would.
# a and b cover the reference models and synthetic designs; see benchmarks/diagnostics.py.
_SAMPLE_VARIATION = 0.6, 0.08


class Estimates(NamedTuple):
    """A row of coefficients for each set of rows, and its chance."""

    values: Array
    chances: Array

    def quantiles(self, column: int, levels: Array) -> Array:
        order = np.argsort(self.values[:, column])
        places = np.searchsorted(np.cumsum(self.chances[order]), levels)
        return self.values[order[np.minimum(places, len(order) - 1)], column]

    def shares(self, column: int, cuts: Array) -> Array:
        """The chances below the first cut, between each two, and above the last."""
        bins = np.searchsorted(cuts, self.values[:, column])
        return np.bincount(bins, self.chances, len(cuts) + 1)


@dataclass(frozen=True)
class WorkingRows:
    """The least-squares problem of one more scoring step: `residuals` on `z` = x·whitener.

    Both are multiplied by the root of each row's weight, sampling weight included.
    """

    z: Array
    residuals: Array
    whitener: Array

    def steps(self, sets: Subsets) -> Estimates:
        """Each set's exact fit of its residuals, which is its estimate less theta."""
        pieces = -(-sets.rows.size * self.z.shape[1] // _SOLVED_VALUES) or 1
        solved = [
            np.linalg.solve(self.z[rows], self.residuals[rows][..., None])[..., 0]
            for rows in np.array_split(sets.rows, pieces)
        ]
        return Estimates(np.concatenate(solved) @ self.whitener.T, sets.chances)


@dataclass(frozen=True)
class ScoringStep:
    """The loss as least squares near the subsample's fit. `whitener` is that of the full data."""

    solver: Solver
    theta: Array
    whitener: Array
    # The sample's Σu²/Σh, its mean h, and how many rows each of its own stands for.
    spread: float
    typical_h: float
    thinning: float
    # Smaller residuals are the rounding error of a perfect fit.
    rounding: float

    @classmethod
    def at(
        cls,
        solver: Solver,
        theta: Array,
        whitener: Array,
        sample: Block,
        weights: Array,
        n_usable: int,
    ) -> "ScoringStep":
        eta = sample.linear_predictor(theta)
        u, h = solver.loss.score(sample.y, eta)
        mass = weights * sample.mass
        with np.errstate(all="ignore"):
            information = (mass * trace(h)).sum()
            spread = (mass * sample.weight) @ squared_length(u) / information
        typical_h, rounding = information / mass.sum(), 100 * EPS * np.abs(eta).max()
        return cls(solver, theta, whitener, spread, typical_h, n_usable / len(sample), rounding)

    def rows(self, block: Block, whitener: Array, weights: PerRow = 1.0) -> WorkingRows:
        if self.solver.loss.predictors > 1:
            return self._of_several(block, whitener, weights * block.mass)
        eta, z = block.linear_predictor(self.theta), block.x @ whitener
        u, h = self.solver.working_residuals(block.y, eta)
        with np.errstate(all="ignore"):
            if self.solver.loss.has_varying_curvature:
                u, h = self._with_misfits(block, u, block.full(h))
            root = np.sqrt(block.full(np.nan_to_num(weights * block.mass * h)))
            residuals = np.where((root > 0) & (np.abs(u) > self.rounding * h), root * u / h, 0)
        return WorkingRows(z * root[:, None], residuals, whitener)

    def _of_several(self, block: Block, whitener: Array, mass: PerRow) -> WorkingRows:
        """With LLᵀ = h, a row gives one for each predictor: L⁻¹u on LᵀX."""
        u, h = self.solver.loss.score(block.y, block.linear_predictor(self.theta))
        # As in `_with_misfits`, with the curvature along the row's own score.
        observed = outer(u) / self.spread
        misfits = np.flatnonzero(trace(observed) ** 2 > _MISFIT * inner(observed, h))
        moves = np.einsum(
            "an,anj->nj", (block.mass * u)[:, misfits], block.x.take(misfits) @ self.whitener
        )
        misfits = misfits[row_squares(moves) / self.spread > max(self.thinning, _LEAST_MOVE)]
        h = np.asarray(h)
        h[..., misfits] += observed[..., misfits]
        roots, residuals = row_roots(mass * h), mass * u
        for a, pivot in enumerate(np.einsum("aan->an", roots)):
            residuals[a] -= np.einsum("bn,bn->n", roots[a, :a], residuals[:a])
            residuals[a] /= np.where(pivot > 0, pivot, np.inf)
        return WorkingRows(block.x.rooted(mass * h) @ whitener, residuals.T.ravel(), whitener)

    def _with_misfits(self, block: Block, u: Array, h: Array) -> tuple[Array, Array]:
        """A wild row that the fit gets quite wrong has no curvature there, and would go unseen.

        If it alone would move the fit by more than subsampling does, its squared score stands in.
        A row whose mean is out of the link's range gets a typical curvature.
        """
        is_invalid = np.isnan(u) | np.isnan(h)
        u, h = np.where(is_invalid, 0, u), np.where(is_invalid, self.typical_h, h)
        observed = block.weight * u**2 / self.spread
        misfits = np.flatnonzero(observed > _MISFIT * h)
        if len(misfits):
            reach = row_squares(block.x.take(misfits) @ self.whitener)
            moves = reach * (block.mass * block.frequency * observed)[misfits]
            misfits = misfits[moves > max(self.thinning, _LEAST_MOVE)]
            h[misfits] = observed[misfits]
        return u, h


def pool_of_proposals(design: Design, step: ScoringStep, stream: Stream, run: Run) -> WorkingRows:
    """One pass collects the rows that the volume sampler will propose in place of all the data.

    It proposes rows by leverage, so they are kept by leverage, and weighted by the inverse. Every
    row that counts for much is certain to be kept, and of small data all are.
    """
    whitener = step.whitener
    rank = max(whitener.shape[1], 1)
    size = min(max(_POOL_ROWS, _POOL_ROWS_PER_COLUMN * rank), _POOL_VALUES // rank)
    keeps_all = design.census(run).n_usable * step.solver.loss.predictors <= size

    def kept(block: Block) -> Array:
        rows = step.rows(block, whitener)
        chance = (
            np.ones(len(rows.z)) if keeps_all else np.minimum(size / rank * row_squares(rows.z), 1)
        )
        uniforms = stream.uniforms(block.positions).repeat(step.solver.loss.predictors)
        chosen = np.flatnonzero(uniforms < chance)
        both = np.column_stack([rows.z[chosen], rows.residuals[chosen]])
        return both / np.sqrt(chance[chosen])[:, None]

    (parts,) = design.sum("collecting rows by leverage", lambda block: ([kept(block)],), run)
    pool = np.concatenate(parts)
    return WorkingRows(pool[:, :-1], pool[:, -1], whitener)


def distances(data: Estimates, sample: Estimates) -> Array:
    """Half the sum of the differences in the shares between the data's octiles."""

    def distance(column: int) -> float:
        cuts = data.quantiles(column, np.arange(1, _BINS) / _BINS)
        cuts = cuts + _TIE * np.quantile(np.abs(data.values[:, column]), 0.9)
        return np.abs(data.shares(column, cuts) - sample.shares(column, cuts)).sum() / 2

    return np.array([distance(column) for column in range(data.values.shape[1])])


def noise_level(draws: int, rank: int, n_sampled: int, n_usable: int) -> float:
    """What the largest of a sound sample's distances rarely passes.

    Each of the k shares differs by an error of variance about v/k, with v = 2/draws from the two
    Monte Carlo runs, plus the sample's own part. The squared errors sum to v/k times a χ² on k − 1,
    and the distance is at most √k/2 times their root.
    """
    a, b = _SAMPLE_VARIATION
    own = (a + b * rank) * (1 / n_sampled - 1 / n_usable)
    quantile = stats.chi2.isf(_FALSE_ALARMS / max(rank, 1), _BINS - 1)
    return float(np.sqrt((2 / draws + own) * quantile) / 2)
