"""Knight's elemental diagnostics.

Least squares is the mean of the elemental estimates, those of p rows each, under a law P. The
subsample fit is their mean under Q(s) ∝ P(s)·∏w, over the sets s inside the sample.
"""

import itertools
import math

import numpy as np

from subsampling._inference.volume import lightest_basis, volume_sample
from subsampling._linalg import qr_triangle
from subsampling._typing import Array

_ENUMERATED_VALUES = 4_000_000


def _log_determinant(rows: Array) -> float:
    with np.errstate(divide="ignore"):
        return 2 * float(np.log(np.abs(np.diag(qr_triangle(rows)))).sum())


def coverage(z: Array, n_usable: int, is_deficient: bool) -> dict[str, float]:
    """γ = P(s ⊂ S) and what follows. `z` are the sampled rows, whitened by the full data."""
    width = z.shape[1]
    left_out = np.eye(width) - z.T @ z
    log_gamma = -np.inf if is_deficient else min(_log_determinant(z), 0.0)
    if len(z) == n_usable:
        log_gamma = 0.0
    return {
        "log_gamma": log_gamma,
        "log_gamma_approx": float(-np.trace(left_out) - 0.5 * np.sum(left_out**2)),
        "tv_lower_bound": float(0.0 - np.expm1(log_gamma)),
        "effective_size": float(n_usable * np.exp(log_gamma / max(width, 1))),
    }


def distances(
    z: Array, weights: Array, log_gamma: float, draws: int, rng: np.random.Generator
) -> dict[str, float]:
    """With C = Σ P(s)·∏w, the distance is 1 − γ·E[min(1, ∏w/C)], under P restricted to S."""
    if log_gamma == -np.inf:
        # The sample holds no basis, so Q does not exist.
        return {
            "tv_distance": 1.0,
            "tv_distance_se": 0.0,
            "tv_within": np.nan,
            "attains_bound": False,
        }
    gamma = np.exp(log_gamma)
    if weights.min() == weights.max() or not z.size:
        bound = float(0.0 - np.expm1(log_gamma))
        return {
            "tv_distance": bound,
            "tv_distance_se": 0.0,
            "tv_within": 0.0,
            "attains_bound": True,
        }
    log_weights = np.log(weights)
    log_c = _log_determinant(z * np.sqrt(weights)[:, None])
    subsets, chances = _subsets(z, draws, rng)
    log_ratio = log_weights[subsets].sum(axis=1) - log_c
    overlap = np.exp(np.minimum(log_ratio, 0))
    within = np.exp(np.minimum(log_ratio + log_gamma, 0))
    error = overlap.std(ddof=1) / np.sqrt(draws) if chances is None else 0.0
    return {
        "tv_distance": float(1 - gamma * np.average(overlap, weights=chances)),
        "tv_distance_se": float(gamma * error),
        "tv_within": float(1 - np.average(within, weights=chances)),
        "attains_bound": bool(log_weights[lightest_basis(z, weights)].sum() >= log_c - 1e-9),
    }


def _subsets(z: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """All subsets with their chances where they are few, and otherwise a volume sample."""
    count, width = z.shape
    if math.comb(count, width) > min(_ENUMERATED_VALUES // width**2, 50_000):
        return volume_sample(z, draws, rng), None
    subsets = np.array(list(itertools.combinations(range(count), width)))
    return subsets, np.linalg.det(np.linalg.qr(z)[0][subsets]) ** 2
