"""Arrow tables and Polars frames as sources."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampling._run import Run
from subsampling._sources.arrow import from_arrow, index_columns, is_usable, type_of
from subsampling._sources.base import Source, Table
from subsampling._sources.columns import Column, Labels
from subsampling._sources.memory import MemoryTable, Pieces
from subsampling._sources.schema import NUMBERS
from subsampling._typing import Array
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

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        return MemoryTable.convert(
            dict(zip(names, names, strict=True)), self._column, len(self._data), run
        )

    def _select(self, name: str) -> Any:
        if self._names.count(name) > 1:
            raise DataError(f"The data has more than one column named {name!r}. Rename them.")
        return self._data.select([name])

    def _column(self, name: str, _: Any) -> Column | Pieces:
        table = self._select(name)
        array = table.column(0)
        kind = type_of(table.schema.field(0), array.null_count > 0)
        chunks = getattr(array, "chunks", [])
        is_long = 1 < len(chunks) <= len(array) // _CHUNK_ROWS_WORTH_KEEPING
        if is_long and kind.kind == NUMBERS and not kind.declared:
            parts: list[Any] = [kind.conform(name, from_arrow(chunk)) for chunk in chunks]
            if all(isinstance(part, np.ndarray) and part.dtype == kind.dtype for part in parts):
                return Pieces(parts)
        column = kind.conform(name, from_arrow(array))
        is_packed = pa.types.is_dictionary(array.type) and not kind.declared
        return column.compacted() if is_packed and isinstance(column, Labels) else column

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        try:
            return self._data.take(rows).to_pandas(ignore_metadata=True).set_axis(rows)
        except pa.ArrowNotImplementedError:
            names = [field.name for field in self._data.schema if is_usable(field)]
            return self._open(names, run).to_frame(names, run, rows)


class PolarsSource(ArrowSource):
    """A Polars frame."""

    _index_names = ()

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._data.columns

    def _select(self, name: str) -> Any:
        return polars_to_arrow(self._data[name].to_frame())

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self._data[rows].to_pandas().set_axis(rows)


def polars_to_arrow(frame: Any) -> pa.Table:
    columns = []
    for series in frame:
        if type(series.dtype).__name__ in ("Object", "Int128", "UInt128"):
            raise DataError(
                f"Cannot use {series.name!r}: it has the type {series.dtype}. Cast it to numbers "
                "of 64 bits, or to text."
            )
        # Asked for a whole series, Polars would first copy its chunks into one.
        chunks = series.get_chunks() if series.dtype.is_numeric() else [series]
        columns.append(pa.chunked_array([chunk.to_arrow() for chunk in chunks]))
    return pa.Table.from_arrays(columns, schema=frame.clear().to_arrow().schema)
