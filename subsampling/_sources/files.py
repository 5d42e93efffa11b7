"""The files that a path, glob, folder or list names."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from subsampling.exceptions import SourceError

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

PARQUET_SUFFIXES = (".parquet", ".pq")
_NOTES = re.compile(
    r"(readme|licen[cs]e)(\.txt)?|thumbs\.db|.*\.(md|rst|html?|pdf|json|ya?ml|ini|crc)",
    re.IGNORECASE,
)


class Listing:
    """A list keeps its order. Globs and folders are sorted, with `part-2` before `part-10`."""

    def __init__(self, paths: Paths) -> None:
        self.files: list[Path] = []
        self._patterns: list[Path] = []
        # When each folder that was searched had last gained or lost a name.
        self._folders: dict[Path, int | None] = {}
        self._gained: list[Path] = []
        for entry in [paths] if isinstance(paths, str | os.PathLike) else paths:
            if "://" in str(entry):
                raise SourceError(
                    f"{entry} is not a local path. Read remote data through Dask or a pyarrow "
                    "Dataset."
                )
            path = Path(entry).expanduser().absolute()
            if path.exists() and not path.is_dir():
                self.files.append(path)
            elif found := _search(path, self._folders):
                self.files += found
                self._patterns.append(path)
            else:
                raise FileNotFoundError(f"No data file matches {os.fspath(entry)!r}.")
        if not self.files:
            raise FileNotFoundError("The list of files is empty.")

    def gained(self) -> list[Path]:
        """The files that the same paths would now name as well."""
        if any(_modified(folder) != time for folder, time in self._folders.items()):
            known, folders = set(self.files), dict[Path, int | None]()
            with contextlib.suppress(OSError, SourceError):
                found = [file for path in self._patterns for file in _search(path, folders)]
                self._gained, self._folders = [f for f in found if f not in known], folders
        return self._gained


def _modified(folder: Path) -> int | None:
    with contextlib.suppress(OSError):
        return folder.stat().st_mtime_ns
    return None


def _search(path: Path, folders: dict[Path, int | None]) -> list[Path]:
    # The part that exists is no pattern, whatever brackets its names hold.
    root = next(each for each in [path, *path.parents] if each.exists())
    found = set(_matches(root, path.relative_to(root).parts, frozenset(), folders))
    parents = {file.parent for file in found}
    _refuse_table_formats(parents.union(*(parent.parents for parent in parents)))
    return sorted(_without_notes(found), key=_natural_order)


def _matches(
    path: Path, pattern: tuple[str, ...], above: frozenset[Path], folders: dict[Path, int | None]
) -> Iterator[Path]:
    """The files under `path` that the pattern's parts lead to. A folder stands for all in it."""
    if not path.is_dir():
        if not pattern or pattern == ("**",):
            yield path
        return
    # Links are followed, but not round in a circle.
    if (real := path.resolve()) in above:
        return
    folders[path] = _modified(path)
    part, rest = (pattern[0], pattern[1:]) if pattern else ("**", ())
    if part == "**":
        if rest:
            yield from _matches(path, rest, above, folders)
        part, rest = "*", pattern
    is_literal = (path / part).exists()
    for child in [path / part] if is_literal else _children(path, part):
        yield from _matches(child, rest, above | {real}, folders)


def _children(folder: Path, pattern: str) -> Iterable[Path]:
    names = fnmatch.filter(os.listdir(folder), pattern)
    # Writers leave markers and unfinished work beside the data: _SUCCESS, _temporary, .crc files.
    return (folder / n for n in names if n[0] not in "._" or n[0] == pattern[0] or _is_key(n))


def _is_key(name: str) -> bool:
    return name[0] == "_" and "=" in name


def _without_notes(files: set[Path]) -> Iterable[Path]:
    data = [file for file in files if not _NOTES.fullmatch(file.name)]
    if any(file.suffix.lower() in PARQUET_SUFFIXES for file in data):
        data = [file for file in data if file.suffix.lower() not in (".txt", ".log")]
    return data or files


def _refuse_table_formats(folders: Iterable[Path]) -> None:
    """These keep overwritten and deleted rows in their folder; only their log knows the table."""
    for folder in folders:
        if os.path.isdir(folder / "_delta_log"):
            kind, advice = "a Delta", "deltalake.DeltaTable(path).to_pyarrow_dataset()"
        elif os.path.isdir(folder / "metadata") and any(folder.glob("metadata/*.metadata.json*")):
            kind, advice = "an Iceberg", "the stream table.scan().to_arrow_batch_reader()"
        else:
            continue
        raise SourceError(
            f"{folder} is {kind} table, whose files may hold rows that were since replaced. Pass "
            f"its pyarrow Dataset or a query instead, such as {advice}."
        )


def _natural_order(path: Path) -> list[Any]:
    pieces = re.split(r"(\d+)", str(path))
    return [(int(piece), piece) if k % 2 else piece for k, piece in enumerate(pieces)]
