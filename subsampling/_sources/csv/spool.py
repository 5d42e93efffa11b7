"""Keep parsed columns in an anonymous temporary file, and read them back in batches."""

import os
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._sources.base import BLOCK_ROWS, Batch, Partition
from subsampling._sources.columns import Column, Labels, narrow_codes
from subsampling._sources.csv.cells import BOOLEANS, Text, Values
from subsampling._typing import Array
from subsampling.exceptions import SourceError

_LEVELS = pa.schema([("levels", pa.utf8())])


class Extent(NamedTuple):
    """Where an array lies in the spool."""

    start: int
    size: int
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Piece:
    """A stored block. A column has one extent for numbers, two for text, none if all missing."""

    n_rows: int
    columns: Mapping[Hashable, Sequence[Extent]]


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SourceError(
            f"The parsed CSV columns cannot be kept in a temporary file ({error}). Set the "
            "environment variable TMPDIR to a folder with more room, before Python starts."
        ) from error


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing fails once more to write what is buffered.
    with suppress(OSError):
        file.close()


class Spool:
    """Safe for threads. The file goes when the last partition that reads it is collected."""

    def __init__(self) -> None:
        with _writing():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.close = weakref.finalize(self, _discard, self._file)
        self._lock = threading.Lock()

    def store(self, n_rows: int, columns: Mapping[Hashable, Values]) -> Piece:
        return Piece(n_rows, {n: list(map(self._write, _arrays(v))) for n, v in columns.items()})

    def partitions(self, pieces: Sequence[Piece], types: Mapping[Hashable, str]) -> list[Partition]:
        """Runs of pieces that are long enough for a batch. `types` are those of `settle`."""
        partitions, start, n_rows = [], 0, 0
        for stop, piece in enumerate(pieces, 1):
            n_rows += piece.n_rows
            if n_rows >= BLOCK_ROWS or stop == len(pieces):
                partitions.append(
                    Partition(n_rows, partial(self._batch, pieces[start:stop], types))
                )
                start, n_rows = stop, 0
        return partitions

    def _write(self, array: Array) -> Extent:
        with self._lock, _writing():
            start = self._file.tell()
            self._file.write(array.data)
            self._file.flush()
        return Extent(start, array.nbytes, array.dtype)

    def _read(self, extent: Extent) -> Array:
        if hasattr(os, "pread"):
            data = os.pread(self._file.fileno(), extent.size, extent.start)
        else:
            with self._lock:
                self._file.seek(extent.start)
                data = self._file.read(extent.size)
        return np.frombuffer(data, extent.dtype)

    def _batch(
        self,
        pieces: Sequence[Piece],
        types: Mapping[Hashable, str],
        names: Sequence[Hashable],
        needed: int,
    ) -> Iterator[Batch]:
        pieces = pieces[: np.searchsorted(np.cumsum([p.n_rows for p in pieces]), needed) + 1]
        columns = {}
        for name in names:
            parts = [(p.n_rows, list(map(self._read, p.columns[name]))) for p in pieces if p.n_rows]
            columns[name] = _joined(parts, types[name])
        yield sum(piece.n_rows for piece in pieces), columns


def _arrays(values: Values) -> list[Array]:
    if isinstance(values, Text):
        levels = pa.record_batch([values.levels], schema=_LEVELS).serialize()
        return [values.codes, np.frombuffer(levels, np.uint8)]
    return [] if values is None else [values]


def _joined(parts: Sequence[tuple[int, list[Array]]], kind: str) -> Column:
    if kind in ("int64", "float64"):
        numbers = [arrays[0] if arrays else np.full(n_rows, np.nan) for n_rows, arrays in parts]
        return np.concatenate(numbers, dtype=kind)
    levels = [
        pa.ipc.read_record_batch(pa.py_buffer(arrays[1]), _LEVELS)[0]
        if arrays
        else pa.array([], pa.utf8())
        for _, arrays in parts
    ]
    labels = pa.concat_arrays(levels)
    if kind != "text":
        labels = pa.array([BOOLEANS[label] for label in labels.to_pylist()], pa.bool_())
    merged = pc.dictionary_encode(labels)
    recodes = np.split(merged.indices.to_numpy(), np.cumsum([len(own) for own in levels])[:-1])
    codes = np.concatenate(
        [
            narrow_codes(np.append(recode, -1), len(merged.dictionary)).take(
                arrays[0] if arrays else np.full(n_rows, -1)
            )
            for recode, (n_rows, arrays) in zip(recodes, parts, strict=True)
        ]
    )
    if kind == "bool":
        return merged.dictionary.to_numpy(zero_copy_only=False).take(codes)
    return Labels(codes, tuple(merged.dictionary.to_pylist()))
