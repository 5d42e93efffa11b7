"""Many short partitions, which cost more to open than to read: joined, and kept once read."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Sequence

from subsampling._sources.base import (
    BLOCK_ROWS,
    Batch,
    Partition,
    PartitionedTable,
    conformed,
)
from subsampling._sources.columns import Column, concatenate
from subsampling._sources.native import Native, joined
from subsampling._sources.schema import Schema
from subsampling._sources.spool import Extent, Spool
from subsampling._sources.watch import FileWatch
from subsampling._typing import Array
from subsampling.exceptions import SourceError

_SHORT_ROWS = 8_192
# Fewer are read again in less time than anyone would notice.
_MANY = 64
# Past this size of the temporary file, the remaining partitions are read anew in each pass.
_KEPT_BYTES = 2**30


def table_of(partitions: Sequence[Partition], watch: FileWatch, schema: Schema) -> PartitionedTable:
    has_many = sum(each.n_rows < _SHORT_ROWS for each in partitions) >= _MANY
    return (_JoinedTable if has_many else PartitionedTable)(partitions, watch, schema)


class _JoinedTable(PartitionedTable):
    def __init__(self, partitions: Sequence[Partition], watch: FileWatch, schema: Schema) -> None:
        reader = _GroupReader(schema)
        super().__init__([reader.partition(group) for group in _groups(partitions)], watch, schema)
        self._separate = PartitionedTable(partitions)

    def scattered_rows(self, count: int) -> Array:
        return self._separate.scattered_rows(count)


def _groups(partitions: Sequence[Partition]) -> Iterator[list[Partition]]:
    """Consecutive short partitions that together fill a block, and each long one alone."""
    group: list[Partition] = []
    n_rows = 0
    for each in partitions:
        is_long = each.n_rows >= _SHORT_ROWS
        if group and (is_long or n_rows + each.n_rows > BLOCK_ROWS):
            yield group
            group, n_rows = [], 0
        group.append(each)
        n_rows += BLOCK_ROWS if is_long else each.n_rows
    if group:
        yield group


class _GroupReader:
    """Reads a group as one batch. Its columns go to a temporary file, while there is room."""

    def __init__(self, schema: Schema) -> None:
        self._schema, self._room = schema, 0
        with contextlib.suppress(SourceError):
            self._spool, self._room = Spool(), _KEPT_BYTES

    def partition(self, group: list[Partition]) -> Partition:
        n_rows = sum(each.n_rows for each in group)
        if group[0].n_rows >= _SHORT_ROWS or not n_rows:
            return group[0]
        return Partition(n_rows, functools.partial(self._read, group, n_rows, {}))

    def _read(
        self,
        group: list[Partition],
        n_rows: int,
        kept: dict[Hashable, Extent],
        names: Sequence[Hashable],
        needed: int,
    ) -> Iterator[Batch]:
        columns = {name: self._spool.read_column(kept[name]) for name in names if name in kept}
        unread = [name for name in names if name not in columns]
        batches = [
            conformed(batch, self._schema)
            for each in (group if unread else [])
            if each.n_rows
            for _, batch in each.read(unread, each.n_rows)
        ]
        for name in unread:
            parts = [batch[name] for batch in batches]
            if isinstance(name, Native):
                columns[name] = joined(parts).array
                continue
            columns[name] = concatenate(parts)
            if extent := self._keep(columns[name]):
                kept[name] = extent
        yield n_rows, columns

    def _keep(self, column: Column) -> Extent | None:
        if self._room <= 0:
            return None
        try:
            extent = self._spool.write_column(column)
        except SourceError:
            self._room = 0
            return None
        self._room -= extent.size
        return extent
