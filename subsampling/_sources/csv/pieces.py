"""Keep a file's parsed blocks in a spool, and read them back in batches."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._sources.base import BLOCK_ROWS, Batch, Partition
from subsampling._sources.columns import Column, Labels, narrow_codes
from subsampling._sources.csv.cells import BOOLEANS, Text, Values, plain_integers
from subsampling._sources.spool import Extent, Spool
from subsampling._typing import Array

_LEVELS = pa.schema([("levels", pa.utf8())])


@dataclass(frozen=True)
class Piece:
    """A stored block. A column has one extent for numbers, two for text, none if all missing."""

    n_rows: int
    columns: Mapping[Hashable, Sequence[Extent]]


def store(spool: Spool, n_rows: int, columns: Mapping[Hashable, Values]) -> Piece:
    return Piece(n_rows, {n: list(map(spool.write, _arrays(v))) for n, v in columns.items()})


def partitions(
    spool: Spool, pieces: Sequence[Piece], stored: Mapping[Hashable, tuple[Hashable, str]]
) -> list[Partition]:
    """Runs of pieces that are long enough for a batch.

    `stored` gives each name's spelling in the header, and its type from `settle`.
    """
    found, start, n_rows = [], 0, 0
    for stop, piece in enumerate(pieces, 1):
        n_rows += piece.n_rows
        if n_rows >= BLOCK_ROWS or stop == len(pieces):
            found.append(Partition(n_rows, partial(_batch, spool, pieces[start:stop], stored)))
            start, n_rows = stop, 0
    return found


def _batch(
    spool: Spool,
    pieces: Sequence[Piece],
    stored: Mapping[Hashable, tuple[Hashable, str]],
    names: Sequence[Hashable],
    needed: int,
) -> Iterator[Batch]:
    pieces = pieces[: int(np.searchsorted(np.cumsum([p.n_rows for p in pieces]), needed)) + 1]
    columns = {}
    for name in names:
        header, kind = stored[name]
        parts = [(p.n_rows, list(map(spool.read, p.columns[header]))) for p in pieces if p.n_rows]
        columns[name] = _joined(parts, kind)
    yield sum(piece.n_rows for piece in pieces), columns


def _arrays(values: Values) -> list[Array]:
    if isinstance(values, Text):
        levels = pa.record_batch([values.levels], schema=_LEVELS).serialize()
        return [values.codes, np.frombuffer(levels, np.uint8)]
    return [] if values is None else [values]


def _joined(parts: Sequence[tuple[int, list[Array]]], kind: str) -> Column:
    if kind in ("int64", "float64"):
        numbers = [arrays[0] if arrays else np.full(n_rows, np.nan) for n_rows, arrays in parts]
        joined = numbers[0] if len(numbers) == 1 else np.concatenate(numbers, dtype=kind)
        return joined.astype(kind, copy=False)
    levels = [
        pa.ipc.read_record_batch(pa.py_buffer(arrays[1]), _LEVELS)[0]
        if arrays
        else pa.array([], pa.utf8())
        for _, arrays in parts
    ]
    labels = pa.concat_arrays(levels)
    if kind == "long integers":
        labels = plain_integers(labels)
    elif kind != "text":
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
    found = merged.dictionary.to_pylist()
    return Labels(codes, tuple(map(int, found) if kind == "long integers" else found))
