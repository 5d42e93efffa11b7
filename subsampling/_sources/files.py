"""The files that a path, glob, folder or list names, and the columns in their folders' names."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from subsampling._sources.arrow import from_arrow
from subsampling._sources.columns import Column, Labels, factorize, in_sorted_order
from subsampling.exceptions import SourceError

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

PARQUET_SUFFIXES = (".parquet", ".pq")
_NOTES = re.compile(
    r"(readme|licen[cs]e)(\.txt)?|thumbs\.db|.*\.(md|rst|html?|pdf|json|ya?ml|ini|crc)",
    re.IGNORECASE,
)
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_LEADING_ZERO = re.compile(r"[-+]?0[0-9xX]")
_NOTED_TYPES = {
    "unicode": pa.string(),
    "bytes": pa.string(),
    "date": pa.date32(),
    "decimal": pa.float64(),
    "bool": pa.bool_(),
}


def find_files(paths: Paths) -> list[Path]:
    """A list keeps its order. Globs and folders are sorted, with `part-2` before `part-10`."""
    files: list[Path] = []
    for entry in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if "://" in str(entry):
            raise SourceError(
                f"{entry} is not a local path. Read remote data through Dask or a pyarrow Dataset."
            )
        path = Path(entry).expanduser().absolute()
        found = [path] if path.exists() and not path.is_dir() else _search(path)
        if not found:
            raise FileNotFoundError(f"No data file matches {os.fspath(entry)!r}.")
        files += found
    if not files:
        raise FileNotFoundError("The list of files is empty.")
    return files


def _search(path: Path) -> list[Path]:
    # The part that exists is no pattern, whatever brackets its names hold.
    root = next(each for each in [path, *path.parents] if each.exists())
    found = set(_matches(root, path.relative_to(root).parts, frozenset()))
    _refuse_table_formats({folder for file in found for folder in file.parents})
    return sorted(_without_notes(found), key=_natural_order)


def _matches(path: Path, pattern: tuple[str, ...], above: frozenset[Path]) -> Iterator[Path]:
    """The files under `path` that the pattern's parts lead to. A folder stands for all in it."""
    if not path.is_dir():
        if not pattern or pattern == ("**",):
            yield path
        return
    # Links are followed, but not round in a circle.
    if (real := path.resolve()) in above:
        return
    part, rest = (pattern[0], pattern[1:]) if pattern else ("**", ())
    if part == "**":
        if rest:
            yield from _matches(path, rest, above)
        part, rest = "*", pattern
    is_literal = (path / part).exists()
    for child in [path / part] if is_literal else _children(path, part):
        yield from _matches(child, rest, above | {real})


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


def partition_keys(files: Sequence[Path], first: pa.Schema) -> dict[str, Column]:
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
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        with contextlib.suppress(pa.ArrowException):
            typed = text.cast(kind)
            # "1.0" and "1" are different keys.
            if len(typed.unique()) == len(distinct):
                return typed
    return text
