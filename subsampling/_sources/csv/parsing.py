"""Parse one file's blocks with Arrow. Only a block or a column that is messy pays for mending."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Generator, Hashable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.csv as arrow_csv

from subsampling._sources.csv.cells import Cell, Tally, Values, from_numbers, from_text
from subsampling._sources.csv.decoding import read_text
from subsampling._sources.csv.layout import FileLayout
from subsampling._sources.csv.options import Options
from subsampling._sources.csv.records import RecordBlock, cut_blocks, split_rows
from subsampling.exceptions import SourceError

_SPACES = "".join(c for c in map(chr, range(0x3001)) if c.isspace() and c not in "\r\n").encode()
_TYPES = {
    "int64": pa.int64(),
    "float64": pa.float64(),
    # Integers whose spelling is still to be checked.
    "digits": pa.utf8(),
    "text": pa.dictionary(pa.int32(), pa.utf8()),
}


class FileParser:
    """Reads some columns of one file, from any number of threads.

    The spelling of the columns `as_text` is kept, and that of `codes` is looked at. `decimals` are
    marks found by an earlier reading. The guesses of what Arrow can convert by itself change the
    speed, never the values.
    """

    def __init__(
        self,
        layout: FileLayout,
        names: Sequence[Hashable],
        options: Options,
        as_text: Collection[Hashable],
        decimals: Mapping[Hashable, str],
        codes: Collection[Hashable],
    ) -> None:
        self.layout, self._options = layout, options
        self._names = {layout.names.index(str(name)): name for name in names}
        self._kept = {k for k, n in self._names.items() if n in as_text}
        self._notations = {
            k: replace(layout.notations[k], decimal=decimals.get(n, layout.notations[k].decimal))
            for k, n in self._names.items()
        }
        marks = [notation.decimal for notation in self._notations.values()]
        self._decimal = "," if marks.count(",") > marks.count(".") else "."
        self._guesses = {k: notation.guess for k, notation in self._notations.items()}
        self._codes = {k for k, n in self._names.items() if n in codes}
        for k in self._codes - self._kept:
            self._guesses[k] = "digits" if self._guesses[k] == "int64" else "text"
        spelt = self._kept | self._codes
        self._refuted = {(k, kind) for k in spelt for kind in ("int64", "float64")} | {
            (k, "float64")
            for k, n in self._notations.items()
            if n.decimal not in (None, self._decimal)
        }

    def blocks(self) -> Generator[RecordBlock, None, None]:
        file, skip = self.layout.file, self.layout.header_line
        with closing(read_text(file, self._options.encoding, skip)) as chunks:
            yield from cut_blocks(file, chunks, self.layout.sep, skip + 1)

    def parse(
        self, block: RecordBlock, number: int
    ) -> tuple[int, dict[Hashable, tuple[Values, Tally]]]:
        """The number of rows in a block, and each column's values."""
        try:
            n_rows, columns = self._convert(block.data, number, self.layout.row_width)
            # An empty row such as ",," leaves a missing cell in every column.
            suspect = all(tally.has_missing for _, tally in columns.values())
            if not (suspect and self._has_empty_row(block.data)):
                return n_rows, columns
        except pa.ArrowInvalid:
            pass
        try:
            return self._convert(self._mended(block), number, len(self.layout.names))
        except pa.ArrowInvalid as error:
            raise SourceError(f"{self.layout.file} cannot be read as CSV ({error}).") from error

    def line_of(self, cell: Cell) -> int:
        """Only an error needs a cell's line, so it is found by reading up to it again."""
        with closing(self.blocks()) as blocks:
            block = next(itertools.islice(blocks, cell.block, None))
        rows = split_rows(block.data.decode(), self.layout.sep, block.line)
        return next(itertools.islice(rows, cell.row, None))[0]

    def _has_empty_row(self, data: bytes) -> bool:
        """Whether a row may be empty; mending the block decides."""
        row = rb'[%b"\x1a]++[\r\n]' % re.escape(self.layout.sep.encode() + _SPACES)
        # A pattern that starts with a fixed byte is found many times faster.
        starts = [b"\n", b"\r"] if b"\r" in data else [b"\n"]
        return bool(re.match(row, data)) or any(re.search(start + row, data) for start in starts)

    def _mended(self, block: RecordBlock) -> bytes:
        """The block without empty rows and trailing separators. Any other misfit is an error."""
        layout, width = self.layout, len(self.layout.names)
        out = io.StringIO()
        writer = csv.writer(out, delimiter=layout.sep)
        for line, _, cells in split_rows(block.data.decode(), layout.sep, block.line):
            if len(cells) < width or (len(cells) != layout.header_width and any(cells[width:])):
                raise SourceError(
                    f"{layout.file}, line {line}: the header has {width} cells, but this row has "
                    f"{len(cells)}: {layout.sep.join(cells)[:80]!r}. The file may be cut short, or "
                    "a cell may lack its quotes. If the separator or the header (line "
                    f"{layout.header_line}) is mistaken, set scan_csv(..., sep=..., skiprows=...)."
                )
            writer.writerow(cells[:width])
        return out.getvalue().encode() or b"\n"

    def _convert(
        self, data: bytes, number: int, width: int
    ) -> tuple[int, dict[Hashable, tuple[Values, Tally]]]:
        table = self._read(data, width)
        columns = {}
        for k, name in self._names.items():
            cells = table[str(k)]
            cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
            if cells.type == _TYPES["digits"]:
                cells = _as_integers(cells)
                if cells.type != pa.int64():
                    self._refuted.add((k, "digits"))
            if not pa.types.is_dictionary(cells.type):
                numbers, is_whole = cells.to_numpy(zero_copy_only=False), cells.type == pa.int64()
                columns[name] = from_numbers(numbers, is_whole, self._options)
                continue
            notation = None if self._options.dtype.get(name) is str else self._notations[k]
            _, tally = columns[name] = from_text(
                cells, notation, self._options, number, keep=k in self._kept
            )
            if (
                notation
                and tally.has_fractions
                and self._decimal in (notation.decimal, *tally.examples)
            ):
                self._guesses[k] = "float64"
        return len(table), columns

    def _read(self, data: bytes, width: int) -> pa.Table:
        """Let Arrow convert each column to its guessed type, or else leave it as text."""
        kinds = {
            k: "text" if (k, g) in self._refuted else g for k, g in self._guesses.copy().items()
        }
        # Arrow would take 0x1F for an integer.
        if "int64" in kinds.values() and any(x in data and b"0" + x in data for x in (b"x", b"X")):
            kinds = {k: "text" if kind == "int64" else kind for k, kind in kinds.items()}
        # Cells beyond the header must be empty, which is all that the null type accepts.
        named = width if width == self.layout.header_width else len(self.layout.names)
        beyond = dict.fromkeys(map(str, range(named, width)), pa.null())
        while True:
            # Arrow reads all columns when it is asked for none.
            types = {str(k): _TYPES[kind] for k, kind in kinds.items()} or {"0": pa.binary()}
            try:
                return self._read_as(data, width, types | beyond)
            except pa.ArrowInvalid as error:
                found = re.match(r"In CSV column #(\d+)", str(error))
                k = int(found[1]) if found else -1
                if kinds.get(k, "text") == "text":
                    raise
                self._refuted.add((k, kinds[k]))
                kinds[k] = "text"

    def _read_as(self, data: bytes, width: int, types: dict[str, pa.DataType]) -> pa.Table:
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            arrow_csv.ParseOptions(delimiter=self.layout.sep, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self._options.missing,
                decimal_point=self._decimal,
                check_utf8=False,
            ),
        )


def _as_integers(cells: pa.Array) -> pa.Array:
    """Integers if each cell is spelt just as its number prints, and otherwise coded text."""
    with suppress(pa.ArrowInvalid):
        numbers = cells.cast(pa.int64())
        if numbers.cast(pa.utf8()).equals(cells):
            return numbers
    return cells.dictionary_encode()
