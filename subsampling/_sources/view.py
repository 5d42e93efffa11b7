"""A table, with the caller's own arrays beside it and a subset applied."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Pass, Table, evenly_spaced
from subsampling._sources.columns import Chunk, Column
from subsampling._sources.memory import MemoryTable
from subsampling._sources.watch import MemoryWatch
from subsampling._typing import Array
from subsampling.exceptions import DataError

T = TypeVar("T")


class Key(NamedTuple):
    """The name of an attached array, which cannot clash with a column of the data."""

    role: str
    detail: Hashable = None


_KEPT = Key("subset")
# A subset of less than this share of the rows is fetched, and not sifted from them all.
_SPARSE = 0.02


@dataclass(frozen=True)
class View:
    table: Table
    arrays: Mapping[Hashable, Column] = field(default_factory=dict)
    # Positions of the rows that `subset=` selects, in its own order.
    subset: Array | None = None
    watches: tuple[MemoryWatch, ...] = ()
    _wider: "View | None" = None

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def in_memory(self) -> bool:
        return isinstance(self.table, MemoryTable)

    def keeping(self, positions: Array) -> "View":
        kept = np.zeros(self.n_rows, dtype=bool)
        kept[positions] = True
        if np.count_nonzero(kept) < len(positions):
            raise DataError("subset selects a row more than once. Use a boolean mask.")
        return replace(self, arrays={**self.arrays, _KEPT: kept}, subset=positions)

    def within(self, positions: Array) -> "View":
        """Passes read only these sorted positions, such as the rows that were measured."""
        kept = positions if self.subset is None else np.intersect1d(self.subset, positions)
        return replace(self.keeping(kept), _wider=self.as_given)

    @property
    def as_given(self) -> "View":
        """The view before `within`, whose subset is the one that the caller's arrays follow."""
        return self._wider or self

    def attach(self, key: Key, column: Column) -> "View":
        """Add a column with a value for each row as given."""
        if len(column) != self.n_rows:
            name = key.role if key.detail is None else repr(key.detail)
            raise DataError(f"{name} has {len(column):,} values for {self.n_rows:,} rows.")
        return replace(self, arrays={**self.arrays, key: column})

    def attach_given(self, key: Key, column: Column) -> "View":
        """Add a column that may be the caller's own array, and so may change."""
        watch = MemoryWatch({key.detail or key.role: column})
        return replace(self.attach(key, column), watches=(*self.watches, watch))

    def check(self) -> None:
        for watch in self.watches:
            watch.check()

    def whole(self, names: Sequence[Hashable]) -> Chunk:
        """All rows of data in memory, as one chunk in the subset's order."""
        assert isinstance(self.table, MemoryTable)
        chunk = self.table.whole(names)
        return chunk if self.subset is None else chunk.select(self.subset)

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        self.check()
        # The closure travels to Dask's workers, so it must not hold the view or its table.
        arrays = {key: self.arrays[key] for key in [*work.names, _KEPT] if key in self.arrays}
        function = work.function

        def on_chunk(chunk: Chunk) -> T | None:
            chunk = chunk.attach(arrays)
            kept: Any = chunk.columns.get(_KEPT)
            if kept is not None and not kept.all():
                chunk = chunk.select(np.flatnonzero(kept))
            return function(chunk) if len(chunk) else None

        names = [name for name in dict.fromkeys(work.names) if name not in arrays]
        subset = self.subset
        if work.rows is None and subset is not None and len(subset) < _SPARSE * self.n_rows:
            work = replace(work, rows=np.sort(subset))
        return self.table.reduce(replace(work, names=names, function=on_chunk), run)

    def in_subset_order(self, positions: Array) -> Array:
        """Some sorted positions, as the subset lists them."""
        return positions if self.subset is None else self.subset[np.isin(self.subset, positions)]

    def first_rows(self, count: int) -> Array:
        if self.subset is None:
            return np.arange(min(count, self.n_rows))
        return np.sort(self.subset)[:count]

    def spaced_rows(self, count: int) -> Array:
        available = self.n_rows if self.subset is None else len(self.subset)
        picks = evenly_spaced(available, count)
        return picks if self.subset is None else np.sort(self.subset)[picks]


def labels_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None
