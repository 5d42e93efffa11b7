"""The two plain kinds of column that every source is reduced to: arrays and coded labels."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from subsampling._kernel import kernel
from subsampling._kernel.columns import Columns
from subsampling._typing import Array
from subsampling.exceptions import DataError


def is_numeric_level(level: Any) -> bool:
    return isinstance(level, numbers.Real) and not isinstance(level, bool)


def is_long_integer(level: Any) -> bool:
    return isinstance(level, int | np.integer) and abs(int(level)) > 2**53


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of labels, as integer codes into `levels`; -1 is missing.

    `declared` levels come from a categorical type: their order counts, and so do unused ones.
    """

    codes: Array
    levels: tuple[Any, ...]
    declared: bool = False
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> "Labels":
        return Labels(self.codes[index], self.levels, self.declared, self.ordered)

    @property
    def holds_numbers(self) -> bool:
        """Whether these are numbers that were only stored as objects."""
        return not self.declared and bool(self.levels) and all(map(is_numeric_level, self.levels))

    @property
    def holds_long_integers(self) -> bool:
        """Whether these are numbers, of which doubles would merge some."""
        return self.holds_numbers and any(map(is_long_integer, self.levels))

    @property
    def holds_booleans(self) -> bool:
        """Whether these are booleans, which an array cannot hold beside missing values."""
        are_booleans = (isinstance(level, bool | np.bool_) for level in self.levels)
        return not self.declared and bool(self.levels) and all(are_booleans)

    def as_numbers(self) -> Array:
        return np.array([*self.levels, np.nan], dtype=float)[self.codes]

    def as_objects(self) -> Array:
        table = np.fromiter([*self.levels, np.nan], dtype=object, count=len(self.levels) + 1)
        return table[self.codes]

    def _occur(self) -> Array:
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        # NumPy indexes several times faster with its own kind of integer.
        seen[self.codes.astype(np.intp, copy=False)] = True
        return seen[:-1]

    def observed(self) -> list[Any]:
        return [self.levels[code] for code in np.flatnonzero(self._occur())]

    def recoded(self, new_codes: Array, levels: Iterable[Any]) -> "Labels":
        """The same column with other levels; `new_codes` has the new code of each old one."""
        levels = tuple(levels)
        table = narrow_codes(np.append(new_codes, -1), len(levels))
        return replace(self, codes=table.take(self.codes), levels=levels)

    def compacted(self) -> "Labels":
        """Without the levels that no row has."""
        seen = self._occur()
        if seen.all():
            return self
        return self.recoded(np.cumsum(seen) - 1, (self.levels[k] for k in np.flatnonzero(seen)))


Column: TypeAlias = Array | Labels


def is_missing(column: Column) -> Array:
    if isinstance(column, Labels):
        return column.codes < 0
    return pd.isna(column).reshape(len(column), -1).any(axis=1)


def in_any(masks: Iterable[Array], n_rows: int) -> Array:
    """The rows that some mask holds. There may be no masks."""
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *masks])


def narrow_codes(codes: Array, n_levels: int) -> Array:
    return codes.astype(np.min_scalar_type(-n_levels - 1), copy=False)


def factorize(values: Any) -> Labels:
    try:
        codes, levels = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"its values cannot serve as labels ({error})") from error
    plain = pd.Index(levels, tupleize_cols=False).tolist()
    return Labels(narrow_codes(codes, len(plain)), tuple(plain))


def fits_a_double(values: Array) -> bool:
    """Doubles would merge integers beyond 2⁵³, which are identifiers."""
    if values.dtype.kind not in "iu":
        return True
    return not (is_long_integer(values.max(initial=0)) or is_long_integer(values.min(initial=0)))


def as_integers(levels: Iterable[Any]) -> list[Any]:
    """Beside long integers, a whole float is a short one from a batch that had a gap."""
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, level))


def in_sorted_order(labels: Labels) -> Labels:
    return with_levels(labels, sorted_levels(labels.levels))


def with_levels(labels: Labels, levels: Sequence[Any]) -> Labels:
    code_of = {level: code for code, level in enumerate(levels)}
    return labels.recoded(np.array([code_of[each] for each in labels.levels], np.intp), levels)


def concatenate(parts: Sequence[Column]) -> Column:
    """As in `pandas.concat`, a declared order survives if all parts declare the same levels."""
    arrays = [part for part in parts if not isinstance(part, Labels)]
    if len(arrays) == len(parts):
        whole = np.concatenate(arrays)
        if whole.dtype.kind != "f" or all(map(fits_a_double, arrays)):
            return whole
    coded = [part if isinstance(part, Labels) else factorize(part) for part in parts]
    filled = [part for part in coded if part.levels] or coded
    levels = list(dict.fromkeys(level for part in filled for level in part.levels))
    codes = np.concatenate([with_levels(part, levels).codes for part in coded])
    declared = all(part.declared for part in filled)
    joined = Labels(codes, tuple(levels), declared, declared and filled[0].ordered)
    if declared and all(len(part.levels) == len(levels) for part in filled):
        return joined
    return in_sorted_order(joined.compacted()) if declared else joined.compacted()


def index_of(levels: Iterable[Any]) -> pd.Index:
    """Numbers and times get their own type. Text stays objects, which pandas looks up fastest."""
    index = pd.Index(np.fromiter(levels, object), dtype=object, tupleize_cols=False)
    kind = index.inferred_type
    if kind == "mixed-integer-float" and any(map(is_long_integer, index)):
        index = pd.Index(as_integers(index), dtype=object)
        return index.infer_objects() if index.inferred_type == "integer" else index
    return index if kind == "string" else index.infer_objects()


def to_pandas(column: Column, parse_dates: bool = False, keep_digits: bool = False) -> Any:
    """What a formula's code sees. Narrow integers are widened, so that `x**2` cannot overflow.

    With `parse_dates`, dates become times, which have the `.dt` accessor. With `keep_digits`, long
    integers that no array can hold stay Python's integers, where they would become floats.
    """
    if not isinstance(column, Labels):
        if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            column = column.astype(np.int64)
        return pd.Series(column, copy=False) if column.ndim == 1 else column
    if not (column.levels or column.declared):
        # The `.str` accessor would take a column of NaN for numbers.
        return pd.Series(np.full(len(column), None), dtype=object)
    levels = index_of(column.levels)
    if column.declared:
        levels = pd.Index(levels.tolist()) if levels.inferred_type == "string" else levels
        return pd.Series(pd.Categorical.from_codes(column.codes, levels, column.ordered))
    if parse_dates and levels.inferred_type == "date":
        levels = pd.DatetimeIndex(levels)
    if levels.dtype.kind in "biu" and column.codes.min(initial=0) >= 0:
        return pd.Series(levels.to_numpy()[column.codes], copy=False)
    if keep_digits and column.holds_long_integers:
        return pd.Series(replace(column, levels=tuple(levels.tolist())).as_objects(), dtype=object)
    if column.holds_numbers:
        return pd.Series(column.as_numbers(), copy=False)
    if column.holds_booleans:
        levels = levels.astype("boolean")
    if levels.dtype == object or isinstance(levels.dtype, pd.StringDtype):
        return pd.Series(column.as_objects(), dtype=object, copy=False)
    return pd.Series(levels.array.take(column.codes.astype(np.intp), allow_fill=True))


@dataclass(frozen=True)
class Chunk:
    """Raw columns of some rows. `rows` are their sorted positions in the data as given."""

    rows: range | Array
    columns: Mapping[Hashable, Column]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def positions(self) -> Array:
        rows = self.rows
        return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows

    def select(self, index: slice | Array) -> "Chunk":
        if isinstance(index, slice):
            rows = self.rows[index]
        elif isinstance(self.rows, range):
            rows = index + self.rows.start
        else:
            rows = self.rows[index]
        return Chunk(rows, {name: _take(column, index) for name, column in self.columns.items()})

    def attach(self, arrays: Mapping[Hashable, Column]) -> "Chunk":
        """Add this chunk's part of columns that span the whole data."""
        rows = self.rows
        index = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        return Chunk(rows, {**self.columns, **{k: _take(v, index) for k, v in arrays.items()}})

    def to_frame(self, parse_dates: bool = False) -> pd.DataFrame:
        columns = {
            name: to_pandas(column, parse_dates, True) for name, column in self.columns.items()
        }
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self)))
        return frame.set_axis(self.positions)


def _take(column: Column, index: slice | Array) -> Column:
    return column[index] if isinstance(column, Labels) else take_rows(column, index)


def take_rows(array: Array, index: slice | Array) -> Array:
    """Rows of a vector or a matrix, which is read in the order in which it lies in memory."""
    if isinstance(index, slice) or array.ndim == 1 or array.strides[0] > array.strides[1]:
        return array[index]
    if array.dtype == np.float64 and index.dtype == np.int64 and index.min(initial=0) >= 0:
        # Scattered rows wait for memory, and the kernel asks for many at once.
        taken = np.empty((array.shape[1], len(index)))
        columns = Columns(len(array), (array,), np.zeros(len(taken)))
        kernel.gather(columns, np.ascontiguousarray(index), taken)
        return taken.T
    if array.flags.f_contiguous:
        return array.T.take(index, axis=1).T
    return array.T[:, index].T
