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
from subsampling._blocks.matrix import BlockMatrix, Form, slices
from subsampling._inference.sandwich import Sandwich
from subsampling._linalg import inverse_of
from subsampling._losses.check import CheckLoss
from subsampling._losses.weighted import Weighted
from subsampling._typing import Array, PerRow

_CRITICAL = 1.96
# Stretches below this are noise.
_LEAST_STRETCH = 1.05
_MOST_STRETCH = 16.0
_HALVINGS = 6
# The same rows lie near the optimum whatever the sample, so their roughness does not average out.
# Its mean over data sets would leave half of them with intervals that are too short.
_ROUGHNESS_MARGIN = 2.0
# Moves are written out for this many values at a time.
_TILE_VALUES = 2**18


def widened(found: Sandwich, rows: Weighted, basis: Basis) -> Sandwich:
    curvature, loss = found.curvature, found.curvature.loss
    if not (isinstance(loss, CheckLoss) and np.trace(found.subsampling) > 0):
        return found
    x = curvature.axes.rows(rows.block.x)
    density = -rows.mass * loss.slope(rows.y, rows.eta)
    # A row pulls the fit towards itself, and so overstates the density there, as HC2 assumes.
    leverage = density * x.quadratic(Form(inverse_of(x.gram(density).matrix())[0]))
    discount = np.sqrt(np.clip(1 - leverage, 0.05, 1))
    bread = inverse_of(x.gram(density * discount).matrix())[0]
    # This undoes the sandwich's bread, whose wider kernels would allow for extreme rows twice.
    change = bread @ inverse_of(curvature.bread)[0]
    variance = change @ found.subsampling @ change.T

    loadings = basis.params(curvature.axes.to_theta(np.eye(len(bread))))
    errors = np.sqrt(np.maximum(((loadings @ variance) * loadings).sum(axis=1), 0))
    loadings = loadings[errors > 0] / errors[errors > 0, None]
    directions = bread @ loadings.T
    # Each coefficient moves by one standard error, and the others so that their scores stay zero.
    slopes = np.einsum("ij,ji->i", loadings, directions)
    paths, stretch = directions / slopes, np.ones(len(slopes))
    residuals, length = (rows.y - rows.eta) / loss.bandwidth, _TILE_VALUES // len(density) + 1
    for some in slices(len(slopes), length):
        along = x @ directions[:, some]
        moves = along / (slopes[some] * loss.bandwidth)
        if _is_nearly_straight(residuals, moves, density * discount):
            continue
        pulls = along * (rows.mass * discount)[:, None]
        stretch[some] = np.maximum(*(_stretch(residuals, k * moves, k * pulls) for k in (1, -1)))
    for column in np.argsort(-stretch)[: np.count_nonzero(stretch > _LEAST_STRETCH)]:
        missing = stretch[column] ** 2 - loadings[column] @ variance @ loadings[column]
        variance += max(missing, 0) * np.outer(paths[:, column], paths[:, column])
    if np.ndim(rows.control):
        variance += curvature.wrap(_roughness(x, rows, density, variance))
    return replace(found, subsampling=variance)


def _roughness(x: BlockMatrix, rows: Weighted, density: Array, variance: Array) -> Array:
    """The variance of the full data's score about its smooth course, over an error of this size.

    The score jumps at each row that the fit crosses (the remainder in Bahadur's representation).
    An assisted fit is so near the full-data fit that only a few dozen rows lie between them.
    """
    mean_move = np.sqrt(2 / np.pi * np.abs(x.quadratic(Form(variance))))
    crossing = np.minimum(_ROUGHNESS_MARGIN * density * mean_move, rows.mass)
    return x.gram(crossing * rows.block.mass).matrix()


def _is_nearly_straight(residuals: Array, moves: Array, density: Array) -> bool:
    """Whether no column can need the least stretch, which spares computing the scores.

    Over a move m, a row's score changes by at least 1 − |r·m|/2 − m²/6 times its tangent.
    """
    reach = _CRITICAL * _LEAST_STRETCH
    with np.errstate(all="ignore"):
        squares = moves * moves
        lost = (reach / 2) * (density * np.abs(residuals)) @ (squares * np.abs(moves))
        lost += (reach**2 / 6) * density @ (squares * squares)
        return bool((lost < (1 - 1 / _LEAST_STRETCH) * (density @ squares)).all())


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
