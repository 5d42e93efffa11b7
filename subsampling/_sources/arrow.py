"""Arrow's types in the schema's terms, and its arrays as plain columns."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._sources import schema
from subsampling._sources.columns import (
    Column,
    Labels,
    concatenate,
    factorize,
    is_long_integer,
    narrow_codes,
)
from subsampling._sources.native import ForeignColumn, as_series, joined
from subsampling._sources.plain import to_column
from subsampling._sources.schema import ColumnType
from subsampling._typing import Array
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
# Holds any integer of 128 bits.
LONG_INTEGERS = pa.decimal256(39, 0)
# What the extension types stand for whose storage means something else.
_EXTENSIONS = {
    "arrow.bool8": pa.bool_(),
    "arrow.uuid": pa.string(),
    "hugeint": LONG_INTEGERS,
    "uhugeint": LONG_INTEGERS,
}


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def type_of(field: pa.Field, has_gaps: bool = False) -> ColumnType:
    found = _type_of(field.type)
    if found is None:
        raise DataError(f"Cannot use {field.name!r}: {_unusable(field.type)}.")
    notes = field.metadata or {}
    # An old release of pyarrow gives only the storage of a type that it does not know.
    is_unknown = not isinstance(field.type, pa.BaseExtensionType)
    if is_unknown and notes.get(b"ARROW:extension:name") in (b"arrow.opaque", b"arrow.bool8"):
        raise DataError(f"Cannot use {field.name!r}: its type needs pyarrow 18. Upgrade that.")
    # A Polars Categorical lists its levels as they were first met; only an Enum declares them.
    if any(key.startswith(b"_PL_CATEGORICAL") for key in notes):
        found = replace(found, declared=False)
    if listing := notes.get(b"_PL_ENUM_VALUES2") or notes.get(b"_PL_ENUM_VALUES"):
        found = replace(found, declared=True, levels=_enum_levels(listing))
    return found.with_gaps() if has_gaps else found


def _unusable(kind: pa.DataType) -> str:
    nested = "nested " if pa.types.is_nested(kind) else ""
    return f"it has the {nested}type {kind}. Make a column of numbers or text of it"


def _enum_levels(listing: bytes) -> tuple[str, ...]:
    """Polars writes each level after its length, as in 3;low4;high."""
    levels = []
    while listing:
        length, _, rest = listing.partition(b";")
        levels.append(rest[: int(length)].decode())
        listing = rest[int(length) :]
    return tuple(levels)


def _type_of(kind: pa.DataType) -> ColumnType | None:
    if kind.id in _NUMBERS:
        return ColumnType.of_dtype(_NUMBERS[kind.id])
    if pa.types.is_dictionary(kind):
        values = _type_of(kind.value_type)
        return values and replace(values, declared=True)
    if isinstance(kind, pa.BaseExtensionType):
        if _is_from_pandas(kind):
            return ColumnType(str(kind.to_pandas_dtype()))
        if _extension_name(kind) in _EXTENSIONS:
            return _type_of(_EXTENSIONS[_extension_name(kind)])
        # The bytes of an opaque type may stand for anything, numbers too.
        return None if kind.extension_name == "arrow.opaque" else _type_of(kind.storage_type)
    if pa.types.is_run_end_encoded(kind):
        return _type_of(kind.value_type)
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


def _extension_name(kind: Any) -> str:
    return getattr(kind, "type_name", kind.extension_name)


def _unwrapped(array: pa.Array) -> pa.Array:
    """What an extension type or a run-length encoding stands for."""
    kind = array.type
    if pa.types.is_run_end_encoded(kind):
        return _unwrapped(pc.run_end_decode(array))
    if not isinstance(kind, pa.BaseExtensionType) or _is_from_pandas(kind):
        return array
    meant, storage = _EXTENSIONS.get(_extension_name(kind)), array.storage
    if meant == pa.string():
        return pa.array([v and str(uuid.UUID(bytes=v)) for v in storage.to_pylist()], meant)
    if meant == LONG_INTEGERS:
        halves = np.frombuffer(storage.buffers()[1], np.int64, 2 * len(array), 16 * storage.offset)
        signs = (halves[1::2] >> 63) * (_extension_name(kind) == "hugeint")
        widened = np.column_stack([halves.reshape(-1, 2), signs, signs])
        numbers = pa.Array.from_buffers(meant, len(array), [None, pa.py_buffer(widened)])
        return numbers.take(pa.array(np.arange(len(array)), mask=np.asarray(storage.is_null())))
    return _unwrapped(storage) if meant is None else storage.cast(meant)


def index_range(stored: pa.Schema, n_rows: int) -> dict[Hashable, range]:
    """An index that pandas has only described, under its name, if it still fits the rows."""
    notes = (stored.pandas_metadata or {}).get("index_columns", [])
    ranges = [note for note in notes if isinstance(note, dict)]
    named = {n["name"]: range(n["start"], n["stop"], n["step"]) for n in ranges}
    return {name: labels for name, labels in named.items() if len(labels) == n_rows}


def index_columns(stored: pa.Schema) -> list[Hashable]:
    """The columns in which pandas has stored a frame's index."""
    notes = (stored.pandas_metadata or {}).get("index_columns", [])
    return [name for name in notes if isinstance(name, str) and name in stored.names]


def named_from_arrow(name: Hashable, array: Any) -> Column:
    try:
        return from_arrow(array)
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise DataError(
            f"Cannot use {name!r}: pandas cannot hold its values of type {array.type} ({error}). "
            "Make a column of numbers or text of it."
        ) from error


def from_arrow(array: Any) -> Column:
    """A plain column. Numbers without missing values are not copied."""
    if isinstance(array, pa.ChunkedArray):
        return _from_chunks(array)
    kind = array.type
    if kind.id in _NUMBERS and not array.null_count:
        return array.to_numpy()
    if _type_of(kind) is None:
        raise DataError(_unusable(kind))
    array = _unwrapped(array)
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _labels(array)
    if isinstance(kind, pa.BaseExtensionType):
        return to_column(array.to_pandas())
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
    return pc.dictionary_encode(_without_views(array))


def _without_views(array: Any) -> Any:
    """Arrow has few kernels for views of text, and before release 18 not even a cast."""
    plain = {pa.string_view().id: pa.large_string(), pa.binary_view().id: pa.large_binary()}
    if array.type.id not in plain:
        return array
    try:
        return array.cast(plain[array.type.id])
    except pa.ArrowNotImplementedError:
        return pa.array(array.to_pylist(), plain[array.type.id])


def _from_chunks(array: pa.ChunkedArray) -> Column:
    if array.num_chunks == 1:
        return from_arrow(array.chunk(0))
    if is_text(array.type):
        return replace(_from_chunks(encoded(array)), declared=False)  # type: ignore[type-var]
    with contextlib.suppress(pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return from_arrow(_combined(array))
    return concatenate([from_arrow(chunk) for chunk in array.chunks])


def _combined(array: pa.ChunkedArray) -> pa.Array:
    kind = array.type
    if pa.types.is_dictionary(kind) and array.num_chunks > 1:
        # The chunks' dictionaries together may outgrow the codes of each.
        array = array.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    return array.combine_chunks()


def _floats_would_spoil(array: Any) -> bool:
    """Beside missing values, booleans and very large integers are kept as labels."""
    if not array.null_count:
        return False
    if pa.types.is_integer(array.type):
        return any(map(is_long_integer, pc.min_max(array).as_py().values()))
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
    if 0 <= scale <= _EXACT_SCALE and len(array) and (count := array.type.bit_width // 64) > 1:
        words = np.frombuffer(
            array.buffers()[1], np.int64, count * len(array), 8 * count * array.offset
        ).reshape(-1, count)
        low, missing = words[:, 0], array.is_null().to_numpy(zero_copy_only=False)
        signs = low >> 53
        is_exact = np.logical_and.reduce([signs == low >> 63, *(w == signs for w in words.T[1:])])
        if (missing | is_exact).all():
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


def noted_dtypes(stored: pa.Schema) -> Mapping[Hashable, str]:
    """The name of the type that each column had in pandas, if it came from there."""
    notes = (stored.pandas_metadata or {}).get("columns", [])
    return {note.get("field_name"): note.get("numpy_type") for note in notes}


def to_series(array: pa.Array, field: pa.Field, noted: str | None = None) -> pd.Series:
    """As pyarrow gives a column to pandas, except that long integers are never rounded."""
    kind = None
    with contextlib.suppress(DataError):
        kind = type_of(field)
    if pa.types.is_dictionary(array.type) or (kind and kind.levels):
        if kind and kind.declared:
            return as_series(kind.conform(field.name, from_arrow(array)))
        array = _without_views(array.dictionary).take(array.indices)
    with contextlib.suppress(TypeError, ValueError, AttributeError, NotImplementedError):
        return pd.Series(pd.api.types.pandas_dtype(noted).__from_arrow__(array))
    if pa.types.is_interval(array.type) or (kind and _floats_would_spoil(array)):
        return as_series(from_arrow(array))
    unfit = contextlib.suppress(pa.ArrowException, ValueError, OverflowError)
    with unfit:
        return _without_views(array).to_pandas()
    with unfit:
        return pd.Series(array.to_pylist(), dtype=object)
    # Such as a date beyond the year 9999.
    return array.cast(pa.string()).to_pandas()


@dataclass(frozen=True)
class ArrowColumn(ForeignColumn):
    """`convert` is how the data's own library gives an array to pandas."""

    array: Any
    convert: Callable[[pa.Array], pd.Series]

    def __getitem__(self, index: slice | Array) -> "ArrowColumn":
        if isinstance(index, slice):
            return replace(self, array=self.array[index])
        try:
            return replace(self, array=_without_views(self.array).take(index))
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            rows = [self.array[row : row + 1] for row in index.tolist()]
            chunks = [chunk for each in rows for chunk in getattr(each, "chunks", [each])]
            return replace(self, array=pa.chunked_array(chunks, self.array.type))

    def to_pandas(self) -> pd.Series:
        if not isinstance(self.array, pa.ChunkedArray):
            return self.convert(_unwrapped(self.array))
        with contextlib.suppress(pa.ArrowNotImplementedError, pa.ArrowInvalid):
            return self.convert(_unwrapped(_combined(self.array)))
        return joined([replace(self, array=chunk) for chunk in self.array.chunks])


def native_column(array: Any, field: pa.Field, noted: str | None = None) -> ArrowColumn:
    return ArrowColumn(array, functools.partial(to_series, field=field, noted=noted))
