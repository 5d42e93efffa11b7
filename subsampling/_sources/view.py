"""A table, with the caller's own arrays beside it and a subset applied."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Pass, Table
from subsampling._sources.columns import Chunk, Column, Labels
from subsampling._sources.memory import MemoryTable
from subsampling._typing import Array
from subsampling.exceptions import DataError

T = TypeVar("T")


class Key(NamedTuple):
    """The name of an attached array, which cannot clash with a column of the data."""

    role: str
    detail: Hashable = None


_KEPT = Key("subset")


@dataclass(frozen=True)
class View:
    table: Table
    arrays: Mapping[Hashable, Column] = field(default_factory=dict)
    # Positions of the rows that `subset=` selects, in its own order.
    subset: Array | None = None

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def in_memory(self) -> bool:
        return isinstance(self.table, MemoryTable)

    def restrict(self, subset: Any, index: pd.Index | None) -> "View":
        """Keep the rows that `frame.loc[subset]` would. Without an index, only a mask can say."""
        is_labelled = isinstance(subset, pd.Series) and not (
            index is None and subset.index.equals(pd.RangeIndex(self.n_rows))
        )
        mask = np.asarray(subset)
        if mask.dtype == bool and mask.ndim == 1 and not is_labelled:
            if len(mask) != self.n_rows:
                raise DataError(f"subset has {len(mask):,} values for {self.n_rows:,} rows.")
            positions = np.flatnonzero(mask)
        elif index is None:
            raise DataError(
                "This source has no row labels, so subset must be a boolean array, in order."
            )
        else:
            try:
                positions = pd.Series(np.arange(self.n_rows), index=index).loc[subset].to_numpy()
            except (LookupError, TypeError, AttributeError, pd.errors.IndexingError) as error:
                raise DataError(f"subset does not select rows of the data: {error}") from error
        kept = np.zeros(self.n_rows, dtype=bool)
        kept[positions] = True
        if np.count_nonzero(kept) < len(positions):
            raise DataError("subset selects a row more than once. Use a boolean mask.")
        return View(self.table, {**self.arrays, _KEPT: kept}, positions)

    def attach(self, key: Key, column: Column) -> "View":
        """Add a column with a value for each row as given."""
        if len(column) != self.n_rows:
            name = key.role if key.detail is None else repr(key.detail)
            raise DataError(f"{name} has {len(column):,} values for {self.n_rows:,} rows.")
        return replace(self, arrays={**self.arrays, key: column})

    def in_data_order(
        self, column: Column, labels: pd.Index | None, index: pd.Index | None
    ) -> Column:
        """The caller's values, which may be for the subset's rows alone, as statsmodels wants.

        Where a subset only reorders the rows, `labels` equal to the data's `index` show that the
        values are in the data's order already.
        """
        if self.subset is None or len(column) != len(self.subset):
            return column
        if labels is not None and index is not None and labels.equals(index):
            return column
        return spread(column, self.subset, self.n_rows)

    def whole(self, names: Sequence[Hashable]) -> Chunk:
        """All rows of data in memory, as one chunk in the subset's order."""
        assert isinstance(self.table, MemoryTable)
        chunk = self.table.whole(names)
        return chunk if self.subset is None else chunk.select(self.subset)

    def reduce(self, work: Pass[T], run: Run) -> T | None:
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
        picks = np.linspace(0, available - 1, min(count, available)).astype(np.int64)
        return picks if self.subset is None else np.sort(self.subset)[picks]


def labels_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def spread(column: Column, positions: Array, n_rows: int) -> Column:
    """Put values at their positions. The other rows get filler, which no pass reads."""
    source = np.zeros(n_rows, dtype=np.intp)
    source[positions] = np.arange(len(positions))
    if not len(column):
        return Labels(np.full(n_rows, -1), ())
    return column[source]
