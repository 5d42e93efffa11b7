"""CSV files as a source: one threaded parse into a spool, which every pass then reads."""

import functools
from collections.abc import Generator, Hashable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from subsampling._checks import listed, suggestion
from subsampling._run import Run
from subsampling._sources.base import Partition, PartitionedTable, Source, Table
from subsampling._sources.csv.cells import Tally
from subsampling._sources.csv.layout import Layout, detect_layout
from subsampling._sources.csv.options import Options
from subsampling._sources.csv.parsing import FileParser
from subsampling._sources.csv.records import Block, long_cells
from subsampling._sources.csv.settling import Findings, Reading, settle
from subsampling._sources.csv.spool import Piece, Spool
from subsampling._sources.files import FileWatch, Paths, find_files
from subsampling._typing import Array
from subsampling.exceptions import SourceError

_Parsed: TypeAlias = tuple[Reading, Piece, dict[Hashable, Tally]]


class CsvSource(Source):
    """CSV files, as `scan_csv` describes them."""

    def __init__(self, paths: Paths, options: Options) -> None:
        self._files = find_files(paths)
        self._options = options

    def __repr__(self) -> str:
        return f"<CSV source: {listed(map(str, self._files), 2)}>"

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        with long_cells():
            return list(dict.fromkeys(detect_layout(self._files[0], self._options).names))

    def _open(self, names: Sequence[Hashable], run: Run, *, strict: bool = True) -> Table:
        watch = FileWatch(self._files)
        with watch.guard(), long_cells():
            layouts = [detect_layout(file, self._options) for file in self._files]
            _check_columns(layouts, [*names, *self._options.dtype], names if strict else [])
            partitions = _load(layouts, list(dict.fromkeys(names)), self._options, run, strict)
        return PartitionedTable(partitions, watch)

    def _rows_as_frame(self, rows: Array, run: Run) -> pd.DataFrame:
        # Columns that no model uses are only shown, so a doubtful one is left as text.
        return self._open(self._names, run, strict=False).to_frame(self._names, run, rows)


def _check_columns(
    layouts: Sequence[Layout], needed: Sequence[Hashable], unique: Sequence[Hashable]
) -> None:
    first = layouts[0]
    for name in needed:
        if name not in first.names:
            raise SourceError(
                f"{first.file} has no column {name!r}. {suggestion(str(name), first.names)}"
            )
    for layout in layouts:
        for one, other in [(first, layout), (layout, first)]:
            if absent := sorted(set(one.names) - set(other.names)):
                raise SourceError(
                    f"{other.file} has no column {listed(absent)}, which {one.file} has."
                )
        for name in unique:
            if layout.names.count(name) > 1:
                raise SourceError(f"{layout.file} has several columns named {name!r}. Rename them.")


def _load(
    layouts: Sequence[Layout], names: Sequence[Hashable], options: Options, run: Run, strict: bool
) -> list[Partition]:
    """Parse the files; and again in the rare case that late rows change how early ones read."""
    findings = Findings({name for name, kind in options.dtype.items() if kind is str})
    while True:
        readings = [
            Reading(
                FileParser(each, names, options, findings.as_text, findings.decimals[each.file])
            )
            for each in layouts
        ]
        spool = Spool()
        types = {}
        try:
            _parse(readings, spool, run)
            for name in names:
                try:
                    if kind := settle(name, readings, options.dtype.get(name), findings):
                        types[name] = kind
                except SourceError:
                    if strict:
                        raise
                    options = replace(options, dtype={**options.dtype, name: str})
                    findings.as_text.add(name)
        except BaseException:
            # A notebook keeps the last traceback, and the spool's disk space with it.
            spool.close()
            raise
        if len(types) == len(names):
            return spool.partitions([p for reading in readings for p in reading.pieces], types)
        spool.close()


def _parse(readings: Sequence[Reading], spool: Spool, run: Run) -> None:
    def blocks() -> Generator[tuple[Reading, int, Block], None, None]:
        for reading in readings:
            with closing(reading.parser.blocks()) as cut:
                yield from ((reading, number, block) for number, block in enumerate(cut))

    def parse(item: tuple[Reading, int, Block]) -> list[_Parsed]:
        reading, number, block = item
        n_rows, columns = reading.parser.parse(block, number)
        piece = spool.store(n_rows, {name: values for name, (values, _) in columns.items()})
        advance(n_rows)
        return [(reading, piece, {name: tally for name, (_, tally) in columns.items()})]

    def record(earlier: list[_Parsed], later: list[_Parsed]) -> list[_Parsed]:
        # Results arrive in the blocks' order, and are not kept, so that memory stays flat.
        for reading, piece, tallies in earlier + later:
            reading.pieces.append(piece)
            for name, tally in tallies.items():
                reading.tallies[name].add(tally)
        return []

    with run.next_pass("parsing CSV", None) as advance, closing(blocks()) as items:
        record(run.fold(parse, items, record) or [], [])
