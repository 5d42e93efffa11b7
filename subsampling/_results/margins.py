"""Marginal effects of a GLM, averaged in one pass, with delta-method errors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from statsmodels.discrete.discrete_margins import DiscreteMargins

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import choose
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._losses.base import Loss
from subsampling._results.margin_results import Margins
from subsampling._run import Run
from subsampling._typing import Array, PerRow

# The columns whose effect is a difference, each with its kind: "dummy" or "count".
Steps = Mapping[int, str]
# From centred rows, their offset and their weights to the effects' sums and their derivatives.
Effects = Callable[[Array, PerRow, Array, Steps], tuple[Array, Array]]


class Asked(NamedTuple):
    """The arguments of `get_margeff`."""

    at: str = "overall"
    method: str = "dydx"
    atexog: Mapping[Any, float] | None = None
    dummy: bool = False
    counts: bool = False


def marginal_effects(
    state: FitState, design: Design, loss: Loss, run: Run, asked: Asked
) -> DiscreteMargins:
    theta, to_params, shift = state.theta, state.basis.to_params, state.shift

    def effects(x: Array, offset: PerRow, weights: Array, steps: Steps) -> tuple[Array, Array]:
        return _effects(loss, x, offset, weights, theta, to_params, shift, asked.method, steps)

    values, jacobian, blank, varies = averaged_effects(state, design, effects, run, asked)
    covariance = jacobian @ state.cov_total @ jacobian.T + blank + blank[:, None]
    return Margins(
        state, (values + blank)[varies], covariance[np.ix_(varies, varies)], varies, *asked[:2]
    )


def averaged_effects(
    state: FitState, design: Design, of_rows: Effects, run: Run, asked: Asked
) -> tuple[Array, Array, Array, Array]:
    """The effects and their derivatives; NaN for each column that has none; and which vary."""
    at, method, atexog, dummy, count = asked
    choose("at", at, ["overall", "mean", "median", "zero"])
    choose("method", method, ["dydx", "eyex", "dyex", "eydx"])
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError("dummy and count need method 'dydx' or 'eydx', at 'overall' or 'mean'.")
    names, shift = state.description.names, state.shift
    fixed = _fixed_columns(atexog, names)
    low, high, fractional, sums, offsets = design.reduce(
        "describing the columns", lambda block: _describe(block, shift), _merge_descriptions, run
    )
    varies = high > low
    if not varies.any():
        raise ValueError("No column varies, so there are no marginal effects.")
    is_dummy = varies & ~fractional & (low == 0) & (high == 1)
    steps = {int(j): "dummy" for j in np.flatnonzero(is_dummy & dummy)}
    steps |= {
        int(j): "count"
        for j in np.flatnonzero(varies & ~fractional & (low >= 0) & ~is_dummy & count)
    }

    def effects(x: Array, offset: PerRow, weights: Array) -> tuple[Array, Array]:
        x = np.array(x)
        for column, value in fixed.items():
            x[:, column] = value - shift[column]
        return of_rows(x, offset, weights, steps)

    blank = np.where(state.unidentified, np.nan, 0)
    if at == "overall":
        values, jacobian = design.sum(
            "marginal effects",
            lambda b: effects(b.x.dense(), b.offset, b.full(b.frequency) / state.nobs),
            run,
        )
    else:
        point = sums / state.nobs if at == "mean" else np.where(varies, 0, low) - shift
        if at == "median":
            point = _medians(design, run)
        values, jacobian = effects(point[None], offsets / state.nobs, np.ones(1))
        # Over the rows, diverging coefficients reach a limit; at a point between them they do not.
        raw = np.array([fixed.get(column, value) for column, value in enumerate(point + shift)])
        if raw[state.unidentified & ~state.dropped].any():
            blank[:] = np.nan

    # Unless the full data shares the gap, an average over its rows is not identified either.
    if state.null.size and not np.isnan(blank).all() and _is_unpredictable(design, state, run):
        blank[:] = np.nan
    return values, jacobian, blank, varies


def _fixed_columns(atexog: Mapping[Any, float] | None, names: list[Any]) -> dict[int, float]:
    if atexog is not None and not isinstance(atexog, Mapping):
        raise TypeError("atexog must map columns, by name or position, to values.")
    fixed = {}
    for key, value in (atexog or {}).items():
        if key not in names and key not in range(len(names)):
            raise ValueError(f"atexog names {key!r}, which is not a column of the model.")
        fixed[names.index(key) if key in names else key] = value
    return fixed


def _describe(block: Block, shift: Array) -> tuple[Any, ...]:
    centred, weights = block.x.dense(), block.full(block.frequency)
    x = centred + shift
    fractional = (x != np.rint(x)).any(axis=0)
    return (
        x.min(axis=0),
        x.max(axis=0),
        fractional,
        weights @ centred,
        (weights * block.offset).sum(),
    )


def _merge_descriptions(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2] | b[2], a[3] + b[3], a[4] + b[4]


def _medians(design: Design, run: Run) -> Array:
    if not design.view.in_memory or {"frequency", "survey"} & set(design.maker.extras):
        raise ValueError("at='median' needs data in memory, without frequency or survey weights.")

    def median(unit: Array) -> float:
        return float(np.median(design.per_row("medians", lambda block: block.x @ unit, run)[1]))

    return np.array([median(unit) for unit in np.eye(design.width)])


def _is_unpredictable(design: Design, state: FitState, run: Run) -> bool:
    null, slack = state.null, state.slack
    return design.reduce(
        "checking the rank", lambda b: not is_determined(b.x, null, slack).all(), max, run
    )


def _effects(
    loss: Loss,
    x: Array,
    offset: PerRow,
    weights: Array,
    theta: Array,
    to_params: Array,
    shift: Array,
    method: str,
    steps: Steps,
) -> tuple[Array, Array]:
    """Weighted sums of the effects, and of their derivatives in theta. `x` is centred."""
    is_relative = method.startswith("ey")

    def level(eta: Array) -> Array:
        return np.log(loss.mean(eta)) if is_relative else loss.mean(eta)

    def rate(eta: Array) -> Array:
        return loss.mean_slope(eta) / (loss.mean(eta) if is_relative else 1)

    eta, params = x @ theta + offset, to_params @ theta
    step = 1e-5 * (np.abs(eta) + 1e-300 if loss.has_power_link else 1.0)
    bend = (rate(eta + step) - rate(eta - step)) / (2 * step)
    if method.endswith("ex"):
        totals = (weights * rate(eta)) @ (x + shift)
        slopes = ((x + shift).T * (weights * bend)) @ x
    else:
        totals, slopes = np.full(len(theta), weights @ rate(eta)), ((weights * bend) @ x)[None]
    values, jacobian = params * totals, params[:, None] * slopes + totals[:, None] * to_params
    for column, kind in steps.items():
        raw = x[:, column] + shift[column]
        moves, share = ((1 - raw, -raw), 1.0) if kind == "dummy" else ((1.0, -1.0), 0.5)
        values[column], jacobian[column] = 0, 0
        for sign, move in zip((share, -share), moves, strict=True):
            moved = eta + move * params[column]
            pull = sign * weights * rate(moved)
            values[column] += sign * weights @ level(moved)
            jacobian[column] += pull @ x + (pull * move).sum() * to_params[column]
    return values, jacobian
