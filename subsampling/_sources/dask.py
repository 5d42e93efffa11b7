"""Dask frames. Blocks are encoded and summarised on the workers, and merged in a tree."""

import contextlib
import functools
import itertools
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import pandas as pd

from subsampling._run import Run, merge_all, single_threaded_blas
from subsampling._sources.base import (
    Pass,
    Source,
    Table,
    conformed,
    evenly_spaced,
    scattered_shares,
)
from subsampling._sources.columns import Chunk, is_numeric_level
from subsampling._sources.files import Listing
from subsampling._sources.native import Native, name_of, native_values
from subsampling._sources.plain import named_column, nearest_number
from subsampling._sources.schema import NOTHING, TEXT, ColumnType, Schema
from subsampling._sources.view import Key
from subsampling._sources.watch import FileWatch
from subsampling._typing import Array
from subsampling.exceptions import DataError, SourceError

T = TypeVar("T")

_FAN_IN = 8
_INDEX = Native(Key("index"))


class DaskSource(Source):
    """A Dask frame, computed on whichever scheduler is active at each pass."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @property
    def _names(self) -> Sequence[Hashable]:
        return list(self._frame.columns)

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        return {self._frame.index.name: _INDEX}

    def _native(self, name: Hashable) -> Hashable:
        return Native(name)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        plain = [name for name in names if not isinstance(name, Native)]
        _refuse_numbers_made_text(self._frame, plain)
        read = dict.fromkeys(name_of(name) for name in names if name != _INDEX)
        return _DaskTable(self._frame, list(read or self._names[:1]), plain, run)

    def _stored_labels(self, run: Run) -> pd.Index:
        labels = [
            dask.delayed(getattr)(p, "index")
            for p in _partitions(self._frame, list(self._names[:1]))
        ]
        first, *rest = _compute(dask.delayed(list)(labels), {}, "reading labels", None, run)
        return first.append(rest)


class _Expected(NamedTuple):
    """What a partition was when the model first read it."""

    number: int
    start: int
    names: list[Hashable]
    fingerprint: tuple[int, int]
    schema: Schema


class _DaskTable(Table):
    def __init__(self, frame: Any, names: list[Hashable], plain: list[Hashable], run: Run) -> None:
        """Of the columns that are read, only the `plain` ones are given a type."""
        # Dask merges partitions differently for each choice of columns, so the split is fixed
        # once, and all passes read the same graph.
        self._watch = _watch_on_files(frame)
        self._names, self._parts = names, _partitions(frame, names)
        tasks = [dask.delayed(_describe_part)(part, names, plain) for part in self._parts]
        found = _compute(dask.delayed(list)(tasks), dict.fromkeys(tasks, 0), "counting", None, run)
        self._prints = [fingerprint for fingerprint, _ in found]
        self._schema = _settled([types for _, types in found])
        self._starts = np.cumsum([0, *(length for length, _ in self._prints)]).tolist()
        self.n_rows = self._starts[-1]

    def type_of(self, name: Hashable) -> ColumnType:
        return self._schema.get(name, ColumnType(TEXT))

    def scattered_rows(self, count: int) -> Array:
        # A partition is computed whole, so any of its rows cost the same.
        shares = scattered_shares(self._starts, count)
        return np.concatenate([np.arange(0), *(at + evenly_spaced(*n) for at, *n in shares)])

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        # Hidden in a closure, the work is neither searched nor tokenised by Dask.
        shared = dask.delayed(lambda: work, name=f"pass-{uuid.uuid4().hex}")()
        rows = {}
        for number, part in enumerate(self._parts):
            start, stop = self._starts[number : number + 2]
            if stop > start and work.wants(start, stop):
                expected = _Expected(number, start, self._names, self._prints[number], self._schema)
                task = dask.delayed(functools.partial(_summarise, expected))(part, shared)
                rows[task] = stop - start
        level = list(rows)
        if not level:
            return None
        while len(level) > 1:
            groups = (level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN))
            level = [dask.delayed(_merge)(shared, *group) for group in groups]
        with self._watch.guard(run):
            return _compute(level[0], rows, work.label, self.n_rows, run)


def _partitions(frame: Any, names: list[Hashable]) -> list[Any]:
    """Choosing columns saves reading the others, but only makes a copy of a persisted frame."""
    if type(frame.expr).__name__ != "FromGraph":
        # Dask cannot push the choice through some steps, such as categorize().
        with contextlib.suppress(KeyError, ValueError):
            return frame[names].to_delayed()
    return frame.to_delayed()


def _watch_on_files(frame: Any) -> FileWatch:
    """The local files behind the frame, where Dask tells, so that a change can be named."""
    listings = []
    for step in frame.expr.walk():
        if type(step).__name__.startswith("ReadParquet"):
            with contextlib.suppress(SourceError, OSError, TypeError, AttributeError):
                listings.append(Listing(step.path))
    return FileWatch([file for each in listings for file in each.files], listings)


def _refuse_numbers_made_text(frame: Any, names: Sequence[Hashable]) -> None:
    """`from_pandas` turns every object column into text, and each number would become a level."""
    text = [name for name in names if isinstance(frame.dtypes[name], pd.StringDtype)]
    originals = [step.frame for step in frame.expr.walk() if type(step).__name__ == "FromPandas"]
    for original, name in itertools.product(originals, text):
        if original.ndim == 2 and name in original.columns and original.dtypes[name] == np.object_:
            known = original.loc[:, name].dropna()
            if len(known) and all(is_numeric_level(nearest_number(v)) for v in known.iloc[:1_000]):
                raise DataError(
                    f"Dask has turned the numbers in the object column {name!r} into text. "
                    "Convert it with astype(float) before from_pandas."
                )


def _describe_part(
    part: pd.DataFrame, names: list[Hashable], plain: list[Hashable]
) -> tuple[tuple[int, int], Schema]:
    types = {name: _type_of(name, part[name]) for name in plain} if len(part) else {}
    return _fingerprint(part, names), types


def _type_of(name: Hashable, values: pd.Series) -> ColumnType:
    """The first value shows it, unless the column holds objects."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not pd.isna(values.iloc[0]):
        return ColumnType.of_dtype(dtype.newbyteorder("="))
    known = values.notna().to_numpy()
    if not known.any():
        return ColumnType(NOTHING)
    found = ColumnType.of_column(named_column(name, values.iloc[[known.argmax()]]))
    return found if known.all() else found.with_gaps()


def _settled(parts: list[Schema]) -> Schema:
    """A column whose kind varies is left as it comes, for the formula to accept or refuse."""
    schema: dict[Hashable, ColumnType | None] = {}
    for types in parts:
        for name, found in types.items():
            known = schema.get(name, found)
            schema[name] = known and known.merge(found)
    return {name: found for name, found in schema.items() if found is not None}


def _fingerprint(part: pd.DataFrame, names: list[Hashable]) -> tuple[int, int]:
    """The length, and a checksum of all plain numbers and of some whole rows."""
    rows = part.iloc[np.linspace(0, len(part) - 1, min(len(part), 64)).astype(int)][names]
    sums = [
        int(values.to_numpy().view(f"u{values.dtype.itemsize}").sum(dtype=np.uint64))
        for values in map(part.__getitem__, names)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    ]
    try:
        hashes = pd.util.hash_pandas_object(rows, index=False)
    except (TypeError, ValueError, NotImplementedError):
        # Lists and the like have no hash, and their text may hold an address.
        hashes = pd.util.hash_pandas_object(rows.isna(), index=False)
    return len(part), hash((*sums, *hashes.tolist()))


def _summarise(expected: _Expected, part: pd.DataFrame, work: Pass[T]) -> T | None:
    number, start = expected.number, expected.start
    if _fingerprint(part, expected.names) != tuple(expected.fingerprint):
        raise SourceError(
            f"Partition {number} of the Dask frame changed after the model first read it. If its "
            "files changed, build the model again; if its rows come in no fixed order, as after "
            "a shuffle, persist() it first."
        )
    columns = conformed({name: _column(part, name) for name in work.names}, expected.schema)
    with single_threaded_blas(), _reusable_heap():
        return work.over(Chunk(range(start, start + len(part)), columns), start)


def _column(part: pd.DataFrame, name: Hashable) -> Any:
    if isinstance(name, Native):
        return native_values(name.name, part.index if name == _INDEX else part[name.name])
    return named_column(name, part[name])


@contextlib.contextmanager
def _reusable_heap() -> Iterator[None]:
    """Leave a hole in the heap, for the blocks' temporary arrays to reuse.

    Dask sets MALLOC_TRIM_THRESHOLD_ on its workers. glibc then maps fresh pages for every large
    array unless the heap has room for it, and the page faults cost more than the arithmetic.
    """
    pieces = [np.empty(100_000, dtype=np.uint8) for _ in range(480)]
    # Holding the piece at the highest address keeps the others from being given back.
    pieces = [max(pieces, key=lambda piece: piece.ctypes.data)]
    yield
    del pieces


def _merge(work: Pass[T], *parts: T | None) -> T | None:
    return merge_all(parts, work.merge)


def _compute(final: Any, rows: dict[Any, int], label: str, n_rows: int | None, run: Run) -> Any:
    with run.next_pass(label, n_rows) as advance:
        client = _active_client()
        if client is not None:
            return _on_cluster(client, final, rows, advance)
        by_key = {task.key: count for task, count in rows.items()}
        # Registered with Dask, the callback would be shared by every thread of the process.
        progress = (None, None, None, lambda key, *_: advance(by_key.get(key, 0)), None)
        options = {"callbacks": [progress], "optimize_graph": False}
        if dask.config.get("scheduler", "threads") not in ("threads", "threading"):
            return final.compute(**options)
        # A pool of our own, as Dask's would outlive the call.
        with ThreadPoolExecutor(run.n_jobs, "subsampling") as pool:
            try:
                return final.compute(scheduler="threads", pool=pool, **options)
            finally:
                pool.shutdown(cancel_futures=True)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _on_cluster(
    client: Any, final: Any, rows: dict[Any, int], advance: Callable[[int], None]
) -> Any:
    # Progress follows small marker tasks, so that the partitions' results are freed once merged.
    markers = [dask.delayed(_second)(task, count) for task, count in rows.items()]
    result, *futures = client.compute([final, *markers], optimize_graph=False)
    try:
        counts = dict(zip(futures, rows.values(), strict=True))
        for future in sys.modules["distributed"].as_completed(futures):
            if future.status == "error":
                future.result()
            advance(counts[future])
        return result.result()
    except BaseException:
        client.cancel([result, *futures])
        raise


def _second(first: Any, second: int) -> int:
    return second
