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

from subsampling._blocks.basis import Basis
from subsampling._blocks.design import Design, check_column
from subsampling._blocks.intercept import Intercept
from subsampling._blocks.levels import MISSING, UNKNOWN, Distinct, Levels, look_up
from subsampling._formula.factors import missing_error
from subsampling._run import Run, add_each
from subsampling._sources.align import Aligner
from subsampling._sources.base import Pass, Source
from subsampling._sources.columns import Chunk, Column
from subsampling._sources.view import Key, View
from subsampling._typing import Array
from subsampling.exceptions import DataError, LimitError

_SLOTS = Key("absorb")


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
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

    def keeping(self, kept: Array) -> "AbsorbedFactor":
        if self.cells is None:
            return replace(self, columns=(Levels(self.columns[0].values[kept]),))
        return replace(self, cells=Levels(self.cells.values[kept]))


@dataclass(frozen=True, eq=False)
class AbsorbedFactors:
    """`given` has the factors' names in the caller's order."""

    factors: tuple[AbsorbedFactor, ...]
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

    def keeping(self, kept: Array, view: View) -> tuple["AbsorbedFactors", View]:
        """Only some slots, numbered anew."""
        pairs = zip(self.factors, self.spans, strict=True)
        effects = replace(self, factors=tuple(each.keeping(kept[span]) for each, span in pairs))
        if self.is_stored:
            slots: Any = view.arrays[_SLOTS]
            view = view.attach(_SLOTS, look_up(np.where(kept, kept.cumsum() - 1, UNKNOWN), slots))
        return effects, view


def _find_levels(
    inputs: Mapping[str, tuple[Hashable, ...]], view: View, run: Run
) -> tuple[AbsorbedFactors, View]:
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
    factors = {
        k: AbsorbedFactor(k, own, tuple(columns[name] for name in own)) for k, own in inputs.items()
    }
    if combined := [_countable(each) for each in factors.values() if len(each.inputs) > 1]:
        for each, cells in zip(combined, levels([each.combined for each in combined]), strict=True):
            factors[each.name] = replace(each, cells=Levels(cells.values[cells.values >= 0]))
    effects = AbsorbedFactors(tuple(sorted(factors.values(), key=len, reverse=True)), tuple(inputs))
    if whole is None:
        return effects, view
    return replace(effects, is_stored=True), view.attach(_SLOTS, effects.slots(whole))


def _column(name: Hashable, chunk: Chunk) -> Column:
    return chunk.columns[name]


def _countable(effect: AbsorbedFactor) -> AbsorbedFactor:
    if math.prod(map(len, effect.columns)) >= 2**63:
        raise LimitError(
            f"The columns of {effect.name!r} have too many possible combinations to number. Make "
            "one column of them, and absorb that."
        )
    return effect


@dataclass(frozen=True)
class Absorb(Intercept):
    """Each factor's columns, by the factor's name. `values` holds those that are not the data's."""

    inputs: Mapping[str, tuple[Hashable, ...]]
    values: Mapping[Key, Any]

    @classmethod
    def of(cls, given: Any, source: Source | None) -> Intercept:
        """Without a source, as for a model of arrays, factors can only be given as values."""
        inputs: dict[str, tuple[Hashable, ...]] = {}
        values = {}
        for name, factor in _factors(given, source is not None):
            if name in inputs:
                raise DataError(f"absorb lists {name!r} twice.")
            if not isinstance(factor, str):
                inputs[name], values[Key("absorb", name)] = (Key("absorb", name),), factor
            elif source is None:
                raise DataError("absorb can be a column's name only with a formula and data.")
            else:
                inputs[name] = _columns(factor, source)
        return cls(inputs, values) if inputs else Intercept()

    @property
    def columns(self) -> list[Any]:
        return [name for each in self.inputs.values() for name in each if name not in self.values]

    def on(self, design: Design, run: Run) -> Design:
        """The effects take the place of the formula's intercept, so contrasts stay as they are."""
        predictors, portable, view = design.maker.predictors, design.portable, design.view
        if portable is not None:
            predictors, portable = (each.without(["Intercept"]) for each in (predictors, portable))
        if not predictors.names:
            raise DataError("With absorb the model needs a predictor, as it has no intercept.")
        aligner = Aligner(design.source, view, run)
        for key, values in self.values.items():
            view = view.attach_given(key, aligner.align(f"absorb {key.detail!r}", values))
        effects, view = _find_levels(self.inputs, view, run)
        maker = replace(design.maker, predictors=predictors, absorbed=effects)
        return Design(design.source, view, maker, Basis(np.zeros(len(predictors.names))), portable)


def _factors(given: Any, takes_names: bool) -> list[tuple[str, Any]]:
    """Each factor's name, with its values or the text that names its columns."""
    if given is None:
        return []
    if isinstance(given, pd.DataFrame | Mapping):
        return [(str(name), values) for name, values in given.items()]
    if isinstance(given, list | tuple | pd.Index):
        is_listing = all(np.ndim(e) or (takes_names and isinstance(e, str)) for e in given)
        factors = list(given) if is_listing else [given]
    elif isinstance(given, str) or np.ndim(given) == 1:
        factors = [given]
    elif np.ndim(given) == 2:
        factors = list(np.asarray(given).T)
    else:
        raise TypeError(f"absorb must be a list of columns' names, or values; got {given!r}.")
    return [
        (each if isinstance(each, str) else str(getattr(each, "name", "") or f"absorb{k}"), each)
        for k, each in enumerate(factors, 1)
    ]


def _columns(text: str, source: Source) -> tuple[str, ...]:
    if source._spelling(text) is not None:
        return (text,)
    names = tuple(part.strip() for part in text.split(":"))
    for name in names:
        if source._spelling(name) is None and set(name) & set("+^*("):
            raise DataError(
                f"absorb takes columns' names, and not the formula {text!r}. List the factors, as "
                "in ['firm', 'year'], and write a combination as 'state:year'."
            )
        check_column("absorb", name, source)
    return names


def factors_of(design: Design) -> AbsorbedFactors:
    assert isinstance(design.maker.absorbed, AbsorbedFactors)
    return design.maker.absorbed
