"""Find a file's separator, header and notations from its first rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from subsampling._checks import MAX_CSV_LINE_BYTES, listed
from subsampling._sources.csv.decoding import read_text
from subsampling._sources.csv.notation import Notation, detect_notations, looks_like_number
from subsampling._sources.csv.options import Options
from subsampling._sources.csv.records import line_too_long, split_rows
from subsampling.exceptions import SourceError

# In order of preference: a comma is the likeliest to be there for some other reason.
_SEPARATORS = "\t;|,"
_HEAD_ROWS = 200
_MAX_TRAILING = 1_000
_HINT = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t ]*\r?\n', re.IGNORECASE)


class _Row(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]

    @property
    def reach(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return next(k for k in range(len(self.cells), 0, -1) if self.cells[k - 1])

    @property
    def n_numbers(self) -> int:
        return sum(1 for cell in self.cells if looks_like_number(cell))


@dataclass(frozen=True)
class FileLayout:
    """The shape of one file. Trailing separators make the two widths exceed `len(names)`."""

    file: Path
    sep: str
    names: Sequence[str]
    notations: Sequence[Notation]
    header_line: int
    header_width: int
    row_width: int


def detect_layout(file: Path, options: Options) -> FileLayout:
    skip = options.skiprows or 0
    text = _head(file, options.encoding, skip)
    seps = options.sep or _SEPARATORS
    if hint := _HINT.match(text):
        text, skip = text[hint.end() :], skip + 1
        seps = options.sep or (hint[1] if hint[1].isascii() else seps)
    parsed_files = {
        sep: _first_rows(text, sep, skip + 1) for sep in seps if sep in text or sep == seps[-1]
    }
    if not all(parsed_files.values()):
        where = f" after skiprows={options.skiprows}" if options.skiprows else ""
        raise SourceError(f"{file} is empty{where}: it has no header.")
    detect = options.skiprows is None
    sep = max(parsed_files, key=lambda each: _score(parsed_files[each], each == seps[-1], detect))
    rows = parsed_files[sep]
    at = _find_header(rows) if detect else 0
    header, body = rows[at], rows[at + 1 :]
    # A quote that is never closed can make a header of everything that follows it.
    if sum(map(len, header.cells)) > MAX_CSV_LINE_BYTES:
        raise line_too_long(file, header.first_line)
    if header.last_line > header.first_line and not body and text.count('"') % 2:
        raise SourceError(f"{file}, line {header.first_line}: a quote is never closed.")
    if detect:
        _check_header(file, rows, at)
    names = [name or f"Unnamed: {k}" for k, name in enumerate(header.cells[: header.reach])]
    whole = [row.cells for row in body if len(row.cells) >= len(names)]
    columns = [[cells[k] for cells in whole] for k in range(len(names))]
    notations = detect_notations(columns, sep, options)
    width = _commonest(map(len, whole)) if whole else len(names)
    # Arrow pays for every column, however empty; past some number, mending the rows is cheaper.
    width = min(width, len(names) + _MAX_TRAILING)
    return FileLayout(file, sep, names, notations, header.last_line, len(header.cells), width)


def _head(file: Path, encoding: str | None, skip: int) -> str:
    head = b""
    with closing(read_text(file, encoding, skip)) as chunks:
        for chunk in chunks:
            start = head.rfind(b"\n") + 1
            head += chunk
            if len(head[start:].partition(b"\n")[0]) > MAX_CSV_LINE_BYTES:
                raise line_too_long(file, skip + head.count(b"\n", 0, start) + 1)
            if len(head) > 1.25 * MAX_CSV_LINE_BYTES:
                return head[: head.rfind(b"\n") + 1].decode()
    return head.decode()


def _first_rows(text: str, sep: str, line: int) -> list[_Row]:
    return [_Row(*row) for row in itertools.islice(split_rows(text, sep, line), _HEAD_ROWS)]


def _commonest(values: Iterable[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _score(rows: list[_Row], is_default: bool, detect: bool) -> tuple[bool, bool, int, bool]:
    """The right separator splits the rows evenly, under a header of words."""
    widths = [len(row.cells) for row in rows]
    width = _commonest(widths)
    header = rows[_find_header(rows) if detect else 0]
    if len(header.cells) == 1:
        return False, False, 0, is_default
    return True, not header.n_numbers, widths.count(width) if width > 1 else 0, False


def _find_header(rows: list[_Row]) -> int:
    """The first row that spans the table, unless it is set off from a better one as a title."""
    width = _commonest(len(row.cells) for row in rows)
    reach = _commonest(row.reach for row in rows)
    for at, row in enumerate(rows):
        if not reach <= row.reach <= width:
            continue
        below = rows[at + 1 : at + 3]
        if len(below) == 2 and below[0].reach >= reach:
            first = row.cells[0]
            is_set_off = below[0].first_line > row.last_line + 1
            is_note = first.startswith("#") or first.endswith(":")
            if (is_set_off or is_note or below[0].reach > row.reach) and _heads(*below):
                continue
        return at
    return 0


def _heads(row: _Row, below: _Row) -> bool:
    """Whether a row has a word over each of the next row's numbers, and no number of its own."""
    return not row.n_numbers and below.n_numbers > 0 and all(row.cells[1 : row.reach])


def _check_header(file: Path, rows: list[_Row], at: int) -> None:
    header = rows[at]
    only_numbers = header.n_numbers == sum(map(bool, header.cells))
    # A header that is narrower or wider than its rows must not pass for a title.
    above = rows[at - 1]
    displaced = at > 0 and above.reach > 1 and above.last_line + 1 == header.first_line
    if only_numbers or (displaced and header.n_numbers):
        raise SourceError(
            f"{file} has no clear header: line {header.first_line} ({listed(header.cells, 4)}) "
            "looks like data, and no line above it has as many cells. Add a header, or give the "
            "number of lines above it with scan_csv(..., skiprows=...), or the separator with sep=."
        )
