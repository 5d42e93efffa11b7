"""Queries and Arrow streams: read once into a temporary file, which every pass then reads."""

import functools
import threading
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._checks import listed
from subsampling._run import Run
from subsampling._sources.arrow import (
    ArrowColumn,
    encoded,
    from_arrow,
    index_columns,
    is_text,
    named_from_arrow,
    native_column,
    noted_dtypes,
    to_series,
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
from subsampling._sources.native import Native, as_series, joined, name_of
from subsampling._sources.schema import SchemaSettler
from subsampling._sources.spool import Extent, Spool
from subsampling._sources.watch import FileWatch
from subsampling._typing import Array
from subsampling.exceptions import DataError, SourceError

# Makes a native column of an array, its field, and the name of its type in pandas.
_Wrap: TypeAlias = Callable[[Any, pa.Field, str | None], ArrowColumn]


class QuerySource(Source):
    """Data that can be asked for some of its columns, though not cheaply and in no set order."""

    _wrap: _Wrap = staticmethod(native_column)

    def __init__(self, query: Any) -> None:
        self._query = query
        self._table: SpooledTable | None = None
        self._asked: dict[Hashable, None] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def _batches(self, names: list[Any]) -> Iterable[Any]:
        """Run the query for these columns, and yield Arrow tables or record batches."""

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        for name in map(name_of, names):
            if self._names.count(name) > 1:
                raise DataError(f"The data has several columns named {name!r}. Rename them.")
        with self._lock:
            if self._table is None or not set(self._table.names) >= set(map(name_of, names)):
                self._table = self._run(names, run)
            self._table.require_plain(names)
            self._asked |= dict.fromkeys(names)
            return self._table

    def _run(self, names: Sequence[Hashable], run: Run) -> "SpooledTable":
        """Columns that are asked for later are read with the earlier ones, which must agree."""
        earlier = self._table
        known = [] if earlier is None else earlier.names
        wanted = list(dict.fromkeys([*known, *map(name_of, names)]))
        wanted = wanted or [next(filter(self._can_show, self._names))]
        table = self._spooled(wanted, [*self._asked, *names], run)
        plain = [] if earlier is None else list(earlier.schema)
        if earlier is not None and _checksum(table, plain, run) != _checksum(earlier, plain, run):
            raise SourceError(
                f"The query was run again to read {listed(wanted[len(known) :])}, and its rows or "
                "their order had changed. Give it a fixed order, or pass its result as a frame."
            )
        return table

    def _spooled(self, names: list[Any], used: Collection[Hashable], run: Run) -> "SpooledTable":
        def batches() -> Iterator[Any]:
            try:
                yield from self._batches(names)
            except (DataError, MemoryError):
                raise
            except Exception as error:
                raise SourceError(
                    f"The query failed to give {listed(names)}. Correct it, or cast these columns "
                    f"in it. {type(error).__name__}: {error}"
                ) from error

        return SpooledTable([("the query", batches())], names, used, run, wrap=self._wrap)

    def __reduce__(self) -> tuple[Any, ...]:
        # Neither a connection nor a temporary file can be pickled, so the rows that were read are.
        table, run = self._table, Run()
        assert table is not None
        columns = dict(table.load(list(table.schema), run).columns)
        for key in self._asked:
            if isinstance(key, Native):
                work = Pass("loading", [key], lambda c: list(c.columns.values()), list.__add__)
                columns[key] = joined(table.reduce(work, run) or []).array
        state = {"_gives_dates_as_times": self._gives_dates_as_times}
        return MappingSource, (columns,), state


class LazyFrameSource(QuerySource):
    """A Polars `LazyFrame`."""

    _gives_dates_as_times = True

    @functools.cached_property
    def _types(self) -> Mapping[str, Any]:
        return self._query.collect_schema()

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(self._types)

    def _can_show(self, name: Hashable) -> bool:
        return str(self._types[str(name)]) != "Object"

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        # Polars takes a name such as ^a$ or * for a pattern, except in renaming it.
        aliases = {name: f"_column{k}" for k, name in enumerate(self._types)}
        query = self._query.rename(aliases).select([aliases[name] for name in names])
        # Releases before 1.34 can only collect the whole result.
        is_streamed = hasattr(query, "collect_batches")
        size = batch_rows(len(names))
        frames = query.collect_batches(chunk_size=size) if is_streamed else [query.collect()]
        return (polars_to_arrow(frame, names) for frame in frames)


def _as_duckdb_gives_it(array: pa.Array, field: pa.Field) -> pd.Series:
    """A relation's `df()` has nullable types, ordered enums, and floats for decimals."""
    kind = array.type
    if pa.types.is_decimal(kind):
        return as_series(from_arrow(array))
    nullable = (
        "boolean" if kind == pa.bool_() else str(kind).replace("u", "U").replace("int", "Int")
    )
    is_masked = array.null_count and (kind == pa.bool_() or pa.types.is_integer(kind))
    series = to_series(array, field, nullable if is_masked else None)
    return series.cat.as_ordered() if isinstance(series.dtype, pd.CategoricalDtype) else series


class DuckDbSource(QuerySource):
    """A DuckDB relation."""

    _gives_dates_as_times = True

    @staticmethod
    def _wrap(array: Any, field: pa.Field, noted: str | None) -> ArrowColumn:
        return ArrowColumn(array, functools.partial(_as_duckdb_gives_it, field=field))

    @property
    def _names(self) -> Sequence[Hashable]:
        return self._query.columns

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        # By position, since DuckDB finds a name without regard to its case.
        places = [self._names.index(name) + 1 for name in names]
        query = self._query.project(", ".join(f"#{k} as column{k}" for k in places))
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

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        # As fields, since a dataset takes some names for paths into nested columns.
        columns, size = {name: pc.field(name) for name in names}, batch_rows(len(names))
        batches = self._query.to_batches(
            columns=columns, batch_size=size, batch_readahead=2, fragment_readahead=1
        )
        return (batch.replace_schema_metadata(self._schema.metadata) for batch in batches)


class StreamSource(DatasetSource):
    """Anything with `__arrow_c_stream__`. It may never come again, so all columns are kept."""

    def __init__(self, stream: Any) -> None:
        try:
            super().__init__(pa.RecordBatchReader.from_stream(stream))
        except pa.ArrowException as error:
            raise DataError(f"data is not an Arrow stream of named columns ({error}).") from error

    def _batches(self, names: list[Any]) -> Iterable[Any]:
        return (batch.select(names) for batch in self._query)

    def _run(self, names: Sequence[Hashable], run: Run) -> "SpooledTable":
        # A column that cannot be used is refused before the stream is spent.
        for name in names:
            if not isinstance(name, Native):
                type_of(self._schema.field(name))
        table = self._spooled(list(filter(self._can_show, self._names)), names, run)
        if not table.n_rows:
            raise DataError(
                "The stream has no usable rows. A stream can be read only once: for a second "
                "model, open it again, or read it into a table."
            )
        return table


class SpooledTable(PartitionedTable):
    """Keeps the batches of some places, such as files, whose columns are these `names` in order.

    Text is coded at once in the columns that are sure to be `used`.
    """

    def __init__(
        self,
        places: Iterable[tuple[Any, Iterable[Any]]],
        names: list[Any],
        used: Collection[Hashable],
        run: Run,
        watch: FileWatch | None = None,
        wrap: _Wrap = native_column,
    ) -> None:
        spool, settler, partitions = Spool(), SchemaSettler(), []
        self.names, size = names, batch_rows(len(names))
        # Why a column has no plain form, which matters only once a model asks for that.
        self._faults: dict[Hashable, DataError] = {}
        tables = ((k, table) for k, each in places for table in _even_tables(each, size))
        with spool.closed_on_error(), run.next_pass("reading the data", None) as advance:
            for place, table in tables:
                stored, noted = {}, noted_dtypes(table.schema)
                for name, field, array in zip(names, table.schema, table.columns, strict=True):
                    field = field.with_name(name)
                    try:
                        settler.add(name, type_of(field, array.null_count > 0), place)
                    except DataError as error:
                        if name in used:
                            raise
                        self._faults[name] = error
                    array = encoded(array) if is_text(field.type) and name in used else array
                    stored[name] = spool.write(_packed(array)), field, noted.get(name)
                read = functools.partial(_read, spool, len(table), stored, wrap)
                partitions.append(Partition(len(table), read))
                advance(len(table))
        schema = {k: kind for k, kind in settler.schema.items() if k not in self._faults}
        super().__init__(partitions, watch, schema)

    def require_plain(self, names: Sequence[Hashable]) -> None:
        for name in names:
            if name in self._faults:
                raise self._faults[name]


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
    stored: Mapping[Hashable, tuple[Extent, pa.Field, str | None]],
    wrap: _Wrap,
    names: Sequence[Hashable],
    needed: int,
) -> Iterator[Batch]:
    def column(name: Hashable) -> Any:
        extent, field, noted = stored[name_of(name)]
        array = pa.ipc.open_stream(pa.py_buffer(spool.read(extent))).read_all().column(0)
        return (
            wrap(array, field, noted) if isinstance(name, Native) else named_from_arrow(name, array)
        )

    yield n_rows, {name: column(name) for name in names}


def _checksum(table: Table, names: Sequence[Hashable], run: Run) -> int | None:
    """It changes with any row's values or position, but not with the sizes of the batches."""

    def of_chunk(chunk: Chunk) -> int:
        return int(pd.util.hash_pandas_object(chunk.to_frame()).to_numpy().sum())

    return table.reduce(Pass("checking", names, of_chunk, lambda a, b: (a + b) % 2**64), run)
