"""Arrow tables and Polars frames as sources."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from subsampling._run import Run
from subsampling._sources.arrow import (
    LONG_INTEGERS,
    from_arrow,
    index_columns,
    index_range,
    named_from_arrow,
    native_column,
    noted_dtypes,
    type_of,
)
from subsampling._sources.base import Source, Table
from subsampling._sources.columns import Column, Labels
from subsampling._sources.memory import MemoryTable, SplitArray
from subsampling._sources.native import ForeignColumn, Native
from subsampling._sources.schema import NUMBERS
from subsampling.exceptions import DataError

# With shorter chunks, most blocks would have to be joined in every pass, so all are joined once.
_CHUNK_ROWS_WORTH_KEEPING = 32_768


class ArrowSource(Source):
    """An Arrow table or record batch."""

    def __init__(self, data: Any) -> None:
        self._data = data

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._data.schema.names

    @property
    def _index_names(self) -> Sequence[Hashable]:
        return index_columns(self._data.schema)

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        return index_range(self._data.schema, len(self._data)) or super()._index_levels

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        given = {k: self._native_column(k.name) if isinstance(k, Native) else k for k in names}
        return MemoryTable.convert(given, self._column, len(self._data), run)

    def _native_column(self, name: Any) -> ForeignColumn:
        table = self._select(name)
        noted = noted_dtypes(table.schema).get(name)
        return native_column(table.column(0), table.schema.field(0), noted)

    def _select(self, name: str) -> Any:
        if self._names.count(name) > 1:
            raise DataError(f"The data has more than one column named {name!r}. Rename them.")
        return self._data.select([name])

    def _column(self, name: str, _: Any) -> Column | SplitArray:
        table = self._select(name)
        array = table.column(0)
        kind = type_of(table.schema.field(0), array.null_count > 0)
        chunks = getattr(array, "chunks", [])
        is_long = 1 < len(chunks) <= len(array) // _CHUNK_ROWS_WORTH_KEEPING
        if is_long and kind.kind == NUMBERS and not kind.declared:
            parts: list[Any] = [kind.conform(name, from_arrow(chunk)) for chunk in chunks]
            if all(isinstance(part, np.ndarray) and part.dtype == kind.dtype for part in parts):
                return SplitArray(parts)
        column = kind.conform(name, named_from_arrow(name, array))
        is_packed = pa.types.is_dictionary(array.type) and not kind.declared
        return column.compacted() if is_packed and isinstance(column, Labels) else column


class PolarsSource(ArrowSource):
    """A Polars frame."""

    _index_names = ()
    _index_levels = Source._index_levels
    _gives_dates_as_times = True

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._data.columns

    def _select(self, name: str) -> Any:
        return polars_to_arrow([self._data.get_column(name)], [name])

    def _native_column(self, name: Any) -> Any:
        return native_series(self._data.get_column(name))


def from_polars(series: Any) -> Column:
    return PolarsSource(series.to_frame())._column(series.name, None)[:]


def native_series(values: Any) -> Any:
    """A Polars series or an Arrow array, as a native column."""
    if not hasattr(values, "dtype"):
        return native_column(values, pa.field("", values.type))
    if str(values.dtype) == "Object":
        return np.fromiter(values, object)
    table = polars_to_arrow([values], [values.name])
    return native_column(table.column(0), table.schema.field(0))


def polars_to_arrow(columns: Iterable[Any], names: Sequence[str]) -> pa.Table:
    fields, arrays = [], []
    for name, series in zip(names, columns, strict=True):
        kind = type(series.dtype).__name__
        if kind == "Object":
            raise DataError(f"Cannot use {name!r}: it holds objects. Make numbers or text of them.")
        # Under a name such as ^a$, Polars would take the series for a pattern.
        series = series.alias("values")
        if kind in ("Int128", "UInt128"):
            arrays.append(series.cast(str).to_arrow().cast(LONG_INTEGERS))
            fields.append(pa.field(name, LONG_INTEGERS))
            continue
        # Asked for a whole series, Polars would first copy its chunks into one.
        chunks = series.get_chunks() if series.dtype.is_numeric() else [series]
        arrays.append(pa.chunked_array([chunk.to_arrow() for chunk in chunks]))
        is_coded = pa.types.is_dictionary(arrays[-1].type)
        notes = series.clear().to_frame().to_arrow().field(0).metadata if is_coded else None
        fields.append(pa.field(name, arrays[-1].type, metadata=notes))
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))
