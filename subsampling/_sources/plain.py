"""Bring a column from pandas, NumPy or any other library into plain form."""

import decimal
import importlib.util
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from subsampling._sources.columns import Column, Labels, factorize, fits_a_double
from subsampling._typing import Array
from subsampling.exceptions import DataError

_PANDAS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
# Enough rows to tell whether a column's strings are mostly the same few objects.
_PROBE_ROWS = 4_096


def named_column(name: Hashable, values: Any) -> Column:
    try:
        return to_column(values)
    except (ValueError, TypeError) as error:
        raise DataError(f"Cannot use {name!r}: {error}.") from error


def is_plain(values: Any) -> bool:
    """Whether this is an array that serves as a column as it stands."""
    return type(values) is np.ndarray and values.dtype.kind in "biufmM" and values.dtype.isnative


def to_column(values: Any) -> Column:
    """A column in plain form, without a copy where it already is plain.

    Nullable types follow pandas' plain ones: integers with a missing value become floats, and
    decimals become the nearest doubles.
    """
    if is_plain(values) or isinstance(values, Labels):
        return values
    if isinstance(values, pd.DataFrame):
        return _from_frame(values)
    if _library(values) == "polars" or (
        _library(values) == "pyarrow" and hasattr(values, "schema")
    ):
        return _from_table(values)
    if (array := _arrow_array(values)) is not None:
        from subsampling._sources.arrow import from_arrow

        return from_arrow(array)
    values = _with_dtype(values)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values, copy=False)
        levels = tuple(categorical.categories.tolist())
        return _without_decimals(Labels(categorical.codes, levels, True, bool(dtype.ordered)))
    if dtype.kind == "c":
        raise DataError("it holds complex numbers")
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return np.asarray(values, dtype=dtype.newbyteorder("="))
    if values.ndim != 1:
        return np.asarray(values, dtype=float)
    if dtype.kind in "biuf":
        return _from_nullable(values)
    return _without_decimals(_from_objects(values))


def _library(values: Any) -> str:
    return type(values).__module__.partition(".")[0]


def _from_table(table: Any) -> Column:
    """A Polars series, or a Polars or Arrow table as a matrix."""
    if hasattr(table, "dtype"):
        if importlib.util.find_spec("pyarrow") is None:
            return to_column(table.to_numpy())
        from subsampling._sources.arrow_tables import from_polars

        return from_polars(table)
    names = getattr(table, "column_names", table.columns)
    return _as_matrix(((name, table[name]) for name in names), table.shape)


def _arrow_array(values: Any) -> Any:
    """The Arrow array that holds these values, if one does."""
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return values
    if isinstance(values, _PANDAS) and "pyarrow" in str(getattr(values.dtype, "storage", "")):
        return getattr(values, "array", values).__arrow_array__()
    return None


def _with_dtype(values: Any) -> Any:
    if scipy.sparse.issparse(values):
        raise DataError("it is a sparse matrix. Make it dense with toarray()")
    if isinstance(values, np.ma.MaskedArray):
        if values.ndim == 1 and not fits_a_double(values.compressed()):
            return np.ma.filled(values.astype(object), np.nan)
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and np.ndim(values) == 1:
        return from_list(values)
    return values if isinstance(values, _PANDAS) else np.asarray(values)


def from_list(values: Sequence[Any]) -> pd.Series:
    """As pandas types a list, unless it would round long integers beside a gap."""
    series = pd.Series(values)
    is_rounded = series.dtype.kind == "f" and (series.abs() >= 2**53).any()
    return pd.Series(values, dtype=object) if is_rounded else series


def _from_frame(frame: pd.DataFrame) -> Column:
    """A matrix of numbers. Alone, a column of any other kind stands for itself."""
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return to_column(frame.to_numpy(dtype=None if len(dtypes) == 1 else float))
    if frame.shape[1] == 1:
        return to_column(frame.iloc[:, 0])
    return _as_matrix(frame.items(), frame.shape)


def _as_matrix(columns: Iterable[tuple[Hashable, Any]], shape: tuple[int, int]) -> Array:
    matrix = np.empty(shape, order="F")
    for place, (name, values) in enumerate(columns):
        matrix[:, place] = as_numbers(name, to_column(values))
    return matrix


def as_numbers(name: Hashable, column: Column) -> Array:
    """A column that must hold numbers. Booleans count as 0 and 1."""
    if isinstance(column, Labels):
        try:
            return column.compacted().as_numbers()
        except (TypeError, ValueError) as error:
            raise DataError(f"{name!r} must hold numbers ({error})") from error
    if column.dtype.kind in "mM":
        raise DataError(f"{name!r} holds times. Convert them to numbers first")
    return column


def _from_nullable(values: Any) -> Column:
    dtype = values.dtype
    stored = np.dtype(getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", float))
    missing = np.asarray(pd.isna(values))
    if not missing.any():
        return np.asarray(values, dtype=stored)
    if stored.kind == "b" or not fits_a_double(np.asarray(values[~missing], dtype=stored)):
        return factorize(values)
    return values.to_numpy(dtype=stored if stored.kind == "f" else float, na_value=np.nan)


def _from_objects(values: Any) -> Labels:
    """Repeated labels are often the very same objects, whose addresses are quicker to code."""
    if len(values) <= _PROBE_ROWS or values.dtype.kind != "O":
        return factorize(values)
    if values.dtype != object and not isinstance(values.dtype, pd.StringDtype):
        return factorize(values)
    objects = np.asarray(values)
    layout = {**objects.__array_interface__, "typestr": np.dtype(np.intp).str}
    del layout["descr"]
    addresses = np.asarray(SimpleNamespace(__array_interface__=layout))
    if len(pd.unique(addresses[:_PROBE_ROWS])) > _PROBE_ROWS // 2:
        return factorize(values)
    codes, distinct = pd.factorize(addresses, size_hint=_PROBE_ROWS)
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return factorize(objects[examples])[codes]


def _without_decimals(labels: Labels) -> Labels:
    """A decimal compares with a float exactly, so that Decimal("0.35") > 0.35."""
    if decimal.Decimal not in set(map(type, labels.levels)):
        return labels
    merged = factorize(np.fromiter(map(nearest_number, labels.levels), dtype=object))
    return replace(labels.recoded(merged.codes, merged.levels), declared=labels.declared)


def nearest_number(level: Any) -> Any:
    if not isinstance(level, decimal.Decimal):
        return level
    # Doubles would merge identifiers as large as these.
    is_identifier = level.is_finite() and abs(level) > 2**53 and level == int(level)
    return int(level) if is_identifier else float(level)
