"""Arrow arrays as plain columns; Arrow tables and Polars frames as sources."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._run import Run
from subsampling._sources.base import Source, Table
from subsampling._sources.columns import Column, Labels, named_column, narrow_codes
from subsampling._sources.memory import MemoryTable
from subsampling._typing import Array
from subsampling.exceptions import DataError

_PLAIN_NUMBERS = {pa.float64(), pa.float32(), pa.int64(), pa.int32()}


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view()


def from_arrow(name: Hashable, array: Any, *, declared: bool = True) -> Column:
    """A plain column. `declared` says that a dictionary is a categorical type, not a packing."""
    kind = array.type
    if kind in _PLAIN_NUMBERS and isinstance(array, pa.Array) and not array.null_count:
        return array.to_numpy()
    if pa.types.is_nested(kind):
        raise DataError(f"Cannot use {name!r}: it has the nested type {kind}.")
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        array = array.cast(pa.float64())
    elif kind == pa.string_view():
        array, declared = pc.dictionary_encode(array.cast(pa.large_string())), False
    elif is_text(kind) or pa.types.is_date(kind) or _floats_would_spoil(array):
        array, declared = pc.dictionary_encode(array), False
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return _labels(array, declared)
    if pa.types.is_temporal(kind):
        return named_column(name, array.to_pandas())
    return named_column(name, array.to_numpy(zero_copy_only=False))


def _floats_would_spoil(array: Any) -> bool:
    """Beside missing values, booleans and very large integers are kept as labels."""
    if not array.null_count:
        return False
    if pa.types.is_integer(array.type):
        return any(abs(end or 0) > 2**53 for end in pc.min_max(array).as_py().values())
    return pa.types.is_boolean(array.type)


def _labels(array: pa.DictionaryArray, declared: bool) -> Labels:
    levels = array.dictionary.to_pylist()
    indices = array.indices
    if array.null_count:
        indices = indices.cast(pa.int32()).fill_null(-1)
    codes = narrow_codes(indices.to_numpy(zero_copy_only=False), len(levels))
    if array.dictionary.null_count:
        present = np.array([level is not None for level in levels] + [False])
        codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
        levels = [level for level in levels if level is not None]
    return Labels(codes, tuple(levels), declared, declared and array.type.ordered)


class ArrowSource(Source):
    """An Arrow table or record batch."""

    def __init__(self, data: Any) -> None:
        self._data = data

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._data.schema.names

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        return MemoryTable.convert(names, self._column, len(self._data), run)

    def _column(self, name: str) -> Column:
        return from_arrow(name, self._data[name])

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self._data.take(rows).to_pandas(ignore_metadata=True).set_axis(rows)


class PolarsSource(ArrowSource):
    """A Polars frame."""

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._data.columns

    def _column(self, name: str) -> Column:
        series = self._data[name]
        # A Categorical lists its levels as they were first met; only an Enum declares an order.
        return from_arrow(name, series.to_arrow(), declared=type(series.dtype).__name__ == "Enum")

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self._data[rows].to_pandas().set_axis(rows)
