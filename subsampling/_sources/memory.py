"""Data in memory: pandas frames and mappings of columns."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Pass, Source, Table
from subsampling._sources.columns import Chunk
from subsampling._sources.native import Native, as_series, for_export, name_of, native_values
from subsampling._sources.plain import is_plain, named_column
from subsampling._sources.schema import ColumnType
from subsampling._sources.watch import MemoryWatch
from subsampling._typing import Array
from subsampling.exceptions import DataError

T = TypeVar("T")

_ROWS_WORTH_THREADS = 100_000


class LazyArray(ABC):
    """A column of numbers that cannot change, of which only the rows that are read are written."""

    ndim = 1
    dtype: np.dtype[Any]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, index: slice | Array) -> Array: ...


class SplitArray(LazyArray):
    """Numbers that lie in several of Arrow's arrays. Only a block that spans two is copied."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self._parts, self.dtype = parts, parts[0].dtype
        self._starts = np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: slice | Array) -> Array:
        if isinstance(index, slice) and index.step is None:
            start, stop, _ = index.indices(len(self))
            first, last = np.searchsorted(self._starts[1:-1], [start, stop - 1], side="right")
            spans = zip(self._parts[first : last + 1], self._starts[first:].tolist(), strict=False)
            parts = [part[max(start - at, 0) : stop - at] for part, at in spans]
            return parts[0] if len(parts) == 1 else np.concatenate([self._parts[0][:0], *parts])
        rows = np.arange(*index.indices(len(self))) if isinstance(index, slice) else index
        owners = np.searchsorted(self._starts[1:], rows, side="right")
        values = np.empty(len(rows), self.dtype)
        cuts = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(rows)]
        for first, last in itertools.pairwise(cuts) if len(rows) else []:
            owner = owners[first]
            values[first:last] = self._parts[owner][rows[first:last] - self._starts[owner]]
        return values


class MemoryTable(Table):
    """Whole columns, of which blocks are views. Each level that is not declared has a row."""

    def __init__(self, columns: Mapping[Hashable, Any], n_rows: int) -> None:
        self.columns = columns
        self.n_rows = n_rows
        plain = {k: v for k, v in columns.items() if not isinstance(k, Native)}
        self.watch = MemoryWatch({k: v for k, v in plain.items() if not isinstance(v, LazyArray)})

    @classmethod
    def convert(
        cls,
        given: Mapping[Hashable, Any],
        convert: Callable[[Any, Any], Any],
        n_rows: int,
        run: Run,
    ) -> "MemoryTable":
        """Convert columns side by side, as coding strings is most of a model's set-up."""
        names = [
            k for k, values in given.items() if not (is_plain(values) or isinstance(k, Native))
        ]
        converted = run.fold(
            lambda name: {name: convert(name, given[name])},
            names,
            lambda left, right: left | right,
            parallel=n_rows > _ROWS_WORTH_THREADS and len(names) > 1,
        )
        return cls({**given, **(converted or {})}, n_rows)

    def type_of(self, name: Hashable) -> ColumnType:
        return ColumnType.of_column(self.columns[name])

    def whole(self, names: Sequence[Hashable]) -> Chunk:
        self.watch.check()
        columns = {name: self.columns[name] for name in names}
        joined = {k: v[:] if isinstance(v, LazyArray) else v for k, v in columns.items()}
        return Chunk(range(self.n_rows), joined)

    def load(self, names: Sequence[Hashable], run: Run, rows: Array | None = None) -> Chunk:
        return self.whole(names) if rows is None else super().load(names, run, rows)

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        self.watch.check()
        whole = Chunk(range(self.n_rows), {name: self.columns[name] for name in work.names})
        rows = work.rows
        count = self.n_rows if rows is None else len(rows)

        def task(start: int) -> T | None:
            part = slice(start, start + work.block_rows)
            chunk = whole.select(part if rows is None else rows[part])
            result = work.function(chunk)
            advance(len(chunk))
            return result

        starts = range(0, count, work.block_rows)
        with run.next_pass(work.label, count) as advance:
            return run.fold(task, starts, work.merge, parallel=len(starts) > 2)


class FrameSource(Source):
    """A pandas frame. As in patsy, a name that several columns share stands for their matrix."""

    _is_in_callers_order = True

    def __init__(self, frame: pd.DataFrame) -> None:
        # Under copy-on-write, a shallow copy shields the model from the caller's later edits.
        self.frame = frame.copy(deep=False)

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        columns = self.frame.columns
        return columns.tolist() + (list(self._variable_names) if columns.nlevels > 1 else [])

    @property
    def _variable_names(self) -> Sequence[Hashable]:
        return self.frame.columns.unique(level=0).tolist()

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        frame = self.frame
        natives = {k: native_values(k.name, frame[k.name]) for k in names if isinstance(k, Native)}
        names = [name for name in names if name not in natives]
        # Making a Series of each column would be most of the cost of a wide model.
        array_at = getattr(frame, "_get_column_array", None)
        if array_at is not None and frame.columns.is_unique and frame.columns.nlevels == 1:
            places = {name: place for place, name in enumerate(self._names)}
            given = {name: array_at(places[name]) for name in names}
        else:
            given = {name: frame[name] for name in names}
        return MemoryTable.convert(given | natives, named_column, len(frame), run)

    def _index(self) -> Any:
        return self.frame.index

    def _given_frame(self) -> pd.DataFrame:
        return self.frame

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return _in_machine_byte_order(self.frame).take(rows)


def _in_machine_byte_order(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas holds arrays of the other byte order, but cannot take their rows."""
    swapped = {k: v for k, v in frame.dtypes.items() if isinstance(v, np.dtype) and not v.isnative}
    return frame.astype({k: v.newbyteorder("=") for k, v in swapped.items()}) if swapped else frame


class MappingSource(Source):
    """A mapping of names to columns or matrices."""

    _is_in_callers_order = True

    def __init__(self, mapping: Mapping[Hashable, Any]) -> None:
        self._mapping = {
            name: values
            for name, values in mapping.items()
            if hasattr(values, "__len__") and not isinstance(values, str | bytes)
            if getattr(values, "ndim", 1) and not isinstance(values, type)
        }

    @property
    def _names(self) -> Sequence[Hashable]:
        return [name for name in self._mapping if not isinstance(name, Native)]

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _open(self, keys: Sequence[Hashable], run: Run) -> Table:
        names = [key if key in self._mapping else name_of(key) for key in keys]
        lengths = {name: _n_values(self._mapping[name]) for name in names or self._names[:1]}
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns differ in length: {lengths}.")
        indexes = self._indexes(names)
        if not all(index.equals(indexes[0]) for index in indexes):
            raise DataError(f"The indices of {', '.join(map(str, names))} are not aligned.")
        given = {key: self._mapping[name] for key, name in zip(keys, names, strict=True)}
        given |= {k: native_values(k.name, v) for k, v in given.items() if isinstance(k, Native)}
        return MemoryTable.convert(given, named_column, max(lengths.values(), default=0), run)

    def _index(self) -> Any:
        return next(iter(self._indexes(self._names)), None)

    def _indexes(self, names: Sequence[Hashable]) -> list[pd.Index]:
        columns = (self._mapping[name] for name in names)
        return [each.index for each in columns if isinstance(each, pd.Series | pd.DataFrame)]

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        parts = []
        for name in self._names:
            values = self._mapping[name]
            if isinstance(values, pd.DataFrame):
                part = _in_machine_byte_order(values).take(rows)
            elif isinstance(values, np.ndarray) and values.ndim > 1:
                part = pd.DataFrame(values[rows].reshape(len(rows), -1))
            elif not _has_rows(values, rows):
                # A mapping may also hold what is no column, such as a list of knots.
                continue
            else:
                column = native_values(name, values)[rows]
                is_matrix = getattr(column, "ndim", 1) > 1
                part = pd.DataFrame(column if is_matrix else for_export(as_series(column)))
            if not isinstance(values, pd.DataFrame):
                numbered = [f"{name}[{j}]" for j in range(part.shape[1])]
                part.columns = numbered if len(numbered) > 1 else [name]
            parts.append(part.set_axis(rows))
        frame, index = pd.concat(parts, axis=1), self._index()
        return frame if index is None else frame.set_axis(index[rows])


def _has_rows(values: Any, rows: Array) -> bool:
    is_sequence = not (isinstance(values, Mapping | Set) or hasattr(values, "toarray"))
    return is_sequence and len(values) > rows.max(initial=-1)


def _n_values(values: Any) -> int:
    # A sparse matrix has no length, and must get as far as the error that explains it.
    return values.shape[0] if hasattr(values, "toarray") else len(values)
