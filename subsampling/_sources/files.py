"""Find the files that a path, glob, folder or list names, and notice when one changes."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from subsampling.exceptions import SourceError

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def find_files(paths: Paths) -> list[Path]:
    """A list keeps its order. Globs and folders are sorted, with `part-2` before `part-10`."""
    files: list[Path] = []
    for entry in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if "://" in str(entry):
            raise SourceError(f"{entry} is not a local path. Read remote data through Dask.")
        path = Path(entry).expanduser().absolute()
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))
        # A recursive glob matches a folder and its files alike.
        found = {file for match in matches for file in _data_files(match)}
        if not found:
            raise FileNotFoundError(f"No data file matches {os.fspath(entry)!r}.")
        files += sorted(found, key=_natural_order)
    if not files:
        raise FileNotFoundError("The list of files is empty.")
    return files


def _data_files(path: Path) -> Iterable[Path]:
    if not path.is_dir():
        return [path]
    # Writers leave markers and metadata beside the data: _SUCCESS, _metadata, .crc files.
    return (
        file
        for file in path.rglob("*")
        if file.is_file()
        and not any(p[0] in "._" and "=" not in p for p in file.relative_to(path).parts)
    )


def _natural_order(path: Path) -> list[Any]:
    pieces = re.split(r"(\d+)", str(path))
    return [(int(piece), piece) if k % 2 else piece for k, piece in enumerate(pieces)]


class FileWatch:
    """Remembers the files as they are now; `check` raises if any has changed since."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._stamps = {file: self._stamp(file) for file in files}

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Check before and after a pass. A change is the cause of whatever else went wrong."""
        self.check()
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()

    def check(self) -> None:
        for file, stamp in self._stamps.items():
            if self._stamp(file) != stamp:
                raise SourceError(
                    f"{file} changed after the model first read it. Build the model again."
                )

    @staticmethod
    def _stamp(file: Path) -> tuple[int, ...]:
        try:
            status = file.stat()
        except OSError as error:
            raise SourceError(f"{file} can no longer be read: {error.strerror}.") from error
        # The change time catches a rewrite that restores the size and the modification time.
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
