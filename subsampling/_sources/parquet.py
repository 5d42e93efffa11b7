"""Parquet files and folders, read one row group at a time."""

import base64
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from subsampling._checks import listed
from subsampling._run import Run
from subsampling._sources.arrow import from_arrow, index_columns, is_text, is_usable, type_of
from subsampling._sources.base import (
    Batch,
    Partition,
    PartitionedTable,
    Source,
    Table,
    batch_rows,
)
from subsampling._sources.columns import Column, Labels, factorize
from subsampling._sources.files import Paths, find_files, partition_keys
from subsampling._sources.schema import NOTHING, ColumnType, SchemaSettler
from subsampling._sources.watch import FileWatch
from subsampling._typing import Array
from subsampling.exceptions import SourceError

# A small buffer and no read-ahead keep memory flat however large a row group is.
_BUFFER_BYTES = 2**16


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise SourceError(
            f"{file} cannot be read as Parquet; it may be cut short or damaged ({error})."
        ) from error


class ParquetSource(Source):
    """Parquet files, as `scan_parquet` describes them."""

    def __init__(self, paths: Paths, partition_keys: bool) -> None:
        self._files = find_files(paths)
        self._reads_keys = partition_keys

    def __repr__(self) -> str:
        return f"<Parquet source: {listed(map(str, self._files), 2)}>"

    @functools.cached_property
    def _schemas(self) -> list[pa.Schema]:
        """The first file's schema, and that of each later one that has other columns."""
        schemas: dict[tuple[str, ...], pa.Schema] = {}
        for file in self._files:
            with _reading(file):
                stored = pq.read_schema(file)
            schemas.setdefault(tuple(stored.names), stored)
        return list(schemas.values())

    @functools.cached_property
    def _keys(self) -> dict[str, Column]:
        return partition_keys(self._files, self._schemas[0]) if self._reads_keys else {}

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        stored = [name for each in self._schemas for name in each.names]
        return list(dict.fromkeys([*stored, *self._keys]))

    @property
    def _index_names(self) -> Sequence[Hashable]:
        # pandas stores an index only in the files where it is not a plain range.
        noted = [name for each in self._schemas for name in index_columns(each)]
        return list(dict.fromkeys(noted))

    def _stored_labels(self, run: Run) -> Any:
        is_complete = all(index_columns(each) == self._index_names for each in self._schemas)
        return super()._stored_labels(run) if is_complete else None

    @property
    def _variable_names(self) -> Sequence[Hashable]:
        # A key with one value names a folder above the data.
        fixed = {key for key, values in self._keys.items() if len(_as_labels(values).levels) == 1}
        fixed -= set(self._schemas[0].names)
        return [name for name in super()._variable_names if name not in fixed]

    def _rows_as_frame(self, rows: Array, run: Run) -> Any:
        shown = [{f.name for f in each if is_usable(f)} | set(self._keys) for each in self._schemas]
        names = [name for name in self._names if all(name in each for each in shown)]
        return self._open(names, run).to_frame(names, run, rows)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        watch, settler, partitions = FileWatch(self._files), SchemaSettler(), []
        for number, path in enumerate(self._files):
            file = _File(path, {key: values[[number]] for key, values in self._keys.items()})
            if file.metadata.num_rows:
                for name in names:
                    settler.add(name, file.type_of(name), path)
                partitions += file.partitions()
        return PartitionedTable(partitions, watch, settler.schema)


def _as_labels(column: Column) -> Labels:
    return column if isinstance(column, Labels) else factorize(column)


class _File:
    """One file. `keys` holds the one value that each of its folders' keys has in it."""

    def __init__(self, path: Path, keys: Mapping[str, Column]) -> None:
        with _reading(path):
            self.metadata = pq.read_metadata(path)
            stored = self.metadata.schema.to_arrow_schema()
        self._path, self._schema = path, stored
        self._fields = {field.name: field for field in stored}
        self._keys: dict[Hashable, Column] = {
            k: v for k, v in keys.items() if k not in self._fields
        }
        self._groups = [self.metadata.row_group(k) for k in range(self.metadata.num_row_groups)]

    def partitions(self) -> list[Partition]:
        return [
            Partition(group.num_rows, functools.partial(self._read, number))
            for number, group in enumerate(self._groups)
        ]

    def type_of(self, name: Hashable) -> ColumnType:
        if name in self._keys:
            key = self._keys[name]
            is_null = isinstance(key, Labels) and not key.levels
            return ColumnType(NOTHING) if is_null else ColumnType.of_column(key)
        if name not in self._fields:
            raise SourceError(
                f"{self._path} has no column {name!r}, which other files have. Add it, or leave "
                "that file out."
            )
        if len(self._schema.get_all_field_indices(name)) > 1:
            raise SourceError(f"{self._path} has several columns named {name!r}. Rename them.")
        found = type_of(self._fields[name])
        if name in self._categoricals:
            found = replace(found, declared=True)
        n_missing = self._count_missing(name, found.with_gaps() != found)
        if n_missing == self.metadata.num_rows:
            return ColumnType(NOTHING)
        return found.with_gaps() if n_missing else found

    @functools.cached_property
    def _categoricals(self) -> set[str]:
        """Parquet keeps the dictionaries of text only. Arrow's own note tells of the others."""
        note = (self.metadata.metadata or {}).get(b"ARROW:schema")
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(note))) if note else []
        coded = [field for field in written if pa.types.is_dictionary(field.type)]
        return {field.name for field in coded if type_of(field).declared}

    @functools.cached_property
    def _leaves(self) -> dict[Hashable, int]:
        return {self.metadata.schema.column(k).path: k for k in range(self.metadata.num_columns)}

    def _count_missing(self, name: Hashable, any_matter: bool) -> int:
        """From the footer. Unless `any_matter`, counting stops at the first value."""
        count = 0
        for group in self._groups if name in self._leaves else []:
            statistics = group.column(self._leaves[name]).statistics
            found = (statistics and statistics.null_count) or 0
            count += found
            if found < group.num_rows and (count or not any_matter):
                break
        return count

    def _read(self, group: int, names: Sequence[Hashable], needed: int) -> Iterator[Batch]:
        stored = [name for name in names if name not in self._keys]
        keys = {name: self._keys[name] for name in names if name in self._keys}
        for length, columns in self._decode(group, stored, min(needed, batch_rows(len(stored)))):
            repeated = {name: key[np.zeros(length, dtype=np.intp)] for name, key in keys.items()}
            yield length, {**columns, **repeated}

    def _decode(self, group: int, names: list[Hashable], size: int) -> Iterator[Batch]:
        expected = self._groups[group].num_rows
        if not names:
            yield from ((min(size, expected - at), {}) for at in range(0, expected, size))
            return
        with (
            _reading(self._path),
            pq.ParquetFile(
                self._path,
                metadata=self.metadata,
                read_dictionary=[name for name in names if is_text(self._fields[name].type)],
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
            ) as reader,
        ):
            for batch in reader.iter_batches(size, [group], names, use_threads=False):
                expected -= len(batch)
                yield len(batch), {name: from_arrow(batch.column(name)) for name in names}
        if expected:
            raise SourceError(f"{self._path} holds fewer rows than its footer says.")
