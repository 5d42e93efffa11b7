"""Quasi-Newton passes over the full data, preconditioned by the subsample.

Steps are taken in the subsample's whitened coordinates γ, with theta = start + whitener·γ.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._data.block import Block
from subsampling._data.design import Design
from subsampling._data.runner import Run, add_each
from subsampling._estimation.estimate import gram
from subsampling._inference.sandwich import Curvature
from subsampling._inference.weighted import Weighted
from subsampling._linalg import Span, inverse_root, row_squares
from subsampling._losses.base import Loss
from subsampling._refine.outcome import MAX_PASSES, Outcome
from subsampling._typing import Array

# Up to this many columns, exact Hessians save more in passes than they cost.
_CHEAP_HESSIAN = 24
_CHEAP_GRAM = 64
# If one uncertain row has more leverage than this, the subsample's Hessian is not trusted.
_SHAKY_LEVERAGE = 0.25
_HESSIAN_ROWS_FOR_EACH_COLUMN = 6_000
_RUN_ROWS = 4_096
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Point:
    theta: Array
    value: float
    # The size of the rounding error in `value`.
    noise: float
    gradient: Array
    # Σu²/Σh.
    spread: float
    inverse_hessian: Array | None

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class _Objective:
    """The full-data loss. Each call is one pass."""

    def __init__(self, design: Design, loss: Loss, span: Span, run: Run) -> None:
        self._design, self._loss, self._span, self._run = design, loss, span, run
        self.passes = 0

    def __call__(self, theta: Array, with_hessian: bool, thinning: int = 1) -> _Point:
        """With `thinning`, the Hessian comes from one in that many rows."""
        loss, span = self._loss, self._span

        def thinned_hessians(block: Block, eta: Array) -> tuple[Any, ...]:
            # Runs of rows, picked by a hash of their position so that no period can match.
            first, last = block.positions[[0, -1]] // _RUN_ROWS
            runs = np.arange(first, last + 1)
            starts = runs[runs * _GOLDEN % 1 < 1 / thinning] * _RUN_ROWS
            bounds = np.searchsorted(block.positions, [starts, starts + _RUN_ROWS])
            parts = [slice(start, stop) for start, stop in bounds.T if stop > start]
            return functools.reduce(add_each, (hessians(block[p], eta[p]) for p in parts), (0, 0))

        def hessians(block: Block, eta: Array) -> tuple[Any, ...]:
            mass = thinning * block.mass
            expected = gram(block.x, mass * loss.score(block.y, eta)[1], span)
            if loss.is_canonical:
                return expected, 0
            return expected, gram(block.x, -mass * loss.slope(block.y, eta), span)

        def sums(block: Block) -> tuple[Any, ...]:
            eta, mass = block.linear_predictor(theta), block.mass
            with np.errstate(all="ignore"):
                u, h, values = loss.score_and_value(block.y, eta)
                if np.ndim(mass):
                    u, h, values = u * mass, h * mass, values * mass
                value = values.sum()
                matrices: tuple[Any, ...] = (0, 0)
                if with_hessian and np.isfinite(value):
                    matrices = (thinned_hessians if thinning > 1 else hessians)(block, eta)
                sizes = np.abs(values).sum(), u @ u, block.full(h).sum()
                return value, *sizes, block.x.transpose_dot(u), *matrices

        self.passes += 1
        value, size, squares, total_h, gradient, expected, observed = self._design.sum(
            "refining", sums, self._run
        )
        inverse = None
        if with_hessian and np.isfinite(value) and np.isfinite(expected + observed).all():
            inverse = _safe_inverse(inverse_root(expected), None if loss.is_canonical else observed)
        with np.errstate(all="ignore"):
            return _Point(
                theta, value, 1e-13 * size, gradient @ span.whitener, squares / total_h, inverse
            )


def _safe_inverse(root: Array, observed: Array | None) -> Array:
    """A⁻¹. Where A is not positive, a tenth of the expected information or more stands in."""
    if observed is None:
        return root @ root.T
    values, vectors = np.linalg.eigh(root.T @ observed @ root)
    half = root @ vectors / np.sqrt(np.where(values > 1e-8, values, np.maximum(-values, 0.1)))
    return half @ half.T


def refine_smooth(
    design: Design,
    guide: Weighted,
    found: Curvature,
    theta: Array,
    variances: Array,
    tol: float,
    cap: int | None,
    run: Run,
    *,
    is_patched: bool,
) -> Outcome:
    """`guide` is the subsample at `theta`, and `found` its curvature there.

    `variances` are estimates for the full-data coefficients, NaN where there is none. A subsample
    `is_patched` if rows were added to it to make it identify the model.
    """
    loss, whitener = found.loss, found.span.whitener
    objective = _Objective(design, loss, found.span, run)
    leverage = found.leverage(guide, loss.score(guide.y, guide.eta)[1])
    uncertain = leverage * (guide.count - guide.block.frequency)
    is_poor = is_patched or bool(uncertain.max() > _SHAKY_LEVERAGE)
    is_cheap = design.width <= (_CHEAP_GRAM if loss.is_least_squares else _CHEAP_HESSIAN)
    # Under a cap the first step is the subsample's own, which is the one-step estimator.
    always_exact = is_cheap and cap is None
    inverse = _safe_inverse(found.root, None if loss.is_canonical else np.linalg.pinv(found.bread))
    in_errors = _Yardstick(design, guide, found, variances)
    limit = cap or MAX_PASSES

    if always_exact or is_patched or (is_poor and cap != 1):
        point = objective(theta, True)
    elif cap is None and (thinning := _safe_thinning(design, leverage, run)):
        point = objective(theta, True, thinning)
        if point.inverse_hessian is not None and _agree(point.inverse_hessian, inverse):
            inverse = point.inverse_hessian
        point = replace(point, inverse_hessian=None)
    else:
        point = objective(theta, False)
    point = _tamed(objective, point, guide, found, limit)
    if not point.is_valid:
        return Outcome(theta, False, objective.passes, np.full(found.bread.shape, np.nan))

    previous_size, stalls = np.inf, 0
    while True:
        is_exact = point.inverse_hessian is not None
        inverse = inverse if point.inverse_hessian is None else point.inverse_hessian
        is_poor &= not is_exact
        step = inverse @ point.gradient
        size = in_errors(step, inverse, point.spread)
        is_solved = (
            is_exact and loss.is_least_squares and _one_step_suffices(found, inverse, size, tol)
        )
        # A short step proves little if the curvature behind it is doubtful.
        is_trusted = is_exact or (not is_poor and (size < 0.5 * previous_size or size < tol / 30))
        if is_solved or (size < tol and is_trusted):
            return Outcome(point.theta + whitener @ step, True, objective.passes)

        stalls += size > 0.5 * previous_size
        wants_exact = always_exact or is_poor or stalls >= 2 or (is_exact and size > 30)
        trial = _line_search(objective, point, whitener @ step, step, wants_exact, limit)
        if trial is None:
            return _unfinished(guide, found, point.theta, step, objective.passes)
        if trial is point:
            return _unfinished(guide, found, point.theta, step, objective.passes, take_step=False)
        moved = found.span.coordinates(trial.theta - point.theta)
        if moved @ moved < 0.25 * (step @ step):
            stalls = 2
        elif trial.inverse_hessian is not None:
            stalls = 0
        inverse = _bfgs(inverse, moved, point.gradient - trial.gradient)
        point, previous_size = trial, size


def _one_step_suffices(found: Curvature, inverse: Array, size: float, tol: float) -> bool:
    """A Newton step solves least squares, up to the rounding of the Hessian."""
    if not found.span.well_conditioned or np.linalg.cond(inverse) > 1e3:
        return False
    return 1e-6 * size < tol


def _line_search(
    objective: _Objective, point: _Point, direction: Array, step: Array, exact: bool, limit: int
) -> _Point | None:
    """A lower point; `None` if no pass is left to try one, and `point` if every trial failed."""
    if objective.passes >= limit:
        return None
    slope, length = float(point.gradient @ step), 1.0
    while objective.passes < limit and length > 1e-12:
        trial = objective(point.theta + length * direction, exact)
        rise = trial.value - point.value
        if trial.is_valid and rise <= point.noise - 1e-4 * length * slope:
            return trial
        # The minimum of the parabola through both values, unless that is too timid or too bold.
        guess = 0.5 * slope * length / (rise + slope * length) if trial.is_valid else 0.3
        length *= float(np.clip(guess, 0.1, 0.5))
        exact = True
    return point


def _bfgs(inverse: Array, moved: Array, change: Array) -> Array:
    curvature = moved @ change
    if not curvature > 1e-10 * np.linalg.norm(moved) * np.linalg.norm(change):
        return inverse
    mapped = inverse @ change
    cross = np.outer(mapped, moved)
    factor = 1 + change @ mapped / curvature
    return inverse + (factor * np.outer(moved, moved) - cross - cross.T) / curvature


class _Yardstick:
    """A step's length in standard errors, by the smallest estimate of each that is at hand."""

    def __init__(self, design: Design, guide: Weighted, found: Curvature, variances: Array) -> None:
        self._loadings = design.basis.to_params @ found.span.whitener
        self._variances = variances
        h = found.loss.score(guide.y, guide.eta)[1]
        # In a perfect fit the errors are zero, and rounding sets the limit instead.
        rounding = 1e-26 * ((guide.mass * h) @ guide.eta**2) + 1e-300
        self._phi = max(np.nanmin([found.spread, found.scale, np.inf]), rounding)

    def __call__(self, step: Array, inverse: Array, spread: float) -> float:
        # The subsample may fit perfectly where the full data does not.
        phi = max(self._phi, 1e-4 * spread if np.isfinite(spread) else 0)
        by_model = phi * ((self._loadings @ inverse) * self._loadings).sum(axis=1)
        variances = np.maximum(np.fmin(by_model, self._variances), 1e-4 * by_model)
        each = (self._loadings @ step) ** 2 / np.maximum(variances, 1e-300)
        # Nearly collinear columns have large errors each, but a precise sum.
        joint = row_squares((step @ inverse_root(inverse))[None])[0] / (phi * len(step))
        return float(np.sqrt(max(each.max(), joint)))


def _safe_thinning(design: Design, leverage: Array, run: Run) -> int:
    """A Hessian from part of the rows saves two passes, unless a few rows carry a direction."""
    thinning = design.census(run).n_usable // (_HESSIAN_ROWS_FOR_EACH_COLUMN * design.width)
    return thinning if thinning >= 3 and leverage.max() * thinning < 0.02 else 0


def _agree(inverse: Array, other: Array) -> bool:
    root = inverse_root(other)
    values = np.linalg.eigvalsh(root.T @ inverse @ root)
    return bool(values[0] > 0.4 and values[-1] < 2.5)


def _tamed(
    objective: _Objective, point: _Point, guide: Weighted, found: Curvature, limit: int
) -> _Point:
    """The start, unless rows that the subsample never saw make its loss invalid or huge.

    Newton's method would take a pass for each unit of their η, so a flat fit takes its place.
    """
    loss, whitener = found.loss, found.span.whitener
    gap = loss.central_eta(guide.y, guide.mass) - guide.eta
    gap += guide.offset - np.average(guide.block.full(guide.offset), weights=guide.mass)
    move = whitener @ (guide.block.x.transpose_dot(guide.mass * gap) @ whitener)
    values = loss.value(guide.y, guide.eta + guide.block.x @ move)
    is_wild = point.value > guide.mass @ (values + np.abs(values)) and not loss.is_least_squares
    if (point.is_valid and not is_wild) or objective.passes >= limit:
        return point
    flat = objective(point.theta + move, True)
    return flat if flat.is_valid and not (point.is_valid and point.value < flat.value) else point


def _unfinished(
    guide: Weighted,
    found: Curvature,
    theta: Array,
    step: Array,
    passes: int,
    take_step: bool = True,
) -> Outcome:
    """A step d errs by the subsample's error in A·d, whose variance is Σ v̂·(u′·xᵀd)²·xxᵀ."""
    direction = found.span.whitener @ step
    if not take_step:
        missing = np.linalg.pinv(found.bread) @ step
        return Outcome(theta, False, passes, np.outer(missing, missing))
    block = guide.block
    change = block.mass * found.loss.slope(guide.y, guide.eta) * (block.x @ direction)
    meat = gram(block.x, guide.weights.variance * change**2, found.span)
    bend = found.loss.bend(guide.y, guide.eta)
    # The curvature also changes along the step, which the subsample can correct for.
    drift = block.x.transpose_dot(0.5 * guide.mass * bend * (block.x @ direction) ** 2)
    correction = found.bread @ (drift @ found.span.whitener)
    if not correction @ correction < 0.25 * (step @ step):
        correction = np.zeros_like(step)
    return Outcome(theta + direction + found.span.whitener @ correction, False, passes, meat)
