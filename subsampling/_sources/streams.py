"""Queries and Arrow streams: read once into a temporary file, which every pass then reads."""

import functools
import threading
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampling._checks import listed
from subsampling._run import Run
from subsampling._sources.arrow import (
    encoded,
    from_arrow,
    index_columns,
    is_text,
    is_usable,
    type_of,
)
from subsampling._sources.arrow_tables import polars_to_arrow
from subsampling._sources.base import (
    Batch,
    Partition,
    PartitionedTable,
    Pass,
    Source,
    Table,
    batch_rows,
)
from subsampling._sources.columns import Chunk
from subsampling._sources.memory import MappingSource
from subsampling._sources.schema import SchemaSettler
from subsampling._sources.spool import Extent, Spool
from subsampling._typing import Array
from subsampling.exceptions import DataError, SourceError


class QuerySource(Source):
    """Data that can be asked for some of its columns, though not cheaply and in no set order."""

    def __init__(self, query: Any) -> None:
        self._query = query
        self._table: PartitionedTable | None = None
        self._lock = threading.Lock()

    @abstractmethod
    def _batches(self, names: list[Any]) -> Iterable[Any]:
        """Run the query for these columns, and yield Arrow tables or record batches."""

    @property
    def _shown_names(self) -> Sequence[Hashable]:
        """The columns that have a plain form."""
        return self._names

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        with self._lock:
            if self._table is None or not self._table.schema.keys() >= set(names):
                self._table = self._run(names, run)
            return self._table

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        names = self._shown_names
        return self._open(names, run).to_frame(names, run, rows)

    def _run(self, names: Sequence[Hashable], run: Run) -> PartitionedTable:
        """Columns that are asked for later are read with the earlier ones, which must agree."""
        earlier = self._table
        known = [] if earlier is None else list(earlier.schema)
        wanted = list(dict.fromkeys([*known, *names])) or list(self._shown_names[:1])
        table = _spooled(self._batches(wanted), wanted, wanted, run)
        if earlier is not None and _checksum(table, known, run) != _checksum(earlier, known, run):
            raise SourceError(
                f"The query was run again to read {listed(wanted[len(known) :])}, and its rows or "
                "their order had changed. Give it a fixed order, or pass its result as a frame."
            )
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        # Neither a connection nor a temporary file can be pickled, so the rows that were read are.
        assert self._table is not None
        return MappingSource, (self._table.load(list(self._table.schema), Run()).columns,)


class LazyFrameSource(QuerySource):
    """A Polars `LazyFrame`."""

    @functools.cached_property
    def _types(self) -> Mapping[str, Any]:
        return self._query.collect_schema()

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(self._types)

    @property
    def _shown_names(self) -> Sequence[Hashable]:
        types = self._types.items()
        return [name for name, kind in types if not kind.is_nested() and str(kind) != "Object"]

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        query = self._query.select(names)
        # Releases before 1.34 can only collect the whole result.
        is_streamed = hasattr(query, "collect_batches")
        size = batch_rows(len(names))
        frames = query.collect_batches(chunk_size=size) if is_streamed else [query.collect()]
        return map(polars_to_arrow, frames)


class DuckDbSource(QuerySource):
    """A DuckDB relation."""

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._query.columns

    @property
    def _shown_names(self) -> Sequence[Hashable]:
        nested = ("list", "array", "struct", "map", "union")
        pairs = zip(self._names, self._query.types, strict=True)
        return [name for name, kind in pairs if kind.id not in nested]

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        if repeated := [name for name in names if self._names.count(name) > 1]:
            raise DataError(f"The query has several columns named {repeated[0]!r}. Rename them.")
        query = self._query.project(", ".join('"' + n.replace('"', '""') + '"' for n in names))
        reader = getattr(query, "to_arrow_reader", None) or query.fetch_arrow_reader
        return reader(batch_rows(len(names)))


class DatasetSource(QuerySource):
    """A pyarrow `Dataset`."""

    @functools.cached_property
    def _schema(self) -> pa.Schema:
        return self._query.schema

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._schema.names

    @property
    def _index_names(self) -> Sequence[Hashable]:
        return index_columns(self._schema)

    @property
    def _shown_names(self) -> Sequence[Hashable]:
        return [field.name for field in self._schema if is_usable(field)]

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        size = batch_rows(len(names))
        return self._query.to_batches(
            columns=names, batch_size=size, batch_readahead=2, fragment_readahead=1
        )


class StreamSource(DatasetSource):
    """Anything with `__arrow_c_stream__`. It may never come again, so all columns are kept."""

    def __init__(self, stream: Any) -> None:
        try:
            super().__init__(pa.RecordBatchReader.from_stream(stream))
        except pa.ArrowException as error:
            raise DataError(f"data is not an Arrow stream of named columns ({error}).") from error

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        return (batch.select(names) for batch in self._query)

    def _run(self, names: Sequence[Hashable], run: Run) -> PartitionedTable:
        for name in names:
            if self._names.count(name) > 1:
                raise DataError(f"The stream has several columns named {name!r}. Rename them.")
            type_of(self._schema.field(name))
        kept = [name for name in self._shown_names if self._names.count(name) == 1]
        table = _spooled(self._batches(kept), kept, names, run)
        if not table.n_rows:
            raise DataError(
                "The stream has no usable rows. A stream can be read only once: for a second "
                "model, open it again, or read it into a table."
            )
        return table


def _spooled(
    batches: Iterable[Any], names: Sequence[Hashable], used: Sequence[Hashable], run: Run
) -> PartitionedTable:
    """Keep the batches. Text is coded at once in the columns that are sure to be `used`."""
    spool, settler, partitions = Spool(), SchemaSettler(), []
    try:
        with run.next_pass("reading the query", None) as advance:
            for table in _even_tables(batches, batch_rows(len(names))):
                extents = {}
                for name, field, array in zip(names, table.schema, table.columns, strict=True):
                    settler.add(name, type_of(field, array.null_count > 0), "the query")
                    codes_text = is_text(field.type) and name in used
                    extents[name] = spool.write(_packed(encoded(array) if codes_text else array))
                read = functools.partial(_read, spool, len(table), extents)
                partitions.append(Partition(len(table), read))
                advance(len(table))
    except BaseException:
        # A notebook keeps the last traceback, and the spool's disk space with it.
        spool.close()
        raise
    return PartitionedTable(partitions, schema=settler.schema)


def _even_tables(batches: Iterable[Any], size: int) -> Iterator[pa.Table]:
    """The rows in tables of about this size, however long or short the batches are."""
    waiting: list[pa.Table] = []
    count = 0
    for batch in batches:
        table = pa.Table.from_batches([batch]) if isinstance(batch, pa.RecordBatch) else batch
        for start in range(0, len(table), size):
            waiting.append(table.slice(start, size))
            count += len(waiting[-1])
            if count >= size // 2:
                yield pa.concat_tables(waiting)
                waiting, count = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _packed(array: Any) -> Array:
    table, sink = pa.table({"values": array}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _read(
    spool: Spool,
    n_rows: int,
    extents: Mapping[Hashable, Extent],
    names: Sequence[Hashable],
    needed: int,
) -> Iterator[Batch]:
    def column(name: Hashable) -> Any:
        table = pa.ipc.open_stream(pa.py_buffer(spool.read(extents[name]))).read_all()
        return from_arrow(table.column(0))

    yield n_rows, {name: column(name) for name in names}


def _checksum(table: Table, names: Sequence[Hashable], run: Run) -> int | None:
    """It changes with any row's values or position, but not with the sizes of the batches."""

    def of_chunk(chunk: Chunk) -> int:
        return int(pd.util.hash_pandas_object(chunk.to_frame()).to_numpy().sum())

    return table.reduce(Pass("checking", names, of_chunk, lambda a, b: (a + b) % 2**64), run)
