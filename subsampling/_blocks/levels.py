"""The distinct values of a column, however many, and each row's place among them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.deferred import Deferred
from subsampling._formula.factors import as_labels
from subsampling._sources.columns import Column, Labels, index_of, sorted_levels
from subsampling._typing import Array

# Codes of rows that have no level. They index a look-up table from its end.
MISSING, UNKNOWN = -1, -2
# Integers are looked up directly if a table over their range has at most this many gaps for each.
_GAPS = 16


def look_up(table: Array, codes: Array) -> Array:
    """table[codes], where `MISSING` and `UNKNOWN` stay as they are."""
    return np.append(table, [UNKNOWN, MISSING]).astype(np.int32).take(codes)


def _plain(column: Column) -> Column:
    if not isinstance(column, Labels):
        if column.ndim > 1 or column.dtype == bool:
            return as_labels(column)
        return column.astype(float, copy=False) if column.dtype.kind == "f" else column
    # A categorical type lists all its levels in every block.
    return column.compacted() if len(column.levels) > len(column) else column


def _index_of(labels: Any) -> pd.Index:
    index = index_of(labels)
    return index.astype(object) if index.dtype == bool else index


def _narrow_range(values: Array, count: int) -> range | None:
    if values.dtype.kind not in "iu" or not len(values):
        return None
    low, high = int(values.min()), int(values.max())
    return range(low, high + 1) if high - low < _GAPS * count and high < 2**62 else None


def _from(low: int, values: Array) -> Array:
    values = values.astype(np.intp, copy=False)
    return values - low if low else values


@dataclass(frozen=True, eq=False)
class Distinct(Deferred):
    """The values that some chunks of a column hold."""

    @classmethod
    def of(cls, column: Column) -> "Distinct":
        column = _plain(column)
        if isinstance(column, Labels):
            values = _index_of(column.observed())
        elif span := _narrow_range(column, len(column)):
            seen = np.zeros(len(span), dtype=bool)
            seen[_from(span.start, column)] = True
            values = pd.Index(np.flatnonzero(seen) + span.start)
        else:
            values = pd.Index(pd.unique(column)).dropna()
        return cls(parts=(), waiting=0, known=values)

    def __add__(self, other: "Distinct") -> "Distinct":
        parts = (*self.parts, other.known, *other.parts)
        return Distinct(parts=parts, waiting=sum(map(len, parts)), known=self.known).settled()

    def _patience(self) -> int:
        return 2 * len(self.known)

    def _with_parts(self) -> pd.Index:
        first, *rest = [each for each in (self.known, *self.parts) if len(each)] or [self.known]
        if all(each.dtype == first.dtype != np.object_ for each in rest):
            joined = first.append(rest)
            is_whole = joined.dtype.kind in "iu"
            return Distinct.of(joined.to_numpy()).known if is_whole else joined.unique()
        # As objects, large integers stay apart, and 1.0 is still 1.
        return _index_of(
            pd.unique(np.concatenate([each.astype(object) for each in (first, *rest)]))
        )

    def levels(self) -> "Levels":
        values = self.total
        is_object = values.dtype == np.object_
        return Levels(_index_of(sorted_levels(values)) if is_object else values.sort_values())


@dataclass(frozen=True, eq=False)
class Levels:
    """`values` are distinct, and sorted."""

    values: pd.Index

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Levels, (self.values,)

    def codes(self, column: Column) -> Array:
        column = _plain(column)
        if isinstance(column, Labels):
            return look_up(self._search(_index_of(column.levels)), column.codes)
        if self._direct is not None and column.dtype.kind in "iu" and len(column):
            span, table = self._direct
            if int(column.min()) in span and int(column.max()) in span:
                return table.take(_from(span.start, column))
        return np.where(pd.isna(column), MISSING, self._search(pd.Index(column, copy=False)))

    def _search(self, values: pd.Index) -> Array:
        codes = self._hashed.get_indexer(values)
        codes[codes < 0] = UNKNOWN
        return codes

    @functools.cached_property
    def _hashed(self) -> pd.Index:
        """pandas fills an index's hash table on first use, which is not safe among threads."""
        index = self.values.copy(deep=True)
        index.get_indexer(index[:1])
        return index

    @functools.cached_property
    def _direct(self) -> tuple[range, Array] | None:
        values = self.values.to_numpy()
        span = _narrow_range(values, len(values))
        if span is None:
            return None
        table = np.full(len(span), UNKNOWN, dtype=np.int32)
        table[_from(span.start, values)] = np.arange(len(values))
        return span, table
