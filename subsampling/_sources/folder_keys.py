"""The columns that are spelt in folders' names, as in `state=06/`."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subsampling._sources.arrow import LONG_INTEGERS, from_arrow
from subsampling._sources.columns import Column, Labels, factorize, in_sorted_order

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_LEADING_ZERO = re.compile(r"[-+]?0[0-9xX]")
_NOTED_TYPES = {
    "unicode": pa.string(),
    "bytes": pa.string(),
    "date": pa.date32(),
    "decimal": pa.float64(),
    "bool": pa.bool_(),
}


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
