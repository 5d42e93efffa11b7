"""Notice that data has changed since a model first read it."""

import os
import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._checks import listed, warn
from subsampling._run import Run
from subsampling._sources.columns import Column, Labels
from subsampling._sources.files import Listing
from subsampling.exceptions import SourceError

# Enough rows to notice a change to a whole column, at about a microsecond for each column.
_WATCHED_ROWS = 48


class MemoryWatch:
    """Remembers some rows of columns that are the caller's own arrays, and not copies."""

    def __init__(self, columns: Mapping[Hashable, Column]) -> None:
        self._rows = []
        for name, column in columns.items():
            array = column.codes if isinstance(column, Labels) else column
            # An odd step does not fall in with the usual periods of a panel.
            rows = array[:: len(array) // _WATCHED_ROWS | 1]
            self._rows.append((name, rows, rows.tobytes()))

    def check(self) -> None:
        for name, rows, remembered in self._rows:
            if rows.tobytes() != remembered:
                raise SourceError(
                    f"{name!r} was changed in place after the model was built. Build the model "
                    "again, or give it a copy of the data."
                )


class FileWatch:
    """Remembers the files as they are now; `check` raises if any has changed since.

    A file that one of the `listings` gains leaves the rows as they were, and gets a warning.
    """

    def __init__(self, files: Sequence[Path], listings: Sequence[Listing] = ()) -> None:
        self._listings = listings
        self._warned: weakref.WeakSet[Run] = weakref.WeakSet()
        self._statuses = {file: _status(file) for file in files}

    @contextmanager
    def guard(self, run: Run) -> Iterator[None]:
        """Check before and after a pass. A change is the cause of whatever else went wrong."""
        self.check()
        gained = [str(file) for listing in self._listings for file in listing.gained()]
        if gained and run not in self._warned:
            self._warned.add(run)
            warn(
                f"The data has gained {listed(gained, 3)} since its files were listed. Only the "
                "earlier rows are used. To include the rest, build the model from the path again.",
                ValueWarning,
            )
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()

    def check(self) -> None:
        for file, before in self._statuses.items():
            now = _status(file)
            if _was_written(before, now):
                raise SourceError(
                    f"{file} changed after the model first read it. Build the model again."
                )
            self._statuses[file] = now


def _was_written(before: os.stat_result, now: os.stat_result) -> bool:
    def differ(*fields: str) -> bool:
        return any(getattr(before, field) != getattr(now, field) for field in fields)

    # The change time catches a rewrite that restores the size and the modification time. It also
    # moves with the permissions, the owner and the links, which leave the data as it was.
    return differ("st_size", "st_mtime_ns") or (
        differ("st_ctime_ns") and not differ("st_mode", "st_uid", "st_gid", "st_nlink")
    )


def _status(file: Path) -> os.stat_result:
    try:
        return file.stat()
    except OSError as error:
        raise SourceError(f"{file} can no longer be read: {error.strerror}.") from error
