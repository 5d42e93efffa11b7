"""A Frisch–Newton interior-point solver for quantile regression (Portnoy & Koenker 1997)."""

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
from subsampling._linalg import inverse_root, row_squares
from subsampling._losses.check import check_loss
from subsampling._solvers.problem import Solution
from subsampling._typing import Array, PerRow

_MAX_STEPS = 300
_TO_BOUNDARY = 0.9995


def minimise_check_loss(
    x: BlockMatrix, y: Array, weights: Array, q: float, tolerance: float, pull: PerRow = 0.0
) -> Solution:
    """Minimise Σ weights·ρ(y − xγ) − pullᵀγ, starting from γ = 0.

    The dual is: maximise yᵀa subject to zᵀa = (1 − q)·zᵀ1 − pull and 0 ≤ a ≤ 1, where z and y
    have the weights folded in. A residual is split as `above` − `below`, and the duality gap is
    Σ a·below + (1 − a)·above. Steps are Mehrotra's predictor and corrector.
    """
    y, coefficients = y * weights, np.zeros(x.shape[1])
    size = np.abs(y)
    if not size.any() and not np.any(pull):
        return Solution(coefficients, True)
    spread = size.mean() or 1.0
    # The median keeps a few wild responses from loosening the tolerance.
    target = tolerance * len(y) * min(q, 1 - q) * max(np.median(size), 1e-4 * spread)
    required = (1 - q) * x.transpose_dot(weights) - pull
    if x.has_categories:
        magnitude = np.sqrt(weights.sum() * x.gram(weights).matrix().diagonal())
    else:
        magnitude = weights @ np.abs(x.dense())
    # The start is on the central path. The textbook one, a = 1 − q, is feasible but far from it,
    # and crawls at extreme quantiles.
    product = 3 * spread * min(q, 1 - q)
    smaller = product + 2 * product**2 / (np.hypot(y, 2 * product) + size)
    above, below = np.maximum(y, 0) + smaller, np.maximum(-y, 0) + smaller
    a, complement = product / below, product / above

    converged = False
    for _ in range(_MAX_STEPS):
        gap, shortfall = a @ below + complement @ above, required - x.transpose_dot(a * weights)
        converged = bool(gap <= target and (np.abs(shortfall) <= 1e-8 * magnitude).all())
        if converged or not 1e-6 * target < gap < 1e12 * spread * len(y):
            break
        low_rate, high_rate = below / a, above / complement
        scaling = 1 / (low_rate + high_rate)
        weighted = scaling * weights
        root = inverse_root(x.gram(weighted * weights).matrix())

        low, high = -below, -above
        for is_corrector in (False, True):
            forcing = low - high
            step = root @ ((x.transpose_dot(weighted * forcing) - shortfall) @ root)
            d_a = scaling * forcing - weighted * (x @ step)
            d_below, d_above = low - low_rate * d_a, high + high_rate * d_a
            primal = _longest_step(-(d_a / a).min(), (d_a / complement).max())
            dual = _longest_step(-(d_below / below).min(), -(d_above / above).min())
            if not is_corrector:
                reached = (a + primal * d_a) @ (below + dual * d_below)
                reached += (complement - primal * d_a) @ (above + dual * d_above)
                centring = min(reached / gap, 1) ** 3 * gap / (2 * len(y))
                # The second-order term is that of a full step, and misleads after a short one.
                trusted = min(1, 3 * min(primal, dual)) * d_a
                low = (centring - trusted * d_below) / a - below
                high = (centring + trusted * d_above) / complement - above
        if min(primal, dual) < 0.5:
            # After a short step, going all the way to the boundary makes the next one shorter.
            primal, dual = 0.9 * primal, 0.9 * dual
        a, complement = a + primal * d_a, complement - primal * d_a
        below, above = below + dual * d_below, above + dual * d_above
        coefficients += dual * step
    # The gap proves nothing if rounding has pulled the residuals from their parts.
    residuals = y - weights * (x @ coefficients)
    drift = np.abs(residuals - above + below).sum()
    converged = converged and bool(drift <= 1e-9 * spread * len(y))
    if converged and tolerance < 1e-8:
        coefficients += _snap(x, residuals / weights, weights, q, pull)
    return Solution(coefficients, converged)


def _longest_step(*rates: float) -> float:
    return _TO_BOUNDARY / max(*rates, _TO_BOUNDARY)


def _snap(x: BlockMatrix, residuals: Array, weights: Array, q: float, pull: PerRow) -> PerRow:
    """A step that makes the nearly zero residuals exactly so, unless it raises the loss."""
    distance = np.abs(residuals)
    touching = np.flatnonzero(distance <= 1e-7 * distance.mean())
    if not len(touching):
        return 0.0
    # Ties can be very many, and mostly repeat each other.
    touching = touching[:: len(touching) // (20 * x.shape[1] + 1_000) + 1]
    rows = x.take(touching).dense()
    norms = np.sqrt(row_squares(rows)) + 1e-300
    step = np.linalg.lstsq(rows / norms[:, None], residuals[touching] / norms, rcond=1e-10)[0]
    change = weights @ (check_loss(residuals - x @ step, q) - check_loss(residuals, q))
    return step if change - np.sum(pull * step) <= 1e-14 * (weights @ distance) else 0.0
