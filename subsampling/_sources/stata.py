"""Stata files: read once by pandas, a batch at a time, into a temporary file."""

import functools
import struct
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import (
    Batch,
    FileSource,
    Partition,
    PartitionedTable,
    Table,
    batch_rows,
    reading,
    require_column,
)
from subsampling._sources.columns import Labels, factorize, with_levels
from subsampling._sources.plain import named_column
from subsampling._sources.schema import TEXT, ColumnType, SchemaSettler
from subsampling._sources.spool import Extent, Spool


class StataSource(FileSource):
    """Stata files, whose columns mean what `pandas.read_stata` makes of them."""

    _kind = "Stata"

    @functools.cached_property
    def _columns_of_files(self) -> list[list[Hashable]]:
        return list(map(_names_in, self._files))

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        return list(dict.fromkeys(name for names in self._columns_of_files for name in names))

    def _can_show(self, name: Hashable) -> bool:
        return all(name in names for names in self._columns_of_files)

    def _open(self, names: Sequence[Hashable], run: Run) -> Table:
        watch, spool, settler, partitions = self._watch(), Spool(), SchemaSettler(), []
        read = list(names or self._names[:1])
        with (
            spool.closed_on_error(),
            watch.guard(run),
            run.next_pass("reading the data", None) as advance,
        ):
            for file in self._files:
                partitions += _spooled(file, read, spool, settler, advance)
        return PartitionedTable(partitions, watch, settler.schema)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    with (
        reading(file, "Stata", ValueError, LookupError, struct.error),
        pd.read_stata(file, iterator=True, convert_categoricals=False) as reader,
    ):
        yield reader


def _names_in(file: Path) -> list[Hashable]:
    with _opened(file) as reader:
        return list(reader.variable_labels())


def _spooled(
    file: Path,
    names: list[Hashable],
    spool: Spool,
    settler: SchemaSettler,
    advance: Callable[[int], None],
) -> list[Partition]:
    """Value labels are applied afterwards, as only the whole file shows which of them occur."""
    batches = []
    with _opened(file) as reader:
        stored = list(reader.variable_labels())
        for name in names:
            require_column(file, stored, name)
        # pandas has no public word of the number of rows, nor of which labels a column has.
        n_rows, label_sets = reader._nobs, dict(zip(stored, reader._lbllist, strict=True))
        labels: dict[Hashable, Mapping[float, str]] = {}
        codes: dict[Hashable, set[float]] = {name: set() for name in names}
        size = batch_rows(len(stored))
        for _ in range(0, n_rows, size):
            frame = reader.read(size, columns=names)
            # Asked before its first rows, pandas would skip the file's long strings.
            known, extents = reader.value_labels(), {}
            for name in names:
                column = named_column(name, frame[name])
                kind = ColumnType.of_column(column)
                if label_sets[name] in known and frame[name].dtype.kind in "iuf":
                    labels[name] = known[label_sets[name]]
                    column, kind = factorize(column), ColumnType(TEXT, declared=True)
                    codes[name].update(column.levels)
                settler.add(name, kind, file)
                extents[name] = spool.write_column(column)
            batches.append((len(frame), extents))
            advance(len(frame))
    levels = {name: _levels(sorted(codes[name]), each) for name, each in labels.items()}
    return [Partition(n, functools.partial(_read, spool, n, each, levels)) for n, each in batches]


def _levels(codes: list[float], labels: Mapping[float, str]) -> dict[float, Any]:
    """Each code's label, or else the code itself. Codes that share a label stay apart."""
    is_whole = all(isinstance(code, int) for code in codes)
    found = {code: labels.get(code, code if is_whole else float(code)) for code in codes}
    uses = Counter(found.values())
    return {k: label if uses[label] == 1 else f"{label} ({k:.0f})" for k, label in found.items()}


def _read(
    spool: Spool,
    n_rows: int,
    extents: Mapping[Hashable, Extent],
    levels: Mapping[Hashable, Mapping[float, Any]],
    names: Sequence[Hashable],
    needed: int,
) -> Iterator[Batch]:
    columns = {name: spool.read_column(extents[name]) for name in names}
    for name, column in columns.items():
        if name in levels and isinstance(column, Labels):
            coded = with_levels(column, list(levels[name]))
            columns[name] = Labels(coded.codes, tuple(levels[name].values()), True, True)
    yield n_rows, columns
