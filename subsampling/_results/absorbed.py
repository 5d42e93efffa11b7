"""What absorbed effects add to results: their facts, their statistics and their predictions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._blocks.absorption import Absorption
from subsampling._blocks.effects import Effects
from subsampling._blocks.levels import UNKNOWN, Levels
from subsampling._checks import listed, warn
from subsampling._fitting.fixed_effects import FixedEffects
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._inference.covariance_type import CovarianceType
from subsampling._results.new_data import NewData
from subsampling._solvers.absorb.design import NOT_CONVERGED
from subsampling._sources.columns import Chunk, Labels
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning, ConvergenceWarning, DataError


def with_effects(state: FitState, task: Task) -> FitState:
    design = task.design
    if design.absorption is None:
        return state
    found, statistics = design.absorption, state.statistics
    if "rsquared" in statistics and "rsquared_within" not in statistics:
        statistics = statistics | _shares(state, found, design.effects.n_free)
    return replace(
        state,
        statistics=statistics,
        converged=state.converged and found.converged,
        notes=[*state.notes, *_notes(state, found, task.kind)],
        n_dropped=state.n_dropped - found.n_singletons - found.n_separated,
        fixed_effects=FixedEffects.of(design, state.theta, state.null, state.slack),
        n_absorbed=design.effects.n_free,
    )


def _notes(state: FitState, found: Absorption, kind: CovarianceType) -> Iterator[str]:
    if not found.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
        yield NOT_CONVERGED
    if kind.lacks_leverage:
        note = (
            f"{kind.name} needs the leverage of the absorbed effects, which is known for one "
            "factor only. The full data's part of the errors takes the correction of HC1 instead."
        )
        # Of these calls, the type is not the default, and so it was asked for.
        if state.call in ("fit_exact", "fit_fast"):
            warn(note, ValueWarning)
        yield note
    if found.freedom is not None and found.freedom.has_disconnected_levels:
        yield (
            "The absorbed levels are not all connected, so effects can be compared only within "
            "a connected set. The slopes are not affected."
        )


def _shares(state: FitState, found: Absorption, n_effects: int) -> dict[str, float]:
    """The fit saw the response less its effects, so its own R² is the within one."""
    ssr, within = (np.float64(state.statistics[name]) for name in ("ssr", "uncentered_tss"))
    nobs, scale, total = state.nobs, state.statistics["scale"], found.total_squares
    with np.errstate(all="ignore"):
        shares = {
            "rsquared_within": 1 - ssr / within,
            "rsquared_adj_within": 1 - scale * (nobs - n_effects) / within,
            "rsquared": 1 - ssr / total,
            "rsquared_adj": 1 - scale * (nobs - 1) / np.float64(total),
            "centered_tss": total,
            "uncentered_tss": total + found.mass * found.mean**2,
            "ess": total - ssr,
            "mse_model": (total - ssr) / (state.rank + n_effects - 1),
            "mse_total": total / (nobs - 1),
        }
    return {name: float(value) for name, value in shares.items()}


def refuse_with_effects(state: FitState, call: str, instead: str) -> None:
    if state.fixed_effects is not None:
        raise ValueError(
            f"{call} is not offered with absorb: its standard errors would leave out the "
            f"uncertainty of the absorbed effects. {instead}"
        )


class _Lenient(Levels):
    """A level is also found by its text, as new data may hold it in another type."""

    def _search(self, values: pd.Index) -> Array:
        codes = super()._search(values)
        if len(lost := np.flatnonzero(codes == UNKNOWN)) and (
            values.inferred_type != self.values.inferred_type
        ):
            known = {_text(level): code for code, level in enumerate(self.values)}
            codes[lost] = [known.get(_text(level), UNKNOWN) for level in values[lost]]
        return codes


def _text(level: Any) -> str:
    # A date and its midnight are the same level.
    return str(level).removesuffix(" 00:00:00")


def predictor_of_new_rows(state: FitState, data: NewData) -> Array:
    """Without any offset. It is NaN where the effects are unknown, or not identified."""
    fitted = state.fixed_effects
    assert fitted is not None
    slots, freedom = _slots(fitted.effects, data), fitted.freedom
    slopes = np.column_stack([state.theta, freedom.slopes])
    levels = np.column_stack([fitted.values, freedom.levels])
    found = np.full((data.n_rows, slopes.shape[1]), np.nan)
    for rows, x in data.blocks(fitted.shift):
        found[rows] = x @ slopes + levels.take(slots[rows], axis=0, mode="clip").sum(axis=1)
    found[(slots < 0).any(axis=1)] = np.nan
    if (is_open := (np.abs(found[:, 1:]) > freedom.slack).any(axis=1)).any():
        warn(
            f"The fit does not determine {is_open.sum():,} of the rows, which are NaN: they join "
            "levels that the data does not connect, or need a coefficient that is not identified.",
            AliasedWarning,
        )
    return np.where(is_open, np.nan, found[:, 0])


def _slots(effects: Effects, data: NewData) -> Array:
    if data.source is None:
        raise DataError(f"With absorb, exog must be a frame that holds {listed(effects.inputs)}.")
    chunk = data.columns(effects.inputs)
    factors = [
        replace(each, columns=tuple(_Lenient(levels.values) for levels in each.columns))
        for each in effects.factors
    ]
    slots = replace(effects, factors=tuple(factors)).slots(chunk)
    for factor, is_new in zip(factors, (slots == UNKNOWN).T, strict=True):
        if is_new.any():
            first = [_value(chunk, name, int(is_new.argmax())) for name in factor.inputs]
            warn(
                f"{is_new.sum():,} of the rows are NaN, as the fit has no effect for their level "
                f"of {factor.name!r}, such as {listed(first)}. It never saw that level, or dropped "
                "it as a singleton or for separation.",
                ValueWarning,
            )
    return slots


def _value(chunk: Chunk, name: Any, row: int) -> Any:
    column = chunk.columns[name]
    return column.levels[column.codes[row]] if isinstance(column, Labels) else column[row].item()
