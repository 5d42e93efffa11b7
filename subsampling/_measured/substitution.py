"""The data with something in place of each costly column, so that any formula can read it."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Pass, Sampled, Source, Table
from subsampling._sources.columns import Chunk, Column, Labels, is_missing
from subsampling._sources.memory import LazyArray, MemoryTable
from subsampling._sources.schema import ColumnType
from subsampling._typing import Array

T = TypeVar("T")


class Substitute(Protocol):
    """What stands in a costly column's place: in a chunk, or in a whole table `in_memory`."""

    @property
    def inputs(self) -> list[Hashable]: ...

    def type_in(self, table: Table) -> ColumnType: ...

    def __call__(self, chunk: Chunk) -> Column: ...

    def in_memory(self, table: MemoryTable) -> Any: ...


@dataclass(frozen=True)
class Proxy:
    """Another column. Any cheap value is a valid proxy, so a `typical` one fills its gaps."""

    name: Hashable
    typical: Any

    @property
    def inputs(self) -> list[Hashable]:
        return [self.name]

    def type_in(self, table: Table) -> ColumnType:
        return table.type_of(self.name)

    def in_memory(self, table: MemoryTable) -> Column:
        return self(table.whole(self.inputs))

    def __call__(self, chunk: Chunk) -> Column:
        column = chunk.columns[self.name]
        if not (gaps := is_missing(column)).any():
            return column
        if not isinstance(column, Labels):
            return np.where(gaps, self.typical, column)
        levels = tuple(dict.fromkeys([*column.levels, self.typical]))
        codes = np.where(gaps, levels.index(self.typical), column.codes.astype(np.intp))
        return replace(column, codes=codes, levels=levels)


@dataclass(frozen=True, eq=False)
class MeasuredColumn:
    """The values at some sorted positions. Any other row has a neighbour's, and is never used."""

    positions: Array
    values: Column

    @property
    def inputs(self) -> list[Hashable]:
        return []

    def type_in(self, table: Table) -> ColumnType:
        return ColumnType.of_column(self.values)

    def __call__(self, chunk: Chunk) -> Column:
        rows = chunk.rows
        if not isinstance(rows, range):
            return self.values[np.searchsorted(self.positions[:-1], rows)]
        ends = np.clip(self.positions[:-1] + 1, rows.start, rows.stop)
        lengths = np.diff(ends, prepend=rows.start, append=rows.stop)
        return self.values[np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)]

    def in_memory(self, table: MemoryTable) -> Any:
        if isinstance(self.values, Labels) or self.values.ndim > 1:
            return self(Chunk(range(table.n_rows), {}))
        return _OnDemand(self, self.values.dtype, table.n_rows)

    def in_proportion(self, weights: Array, n_rows: int) -> "MeasuredColumn":
        """Each value in as many rows as it stands for."""
        ends = np.rint(np.cumsum(weights) * (n_rows / weights.sum())).astype(np.int64)
        return MeasuredColumn(ends - 1, self.values)


class _OnDemand(LazyArray):
    def __init__(self, column: MeasuredColumn, dtype: np.dtype[Any], n_rows: int) -> None:
        self._column, self.dtype, self._n_rows = column, dtype, n_rows

    def __len__(self) -> int:
        return self._n_rows

    def __getitem__(self, index: slice | Array) -> Any:
        rows = range(len(self))[index] if isinstance(index, slice) else index
        is_strided = isinstance(rows, range) and rows.step != 1
        return self._column(Chunk(np.array(rows) if is_strided else rows, {}))


class Substituted(Source):
    """A dot in a formula leaves out the `hidden` columns. All else is as the `source` has it."""

    def __init__(
        self,
        source: Source,
        substitutes: Mapping[Hashable, Substitute],
        hidden: Sequence[Hashable] = (),
        sampled: Sampled | None = None,
    ) -> None:
        self._source, self._substitutes, self._hidden = source, substitutes, hidden
        self._sampled = sampled
        self._is_in_callers_order = source._is_in_callers_order
        self._gives_dates_as_times = source._gives_dates_as_times

    def _native(self, name: Hashable) -> Hashable:
        return name if name in self._substitutes else self._source._native(name)

    def _with_labels(self, names: Collection[Hashable]) -> Source:
        source = self._source._with_labels(_inputs(list(names), self._substitutes))
        return Substituted(source, self._substitutes, self._hidden, self._sampled)

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        return self._source._index_levels

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(dict.fromkeys([*self._source._names, *self._substitutes]))

    @property
    def _index_names(self) -> Sequence[Hashable]:
        return self._source._index_names

    @property
    def _variable_names(self) -> Sequence[Hashable]:
        names = dict.fromkeys([*self._source._variable_names, *self._substitutes])
        return [name for name in names if name not in self._hidden]

    def _spelling(self, name: Hashable) -> Hashable | None:
        return name if name in self._substitutes else self._source._spelling(name)

    def _index(self) -> Any:
        return self._source._index()

    def _given_frame(self) -> pd.DataFrame | None:
        return self._source._given_frame()

    def _stored_labels(self, run: Run) -> pd.Index | None:
        return self._source._stored_labels(run)

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self._source._rows_as_frame(rows, run)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        substitutes = {name: self._substitutes[name] for name in names if name in self._substitutes}
        table = self._source._open(_inputs(names, substitutes), run)
        if not isinstance(table, MemoryTable):
            return _SubstitutedTable(table, substitutes)
        columns = {name: each.in_memory(table) for name, each in substitutes.items()}
        return MemoryTable({**table.columns, **columns}, table.n_rows)


def _inputs(names: Sequence[Hashable], substitutes: Mapping[Hashable, Substitute]) -> list[Any]:
    each = (substitutes[name].inputs if name in substitutes else [name] for name in names)
    return list(dict.fromkeys(name for inputs in each for name in inputs))


class _SubstitutedTable(Table):
    def __init__(self, table: Table, substitutes: Mapping[Hashable, Substitute]) -> None:
        self._table, self._substitutes, self.n_rows = table, substitutes, table.n_rows

    def type_of(self, name: Hashable) -> ColumnType:
        own = self._substitutes.get(name)
        return self._table.type_of(name) if own is None else own.type_in(self._table)

    def scattered_rows(self, count: int) -> Array:
        return self._table.scattered_rows(count)

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        function = work.function
        wanted = {name: each for name, each in self._substitutes.items() if name in work.names}

        def on_chunk(chunk: Chunk) -> T | None:
            columns = {name: each(chunk) for name, each in wanted.items()}
            return function(Chunk(chunk.rows, {**chunk.columns, **columns}))

        names = _inputs(work.names, wanted)
        return self._table.reduce(replace(work, names=names, function=on_chunk), run)
