"""The factors of `absorb=`, and each row's levels of them.

All factors' levels are numbered in one run, the factor with the most levels first. A level's number
is its *slot*: the row that it has in every table of effects or of sums.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.levels import MISSING, UNKNOWN, Distinct, Levels, look_up
from subsampling._formula.factors import missing_error
from subsampling._run import Run, add_each
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk, Column
from subsampling._sources.view import Key, View
from subsampling._typing import Array
from subsampling.exceptions import LimitError

_SLOTS = Key("absorb")


@dataclass(frozen=True, eq=False)
class Effect:
    """One factor: a column, or the combinations of several that occur, which are its `cells`."""

    name: str
    inputs: tuple[Hashable, ...]
    columns: tuple[Levels, ...]
    cells: Levels | None = None

    def __len__(self) -> int:
        return len(self.columns[0] if self.cells is None else self.cells)

    def codes(self, chunk: Chunk) -> Array:
        codes = self.combined(chunk)
        return codes if self.cells is None else np.where(codes < 0, codes, self.cells.codes(codes))

    def combined(self, chunk: Chunk) -> Array:
        """Each row's place among all combinations of the columns' levels."""
        parts = [
            levels.codes(chunk.columns[name])
            for name, levels in zip(self.inputs, self.columns, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        places = np.ravel_multi_index(parts, self._shape, mode="clip")
        for code in (UNKNOWN, MISSING):
            places[np.logical_or.reduce([part == code for part in parts])] = code
        return places

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(max(len(levels), 1) for levels in self.columns)

    def labels(self) -> pd.Index:
        if self.cells is None:
            return self.columns[0].values
        codes = np.unravel_index(self.cells.values.to_numpy(), self._shape)
        return pd.MultiIndex([levels.values for levels in self.columns], codes)

    def keeping(self, kept: Array) -> "Effect":
        if self.cells is None:
            return replace(self, columns=(Levels(self.columns[0].values[kept]),))
        return replace(self, cells=Levels(self.cells.values[kept]))


@dataclass(frozen=True, eq=False)
class Effects:
    """`given` has the factors' names in the caller's order."""

    factors: tuple[Effect, ...]
    given: tuple[str, ...]
    # Data in memory is coded once, and its view then holds the slots.
    is_stored: bool = False

    @property
    def inputs(self) -> list[Hashable]:
        if self.is_stored:
            return [_SLOTS]
        return [name for factor in self.factors for name in factor.inputs]

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each factor's slots."""
        edges = itertools.accumulate(map(len, self.factors), initial=0)
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    @property
    def n_slots(self) -> int:
        return self.spans[-1].stop

    @property
    def n_free(self) -> int:
        """The effects' degrees of freedom as fixest counts them, the constant included."""
        return self.n_slots - len(self.factors) + 1

    def slots(self, chunk: Chunk) -> Any:
        """A column for each factor. A level that is left out of the fit is `UNKNOWN`."""
        if self.is_stored:
            return chunk.columns[_SLOTS]
        slots = np.empty((len(chunk), len(self.factors)), dtype=np.int32)
        for own, factor, span in zip(slots.T, self.factors, self.spans, strict=True):
            codes = factor.codes(chunk)
            is_whole = codes.min(initial=0) >= 0
            np.add(codes, span.start if is_whole else span.start * (codes >= 0), out=own)
        return slots

    def in_fit(self, chunk: Chunk, drop_missing: bool) -> tuple[Chunk, Array]:
        """The rows that have a level of every factor, and their slots."""
        slots = self.slots(chunk)
        if slots.min(initial=0) >= 0:
            return chunk, slots
        if not drop_missing and len(gaps := np.argwhere(slots == MISSING)):
            row, factor = gaps[0]
            raise missing_error(self.factors[factor].name, int(chunk.positions[row]))
        kept = np.flatnonzero(functools.reduce(np.minimum, slots.T) >= 0)
        return chunk.select(kept), slots.take(kept, axis=0)

    def keeping(self, kept: Array, view: View) -> tuple["Effects", View]:
        """Only some slots, numbered anew."""
        pairs = zip(self.factors, self.spans, strict=True)
        effects = replace(self, factors=tuple(each.keeping(kept[span]) for each, span in pairs))
        if self.is_stored:
            slots: Any = view.arrays[_SLOTS]
            view = view.attach(_SLOTS, look_up(np.where(kept, kept.cumsum() - 1, UNKNOWN), slots))
        return effects, view


def find_effects(
    inputs: Mapping[str, tuple[Hashable, ...]], view: View, run: Run
) -> tuple[Effects, View]:
    """The levels of factors that are given by name, each with the columns that it combines."""
    names = list(dict.fromkeys(name for each in inputs.values() for name in each))
    whole = None
    if view.in_memory:
        attached = {name: view.arrays[name] for name in names if name in view.arrays}
        whole = view.table.load([name for name in names if name not in attached], run)
        whole = whole.attach(attached)

    def levels(readers: Sequence[Callable[[Chunk], Column]]) -> list[Levels]:
        def distinct(chunk: Chunk) -> tuple[Distinct, ...]:
            return tuple(Distinct.of(read(chunk)) for read in readers)

        work = Pass("finding the absorbed levels", names, distinct, add_each)
        found = view.reduce(work, run) if whole is None else distinct(whole)
        return [each.levels() for each in found or ()]

    readers = [functools.partial(_column, name) for name in names]
    columns = dict(zip(names, levels(readers), strict=True))
    factors = {k: Effect(k, own, tuple(columns[name] for name in own)) for k, own in inputs.items()}
    if combined := [_countable(each) for each in factors.values() if len(each.inputs) > 1]:
        for each, cells in zip(combined, levels([each.combined for each in combined]), strict=True):
            factors[each.name] = replace(each, cells=Levels(cells.values[cells.values >= 0]))
    effects = Effects(tuple(sorted(factors.values(), key=len, reverse=True)), tuple(inputs))
    if whole is None:
        return effects, view
    return replace(effects, is_stored=True), view.attach(_SLOTS, effects.slots(whole))


def _column(name: Hashable, chunk: Chunk) -> Column:
    return chunk.columns[name]


def _countable(effect: Effect) -> Effect:
    if math.prod(map(len, effect.columns)) >= 2**63:
        raise LimitError(
            f"The columns of {effect.name!r} have too many possible combinations to number. Make "
            "one column of them, and absorb that."
        )
    return effect
