"""Columns as pandas holds them, which is how a condition and the drawn rows see the data.

A model's own columns are plain, and so have lost some of what their types say.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsampling._sources.columns import Labels, concatenate, is_long_integer, to_pandas
from subsampling._sources.plain import from_list, named_column, to_column
from subsampling._typing import Array


@dataclass(frozen=True)
class Native:
    """Asks a table for a column in its own type."""

    name: Hashable


def name_of(key: Hashable) -> Hashable:
    return key.name if isinstance(key, Native) else key


class ForeignColumn(ABC):
    """A column of another library, of which only the rows that are wanted go to pandas."""

    ndim = 1

    @abstractmethod
    def __getitem__(self, index: slice | Array) -> "ForeignColumn": ...

    @abstractmethod
    def to_pandas(self) -> pd.Series: ...


def native_values(name: Hashable, values: Any) -> Any:
    """What a frame made of these values would hold."""
    is_foreign = type(values).__module__.startswith(("pyarrow", "polars"))
    if isinstance(values, list | tuple):
        values = from_list(values)
    elif is_foreign and not hasattr(values, "schema"):
        from subsampling._sources.arrow_tables import native_series

        return native_series(values)
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if type(values) is np.ndarray and values.ndim == 1:
        if values.dtype.names:
            return np.fromiter(values.tolist(), object)
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    is_extension = isinstance(values, pd.api.extensions.ExtensionArray)
    return values if is_extension else named_column(name, values)


def as_series(column: Any) -> pd.Series:
    """A native or a plain column, as pandas would have read it."""
    if isinstance(column, ForeignColumn):
        return column.to_pandas()
    if not isinstance(column, Labels):
        is_numpy = type(column) is pd.arrays.NumpyExtensionArray
        column = np.asarray(column) if is_numpy else column
        return pd.Series(column, dtype=object if column.dtype == object else None, copy=False)
    if column.holds_booleans:
        return pd.Series(np.array([*column.levels, None])[column.codes]).infer_objects()
    if not column.declared and column.levels and all(type(each) is str for each in column.levels):
        return pd.Series(pd.Index(column.levels).take(column.codes, fill_value=np.nan))
    return to_pandas(column, keep_digits=True)


def joined(parts: Sequence[Any]) -> pd.Series:
    """The parts of a column as one. They may differ in type, as where only some have gaps."""
    series = [as_series(part) for part in parts]
    if all(each.dtype == series[0].dtype for each in series):
        return pd.concat(series, ignore_index=True)
    if any(map(_holds_long_integers, series)) and all(map(_holds_numbers, series)):
        return as_series(concatenate([to_column(each) for each in series]))
    blanks = [each.isna().all() for each in series]
    dtypes = {each.dtype for each, is_blank in zip(series, blanks, strict=True) if not is_blank}
    if len(dtypes) == 1:
        known = series[blanks.index(False)][:0]
        pairs = zip(series, blanks, strict=True)
        series = [known.reindex(range(len(each))) if blank else each for each, blank in pairs]
    return pd.concat(series, ignore_index=True)


def for_export(series: pd.Series) -> pd.Series:
    """Long integers beside gaps get a nullable type, which later steps do not round to floats."""
    if series.dtype == object and _holds_long_integers(series):
        known = series.dropna()
        for limits, dtype in [(np.iinfo("i8"), "Int64"), (np.iinfo("u8"), "UInt64")]:
            if limits.min <= known.min() and known.max() <= limits.max:
                return series.astype(dtype)
    return series


def _holds_numbers(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series) in ("integer", "floating", "empty")


def _holds_long_integers(series: pd.Series) -> bool:
    known = series.dropna()
    is_whole = pd.api.types.infer_dtype(known) == "integer"
    return is_whole and (is_long_integer(known.min()) or is_long_integer(known.max()))
