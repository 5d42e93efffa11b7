"""Knight's elemental diagnostics.

Least squares is the mean of the elemental estimates, those of p rows each, under a law P. The
subsample fit is their mean under Q(s) ∝ P(s)·∏w, over the sets s inside the sample.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from subsampling._linalg import SAFE_CONDITION, factor, qr_triangle, row_squares
from subsampling._typing import Array

# Listing all sets beats drawing them while their rows fit in about 32 MB.
_ENUMERATED_VALUES = 4_000_000
_ENUMERATED_SETS = 50_000
# A listed set with a smaller chance is singular but for rounding.
_NO_CHANCE = 1e-20
_BATCH_VALUES = 2**18


class Subsets(NamedTuple):
    """Sets of p row numbers: all of them with their `chances`, or equally likely draws."""

    rows: Array
    chances: Array
    is_enumerated: bool


def by_volume(rows: Array, draws: int, rng: np.random.Generator) -> Subsets:
    """The law under which a set's chance is in proportion to its squared determinant."""
    count, width = rows.shape
    if math.comb(count, width) > min(_ENUMERATED_VALUES // max(width, 1) ** 2, _ENUMERATED_SETS):
        return Subsets(volume_sample(rows, draws, rng), np.full(draws, 1 / draws), False)
    sets = np.array(list(itertools.combinations(range(count), width)), dtype=np.intp)
    chances = np.linalg.det(np.linalg.qr(rows)[0][sets]) ** 2
    return Subsets(sets[chances > _NO_CHANCE], chances[chances > _NO_CHANCE], True)


def _log_determinant(rows: Array, gram: Array | None = None) -> float:
    """Of rowsᵀ·rows, through that `gram` matrix wherever it is accurate. It overwrites `gram`."""
    triangle, condition = factor(rows.T @ rows if gram is None else gram, overwrite=True)
    with np.errstate(divide="ignore"):
        diagonal = np.diag(triangle if condition <= SAFE_CONDITION else qr_triangle(rows))
        return 2 * float(np.log(np.abs(diagonal)).sum())


def coverage(z: Array, n_usable: int, is_deficient: bool, is_all: bool) -> dict[str, float]:
    """γ = P(s ⊂ S) and what follows.

    `z` are the sampled rows, whitened by the full data, or any matrix with their Gram matrix.
    """
    width, gram = z.shape[1], z.T @ z
    # For the moment, it is minus the Gram matrix of the rows left out.
    diagonal = gram.diagonal().copy()
    np.fill_diagonal(gram, diagonal - 1)
    second_order = float(np.trace(gram) - 0.5 * np.vdot(gram, gram))
    np.fill_diagonal(gram, diagonal)
    log_gamma = -np.inf if is_deficient else min(_log_determinant(z, gram), 0.0)
    if is_all:
        log_gamma = 0.0
    return {
        "log_gamma": log_gamma,
        "log_gamma_approx": second_order,
        "tv_lower_bound": float(0.0 - np.expm1(log_gamma)),
        "effective_size": float(n_usable * np.exp(log_gamma / max(width, 1))),
    }


def knights_distance(z: Array, weights: Array, log_gamma: float, q: Subsets) -> dict[str, float]:
    """With C = Σ P(s)·∏w, the distance of Q from P is 1 − E[min(1, C/∏w)], the mean under Q.

    Its distance from P restricted to the sample has C/γ in place of C.
    """
    bound = float(0.0 - np.expm1(log_gamma))
    found = {"tv_distance": bound, "tv_distance_se": 0.0, "tv_within": 0.0, "attains_bound": True}
    if log_gamma == -np.inf:
        # The sample holds no basis, so Q does not exist.
        return found | {"tv_within": np.nan, "attains_bound": False}
    if weights.min() == weights.max() or not z.size:
        return found
    log_weights = np.log(weights)
    log_c = _log_determinant(z * np.sqrt(weights)[:, None])
    log_ratio = log_c - log_weights[q.rows].sum(axis=1)
    found["tv_within"] = max(float(1 - q.chances @ np.exp(np.minimum(log_ratio - log_gamma, 0))), 0)
    # The p least weights often settle it, and spare the search for independent rows.
    least = log_c - 1e-9
    if (
        np.sort(log_weights)[: z.shape[1]].sum() >= least
        or log_weights[lightest_basis(z, weights)].sum() >= least
    ):
        return found
    overlap = np.exp(np.minimum(log_ratio, 0))
    error = 0.0 if q.is_enumerated else float(overlap.std(ddof=1) / np.sqrt(len(overlap)))
    distance = max(float(1 - q.chances @ overlap), bound)
    return found | {"tv_distance": distance, "tv_distance_se": error, "attains_bound": False}


def volume_sample(rows: Array, draws: int, rng: np.random.Generator) -> Array:
    """`draws` × p row numbers, from the projection determinantal process of these rows.

    Each next row is proposed by leverage, and accepted with the share of its squared length that
    lies outside the span of those chosen so far. The cost is O(p³) a draw, whatever the rows.
    """
    basis = np.linalg.qr(rows)[0]
    leverage = row_squares(basis)
    directions = basis / np.sqrt(np.maximum(leverage, 1e-300))[:, None]
    cumulative = np.cumsum(leverage) / leverage.sum()
    batch = max(_BATCH_VALUES // basis.shape[1] ** 2, 1)
    sizes = [min(batch, draws - done) for done in range(0, draws, batch)]
    return np.concatenate([_draw_batch(directions, cumulative, size, rng) for size in sizes])


def _draw_batch(
    directions: Array, cumulative: Array, draws: int, rng: np.random.Generator
) -> Array:
    width = directions.shape[1]
    chosen = np.empty((draws, width), dtype=np.intp)
    # For each draw, an orthonormal basis of what its rows do not span yet.
    complement = np.tile(np.eye(width), (draws, 1, 1))
    for step in range(width):
        left = width - step
        tries = -(-3 * width // left)
        along, waiting = np.empty((draws, left)), np.arange(draws)
        while len(waiting):
            shape = (len(waiting), tries)
            proposed = np.searchsorted(cumulative[:-1], rng.random(shape), side="right")
            bases = complement if len(waiting) == draws else complement[waiting]
            outside = directions[proposed] @ bases.transpose(0, 2, 1)
            accepted = rng.random(shape) < np.einsum("ijk,ijk->ij", outside, outside)
            done = np.flatnonzero(accepted.any(axis=1))
            first = accepted[done].argmax(axis=1)
            chosen[waiting[done], step], along[waiting[done]] = (
                proposed[done, first],
                outside[done, first],
            )
            waiting = np.delete(waiting, done)
        # A Householder reflection turns the new row into the first vector, which is then dropped.
        along[:, 0] += np.copysign(np.linalg.norm(along, axis=1), along[:, 0])
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        reflected = along[:, None] @ complement
        complement = complement[:, 1:]
        complement -= 2 * along[:, 1:, None] * reflected
    return chosen


def lightest_basis(rows: Array, weights: Array) -> Array:
    """The p independent rows of least weight. Bases form a matroid, so greed finds them."""
    order = np.argsort(weights, kind="stable")
    rest = np.linalg.qr(rows)[0][order]
    negligible = 1e-16 * row_squares(rest) + 1e-26
    chosen = []
    for _ in range(rows.shape[1]):
        first = int(np.argmax(row_squares(rest) > negligible))
        direction = rest[first] / np.linalg.norm(rest[first])
        rest -= np.outer(rest @ direction, direction)
        chosen.append(order[first])
    return np.array(chosen)
