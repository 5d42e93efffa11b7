"""CSV files as a source: one threaded parse into a spool, which every pass then reads."""

import copy
import functools
from collections.abc import Collection, Generator, Hashable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from subsampling._checks import listed, suggestion
from subsampling._run import Run
from subsampling._sources.base import FileSource, PartitionedTable, Source, Table, native_rows
from subsampling._sources.csv.cells import Tally
from subsampling._sources.csv.decoding import UNREADABLE, require_readable
from subsampling._sources.csv.layout import FileLayout, detect_layout
from subsampling._sources.csv.options import Options
from subsampling._sources.csv.parsing import FileParser
from subsampling._sources.csv.pieces import Piece, partitions, store
from subsampling._sources.csv.records import LONG_CELLS, RecordBlock
from subsampling._sources.csv.settling import (
    Findings,
    ParsedFile,
    has_leading_zeros,
    settle,
    warn_of_merged_codes,
    warn_of_similar_labels,
)
from subsampling._sources.files import Listing
from subsampling._sources.schema import BOOLEANS, NUMBERS, TEXT, ColumnType
from subsampling._sources.spool import Spool
from subsampling._typing import Array
from subsampling.exceptions import SourceError

_Parsed: TypeAlias = tuple[ParsedFile, Piece, dict[Hashable, Tally]]
_COLUMN_TYPES = {
    "int64": ColumnType.of_dtype(np.dtype(np.int64)),
    "float64": ColumnType.of_dtype(np.dtype(float)),
    "long integers": ColumnType(NUMBERS),
    "bool": ColumnType(BOOLEANS),
    "bool with gaps": ColumnType(BOOLEANS),
    "text": ColumnType(TEXT),
}


class CsvSource(FileSource):
    """CSV files, as `scan_csv` describes them."""

    _kind = "CSV"

    def __init__(self, listing: Listing, options: Options) -> None:
        super().__init__(listing)
        self._options = options
        self._labels: frozenset[Hashable] = frozenset()

    def _with_labels(self, names: Collection[Hashable]) -> Source:
        source = copy.copy(self)
        source._labels = frozenset(map(self._spelling, names))
        vars(source)["_names"] = self._names
        return source

    def _with_text(self, names: Collection[Hashable]) -> Source:
        source = copy.copy(self)
        text = {name: str for name in map(self._spelling, names) if name is not None}
        source._options = replace(self._options, dtype={**text, **self._options.dtype})
        return source

    @functools.cached_property
    def _names(self) -> Sequence[Hashable]:
        with LONG_CELLS:
            return list(dict.fromkeys(detect_layout(self._files[0], self._options).names))

    def _spelling(self, name: Hashable) -> Hashable | None:
        """People who save a sheet change the case of its header freely."""
        if name in self._names:
            return name
        matches = [each for each in self._names if str(each).casefold() == str(name).casefold()]
        if not (matches or str(name).isascii()) and UNREADABLE in "".join(map(str, self._names)):
            require_readable(self._files[0], self._options.encoding)
        return matches[0] if len(matches) == 1 else None

    def _open(self, names: Sequence[Hashable], run: Run, *, strict: bool = True) -> Table:
        watch = self._watch()
        header = {name: self._spelling(name) or name for name in [*names, *self._options.dtype]}
        dtype = {header[name]: kind for name, kind in self._options.dtype.items()}
        options, read = (
            replace(self._options, dtype=dtype),
            list(dict.fromkeys(map(header.get, names))),
        )
        with watch.guard(run), LONG_CELLS:
            layouts = [detect_layout(file, options) for file in self._files]
            _check_columns(layouts, [*read, *dtype], read if strict else [])
            codes = self._labels if strict else _possible_codes(layouts)
            spool, pieces, types = _load(layouts, read, options, run, strict, codes)
        stored = {name: (header[name], types[header[name]]) for name in names}
        schema = {name: _COLUMN_TYPES[kind] for name, (_, kind) in stored.items()}
        return PartitionedTable(partitions(spool, pieces, stored), watch, schema)

    def _read_rows(self, rows: Array, run: Run) -> pd.DataFrame:
        # Columns that no model uses are only shown, so a doubtful one is left as text.
        table = self._open(self._names, run, strict=False)
        return native_rows(table, {name: name for name in self._names}, rows, run)


def _possible_codes(layouts: Sequence[FileLayout]) -> set[Hashable]:
    """The columns whose first rows are not plainly measurements."""
    pairs = (pair for each in layouts for pair in zip(each.names, each.notations, strict=True))
    return {name for name, notation in pairs if notation.guess != "float64"}


def _check_columns(
    layouts: Sequence[FileLayout], needed: Sequence[Hashable], unique: Sequence[Hashable]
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
    layouts: Sequence[FileLayout],
    names: Sequence[Hashable],
    options: Options,
    run: Run,
    strict: bool,
    codes: Collection[Hashable],
) -> tuple[Spool, list[Piece], dict[Hashable, str]]:
    """Parse the files; and again in the rare case that late rows change how early ones read.

    The spelling of `codes` is looked at. If the parse is `strict`, they serve as labels, and two
    that are one number get a warning. Otherwise they are shown, and keep their leading zeros.
    """
    findings = Findings({name for name, kind in options.dtype.items() if kind is str})
    while True:
        files = [
            ParsedFile(
                FileParser(
                    each, names, options, findings.as_text, findings.decimals[each.file], codes
                )
            )
            for each in layouts
        ]
        spool = Spool()
        types = {}
        with spool.closed_on_error():
            _parse(files, spool, run, codes if strict else ())
            if strict:
                _check_encodings(files, names, options)
            for name in names:
                if not strict and name not in options.dtype and has_leading_zeros(name, files):
                    options = replace(options, dtype={**options.dtype, name: str})
                    findings.as_text.add(name)
                    continue
                try:
                    if kind := settle(name, files, options.dtype.get(name), findings):
                        types[name] = kind
                except SourceError:
                    if strict:
                        raise
                    options = replace(options, dtype={**options.dtype, name: str})
                    findings.as_text.add(name)
        if len(types) == len(names):
            break
        spool.close()
    for name in names if strict else []:
        warn_of_similar_labels(name, files)
        if name in codes and types[name] != "text":
            warn_of_merged_codes(name, files, spool)
    return spool, [piece for file in files for piece in file.pieces], types


def _check_encodings(
    files: Sequence[ParsedFile], names: Sequence[Hashable], options: Options
) -> None:
    for file in files:
        if any(UNREADABLE in str(name) or file.tallies[name].has_unreadable for name in names):
            require_readable(file.parser.layout.file, options.encoding)


def _parse(
    files: Sequence[ParsedFile], spool: Spool, run: Run, labels: Collection[Hashable]
) -> None:
    def blocks() -> Generator[tuple[ParsedFile, int, RecordBlock], None, None]:
        for file in files:
            with closing(file.parser.blocks()) as cut:
                yield from ((file, number, block) for number, block in enumerate(cut))

    def parse(item: tuple[ParsedFile, int, RecordBlock]) -> list[_Parsed]:
        file, number, block = item
        n_rows, columns = file.parser.parse(block, number)
        piece = store(spool, n_rows, {name: values for name, (values, _) in columns.items()})
        advance(n_rows)
        return [(file, piece, {name: tally for name, (_, tally) in columns.items()})]

    def record(earlier: list[_Parsed], later: list[_Parsed]) -> list[_Parsed]:
        # Results arrive in the blocks' order, and are not kept, so that memory stays flat.
        for file, piece, tallies in earlier + later:
            file.pieces.append(piece)
            for name, tally in tallies.items():
                file.tallies[name].add(tally)
                if name in labels and tally.spellings is not None:
                    file.spellings[name].add(tally.spellings)
                elif name in labels and tally.converted:
                    file.spellings[name].plain += piece.columns[name]
        return []

    with run.next_pass("parsing CSV", None) as advance, closing(blocks()) as items:
        record(run.fold(parse, items, record) or [], [])
