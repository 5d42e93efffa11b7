"""Cut text into blocks of whole rows, which threads can parse on their own."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from subsampling._checks import MAX_CSV_LINE_BYTES
from subsampling._run import SharedSetting
from subsampling._typing import Array
from subsampling.exceptions import LimitError, SourceError

BLOCK_BYTES = 2**22
_QUOTE, _NEWLINE = b'"\n'


@dataclass(frozen=True)
class RecordBlock:
    """Whole rows, of which the first is on line `line` of the file."""

    data: bytes
    line: int


def split_rows(text: str, sep: str, line: int = 1) -> Iterator[tuple[int, int, list[str]]]:
    """Each row that is not empty: its first line, its last line and its trimmed cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)
    start = line
    for row in reader:
        cells = [cell.strip() for cell in row]
        # Old DOS programs end a file with Ctrl-Z.
        if any(cells) and cells != ["\x1a"]:
            yield start, line + reader.line_num - 1, cells
        start = line + reader.line_num


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the `csv` module's own limit on a cell, which is below ours on a line."""
    before = csv.field_size_limit(max(csv.field_size_limit(), 8 * MAX_CSV_LINE_BYTES))
    try:
        yield
    finally:
        csv.field_size_limit(before)


LONG_CELLS = SharedSetting(_long_cells)


def line_too_long(file: Path, line: int) -> LimitError:
    return LimitError(
        f"{file}, line {line}: the row is longer than the limit of {MAX_CSV_LINE_BYTES:,} bytes. "
        "A quote may never be closed, or the file may not be CSV."
    )


def cut_blocks(file: Path, chunks: Iterable[bytes], sep: str, line: int) -> Iterator[RecordBlock]:
    """The chunks, which start on line `line`, cut anew at line ends that lie outside quotes."""
    parts: list[memoryview] = []
    rest, first_line = b"", line
    for chunk in _with_last_newline(chunks):
        data = rest + chunk
        data, ends = _row_ends(file, data, sep.encode(), line)
        if (ends[0] if len(ends) else len(data)) > MAX_CSV_LINE_BYTES:
            raise line_too_long(file, line)
        cut = int(ends[-1]) + 1 if len(ends) else 0
        if cut:
            parts.append(memoryview(data)[:cut])
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8, cut) == _NEWLINE))
        rest = data[cut:]
        if sum(map(len, parts)) >= BLOCK_BYTES:
            yield RecordBlock(b"".join(parts), first_line)
            parts, first_line = [], line
    if parts:
        yield RecordBlock(b"".join(parts), first_line)
    if rest:
        raise SourceError(f"{file}, line {line}: a quote is never closed. Is the file cut short?")


def _with_last_newline(chunks: Iterable[bytes]) -> Iterator[bytes]:
    chunk = b"\n"
    for chunk in chunks:
        yield chunk
    if not chunk.endswith(b"\n"):
        yield b"\n"


def _row_ends(file: Path, data: bytes, sep: bytes, line: int) -> tuple[bytes, Array]:
    """The data, mended if need be, and where its rows end: at least the first and the last."""
    ends = np.array([at for at in (data.find(b"\n"), data.rfind(b"\n")) if at >= 0])
    if b'"' not in data:
        return data, ends
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    borders = np.zeros(256, dtype=bool)
    borders[list(sep + b'"\r\n')] = True
    before = codes.take(quotes[::2] - 1, mode="clip")
    after = codes.take(quotes[1::2] + 1, mode="clip")
    # Quotes pair up by counting only if each stands at the edge of a cell, or is doubled.
    if not (borders.take(before).all() and borders.take(after).all()):
        data, quotes = _irregular_quotes(file, data, sep, line)
    if not (np.searchsorted(quotes, ends) % 2).any():
        return data, ends
    newlines = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE)
    return data, newlines[np.searchsorted(quotes, newlines) % 2 == 0]


def _irregular_quotes(file: Path, data: bytes, sep: bytes, line: int) -> tuple[bytes, Array]:
    """Find the quotes that open and close cells, among others such as that of `5" pipe`."""
    edge = re.escape(sep) + rb"\r\n"
    padding = b"" if sep == b" " else b" *+"
    quoted = re.compile(rb'(?<![^%b])(%b)("(?:[^"]++|"")*+)("?)([^%b]*)' % (edge, padding, edge))
    quotes = []

    def mend(cell: re.Match[bytes]) -> bytes:
        spaces, text, closing, tail = cell.groups()
        if tail.strip() and b"\n" in text:
            # Read as it stands, the cell would swallow all the rows up to the next quote.
            at = line + data.count(b"\n", 0, cell.start())
            raise SourceError(f"{file}, line {at}: a quote is opened, and not closed in its cell.")
        quotes.extend([cell.start(), cell.end(3) - 1] if closing else [cell.start()])
        # Arrow sees a quote only as a cell's first byte. Spaces inside it are trimmed later.
        return b'"' + spaces + text[1:] + closing + tail

    return quoted.sub(mend, data), np.array(quotes, dtype=np.intp)
