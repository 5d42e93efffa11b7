"""A fit's absorbed effects, as results keep and save them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.absorption import Freedom
from subsampling._blocks.design import Design
from subsampling._blocks.effects import Effect, Effects
from subsampling._blocks.levels import Levels
from subsampling._sources.view import Key
from subsampling._storage import is_plain
from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A row's linear predictor is (x − shift)·θ + Σ values[slot]."""

    effects: Effects
    values: Array
    shift: Array
    freedom: Freedom
    n_singletons: int
    n_separated: int

    @classmethod
    def of(cls, design: Design, theta: Array, null: Array, slack: Array) -> "FixedEffects":
        """`null` holds the directions of the reduced columns that the fit leaves open."""
        found, effects = design.absorption, design.effects
        assert found is not None and found.tables is not None and found.freedom is not None
        tables = found.tables
        # An aliased column is zero in the fit. What it really leaves open is already known.
        is_new = ~null[tables.aliased].any(axis=0)
        freedom = found.freedom.joined(tables.freedom(null[:, is_new], slack[is_new]))
        # New data holds a factor that was given as values in a column of the factor's name.
        factors = tuple(
            replace(each, inputs=(each.name,)) if isinstance(each.inputs[0], Key) else each
            for each in effects.factors
        )
        values = tables.values @ np.append(-theta, 1.0)
        counts = found.n_singletons, found.n_separated
        return cls(Effects(factors, effects.given), values, tables.shift, freedom, *counts)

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
        return {**vars(self), "effects": effects, "freedom": asdict(self.freedom)}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "FixedEffects":
        factors = tuple(
            Effect(
                each["name"],
                each["inputs"],
                tuple(Levels(_restored_levels(*levels)) for levels in each["columns"]),
                None if each["cells"] is None else Levels(pd.Index(each["cells"])),
            )
            for each in saved["effects"]["factors"]
        )
        effects = Effects(factors, saved["effects"]["given"])
        return cls(**{**saved, "effects": effects, "freedom": Freedom(**saved["freedom"])})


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
