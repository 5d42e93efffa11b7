"""Knight's elemental diagnostics.

Least squares is the mean of the elemental estimates, those of p rows each, under a law P. The
subsample fit is their mean under Q(s) ∝ P(s)·∏w, over the sets s inside the sample.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from subsampling._inference.volume import lightest_basis, volume_sample
from subsampling._linalg import qr_triangle, safe_cholesky
from subsampling._typing import Array

# Listing all sets beats drawing them while their rows fit in about 32 MB.
_ENUMERATED_VALUES = 4_000_000
_ENUMERATED_SETS = 50_000
# A listed set with a smaller chance is singular but for rounding.
_NO_CHANCE = 1e-20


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
    """Of rowsᵀ·rows, through that `gram` matrix wherever it is accurate."""
    triangle = safe_cholesky(rows.T @ rows if gram is None else gram) if rows.size else None
    with np.errstate(divide="ignore"):
        diagonal = np.diag(qr_triangle(rows) if triangle is None else triangle)
        return 2 * float(np.log(np.abs(diagonal)).sum())


def coverage(z: Array, n_usable: int, is_deficient: bool, is_all: bool) -> dict[str, float]:
    """γ = P(s ⊂ S) and what follows.

    `z` are the sampled rows, whitened by the full data, or any matrix with their Gram matrix.
    """
    width, gram = z.shape[1], z.T @ z
    left_out = np.eye(width) - gram
    log_gamma = -np.inf if is_deficient else min(_log_determinant(z, gram), 0.0)
    if is_all:
        log_gamma = 0.0
    return {
        "log_gamma": log_gamma,
        "log_gamma_approx": float(-np.trace(left_out) - 0.5 * np.sum(left_out**2)),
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
