"""Linear predictors and their variances, for new data or for the model's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import warn
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._results.absorbed import predictor_of_new_rows
from subsampling._results.new_data import NewData
from subsampling._results.rounding import is_lost, warn_of_lost
from subsampling._run import Run
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError

# Marks a variance inside a pass, which cannot warn: it may run on another machine.
_LOST = -1.0


@dataclass(frozen=True)
class Linear:
    """`eta` is NaN in rows with a missing value, and in those that the fit cannot identify."""

    eta: Array
    variance: Array | None
    index: pd.Index | None
    weights: PerRow = 1.0
    y: Array | None = None
    # Where the model's own rows lie in the data.
    positions: Array | None = None

    def label(self, values: Array) -> Any:
        return values if self.index is None else pd.Series(values, index=self.index)


def _evaluate(x: BlockMatrix, state: FitState, with_variance: bool) -> Array:
    columns = [x @ state.theta]
    if with_variance:
        dense = x.dense()
        variances = np.einsum("ij,ij->i", x @ state.cov_total, dense)
        columns.append(np.where(is_lost(dense, state.cov_total, variances), _LOST, variances))
    found = np.column_stack(columns)
    if state.null.size:
        found[~is_determined(x, state.null, state.slack)] = np.nan
    return found


def _reported(variances: Array) -> Array:
    warn_of_lost(variances == _LOST)
    return np.where(variances == _LOST, np.nan, variances)


def on_new_data(
    state: FitState, data: NewData, with_variance: bool, given: dict[str, Any]
) -> Linear:
    """`given` holds the caller's offset, exposure and weights."""
    found = np.full((data.n_rows, 1 + with_variance), np.nan)
    with np.errstate(invalid="ignore"):
        if state.fixed_effects is not None:
            found[:, 0] = predictor_of_new_rows(state, data)
        else:
            for rows, x in data.blocks(state.shift):
                found[rows] = _evaluate(x, state, with_variance)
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
    eta = found[:, 0] + _total_offset(offset, exposure)
    variance = _reported(found[:, 1]) if with_variance else None
    return Linear(eta, variance, data.index, 1.0 if weights is None else weights)


def _total_offset(offset: PerRow | None, exposure: PerRow | None) -> PerRow:
    if exposure is not None and np.any(exposure <= 0):
        raise DataError("exposure must be positive.")
    return (0 if offset is None else offset) + (0 if exposure is None else np.log(exposure))


def for_each_row(argument: str, given: Any, n_rows: int) -> Array:
    if isinstance(given, str):
        raise DataError(f"{argument} must be a number or an array here; got the name {given!r}.")
    values = np.asarray(given, dtype=float).squeeze()
    if values.shape not in ((), (n_rows,)):
        raise DataError(f"{argument} has {values.size:,} values for {n_rows:,} rows.")
    return np.broadcast_to(values, n_rows)


def on_own_data(
    state: FitState, design: Design, with_variance: bool, given: dict[str, Any], run: Run
) -> Linear:
    """What is `given`, for each row of the result, takes the place of the fit's own."""
    replaced = {name for name in ("offset", "exposure") if given.get(name) is not None}
    keeps_offset = replaced.isdisjoint(design.maker.extras)
    if design.absorption is not None:
        design = replace(design, absorption=design.absorption.with_tables(is_offset=True))

    def values(block: Block) -> Array:
        found = _evaluate(block.x, state, with_variance)
        found[:, 0] += block.offset if keeps_offset else 0
        return np.column_stack([found, block.full(block.weight), block.y])

    positions, found = design.per_row("predicting", values, run)
    if not keeps_offset:
        found[:, 0] += _offset_without(replaced, design, positions, run)
    positions, found, index = in_own_order(state, design, positions, found)
    own = {k: for_each_row(k, v, len(found)) for k, v in given.items() if v is not None}
    return Linear(
        eta=found[:, 0] + _total_offset(own.get("offset"), own.get("exposure")),
        variance=_reported(found[:, 1]) if with_variance else None,
        index=index,
        weights=own.get("weights", found[:, -2]),
        y=found[:, -1],
        positions=positions,
    )


def in_own_order(
    state: FitState, design: Design, positions: Array, found: Array
) -> tuple[Array, Array, pd.Index | None]:
    """A pass's positions and values in the order of `subset`, and their labels."""
    if design.view.subset is not None:
        ordered = design.view.in_subset_order(positions)
        positions, found = ordered, found[np.searchsorted(positions, ordered)]
    if not state.description.labelled:
        return positions, found, None
    index = design.source._index()
    return positions, found, pd.Index(positions) if index is None else index[positions]


def _offset_without(replaced: set[str], design: Design, positions: Array, run: Run) -> PerRow:
    """A block holds offset and log exposure as one sum, so the one that stays is read again."""
    extras = {role: each for role, each in design.maker.extras.items() if role not in replaced}
    if {"offset", "exposure"}.isdisjoint(extras) and design.absorption is None:
        return 0.0
    reduced = design.changed(maker=replace(design.maker, extras=extras))
    usable, offsets = reduced.per_row("reading offsets", lambda b: b.full(b.offset), run)
    return offsets[np.searchsorted(usable, positions)]
