"""The two plain kinds of column that every source is reduced to: arrays and coded labels."""

import decimal
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from subsampling._typing import Array
from subsampling.exceptions import DataError


def is_numeric_level(level: Any) -> bool:
    return isinstance(level, numbers.Real | decimal.Decimal) and not isinstance(level, bool)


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
        return replace(self, codes=self.codes[index])

    @property
    def holds_numbers(self) -> bool:
        """Whether these are numbers that were only stored as objects."""
        return not self.declared and bool(self.levels) and all(map(is_numeric_level, self.levels))

    def as_numbers(self) -> Array:
        return np.array([*self.levels, np.nan], dtype=float)[self.codes]

    def as_objects(self) -> Array:
        table = np.fromiter([*self.levels, np.nan], dtype=object, count=len(self.levels) + 1)
        return table[self.codes]

    def observed(self) -> list[Any]:
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        seen[self.codes] = True
        return [self.levels[code] for code in np.flatnonzero(seen[:-1])]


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


def to_column(values: Any) -> Column:
    """A pandas or NumPy column in plain form, without a copy where it already is plain.

    Nullable types follow pandas' plain ones: integers with a missing value become floats.
    """
    if isinstance(values, Labels):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values, list | tuple) and np.ndim(values) == 1:
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if str(values.dtype).startswith("dictionary<"):
        values = pd.Series(values).array.__arrow_array__().to_pandas()
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        levels = tuple(categorical.categories.tolist())
        return Labels(categorical.codes, levels, declared=True, ordered=bool(dtype.ordered))
    if dtype.kind == "c":
        raise DataError("it holds complex numbers")
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return np.asarray(values)
    if values.ndim > 1:
        return np.asarray(values, dtype=float)
    if dtype.kind in "biuf" and not pd.isna(values).any():
        return np.asarray(values, dtype={"b": bool, "f": float}.get(dtype.kind, np.int64))
    if dtype.kind in "iuf":
        floats = values.to_numpy(dtype=float, na_value=np.nan)
        # Floats would merge identifiers as large as these.
        if dtype.kind == "f" or not (np.abs(floats) > 2**53).any():
            return floats
    return factorize(values)


def named_column(name: Hashable, values: Any) -> Column:
    try:
        return to_column(values)
    except ValueError as error:
        raise DataError(f"Cannot use {name!r}: {error}.") from error


def to_pandas(column: Column, parse_dates: bool = False) -> Any:
    """What a formula's code sees. Narrow numbers are widened, so that `x**2` cannot overflow.

    With `parse_dates`, dates become times, which have the `.dt` accessor.
    """
    if not isinstance(column, Labels):
        if column.dtype.kind == "f":
            column = column.astype(float, copy=False)
        elif column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            column = column.astype(np.int64)
        return pd.Series(column, copy=False) if column.ndim == 1 else column
    if column.declared:
        categories = pd.Index(list(column.levels), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(column.codes, categories, column.ordered))
    levels = pd.Index(list(column.levels), tupleize_cols=False)
    if parse_dates and levels.inferred_type == "date":
        levels = pd.DatetimeIndex(levels)
    if levels.dtype.kind == "i" and column.codes.min(initial=0) >= 0:
        return pd.Series(levels.to_numpy()[column.codes], copy=False)
    if column.holds_numbers:
        return pd.Series(column.as_numbers(), copy=False)
    if isinstance(levels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return pd.Series(levels.array.take(column.codes.astype(np.intp), allow_fill=True))
    return pd.Series(column.as_objects(), dtype=object, copy=False)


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

    def to_frame(self) -> pd.DataFrame:
        columns = {name: to_pandas(column) for name, column in self.columns.items()}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self)))
        return frame.set_axis(self.positions)


def _take(column: Column, index: slice | Array) -> Column:
    return column[index] if isinstance(column, Labels) else take_rows(column, index)


def take_rows(array: Array, index: slice | Array) -> Array:
    """Rows of a vector or a matrix, which is read in the order in which it lies in memory."""
    if isinstance(index, slice) or array.ndim == 1 or array.strides[0] > array.strides[1]:
        return array[index]
    if array.flags.f_contiguous:
        return array.T.take(index, axis=1).T
    return array.T[:, index].T
