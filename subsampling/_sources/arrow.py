"""Arrow's types in the schema's terms, and its arrays as plain columns."""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._sources import schema
from subsampling._sources.columns import Column, Labels, concatenate, factorize, narrow_codes
from subsampling._sources.plain import to_column
from subsampling._sources.schema import ColumnType
from subsampling.exceptions import DataError

# pandas registers its Arrow types when it first writes one. Until then, a file's periods would
# be read as plain integers.
pa.array(pd.array([], dtype="period[D]"))

_NUMBERS = {
    pa.from_numpy_dtype(dtype).id: dtype
    for dtype in map(np.dtype, "i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8".split())  # noqa: SIM905
}
# Powers of ten up to this one are exact as doubles.
_EXACT_SCALE = 22


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def type_of(field: pa.Field, has_gaps: bool = False) -> ColumnType:
    found = _type_of(field.type)
    if found is None:
        raise DataError(f"Cannot use {field.name!r}: it has the nested type {field.type}.")
    # A Polars Categorical lists its levels as they were first met; only an Enum declares them.
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
        found = replace(found, declared=False)
    return found.with_gaps() if has_gaps else found


def is_usable(field: pa.Field) -> bool:
    return _type_of(field.type) is not None


def _type_of(kind: pa.DataType) -> ColumnType | None:
    if kind.id in _NUMBERS:
        return ColumnType.of_dtype(_NUMBERS[kind.id])
    if pa.types.is_dictionary(kind):
        values = _type_of(kind.value_type)
        return values and replace(values, declared=True)
    if isinstance(kind, pa.BaseExtensionType):
        if _is_from_pandas(kind):
            return ColumnType(str(kind.to_pandas_dtype()))
        return _type_of(kind.storage_type)
    if pa.types.is_decimal(kind):
        return ColumnType.of_dtype(np.dtype(float))
    if pa.types.is_timestamp(kind):
        times = schema.TIMES if kind.tz is None else schema.ZONED_TIMES
        return ColumnType(times, np.dtype(f"M8[{kind.unit}]"), zone=kind.tz)
    if pa.types.is_duration(kind) or pa.types.is_interval(kind):
        return ColumnType.of_dtype(np.dtype(f"m8[{getattr(kind, 'unit', 'us')}]"))
    for test, name in _OTHER_KINDS:
        if test(kind):
            return ColumnType(name)
    return None if pa.types.is_nested(kind) else ColumnType(str(kind))


_OTHER_KINDS = [
    (is_text, schema.TEXT),
    (pa.types.is_boolean, schema.BOOLEANS),
    (pa.types.is_null, schema.NOTHING),
    (pa.types.is_date, "dates"),
    (pa.types.is_time, "times of day"),
]


def _is_from_pandas(kind: Any) -> bool:
    return kind.extension_name.startswith("pandas.")


def index_columns(stored: pa.Schema) -> list[Hashable]:
    """The columns in which pandas has stored a frame's index."""
    notes = (stored.pandas_metadata or {}).get("index_columns", [])
    return [name for name in notes if isinstance(name, str) and name in stored.names]


def from_arrow(array: Any) -> Column:
    """A plain column. Numbers without missing values are not copied."""
    kind = array.type
    if isinstance(array, pa.ChunkedArray):
        return _from_chunks(array)
    if kind.id in _NUMBERS and not array.null_count:
        return array.to_numpy()
    if pa.types.is_dictionary(kind):
        return _labels(array)
    if isinstance(kind, pa.BaseExtensionType):
        return to_column(array.to_pandas()) if _is_from_pandas(kind) else from_arrow(array.storage)
    if pa.types.is_nested(kind):
        raise DataError(f"it has the nested type {kind}")
    if pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    if pa.types.is_decimal(kind):
        return _from_decimals(array)
    if is_text(kind) or pa.types.is_date(kind) or _floats_would_spoil(array):
        return replace(_labels(encoded(array)), declared=False)
    if pa.types.is_interval(kind):
        return _from_intervals(array)
    is_time = pa.types.is_temporal(kind)
    return to_column(array.to_pandas() if is_time else array.to_numpy(zero_copy_only=False))


def encoded(array: Any) -> Any:
    """The array as codes into its distinct values."""
    if array.type == pa.string_view():
        try:
            array = array.cast(pa.large_string())
        except pa.ArrowNotImplementedError:
            # Before release 18, Arrow has no kernels for these.
            array = pa.array(array.to_pylist(), pa.large_string())
    return pc.dictionary_encode(array)


def _from_chunks(array: pa.ChunkedArray) -> Column:
    if array.num_chunks == 1:
        return from_arrow(array.chunk(0))
    if is_text(array.type):
        return replace(_from_chunks(encoded(array)), declared=False)  # type: ignore[type-var]
    with contextlib.suppress(pa.ArrowNotImplementedError):
        return from_arrow(array.combine_chunks())
    return concatenate([from_arrow(chunk) for chunk in array.chunks])


def _floats_would_spoil(array: Any) -> bool:
    """Beside missing values, booleans and very large integers are kept as labels."""
    if not array.null_count:
        return False
    if pa.types.is_integer(array.type):
        return any(abs(end or 0) > 2**53 for end in pc.min_max(array).as_py().values())
    return pa.types.is_boolean(array.type)


def _labels(array: pa.DictionaryArray) -> Labels:
    indices, values = array.indices, array.dictionary
    if indices.null_count:
        indices = indices.cast(pa.int32()).fill_null(-1)
    codes = narrow_codes(indices.to_numpy(), len(values))
    kind = values.type
    if is_text(kind) or pa.types.is_date(kind) or pa.types.is_integer(kind):
        levels = values.to_pylist()
        if not values.null_count and len(set(levels)) == len(levels):
            return Labels(codes, tuple(levels), True, array.type.ordered)
        distinct = factorize(np.array(levels, dtype=object))
    else:
        column = from_arrow(values)
        distinct = column if isinstance(column, Labels) else factorize(column)
    return Labels(codes, (), True, array.type.ordered).recoded(distinct.codes, distinct.levels)


def _from_decimals(array: Any) -> Column:
    """The nearest doubles. Arrow's own cast can be a unit in the last place off."""
    scale = array.type.scale
    if array.type.bit_width == 128 and 0 <= scale <= _EXACT_SCALE and len(array):
        halves = np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset)
        low, high = halves[::2], halves[1::2]
        missing = array.is_null().to_numpy(zero_copy_only=False)
        if (missing | ((high == low >> 63) & (low >> 53 == high))).all():
            # Both numbers are exact, so their quotient is rounded once.
            return np.where(missing, np.nan, low / 10.0**scale)
    if scale <= 0:
        return to_column(array.to_numpy(zero_copy_only=False))
    return array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _from_intervals(array: Any) -> Column:
    """SQL intervals as durations, with a month as 30 days, as DuckDB gives them to pandas."""
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(array.buffers()[1], layout, len(array), 16 * array.offset)
    days = (30 * parts["months"] + parts["days"]).astype("m8[D]")
    durations = days + (parts["nanoseconds"] // 1_000).astype("m8[us]")
    durations[array.is_null().to_numpy(zero_copy_only=False)] = np.timedelta64("NaT")
    return durations
