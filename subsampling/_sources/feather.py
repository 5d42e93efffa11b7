"""Feather and Arrow IPC files: unpacked once, a batch at a time, into a temporary file."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.feather

from subsampling._run import Run
from subsampling._sources.arrow import index_columns, index_range
from subsampling._sources.base import FileSource, Table, reading, require_column
from subsampling._sources.native import Native, name_of
from subsampling._sources.queries import SpooledTable


class FeatherSource(FileSource):
    """Feather files of either version, and Arrow streams that were saved."""

    _kind = "Feather"

    @functools.cached_property
    def _schemas(self) -> list[pa.Schema]:
        return list(map(_schema_of, self._files))

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        return list(dict.fromkeys(name for each in self._schemas for name in each.names))

    @property
    def _index_names(self) -> Sequence[Hashable]:
        return index_columns(self._schemas[0])

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        first = (_batches(f, s.names[:1]) for f, s in zip(self._files, self._schemas, strict=True))
        n_rows = sum(len(batch) for batches in first for batch in batches)
        return index_range(self._schemas[0], n_rows) or super()._index_levels

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _can_show(self, name: Hashable) -> bool:
        return all(each.names.count(name) == 1 for each in self._schemas)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        read = list(dict.fromkeys(map(name_of, names))) or list(self._names[:1])
        watch = self._watch()
        with watch.guard(run):
            # A list may name a file twice.
            places = [(file, _batches(file, read)) for file in self._files]
            return SpooledTable(places, read, names, run, watch)


def _reader(file: Any, fields: list[int] | None = None) -> Any:
    start = file.read(4)
    file.seek(0)
    if start == b"FEA1":
        # The first version is never compressed, so its columns are only mapped.
        return pyarrow.feather.read_table(file, fields).to_reader()
    options = pa.ipc.IpcReadOptions(included_fields=fields)
    return (pa.ipc.open_file if start == b"ARRO" else pa.ipc.open_stream)(file, options=options)


def _schema_of(path: Path) -> pa.Schema:
    with reading(path, "Feather", pa.ArrowException), pa.memory_map(str(path)) as file:
        return _reader(file).schema


def _batches(path: Path, names: list[Hashable]) -> Iterator[pa.RecordBatch]:
    stored = _schema_of(path).names
    for name in names:
        require_column(path, stored, name)
    with reading(path, "Feather", pa.ArrowException), pa.memory_map(str(path)) as file:
        batches = reader = _reader(file, sorted(map(stored.index, names)))
        if isinstance(reader, pa.ipc.RecordBatchFileReader):
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from (batch.select(names) for batch in batches)
