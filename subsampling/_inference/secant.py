"""A wider subsampling variance for quantile regression, where the tangent is too optimistic.

The sandwich takes the smoothed score to be linear over the whole interval. With a few rows of
extreme leverage it is not: their fitted values move by many bandwidths, and the curvature that
they lend at the estimate is gone before the interval ends. So each coefficient is moved until
the score itself has changed by 1.96 of its standard errors, which inverts the score test.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from subsampling._blocks.basis import Basis
from subsampling._inference.sandwich import Sandwich
from subsampling._inference.weighted import Weighted
from subsampling._linalg import quadratic_forms
from subsampling._losses.check import CheckLoss
from subsampling._typing import Array, PerRow

_CRITICAL = 1.96
# Stretches below this are noise.
_LEAST_STRETCH = 1.05
_MOST_STRETCH = 16.0
_HALVINGS = 6


def widened(found: Sandwich, rows: Weighted, basis: Basis) -> Sandwich:
    curvature, loss = found.curvature, found.curvature.loss
    if not (isinstance(loss, CheckLoss) and np.trace(found.subsampling) > 0):
        return found
    z = rows.block.x @ curvature.span.whitener
    density = -rows.mass * loss.slope(rows.y, rows.eta)
    # A row pulls the fit towards itself, and so overstates the density there, as HC2 assumes.
    leverage = density * quadratic_forms(z, curvature.bread)
    discount = np.sqrt(np.clip(1 - leverage, 0.05, 1))
    information = curvature.observed
    bread = np.linalg.pinv((z.T * (density * discount)) @ z, hermitian=True)
    variance = bread @ information @ found.subsampling @ information @ bread

    loadings = basis.to_params @ curvature.span.whitener
    errors = np.sqrt(np.maximum(((loadings @ variance) * loadings).sum(axis=1), 0))
    loadings = loadings[errors > 0] / errors[errors > 0, None]
    directions = bread @ loadings.T
    pulls = z @ directions * (rows.mass * discount)[:, None]
    # Each coefficient moves by one standard error, and the others so that their scores stay zero.
    paths = directions / np.einsum("ij,ji->i", loadings, directions)
    residuals, moves = (rows.y - rows.eta) / loss.bandwidth, z @ paths / loss.bandwidth
    stretch = np.maximum(*(_stretch(residuals, side * moves, side * pulls) for side in (1, -1)))
    for column in np.argsort(-stretch)[: np.count_nonzero(stretch > _LEAST_STRETCH)]:
        missing = stretch[column] ** 2 - loadings[column] @ variance @ loadings[column]
        variance += max(missing, 0) * np.outer(paths[:, column], paths[:, column])
    return replace(found, subsampling=variance)


def _stretch(residuals: Array, moves: Array, pulls: Array) -> Array:
    """For each column, how much farther than the tangent says the score needs to go."""
    at_fit = special.ndtr(-residuals) @ pulls
    # A few rows may be unable to change the score that much. The interval then ends among the last.
    wanted = np.minimum(_CRITICAL, 0.9 * (np.einsum("ij,ij->j", pulls, moves > 0) - at_fit))

    def falls_short(stretch: PerRow, columns: Array | slice) -> Array:
        moved = special.ndtr(_CRITICAL * stretch * moves[:, columns] - residuals[:, None])
        return np.einsum("ij,ij->j", pulls[:, columns], moved) < (at_fit + wanted)[columns]

    # The score rises in steps, one at each extreme row, so only a bracket finds the right one.
    short = np.flatnonzero(falls_short(_LEAST_STRETCH, slice(None)))
    low, high = np.full(len(short), _LEAST_STRETCH), np.full(len(short), _MOST_STRETCH)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_short = falls_short(middle, short)
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    stretch = np.ones(moves.shape[1])
    stretch[short] = np.sqrt(low * high)
    return stretch
