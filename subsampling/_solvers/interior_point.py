"""A Frisch–Newton interior-point solver for quantile regression (Portnoy & Koenker 1997)."""

from typing import NamedTuple

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
from subsampling._linalg import inverse_root, row_squares
from subsampling._losses.quantile import check_loss
from subsampling._solvers.problem import Minimum
from subsampling._typing import Array, PerRow

_THIN_TAIL = 2e-3
_MAX_STEPS = 300
# Short cuts that work take a third of these.
_THRIFTY_STEPS = 80
_TO_BOUNDARY = 0.9995
# A row whose dual is this near a bound hardly ever changes its side.
_SETTLED = 0.03
# With fewer rows than this, a step's cost is mostly fixed.
_ROWS_WORTH_SHEDDING = 3_000


class _Point(NamedTuple):
    """For each row: its dual a, 1 − a, and its weighted residual split as `above` − `below`."""

    a: Array
    complement: Array
    above: Array
    below: Array

    @property
    def gap(self) -> float:
        return self.a @ self.below + self.complement @ self.above


def minimise_check_loss(
    x: BlockMatrix,
    y: Array,
    weights: Array,
    q: float,
    tolerance: float,
    linear_term: PerRow = 0.0,
    *,
    is_thrifty: bool = True,
) -> Minimum:
    """Minimise Σ weights·ρ(y − xγ) − cᵀγ from γ = 0, where c is the `linear_term`.

    The dual is: maximise yᵀa subject to zᵀa = (1 − q)·zᵀ1 − c and 0 ≤ a ≤ 1, where z and y
    have the weights folded in.

    A thrifty solve trusts its start more, and rows whose side is settled leave its steps with their
    a on its bound. If it stalls, or such a row ends on the other side, a plain solve follows.
    """
    folded, coefficients = y * weights, np.zeros(x.shape[1])
    size = np.abs(folded)
    if not size.any() and not np.any(linear_term):
        return Minimum(coefficients, True)
    spread = size.mean() or 1.0
    # The median keeps a few wild responses from loosening the tolerance.
    target = tolerance * len(y) * min(q, 1 - q) * max(np.median(size), 1e-4 * spread)
    required = (1 - q) * x.transpose_dot(weights) - linear_term
    if x.has_categories:
        magnitude = np.sqrt(weights.sum() * x.gram(weights).matrix().diagonal())
    else:
        magnitude = weights @ np.abs(x.dense())
    reach = _near_size(size, spread) if is_thrifty else spread
    # In a thin tail, a start so near the boundary closes the gap long before it is feasible.
    tail = min(q, 1 - q)
    point = _central_point(folded, 3 * reach * (tail if is_thrifty or tail > _THIN_TAIL else 1.0))
    # The rows that are still in the steps, and the sign of each that has left.
    active, own_x, own_weights, sides = np.arange(len(y)), x, weights, np.zeros(len(y))

    converged = False
    for _ in range(_THRIFTY_STEPS if is_thrifty else _MAX_STEPS):
        gap, shortfall = point.gap, required - own_x.transpose_dot(point.a * own_weights)
        converged = bool(gap <= target and (np.abs(shortfall) <= 1e-8 * magnitude).all())
        if converged or not 1e-6 * target < gap < 1e12 * spread * len(y):
            break
        point, step = _advanced(point, own_x, own_weights, shortfall)
        coefficients += step
        if is_thrifty and (kept := _unsettled(point, x.shape[1])) is not None:
            side = np.sign(point.a - 0.5)
            side[kept] = 0
            required = required - own_x.transpose_dot((side > 0) * own_weights)
            sides[active] = side
            active, own_x, own_weights = active[kept], own_x.take(kept), own_weights[kept]
            point = _Point(*(each[kept] for each in point))
    # The gap proves nothing if rounding has pulled the residuals from their parts.
    residuals = folded - weights * (x @ coefficients)
    drift = np.abs(residuals[active] - point.above + point.below).sum()
    wrong_side = np.maximum(-sides * residuals, 0).sum()
    converged = converged and bool(drift <= 1e-9 * spread * len(y) and wrong_side <= target)
    if is_thrifty and not converged:
        return minimise_check_loss(x, y, weights, q, tolerance, linear_term, is_thrifty=False)
    if converged and tolerance < 1e-8:
        coefficients += _snap(x, residuals / weights, weights, q, linear_term)
    return Minimum(coefficients, converged)


def _near_size(size: Array, mean: float) -> float:
    """A round's sample gathers near the fit, and a few far rows of great weight make its mean."""
    typical = np.exp(np.log(np.maximum(size, 1e-4 * mean)).mean())
    return float(np.clip(2 * typical, 0.01 * mean, mean))


def _central_point(residuals: Array, product: float) -> _Point:
    """The textbook start, a = 1 − q, is far from the central path, and crawls at outer q."""
    smaller = product + 2 * product**2 / (np.hypot(residuals, 2 * product) + np.abs(residuals))
    above, below = np.maximum(residuals, 0) + smaller, np.maximum(-residuals, 0) + smaller
    return _Point(product / below, product / above, above, below)


def _unsettled(point: _Point, width: int) -> Array | None:
    """The rows to go on with, once they are few enough to be worth a copy."""
    count = len(point.a)
    if count < max(_ROWS_WORTH_SHEDDING, 40 * width):
        return None
    doubt = np.minimum(point.a, point.complement)
    if np.count_nonzero(doubt > _SETTLED) > count / 3:
        return None
    return np.sort(np.argpartition(-doubt, count // 3)[: count // 3])


def _advanced(
    point: _Point, x: BlockMatrix, weights: Array, shortfall: Array
) -> tuple[_Point, Array]:
    """Mehrotra's predictor and corrector: the next point, and the coefficients' step."""
    (a, complement, above, below), gap = point, point.gap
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
            centring = min(reached / gap, 1) ** 3 * gap / (2 * len(a))
            # The second-order term is that of a full step, and misleads after a short one.
            trusted = min(1, 3 * min(primal, dual)) * d_a
            low = (centring - trusted * d_below) / a - below
            high = (centring + trusted * d_above) / complement - above
    if min(primal, dual) < 0.5:
        # After a short step, going all the way to the boundary makes the next one shorter.
        primal, dual = 0.9 * primal, 0.9 * dual
    duals = a + primal * d_a, complement - primal * d_a
    return _Point(*duals, above + dual * d_above, below + dual * d_below), dual * step


def _longest_step(*rates: float) -> float:
    return _TO_BOUNDARY / max(*rates, _TO_BOUNDARY)


def _snap(
    x: BlockMatrix, residuals: Array, weights: Array, q: float, linear_term: PerRow
) -> PerRow:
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
    return step if change - np.sum(linear_term * step) <= 1e-14 * (weights @ distance) else 0.0
