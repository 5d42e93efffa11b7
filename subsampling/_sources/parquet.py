"""Parquet files and folders, read one row group at a time. A folder `state=06` is a column."""

import base64
import contextlib
import functools
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subsampling._run import Run
from subsampling._sources.arrow import (
    LONG_INTEGERS,
    from_arrow,
    index_columns,
    index_range,
    is_text,
    named_from_arrow,
    native_column,
    noted_dtypes,
    type_of,
)
from subsampling._sources.base import (
    Batch,
    FileSource,
    Partition,
    Table,
    batch_rows,
    reading,
    require_column,
)
from subsampling._sources.columns import Column, Labels, factorize, in_sorted_order
from subsampling._sources.files import Listing
from subsampling._sources.native import Native, name_of
from subsampling._sources.schema import NOTHING, ColumnType, SchemaSettler
from subsampling._sources.short_partitions import table_of
from subsampling._sources.watch import FileWatch
from subsampling.exceptions import SourceError

# A small buffer and no read-ahead keep memory flat however large a row group is.
_BUFFER_BYTES = 2**16
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_LEADING_ZERO = re.compile(r"[-+]?0[0-9xX]")
_NOTED_TYPES = {
    "unicode": pa.string(),
    "bytes": pa.string(),
    "date": pa.date32(),
    "decimal": pa.float64(),
    "bool": pa.bool_(),
}


def _reading(file: Path) -> contextlib.AbstractContextManager[None]:
    return reading(file, "Parquet", pa.ArrowException)


class ParquetSource(FileSource):
    """Parquet files, as `scan_parquet` describes them."""

    _kind = "Parquet"

    def __init__(self, listing: Listing, partition_keys: bool = True) -> None:
        super().__init__(listing)
        self._reads_keys = partition_keys

    @functools.cached_property
    def _footers(self) -> tuple[FileWatch, list["_File"]]:
        watch, known = FileWatch(self._files), dict[bytes, _FileSchema]()
        return watch, [_File(path, known) for path in self._files]

    def _current_files(self) -> list["_File"]:
        """The footers are read again only if a file has changed since an earlier model."""
        try:
            self._footers[0].check()
        except SourceError:
            vars(self).pop("_footers", None)
        return self._footers[1]

    @functools.cached_property
    def _schemas(self) -> list[pa.Schema]:
        """The first file's schema, and that of each later one that has other columns."""
        schemas: dict[tuple[str, ...], pa.Schema] = {}
        for each in dict.fromkeys(file.schema for file in self._footers[1]):
            schemas.setdefault(tuple(each.names), each.arrow)
        return list(schemas.values())

    @functools.cached_property
    def _keys(self) -> dict[str, Column]:
        return _partition_keys(self._files, self._schemas[0]) if self._reads_keys else {}

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        stored = [name for each in self._schemas for name in each.names]
        return list(dict.fromkeys([*stored, *self._keys]))

    @property
    def _index_names(self) -> Sequence[Hashable]:
        # pandas stores an index only in the files where it is not a plain range.
        noted = [name for each in self._schemas for name in index_columns(each)]
        return list(dict.fromkeys(noted))

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        n_rows = sum(file.metadata.num_rows for file in self._footers[1])
        return index_range(self._schemas[0], n_rows) or super()._index_levels

    def _stored_labels(self, run: Run) -> Any:
        is_complete = all(index_columns(each) == self._index_names for each in self._schemas)
        return super()._stored_labels(run) if is_complete else None

    @property
    def _variable_names(self) -> Sequence[Hashable]:
        # A key with one value names a folder above the data.
        fixed = {key for key, values in self._keys.items() if len(_as_labels(values).levels) == 1}
        fixed -= set(self._schemas[0].names)
        return [name for name in super()._variable_names if name not in fixed]

    def _native(self, name: Hashable) -> Hashable:
        return Native(name) if any(name in each.names for each in self._schemas) else name

    def _can_show(self, name: Hashable) -> bool:
        return name in self._keys or all(each.names.count(name) == 1 for each in self._schemas)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        watch, settler, partitions = self._watch(), SchemaSettler(), []
        files = {}
        for number, file in enumerate(self._current_files()):
            if file.metadata.num_rows:
                keys = {k: v[[number]] for k, v in self._keys.items() if k not in file.schema.names}
                files[file] = keys
                partitions += file.partitions(keys)
        for name in names:
            for file, found in _types(name, files):
                settler.add(name, found, file.path)
        return table_of(partitions, watch, settler.schema)


def _types(
    name: Hashable, files: Mapping["_File", Mapping[str, Column]]
) -> Iterator[tuple["_File", ColumnType]]:
    """What the files make of a column. Each comes with the values of its folders' keys."""
    stored = [file for file, keys in files.items() if name_of(name) not in keys]
    alike = {file.schema: file for file in reversed(stored)}
    for file in reversed(alike.values()):
        require_column(file.path, file.schema.names, name_of(name))
    if isinstance(name, Native):
        typed = [each for each in reversed(alike) if each.arrow.field(name.name).type != pa.null()]
        for each in alike.keys() - typed if typed else []:
            each.typed_as[name.name] = typed[0]
        return
    kinds = {schema: schema.type_of(name) for schema in alike}
    if len(stored) == len(files) and len(set(kinds.values())) == 1:
        found = kinds[stored[0].schema]
        # Missing values can change no other type than that of integers.
        if found.with_gaps() == found:
            yield stored[0], found
            return
    for file, keys in files.items():
        if name in keys:
            key = keys[str(name)]
            is_null = isinstance(key, Labels) and not key.levels
            yield file, ColumnType(NOTHING) if is_null else ColumnType.of_column(key)
        elif (n_missing := file.count_missing(name)) == file.metadata.num_rows:
            yield file, ColumnType(NOTHING)
        else:
            yield file, kinds[file.schema].with_gaps() if n_missing else kinds[file.schema]


def _as_labels(column: Column) -> Labels:
    return column if isinstance(column, Labels) else factorize(column)


class _FileSchema:
    """The columns of all the files that were written alike."""

    def __init__(self, metadata: pq.FileMetaData, note: bytes) -> None:
        self.parquet, self._note = metadata.schema, note
        self.arrow = self.parquet.to_arrow_schema()
        self.names = self.arrow.names
        self.text = {field.name for field in self.arrow if is_text(field.type)}
        # For a column that has no type here, as it holds no values, a schema in which it has one.
        self.typed_as: dict[Hashable, _FileSchema] = {}

    @functools.cached_property
    def _coded(self) -> dict[Hashable, pa.Field]:
        """Parquet keeps the dictionaries of text only. Arrow's own note tells of the others."""
        note = pa.py_buffer(base64.b64decode(self._note))
        written = pa.ipc.read_schema(note) if self._note else []
        return {field.name: field for field in written if pa.types.is_dictionary(field.type)}

    @functools.cached_property
    def leaves(self) -> dict[Hashable, int]:
        """The places of the columns that are not part of a nested one."""
        columns = map(self.parquet.column, range(len(self.parquet)))
        return {each.name: k for k, each in enumerate(columns) if each.path == each.name}

    @functools.cached_property
    def _noted(self) -> Mapping[Hashable, str]:
        return noted_dtypes(self.arrow)

    def type_of(self, name: Hashable) -> ColumnType:
        found = type_of(self.arrow.field(name))
        if name in self._coded and (written := type_of(self._coded[name])).declared:
            return replace(found, declared=True, levels=written.levels)
        return found

    def column(self, key: Hashable, batch: pa.RecordBatch) -> Any:
        if not isinstance(key, Native):
            return named_from_arrow(key, batch.column(key))
        owner = self.typed_as.get(key.name, self)
        field = owner.arrow.field(key.name)
        array = batch.column(key.name) if owner is self else pa.nulls(len(batch), field.type)
        return native_column(array, field, owner._noted.get(key.name))


class _File:
    """One file's footer. `known` holds the schemas of earlier files, by Arrow's note of them."""

    def __init__(self, path: Path, known: dict[bytes, _FileSchema]) -> None:
        with _reading(path):
            self.path, self.metadata = path, pq.read_metadata(path)
            note = (self.metadata.metadata or {}).get(b"ARROW:schema", b"")
            if note not in known or not known[note].parquet.equals(self.metadata.schema):
                known[note] = _FileSchema(self.metadata, note)
        self.schema = known[note]
        self._groups = [self.metadata.row_group(k) for k in range(self.metadata.num_row_groups)]

    def partitions(self, keys: Mapping[Any, Column]) -> list[Partition]:
        """`keys` holds the one value that each of its folders' keys has in this file."""
        return [
            Partition(group.num_rows, functools.partial(self._read, number, keys))
            for number, group in enumerate(self._groups)
        ]

    def count_missing(self, name: Hashable) -> int:
        """From the footer where that tells, and only until there are both values and gaps."""
        count, n_rows, leaf = 0, 0, self.schema.leaves.get(name)
        for number, group in enumerate(self._groups):
            statistics = None if leaf is None else group.column(leaf).statistics
            if statistics is not None and statistics.has_null_count:
                count += statistics.null_count
            else:
                batches = self._decode(number, [name], batch_rows(1))
                count += sum(batch.column(name).null_count for batch in batches)
            n_rows += group.num_rows
            if 0 < count < n_rows:
                break
        return count

    def _read(
        self, group: int, keys: Mapping[Hashable, Column], names: Sequence[Hashable], needed: int
    ) -> Iterator[Batch]:
        stored = [name for name in names if name_of(name) not in keys]
        spelt = {name: keys[name_of(name)] for name in names if name_of(name) in keys}
        size, n_rows = min(needed, batch_rows(len(stored))), self._groups[group].num_rows

        def repeated(length: int) -> dict[Hashable, Column]:
            return {name: key[np.zeros(length, dtype=np.intp)] for name, key in spelt.items()}

        if not stored:
            lengths = (min(size, n_rows - at) for at in range(0, n_rows, size))
            yield from ((length, repeated(length)) for length in lengths)
            return
        for batch in self._decode(group, list(dict.fromkeys(map(name_of, stored))), size):
            columns = {name: self.schema.column(name, batch) for name in stored}
            yield len(batch), columns | repeated(len(batch))

    def _decode(self, group: int, names: list[Hashable], size: int) -> Iterator[pa.RecordBatch]:
        expected = self._groups[group].num_rows
        if not expected:
            return
        with (
            _reading(self.path),
            pq.ParquetFile(
                self.path,
                metadata=self.metadata,
                read_dictionary=[name for name in names if name in self.schema.text],
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
            ) as reader,
        ):
            for batch in reader.iter_batches(size, [group], names, use_threads=False):
                expected -= len(batch)
                yield batch
        if expected:
            raise SourceError(f"{self.path} holds fewer rows than its footer says.")


def _partition_keys(files: Sequence[Path], first: pa.Schema) -> dict[str, Column]:
    """For each `key=value` folder that every file lies in, its value for each file."""
    found = [dict(p.split("=", 1) for p in file.parent.parts if "=" in p) for file in files]
    notes = (_shared_notes(files[0]) | _notes(first)) if found[0] else {}
    keys = {}
    for key in found[0]:
        if all(key in each for each in found):
            text = [None if each[key] == _NULL_KEY else unquote(each[key]) for each in found]
            keys[unquote(key)] = _typed(pa.array(text, pa.string()), notes.get(unquote(key), {}))
    return keys


def _notes(stored: pa.Schema) -> dict[str, Any]:
    return {note["name"]: note for note in (stored.pandas_metadata or {}).get("columns", [])}


def _shared_notes(file: Path) -> dict[str, Any]:
    """Dask notes the keys' types only in a file of metadata above their folders."""
    top = next(folder for folder in file.parents if "=" not in folder.name)
    with contextlib.suppress(pa.ArrowException, OSError):
        return _notes(pq.read_schema(top / "_common_metadata"))
    return {}


def _typed(text: pa.Array, note: Mapping[str, Any]) -> Column:
    """The type that pandas has noted if the values fit it, and otherwise the one that they show."""
    if note.get("pandas_type") != "unicode":
        # DuckDB has written a missing key so.
        text = pc.if_else(pc.equal(text, "NULL"), None, text)
    with contextlib.suppress(pa.ArrowException, ValueError):
        return from_arrow(_as_noted(text, note))
    column = from_arrow(_as_spelt(text))
    if note.get("pandas_type") != "categorical":
        return column
    labels = in_sorted_order(column if isinstance(column, Labels) else factorize(column))
    return replace(labels, declared=True)


def _as_noted(text: pa.Array, note: Mapping[str, Any]) -> pa.Array:
    noted, stored = note.get("pandas_type", ""), note.get("numpy_type", "")
    if stored.startswith(("str", "large_string")):
        return text
    if noted.startswith("datetime"):
        unit = re.search(r"\[(s|ms|us|ns)", stored)
        zone = (note.get("metadata") or {}).get("timezone")
        times = text.cast(pa.timestamp("ns", zone))
        return times.cast(pa.timestamp(unit[1] if unit else "ns", zone))
    return text.cast(_NOTED_TYPES.get(noted) or pa.type_for_alias(noted))


def _as_spelt(text: pa.Array) -> pa.Array:
    distinct = text.unique()
    # Codes such as "06" are labels, which a slope would misread.
    if any(_LEADING_ZERO.match(value or "") for value in distinct.to_pylist()):
        return text
    is_whole = pc.all(pc.match_substring_regex(distinct, r"^[-+]?\d+$")).as_py()
    for kind in (pa.int64(), LONG_INTEGERS) if is_whole else (pa.float64(), pa.bool_()):
        with contextlib.suppress(pa.ArrowException):
            typed = text.cast(kind)
            # "1.0" and "1" are different keys.
            if len(typed.unique()) == len(distinct):
                return typed
    return text
