"""Linear predictors with their variances, for new rows or the model's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._blocks.new_data import Invalid, NewData
from subsampling._checks import warn
from subsampling._fitting.state import FitState
from subsampling._results.hypotheses import is_lost, warn_of_lost
from subsampling._results.new_levels import prior_variance, warn_of_new_levels
from subsampling._run import Run
from subsampling._sources.columns import in_any
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError, SeparationWarning

# These mark a variance inside a pass, which cannot warn: it may run on another machine.
_LOST, _DIVERGING = -1.0, -2.0


@dataclass(frozen=True)
class LinearPredictor:
    """`eta` has a value for each row, or one for each class but the first.

    It is NaN in rows with a missing value, and in those that the fit cannot identify.
    """

    eta: Array
    variance: Array | None
    index: pd.Index | None
    weights: PerRow = 1.0
    y: Array | None = None
    # Where the model's own rows lie in the data.
    positions: Array | None = None

    def label(self, values: Array) -> Any:
        if self.index is None:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=self.index)


def evaluator(state: FitState, with_variance: bool = False) -> Callable[[BlockMatrix], Array]:
    """For rows of the design's columns: each predictor without its offset, then the variance."""
    theta, columns = state.column_theta, state.for_workers()
    covariance = state.of_columns().cov_total if with_variance else None

    def evaluate(x: BlockMatrix) -> Array:
        parts = [x @ theta]
        if covariance is not None:
            dense = x.dense()
            variances = np.einsum("ij,ij->i", x @ covariance, dense)
            variances[is_lost(dense, covariance, variances)] = _LOST
            if columns.unidentified.any() or np.any(columns.unsupported):
                variances[columns.diverges(dense + columns.shift)] = _DIVERGING
                variances[columns.lacks_variance(dense + columns.shift)] = np.nan
            parts.append(variances)
        return np.where(np.reshape(columns.determines(x), (-1, 1)), np.column_stack(parts), np.nan)

    return evaluate


def _predictors(state: FitState, found: Array, offset: PerRow) -> Array:
    description = state.description
    return found[:, : description.equations] if description.classes else found[:, 0] + offset


def limit_counter(state: FitState) -> Callable[[BlockMatrix], int]:
    """For rows of the design's columns: how many are predicted only as a limit."""
    columns, free = state.for_workers(), state.free_directions
    own = np.flatnonzero(columns.unidentified)
    # With absorbed effects, the columns are only part of a direction.
    if free is None or not (free.size and len(own)) or state.fixed_effects is not None:
        return lambda x: 0
    width, equations = len(columns.theta), state.description.equations
    free = np.hstack(np.split(free[: width * equations], equations))
    involved, picker = (
        replace(columns, free_directions=free[own]),
        1.0 * (np.arange(width)[:, None] == own),
    )
    return lambda x: int(
        np.sum(involved.diverges(x @ picker + columns.shift[own]) & columns.determines(x))
    )


def warn_of_limits(state: FitState, count: int) -> None:
    """Beside absorbed effects the rows cannot be counted, so any separated slope warns."""
    free = state.free_directions
    is_uncounted = state.fixed_effects and not state.is_subsample and free is not None and free.size
    if count or is_uncounted:
        rows = f"{count:,} of the rows" if count else "Some of the rows may"
        warn(
            f"{rows} lie where the data is separated, as in a level without "
            "events. Their predictions are limits that the fit runs off to, and have no interval. "
            "Merge such levels, or use a penalty.",
            SeparationWarning,
        )


def _reported(state: FitState, variances: Array) -> Array:
    warn_of_lost(variances == _LOST)
    warn_of_limits(state, int(np.sum(variances == _DIVERGING)))
    return np.where(variances < 0, np.nan, variances)


def on_new_data(
    state: FitState, data: NewData, with_variance: bool, given: dict[str, Any], invalid: str
) -> LinearPredictor:
    """`given` holds the caller's offset, exposure and weights."""
    found = np.full((data.n_rows, state.description.equations + with_variance), np.nan)
    n_limits = 0
    with np.errstate(invalid="ignore"):
        if state.fixed_effects is not None:
            found[:, 0] = state.fixed_effects.predict(state.theta, data)
        else:
            evaluate, count_limits = evaluator(state, with_variance), limit_counter(state)
            for rows, x in data.blocks(state.of_columns().shift):
                found[rows] = evaluate(x)
                n_limits += 0 if with_variance else count_limits(x)
    named = state.description.named_extras
    offset, exposure = (data.extra(k, given[k], named.get(k)) for k in ("offset", "exposure"))
    weights = data.extra("weights", given["weights"], None)
    for name, value, neutral in (("offset", offset, 0), ("exposure", exposure, 1)):
        if value is None and name in state.description.extras:
            warn(
                f"The model was fitted with an {name}, which these predictions leave out. Pass "
                f"{name}= with the new rows' values, or {name}={neutral} if that is what you mean.",
                SpecificationWarning,
            )
    eta = _predictors(
        state, found, _total_offset(offset, exposure, len(found), data.invalid, invalid)
    )
    warn_of_limits(state, n_limits)
    if data.n_rows:
        warn_of_new_levels(data.encoder, lambda k, code: np.sum(data.values[k] == code))
    variance = None
    if with_variance:
        variance = _reported(state, found[:, 1]) + prior_variance(data.encoder, data.values, state)
    return LinearPredictor(eta, variance, data.index, 1.0 if weights is None else weights)


def _total_offset(
    offset: PerRow | None,
    exposure: PerRow | None,
    n_rows: int,
    faults: Sequence[Invalid],
    invalid: str,
) -> PerRow:
    """The last of the rows' checks, so all their `faults` are raised or warned of here."""
    total = 0 if offset is None else offset
    if exposure is not None:
        exposure = np.broadcast_to(exposure, n_rows)
        if (is_bad := (exposure <= 0) | np.isinf(exposure)).any():
            row = is_bad.argmax()
            first = f"exposure must be positive, but it is {exposure[row]:g} in row {row} (from 0)."
            faults = [
                *faults,
                Invalid(is_bad, "an exposure that is not positive and finite", first),
            ]
        total = total + np.log(np.where(is_bad, np.nan, exposure))
    if invalid == "raise" and (errors := [each for each in faults if each.first]):
        first = min(errors, key=lambda each: each.rows.argmax()).first
        raise DataError(f"{first} With invalid='nan', predict gives NaN for such rows and goes on.")
    if faults:
        counts = "; ".join(f"{each.rows.sum():,} with {each.cause}" for each in faults)
        count = in_any((each.rows for each in faults), n_rows).sum()
        warn(f"{count:,} of the {n_rows:,} predictions are NaN: {counts}.", ValueWarning)
    return total


def for_each_row(argument: str, given: Any, n_rows: int) -> Array:
    if isinstance(given, str):
        raise DataError(f"{argument} must be a number or an array here; got the name {given!r}.")
    values = np.asarray(given, dtype=float).squeeze()
    if values.shape not in ((), (n_rows,)):
        raise DataError(f"{argument} has {values.size:,} values for {n_rows:,} rows.")
    return np.broadcast_to(values, n_rows)


def on_own_data(
    state: FitState,
    design: Design,
    with_variance: bool,
    given: dict[str, Any],
    run: Run,
    invalid: str = "raise",
) -> LinearPredictor:
    """What is `given`, for each row of the result, takes the place of the fit's own."""
    replaced = {name for name in ("offset", "exposure") if given.get(name) is not None}
    keeps_offset = replaced.isdisjoint(design.maker.extras)
    evaluate = evaluator(state, with_variance)

    def values(block: Block) -> Array:
        found = evaluate(block.x)
        found[:, 0] += block.offset if keeps_offset else 0
        return np.column_stack([found, block.full(block.weight), block.y])

    positions, found = design.per_row("predicting", values, run)
    if not keeps_offset:
        found[:, 0] += _offset_without(replaced, design, positions, run)
    positions, found, index = _in_own_order(state, design, positions, found, run)
    own = {k: for_each_row(k, v, len(found)) for k, v in given.items() if v is not None}
    offset = _total_offset(own.get("offset"), own.get("exposure"), len(found), [], invalid)
    return LinearPredictor(
        eta=_predictors(state, found, offset),
        variance=_reported(state, found[:, 1]) if with_variance else None,
        index=index,
        weights=own.get("weights", found[:, -2]),
        y=found[:, -1],
        positions=positions,
    )


def _in_own_order(
    state: FitState, design: Design, positions: Array, found: Array, run: Run
) -> tuple[Array, Array, pd.Index | None]:
    """A pass's positions and values in the order of `subset`, and their labels."""
    if design.view.subset is not None:
        ordered = design.view.in_subset_order(positions)
        positions, found = ordered, found[np.searchsorted(positions, ordered)]
    if not state.description.labelled:
        return positions, found, None
    return positions, found, design.source._row_labels(design.view.n_rows, run)[positions]


def _offset_without(replaced: set[str], design: Design, positions: Array, run: Run) -> PerRow:
    """A block holds offset and log exposure as one sum, so the one that stays is read again."""
    extras = {role: each for role, each in design.maker.extras.items() if role not in replaced}
    if {"offset", "exposure"}.isdisjoint(extras) and design.reduction is None:
        return 0.0
    reduced = design.changed(maker=replace(design.maker, extras=extras))
    usable, offsets = reduced.per_row("reading offsets", lambda b: b.full(b.offset), run)
    return offsets[np.searchsorted(usable, positions)]
