"""Parquet files and folders, read one row group at a time."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subsampling._checks import listed
from subsampling._run import Run
from subsampling._sources.arrow import from_arrow, is_text
from subsampling._sources.base import (
    BLOCK_ROWS,
    Batch,
    Partition,
    PartitionedTable,
    Source,
    Table,
)
from subsampling._sources.columns import Column, Labels, to_column
from subsampling._sources.files import FileWatch, Paths, find_files
from subsampling._typing import Array
from subsampling.exceptions import SourceError

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_BUFFER_BYTES = 2**16
_BATCH_VALUES = 2**21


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
        self._keys = _partition_keys(self._files) if partition_keys else {}

    def __repr__(self) -> str:
        return f"<Parquet source: {listed(map(str, self._files), 2)}>"

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        with _reading(self._files[0]):
            stored = pq.read_schema(self._files[0]).names
        return list(dict.fromkeys([*stored, *self._keys]))

    def _rows_as_frame(self, rows: Array, run: Run) -> Any:
        nested = {f.name for f in pq.read_schema(self._files[0]) if pa.types.is_nested(f.type)}
        names = [name for name in self._names if name not in nested]
        return self._open(names, run).to_frame(names, run, rows)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        watch = FileWatch(self._files)
        partitions = []
        kinds: dict[Hashable, tuple[str, Path]] = {}
        for number, file in enumerate(self._files):
            with _reading(file):
                metadata = pq.read_metadata(file)
                schema = metadata.schema.to_arrow_schema()
            if not metadata.num_rows:
                continue
            keys = {k: v[[number]] for k, v in self._keys.items() if k not in schema.names}
            _check_columns(file, schema, [name for name in names if name not in keys], kinds)
            reader = _FileReader(file, metadata, schema, keys)
            partitions += [
                Partition(metadata.row_group(group).num_rows, functools.partial(reader.read, group))
                for group in range(metadata.num_row_groups)
            ]
        return PartitionedTable(partitions, watch)


class _FileReader:
    def __init__(
        self, file: Path, metadata: Any, schema: pa.Schema, keys: dict[str, Column]
    ) -> None:
        self._file, self._metadata, self._keys = file, metadata, keys
        self._text = {field.name for field in schema if is_text(field.type)}
        # Parquet keeps the dictionaries of text only; of other categoricals there is just a note.
        notes = (schema.pandas_metadata or {}).get("columns", [])
        self._categorical = {n["field_name"] for n in notes if n["pandas_type"] == "categorical"}

    def _column(self, name: Hashable, array: Any) -> Column:
        if name in self._categorical and not pa.types.is_dictionary(array.type):
            return _declared(from_arrow(name, pc.dictionary_encode(array)))
        return from_arrow(name, array, declared=name not in self._text)

    def read(self, group: int, names: Sequence[Hashable], needed: int) -> Iterator[Batch]:
        stored = [name for name in names if name not in self._keys]
        for length, columns in self._stored_batches(group, stored, needed):
            keys = {
                k: v[np.zeros(length, dtype=np.intp)] for k, v in self._keys.items() if k in names
            }
            yield length, dict([*columns.items(), *keys.items()])

    def _stored_batches(
        self, group: int, names: Sequence[Hashable], needed: int
    ) -> Iterator[Batch]:
        expected = self._metadata.row_group(group).num_rows
        if not names:
            yield from ((min(BLOCK_ROWS, expected - k), {}) for k in range(0, expected, BLOCK_ROWS))
            return
        batch_rows = min(needed, int(np.clip(_BATCH_VALUES // len(names), 4_096, 65_536)))
        # A small buffer and no read-ahead keep memory flat however large a row group is.
        with (
            _reading(self._file),
            pq.ParquetFile(
                self._file,
                metadata=self._metadata,
                read_dictionary=[name for name in names if name in self._text],
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
            ) as reader,
        ):
            for batch in reader.iter_batches(batch_rows, [group], names, use_threads=False):
                expected -= len(batch)
                yield (
                    len(batch),
                    {n: self._column(n, batch[n]) for n in names},
                )
        if expected:
            raise SourceError(f"{self._file} holds fewer rows than its footer says.")


def _declared(labels: Any) -> Column:
    order = sorted(range(len(labels.levels)), key=labels.levels.__getitem__)
    codes = np.append(np.argsort(order), -1).astype(np.intp)[labels.codes]
    return Labels(codes, tuple(labels.levels[k] for k in order), declared=True)


def _check_columns(
    file: Path, schema: pa.Schema, names: list[Hashable], kinds: dict[Hashable, tuple[str, Path]]
) -> None:
    """Each column must be in every file, and hold the same kind of thing there."""
    for name in names:
        if name not in schema.names:
            raise SourceError(f"{file} has no column {name!r}, which other files have.")
        kind = _kind(schema.field(name).type)
        if kind != "null":
            first_kind, first_file = kinds.setdefault(name, (kind, file))
            if kind != first_kind:
                raise SourceError(
                    f"Column {name!r} holds {kind} in {file}, but {first_kind} in {first_file}."
                )


def _kind(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return _kind(kind.value_type)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    if pa.types.is_timestamp(kind):
        return "times"
    return "text" if is_text(kind) else str(kind)


def _partition_keys(files: Sequence[Path]) -> dict[str, Column]:
    """For each `key=value` folder that every file lies in, its value for each file."""
    found = [dict(p.split("=", 1) for p in file.parent.parts if "=" in p) for file in files]
    keys = {}
    for key in found[0]:
        if all(key in each for each in found):
            text = pa.array([None if f[key] == _NULL_KEY else unquote(f[key]) for f in found])
            keys[unquote(key)] = _typed_key(key, text)
    return keys


def _typed_key(key: str, text: pa.Array) -> Column:
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        try:
            typed = text.cast(kind)
        except pa.ArrowException:
            continue
        # "01" and "1" are different keys.
        if len(typed.unique()) == len(text.unique()):
            return from_arrow(key, typed)
    return to_column(text.to_pylist())
