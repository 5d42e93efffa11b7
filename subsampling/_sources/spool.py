"""An anonymous temporary file, for data that is costly to read or can be read only once."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple

import numpy as np

from subsampling._sources.columns import Column
from subsampling._typing import Array
from subsampling.exceptions import SourceError


class Extent(NamedTuple):
    """Where an array lies in the spool."""

    start: int
    size: int
    dtype: np.dtype[Any]


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SourceError(
            f"The model's columns cannot be kept in a temporary file ({error}). Set the "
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

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """A notebook keeps the last traceback, and would keep the file's disk space with it."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def write(self, array: Array) -> Extent:
        with self._lock, _writing():
            start = self._file.tell()
            self._file.write(array.data)
            self._file.flush()
        return Extent(start, array.nbytes, array.dtype)

    def read(self, extent: Extent) -> Array:
        if hasattr(os, "pread"):
            data = os.pread(self._file.fileno(), extent.size, extent.start)
        else:
            with self._lock:
                self._file.seek(extent.start)
                data = self._file.read(extent.size)
        return np.frombuffer(data, extent.dtype)

    def write_column(self, column: Column) -> Extent:
        return self.write(np.frombuffer(pickle.dumps(column, pickle.HIGHEST_PROTOCOL), np.uint8))

    def read_column(self, extent: Extent) -> Column:
        return pickle.loads(self.read(extent).data)
