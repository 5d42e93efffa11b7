"""What a source must supply: its column names, and chunks of rows in a fixed order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from subsampling._run import Run, merge_all
from subsampling._sources.columns import Chunk, Column
from subsampling._sources.files import FileWatch
from subsampling._typing import Array

T = TypeVar("T")

# Large enough to hide Python's cost for each call, small enough to stay in cache.
BLOCK_ROWS = 32_768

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

    def scattered_rows(self, count: int) -> Array:
        """About `count` sorted positions, spread over the table and cheap to fetch."""
        return evenly_spaced(self.n_rows, count)

    def to_frame(self, names: Sequence[Hashable], run: Run, rows: Array | None = None) -> Any:
        """These columns as a pandas frame, indexed by position."""
        work = Pass("loading", names, lambda chunk: [chunk.to_frame()], list.__add__, rows)
        frames = self.reduce(work, run)
        return pd.concat(frames) if frames else pd.DataFrame(columns=list(names))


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


class Source(ABC):
    """Data as the user gave it. It is not read until it is opened."""

    @property
    @abstractmethod
    def _names(self) -> Sequence[Hashable]:
        """The names of all its columns."""

    @abstractmethod
    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        """A table that can supply these columns, or any subset of them."""

    def _index(self) -> Any:
        """The rows' labels, or `None` if they have only positions."""
        return None

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        return self._open(self._names, run).to_frame(self._names, run, rows)


@dataclass(frozen=True)
class Partition:
    """Consecutive rows that one thread reads.

    `read` takes column names and the number of leading rows that are needed, and yields batches
    that hold at least those.
    """

    n_rows: int
    read: Callable[[Sequence[Hashable], int], Iterable[Batch]]


class PartitionedTable(Table):
    """A table read anew in each pass. `watch` notices if its files change."""

    def __init__(self, partitions: Sequence[Partition], watch: FileWatch) -> None:
        self._partitions = partitions
        self._watch = watch
        self._starts = np.cumsum([0, *(partition.n_rows for partition in partitions)]).tolist()
        self.n_rows = self._starts[-1]

    def scattered_rows(self, count: int) -> Array:
        # A partition is decoded from its start, so its leading rows cost the least.
        shares = scattered_shares(self._starts, count)
        parts = [at + evenly_spaced(min(size, max(n, _PAGE_ROWS)), n) for at, size, n in shares]
        return np.concatenate([np.arange(0), *parts])

    def reduce(self, work: Pass[T], run: Run) -> T | None:
        def results(number: int) -> Iterator[T | None]:
            start = self._starts[number]
            stop = start + work.reach(start, self._starts[number + 1])
            for length, columns in self._partitions[number].read(work.names, stop - start):
                yield work.over(Chunk(range(start, start + length), columns), start)
                start += length
                advance(length)
                if start >= stop or run.cancelled.is_set():
                    return

        bounds = zip(self._starts, self._starts[1:], strict=False)
        wanted = [k for k, (a, b) in enumerate(bounds) if b > a and work.wants(a, b)]
        with self._watch.guard(), run.next_pass(work.label, self.n_rows) as advance:
            return run.fold(lambda k: merge_all(results(k), work.merge), wanted, work.merge)
