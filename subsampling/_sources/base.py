"""What a source must supply: its column names, and chunks of rows in a fixed order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from subsampling._checks import listed
from subsampling._run import Run, merge_all, read_ahead
from subsampling._sources.columns import Chunk, Column, concatenate
from subsampling._sources.files import Listing
from subsampling._sources.native import for_export, joined
from subsampling._sources.schema import NOTHING, ColumnType, Schema
from subsampling._sources.watch import FileWatch
from subsampling._typing import Array
from subsampling.exceptions import DataError, SourceError

T = TypeVar("T")

# Large enough to hide Python's cost for each call, small enough to stay in cache.
BLOCK_ROWS = 32_768

# What a file or a query is asked for at a time: about this many values, within these rows.
# From about 2¹⁶ rows on, Arrow copies each Parquet column once more as it decodes.
_BATCH_VALUES = 2**21
_BATCH_ROWS = (4_096, 60_000)

# Enough places to see data that is sorted, and few enough to be a small part of a large source.
_SCATTERED_PARTITIONS = 8
# Files are unpacked a page at a time, so fewer rows than this cost no less.
_PAGE_ROWS = 8_192

# A number of rows, and their columns.
Batch: TypeAlias = tuple[int, Mapping[Hashable, Column]]


@dataclass(frozen=True)
class Pass(Generic[T]):
    """One pass: a function of a chunk, and how two of its results merge.

    `rows`, if given, are the sorted positions of the only rows wanted.
    """

    label: str
    names: Sequence[Hashable]
    function: Callable[[Chunk], T | None]
    merge: Callable[[T, T], T]
    rows: Array | None = None
    block_rows: int = BLOCK_ROWS

    def wants(self, start: int, stop: int) -> bool:
        return self.rows is None or len(self._rows_within(start, stop)) > 0

    def reach(self, start: int, stop: int) -> int:
        """How many of these rows must be read to get to the last one that is wanted."""
        if self.rows is None:
            return stop - start
        return int(self._rows_within(start, stop).max(initial=start - 1)) + 1 - start

    def over(self, chunk: Chunk, start: int) -> T | None:
        """The merged result for a chunk of consecutive rows, of which `start` is the first."""
        if self.rows is not None:
            chunk = chunk.select(self._rows_within(start, start + len(chunk)) - start)
        size = self.block_rows
        blocks = (chunk.select(slice(at, at + size)) for at in range(0, len(chunk), size))
        return merge_all(map(self.function, blocks), self.merge)

    def _rows_within(self, start: int, stop: int) -> Array:
        assert self.rows is not None
        first, last = np.searchsorted(self.rows, [start, stop])
        return self.rows[first:last]


class Table(ABC):
    """An opened source, whose rows are fixed."""

    n_rows: int

    @abstractmethod
    def reduce(self, work: Pass[T], run: Run) -> T | None:
        """Make one pass. The result is `None` if no chunk gave one."""

    @abstractmethod
    def type_of(self, name: Hashable) -> ColumnType:
        """What a column is in every chunk."""

    def scattered_rows(self, count: int) -> Array:
        """About `count` sorted positions, spread over the table and cheap to fetch."""
        return evenly_spaced(self.n_rows, count)

    def load(self, names: Sequence[Hashable], run: Run, rows: Array | None = None) -> Chunk:
        """These columns in memory: all their rows, or those at some sorted positions."""
        work = Pass("loading", names, lambda chunk: [chunk.columns], list.__add__, rows)
        parts = self.reduce(work, run) or [dict.fromkeys(names, np.empty(0))]
        columns = {name: concatenate([part[name] for part in parts]) for name in names}
        return Chunk(range(self.n_rows) if rows is None else rows, columns)

    def to_frame(self, names: Sequence[Hashable], run: Run, rows: Array | None = None) -> Any:
        """These columns as a pandas frame, indexed by position."""
        return self.load(names, run, rows).to_frame()


def batch_rows(n_columns: int) -> int:
    return int(np.clip(_BATCH_VALUES // max(n_columns, 1), *_BATCH_ROWS))


def evenly_spaced(n_rows: int, count: int) -> Array:
    return np.linspace(0, n_rows - 1, min(count, n_rows)).astype(np.int64)


def scattered_shares(starts: Sequence[int], count: int) -> list[tuple[int, int, int]]:
    """Share `count` rows among a few partitions: each one's start, length and share."""
    firsts, lengths = np.array(starts[:-1]), np.diff(starts)
    firsts, lengths = firsts[lengths > 0], lengths[lengths > 0]
    number = _SCATTERED_PARTITIONS
    while lengths[chosen := evenly_spaced(len(lengths), number)].sum() < min(count, starts[-1]):
        number *= 2
    part = min(1.0, count / max(lengths[chosen].sum(), 1))
    return [(int(firsts[k]), int(lengths[k]), round(part * lengths[k])) for k in chosen]


class Sampled(NamedTuple):
    """The columns `names` have real values only at the sorted positions `rows`."""

    names: Collection[Hashable]
    rows: Array
    # The same data with values in these columns that stand for all rows, for stateful transforms.
    population: "Source"


class Source(ABC):
    """Data as the user gave it. It is not read until it is opened."""

    # Whether the rows are surely in the order in which the caller holds them, as for statsmodels.
    _is_in_callers_order = False
    # Set if some of its columns are known for a sample only.
    _sampled: Sampled | None = None
    # Whether its library gives dates to pandas as times, and not as `datetime.date` objects.
    _gives_dates_as_times = False

    @property
    @abstractmethod
    def _names(self) -> Sequence[Hashable]:
        """The names of all its columns."""

    @abstractmethod
    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        """A table that can supply these columns, or any subset of them."""

    def _native(self, name: Hashable) -> Hashable:
        """What `_open` and its table call a column in its own type, where that is not plain."""
        return name

    def _with_labels(self, names: Collection[Hashable]) -> "Source":
        """The same data, told that these columns serve as levels, effects or clusters."""
        return self

    def _with_text(self, names: Collection[Hashable]) -> "Source":
        """The same data, told that these columns are text, if it has to guess their types."""
        return self

    @property
    def _index_levels(self) -> Mapping[Hashable, Hashable | range]:
        """For each level of an index that is not in memory, its native column or its range."""
        stored = {name: self._native(name) for name in self._index_names}
        return stored or {None: range(2**62)}

    @property
    def _index_names(self) -> Sequence[Hashable]:
        """The columns that hold the index of a pandas frame."""
        return ()

    @property
    def _variable_names(self) -> Sequence[Hashable]:
        """The columns that a dot in a formula can stand for."""
        return [name for name in self._names if name not in self._index_names]

    def _spelling(self, name: Hashable) -> Hashable | None:
        """The column that a name refers to, if any. `_open` takes either spelling."""
        return name if name in self._names else None

    def _stored_labels(self, run: Run) -> pd.Index | None:
        """Row labels that take a pass to read."""
        names = list(self._index_names)
        if not names:
            return None
        keys = {name: self._native(name) for name in names}
        table = self._open(list(keys.values()), run)
        index = native_rows(table, keys, np.arange(table.n_rows), run).set_index(names).index
        # pandas and Dask make up names such as __index_level_0__ for an index that has none.
        return index.set_names([None if str(name).startswith("__") else name for name in names])

    def _index(self) -> Any:
        """The rows' labels, or `None` if they have only positions."""
        return None

    def _row_labels(self, n_rows: int, run: Run) -> pd.Index:
        """The index that pandas would give the rows."""
        if (index := self._index()) is not None or (index := self._stored_labels(run)) is not None:
            return index
        name, labels = next(iter(self._index_levels.items()))
        return pd.Index(labels[:n_rows] if isinstance(labels, range) else range(n_rows), name=name)

    def _given_frame(self) -> pd.DataFrame | None:
        """The caller's own pandas frame, if the data is one."""
        return None

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        """All columns of the rows at some sorted positions, with every digit that they have."""
        names = [name for name in self._names if self._can_show(name)]
        keys = list(map(self._native, names))
        return native_rows(self._open(keys, run), dict(zip(names, keys, strict=True)), rows, run)

    def _can_show(self, name: Hashable) -> bool:
        return self._names.count(name) == 1


class FileSource(Source):
    """Files of one kind, which are listed once. What is learnt of them is not pickled."""

    _kind: str

    def __init__(self, listing: Listing) -> None:
        self._listing, self._files = listing, listing.files
        self._last_watch: FileWatch | None = None

    def __repr__(self) -> str:
        return f"<{self._kind} source: {listed(map(str, self._files), 2)}>"

    def __getstate__(self) -> dict[str, Any]:
        own = {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}
        return own | {"_last_watch": None}

    def _watch(self) -> FileWatch:
        """On the files as they are now, for a table that is about to read them."""
        self._last_watch = FileWatch(self._files, [self._listing])
        return self._last_watch

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        # The positions are those of the files that the model read.
        if self._last_watch is not None:
            self._last_watch.check()
        return self._read_rows(rows, run)

    def _read_rows(self, rows: Array, run: Run) -> pd.DataFrame:
        return super()._rows_as_frame(rows, run)


@contextmanager
def reading(file: Path, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Name the file in a library's `errors`."""
    caught: tuple[type[Exception], ...] = (OSError, *errors)
    try:
        yield
    except DataError:
        raise
    except caught as error:
        raise SourceError(
            f"{file} cannot be read as {kind}; it may be cut short or damaged ({error})."
        ) from error


def require_column(file: Path, names: Sequence[Hashable], name: Hashable) -> None:
    if name not in names:
        raise SourceError(
            f"{file} has no column {name!r}, which other files have. Add it, or leave the file out."
        )
    if names.count(name) > 1:
        raise SourceError(f"{file} has several columns named {name!r}. Rename them.")


def native_rows(
    table: Table, keys: Mapping[Hashable, Hashable], rows: Array, run: Run
) -> pd.DataFrame:
    """Some rows as a frame, indexed by position. `keys` has each column's name in the table."""
    work = Pass("loading", list(keys.values()), lambda chunk: [chunk.columns], list.__add__, rows)
    parts = table.reduce(work, run) or [dict.fromkeys(keys.values(), np.empty(0))]
    columns = {k: for_export(joined([part[key] for part in parts])) for k, key in keys.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows))).set_axis(rows)


@dataclass(frozen=True)
class Partition:
    """Consecutive rows that one thread reads.

    `read` takes column names and the number of leading rows that are needed, and yields batches
    that hold at least those.
    """

    n_rows: int
    read: Callable[[Sequence[Hashable], int], Iterable[Batch]]


def starts_of(partitions: Sequence[Partition]) -> list[int]:
    return np.cumsum([0, *(partition.n_rows for partition in partitions)]).tolist()


def conformed(columns: Mapping[Hashable, Column], schema: Schema) -> dict[Hashable, Column]:
    return {k: schema[k].conform(k, v) if k in schema else v for k, v in columns.items()}


class PartitionedTable(Table):
    """A table read anew in each pass. `watch` notices if its files change.

    Each batch is converted to the `schema`, so that a column means the same in all of them.
    """

    def __init__(
        self,
        partitions: Sequence[Partition],
        watch: FileWatch | None = None,
        schema: Schema | None = None,
    ) -> None:
        self._partitions = partitions
        self._watch = watch or FileWatch([])
        self.schema = schema or {}
        self._starts = starts_of(partitions)
        self.n_rows = self._starts[-1]

    def type_of(self, name: Hashable) -> ColumnType:
        return self.schema.get(name, ColumnType(NOTHING))

    def scattered_rows(self, count: int) -> Array:
        # A partition is decoded from its start, so its leading rows cost the least.
        shares = scattered_shares(self._starts, count)
        parts = [at + evenly_spaced(min(size, max(n, _PAGE_ROWS)), n) for at, size, n in shares]
        return np.concatenate([np.arange(0), *parts])

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        def results(number: int) -> Iterator[T | None]:
            start = self._starts[number]
            stop = start + work.reach(start, self._starts[number + 1])
            read, pace = self._partitions[number].read, read_ahead if number in last else iter
            for length, columns in pace(read(work.names, stop - start)):
                if work.wants(start, start + length):
                    columns = conformed(columns, self.schema)
                    yield work.over(Chunk(range(start, start + length), columns), start)
                start += length
                advance(length)
                if start >= stop or run.cancelled.is_set():
                    return

        bounds = zip(self._starts, self._starts[1:], strict=False)
        wanted = [k for k, (a, b) in enumerate(bounds) if b > a and work.wants(a, b)]
        # The last partitions leave threads idle, which can decode while the others compute.
        last = wanted[len(wanted) - len(wanted) % run.n_jobs :] if work.rows is None else []
        with self._watch.guard(run), run.next_pass(work.label, self.n_rows) as advance:
            return run.fold(lambda k: merge_all(results(k), work.merge), wanted, work.merge)
