"""A fit's absorbed effects, as results keep and save them."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._blocks.block import Block
from subsampling._blocks.levels import UNKNOWN, Levels
from subsampling._blocks.matrix import BlockMatrix
from subsampling._blocks.new_data import NewData
from subsampling._checks import listed, warn
from subsampling._effects.factors import AbsorbedFactor, AbsorbedFactors
from subsampling._effects.tables import NullSpace
from subsampling._sources.columns import Chunk, Labels
from subsampling._storage import is_plain
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning, DataError


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A row's linear predictor is (x − shift)·θ + Σ values[slot]."""

    effects: AbsorbedFactors
    values: Array
    shift: Array
    null_space: NullSpace
    n_singletons: int
    n_separated: int

    def series(self, theta: Array) -> dict[str, pd.Series]:
        """The first factor holds the constant, and each other's first level is zero."""
        found = {}
        for factor, span in zip(self.effects.factors, self.effects.spans, strict=True):
            labels = factor.labels().set_names(list(factor.inputs))
            found[factor.name] = pd.Series(self.values[span], labels, name=factor.name, copy=True)
        first, *others = self.effects.given
        constant = sum(found[name].iloc[0] for name in others) - self.shift @ theta
        rest = {name: found[name] - found[name].iloc[0] for name in others}
        return {first: found[first] + constant, **rest}

    @property
    def for_new_data(self) -> AbsorbedFactors:
        factors = tuple(
            replace(each, columns=tuple(_Lenient(levels.values) for levels in each.columns))
            for each in self.effects.factors
        )
        return replace(self.effects, factors=factors)

    @property
    def text_inputs(self) -> list[Hashable]:
        pairs = (zip(each.inputs, each.columns, strict=True) for each in self.effects.factors)
        return [k for each in pairs for k, v in each if v.values.inferred_type == "string"]

    def _linear(self, theta: Array, x: BlockMatrix, slots: Array) -> tuple[Array, Array]:
        """The predictor without any offset, and which rows the fit leaves open."""
        space = self.null_space
        levels = np.column_stack([self.values, space.levels])
        found = x @ np.column_stack([theta, space.slopes]) + levels[slots].sum(axis=1)
        return found[:, 0], (np.abs(found[:, 1:]) > space.slack).any(axis=1)

    def of_block(self, theta: Array, block: Block) -> Array:
        """As one column, for rows whose slots are `for_new_data`'s."""
        eta, is_open = self._linear(theta, block.x, block.slots)
        return np.where(is_open, np.nan, eta)[:, None]

    def predict(self, theta: Array, data: NewData) -> Array:
        """Without any offset. It is NaN where the effects are unknown, or not identified."""
        slots = _slots(self.for_new_data, data)
        eta, is_open = np.full(data.n_rows, np.nan), np.zeros(data.n_rows, dtype=bool)
        for rows, x in data.blocks(self.shift):
            eta[rows], is_open[rows] = self._linear(theta, x, np.maximum(slots[rows], 0))
        is_unknown = (slots < 0).any(axis=1)
        if (is_open := is_open & ~is_unknown).any():
            warn(
                f"The fit does not determine {is_open.sum():,} of the rows, which are NaN: they "
                "join levels that the data does not connect, or need a coefficient that is not "
                "identified.",
                AliasedWarning,
            )
        return np.where(is_open | is_unknown, np.nan, eta)

    def saved(self) -> dict[str, Any]:
        factors = [
            {
                "name": each.name,
                "inputs": each.inputs,
                "columns": [_saved_levels(levels.values) for levels in each.columns],
                "cells": None if each.cells is None else each.cells.values.to_numpy(),
            }
            for each in self.effects.factors
        ]
        effects = {"factors": factors, "given": self.effects.given}
        return {**vars(self), "effects": effects, "null_space": asdict(self.null_space)}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "FixedEffects":
        factors = tuple(
            AbsorbedFactor(
                each["name"],
                each["inputs"],
                tuple(Levels(_restored_levels(*levels)) for levels in each["columns"]),
                None if each["cells"] is None else Levels(pd.Index(each["cells"])),
            )
            for each in saved["effects"]["factors"]
        )
        effects = AbsorbedFactors(factors, saved["effects"]["given"])
        return cls(**{**saved, "effects": effects, "null_space": NullSpace(**saved["null_space"])})


def _saved_levels(values: pd.Index) -> tuple[str, Any]:
    """Their type, and plain values. A label of any other kind is kept as its text."""
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(values, "tz", None)
        times = (values if zone is None else values.tz_convert(None)).to_numpy()
        return str(times.dtype), (times.view(np.int64), zone and str(zone))
    if isinstance(values, pd.PeriodIndex):
        return str(values.dtype), values.asi8
    if values.dtype.kind in "if":
        return str(values.dtype), values.to_numpy()
    if values.inferred_type == "date":
        return "date", np.array(values, dtype="M8[D]").view(np.int64)
    return "object", [each if is_plain(each) else str(each) for each in values.tolist()]


def _restored_levels(kind: str, values: Any) -> pd.Index:
    if kind.startswith(("datetime", "timedelta")):
        index, zone = pd.Index(values[0].view(kind)), values[1]
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    if kind.startswith("period"):
        return pd.PeriodIndex.from_ordinals(values, freq=pd.api.types.pandas_dtype(kind).freq)
    if kind == "date":
        return pd.Index(values.view("M8[D]").astype(object))
    return pd.Index(values, dtype=kind, tupleize_cols=False)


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


def _slots(effects: AbsorbedFactors, data: NewData) -> Array:
    if data.source is None:
        raise DataError(f"With absorb, exog must be a frame that holds {listed(effects.inputs)}.")
    chunk = data.columns(effects.inputs)
    slots = effects.slots(chunk)
    for factor, is_new in zip(effects.factors, (slots == UNKNOWN).T, strict=True):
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
