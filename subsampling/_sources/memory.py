"""Data in memory: pandas frames and mappings of columns."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Pass, Source, Table
from subsampling._sources.columns import Chunk, Column, named_column
from subsampling._typing import Array
from subsampling.exceptions import DataError

T = TypeVar("T")

_ROWS_WORTH_THREADS = 100_000


class MemoryTable(Table):
    """Whole columns, of which blocks are views."""

    def __init__(self, columns: Mapping[Hashable, Column], n_rows: int) -> None:
        self.columns = columns
        self.n_rows = n_rows

    @classmethod
    def convert(
        cls, names: Sequence[Hashable], get: Callable[[Any], Column], n_rows: int, run: Run
    ) -> "MemoryTable":
        """Convert columns side by side, as coding strings is most of a model's set-up."""
        shares = [names[job :: run.n_jobs] for job in range(run.n_jobs)]
        columns = run.fold(
            lambda share: {name: get(name) for name in share},
            shares,
            lambda left, right: left | right,
            parallel=n_rows > _ROWS_WORTH_THREADS,
        )
        return cls(columns or {}, n_rows)

    def whole(self, names: Sequence[Hashable]) -> Chunk:
        return Chunk(range(self.n_rows), {name: self.columns[name] for name in names})

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        whole, rows = self.whole(work.names), work.rows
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
    """A pandas frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        # Under copy-on-write, a shallow copy shields the model from the caller's later edits.
        self.frame = frame.copy(deep=False)

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(self.frame.columns)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        series = {name: self.frame[name] for name in names}
        for name, values in series.items():
            if values.ndim > 1:
                raise DataError(f"The data has more than one column named {name!r}.")
        return MemoryTable.convert(
            names, lambda name: named_column(name, series[name]), len(self.frame), run
        )

    def _index(self) -> Any:
        return self.frame.index

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self.frame.take(rows)


class MappingSource(Source):
    """A mapping of names to columns or matrices."""

    def __init__(self, mapping: Mapping[Hashable, Any]) -> None:
        self._mapping = {
            name: values
            for name, values in mapping.items()
            if pd.api.types.is_list_like(values) and hasattr(values, "__len__")
        }

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(self._mapping)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        lengths = {name: len(self._mapping[name]) for name in names or self._names[:1]}
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns differ in length: {lengths}.")
        indexes = self._indexes(names)
        if not all(index.equals(indexes[0]) for index in indexes):
            raise DataError(f"The indices of {', '.join(map(str, names))} are not aligned.")
        n_rows = max(lengths.values(), default=0)
        return MemoryTable.convert(
            names, lambda name: named_column(name, self._mapping[name]), n_rows, run
        )

    def _index(self) -> Any:
        return next(iter(self._indexes(self._names)), None)

    def _indexes(self, names: Sequence[Hashable]) -> list[pd.Index]:
        columns = (self._mapping[name] for name in names)
        return [each.index for each in columns if isinstance(each, pd.Series | pd.DataFrame)]

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        parts = []
        for name, values in self._mapping.items():
            part = pd.DataFrame(values, copy=False).take(rows).set_axis(rows)
            if not isinstance(values, pd.DataFrame):
                numbered = [f"{name}[{j}]" for j in range(part.shape[1])]
                part.columns = numbered if len(numbered) > 1 else [name]
            parts.append(part)
        frame, index = pd.concat(parts, axis=1), self._index()
        return frame if index is None else frame.set_axis(index[rows])
