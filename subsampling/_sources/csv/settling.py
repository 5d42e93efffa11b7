"""Settle each column's type over all rows of all files, or say why it cannot be."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._checks import warn
from subsampling._sources.csv.cells import BOOLEANS, Cell, Tally
from subsampling._sources.csv.notation import MARKS, looks_like_number
from subsampling._sources.csv.parsing import FileParser
from subsampling._sources.csv.pieces import Piece
from subsampling._sources.spool import Extent, Spool
from subsampling.exceptions import SourceError


class Spellings:
    """The distinct spellings of a column's numbers, gathered a block at a time."""

    def __init__(self) -> None:
        self.parts: list[pa.Table] = []
        # The blocks of plain integers, whose spelling follows from their values.
        self.plain: list[Extent] = []
        self._waiting = self._known = 0

    def add(self, part: pa.Table) -> None:
        self.parts.append(part)
        self._waiting += len(part)
        if self._waiting > 4 * self._known + 2**20:
            self.parts = [_distinct(self.parts)]
            self._waiting, self._known = 0, len(self.parts[0])


def _distinct(parts: Sequence[pa.Table]) -> pa.Table:
    if len({part.schema.field("number").type for part in parts}) > 1:
        floats = pa.schema({"text": pa.utf8(), "number": pa.float64()})
        parts = [part.cast(floats, safe=False) for part in parts]
    return pa.concat_tables(parts).group_by(["text", "number"], use_threads=False).aggregate([])


@dataclass
class ParsedFile:
    """What the parse of one file has found."""

    parser: FileParser
    pieces: list[Piece] = field(default_factory=list)
    tallies: dict[Hashable, Tally] = field(default_factory=lambda: defaultdict(Tally))
    spellings: dict[Hashable, Spellings] = field(default_factory=lambda: defaultdict(Spellings))

    def place(self, cell: Cell) -> str:
        row = sum(piece.n_rows for piece in self.pieces[: cell.block]) + cell.row + 1
        return f"{self.parser.layout.file}, line {self.parser.line_of(cell)} (row {row})"


@dataclass
class Findings:
    """What a parse learnt too late to act on, for the next one to start from."""

    as_text: set[Hashable]
    # Those of them that hold integers which neither int64 nor float64 can.
    long_integers: set[Hashable] = field(default_factory=set)
    decimals: dict[Path, dict[Hashable, str]] = field(default_factory=lambda: defaultdict(dict))


def settle(
    name: Hashable, files: Sequence[ParsedFile], forced: type | None, findings: Findings
) -> str | None:
    """One of "int64", "float64", "long integers", "bool", "bool with gaps" and "text".

    `None` asks for another parse, with what has been added to `findings`.
    """
    if forced is str:
        return "text"
    if name in findings.long_integers:
        return "long integers"
    total = Tally()
    for file in files:
        total.add(file.tallies[name])
    if total.words:
        if forced is float or total.numbers + total.amounts >= total.words - total.amounts:
            raise _stray_word(name, files)
        if total.converted:
            findings.as_text.add(name)
            return None
        # Many numbers beside one or two common words are a measurement and its markers.
        if len(total.some_numbers) > len(total.some_words):
            raise _stray_word(name, files)
        if total.numbers or not total.some_words <= BOOLEANS.keys():
            return "text"
        return "bool with gaps" if total.has_missing else "bool"
    if len(total.signs) > 1:
        raise _mixed_signs(name, files, total)
    # A list, so that every file's mark is found before the next parse.
    if not all([_settle_decimal(name, file, findings) for file in files]):  # noqa: C419
        return None
    extents = (extent for r in files for piece in r.pieces for extent in piece.columns[name])
    is_whole = not total.has_missing and all(extent.dtype.kind == "i" for extent in extents)
    if forced is float:
        return "float64"
    if not is_whole and total.has_long_integers and not total.has_fractions and total.signs == {""}:
        findings.as_text.add(name)
        findings.long_integers.add(name)
        return None
    return "int64" if is_whole else "float64"


def has_leading_zeros(name: Hashable, files: Sequence[ParsedFile]) -> bool:
    return any(file.tallies[name].has_leading_zeros for file in files)


def _settle_decimal(name: Hashable, file: ParsedFile, findings: Findings) -> bool:
    """Whether the file's numbers were read with the right decimal mark."""
    examples = file.tallies[name].examples
    proven = [mark for mark in MARKS if mark in examples]
    if len(proven) > 1:
        first, second = sorted(examples[mark] for mark in proven)
        raise SourceError(
            f"{file.place(second)}: column {name!r} holds {second.value!r}, but "
            f"{first.value!r} above it has another decimal mark. Correct one of them, or read the "
            f"column as text with scan_csv(..., dtype={{{name!r}: str}})."
        )
    if "ambiguous" not in examples:
        return True
    if not proven:
        cell = examples["ambiguous"]
        mark = "," if "," in cell.value else "."
        raise SourceError(
            f"{file.place(cell)}: {cell.value!r} in column {name!r} is ambiguous. Use "
            f"scan_csv(..., thousands={mark!r}) if it means {cell.value.replace(mark, '')}, or "
            f"scan_csv(..., decimal={mark!r}) if it has three decimals."
        )
    findings.decimals[file.parser.layout.file][name] = proven[0]
    return False


def _mixed_signs(name: Hashable, files: Sequence[ParsedFile], total: Tally) -> SourceError:
    file = next(each for each in files if "amount" in each.tallies[name].examples)
    cell = file.tallies[name].examples["amount"]
    signs = " and ".join(f"with {sign}" if sign else "with no sign" for sign in sorted(total.signs))
    return SourceError(
        f"{file.place(cell)}: column {name!r} holds amounts such as {cell.value!r}, {signs}. "
        f"Give them one unit, or read them as labels with scan_csv(..., dtype={{{name!r}: str}})."
    )


def warn_of_similar_labels(name: Hashable, files: Sequence[ParsedFile]) -> None:
    """Labels that a reader would take for one still make two levels."""
    first_spellings: dict[str, str] = {}
    for label in sorted(set().union(*(each.tallies[name].labels for each in files))):
        first = first_spellings.setdefault(unicodedata.normalize("NFKC", label).casefold(), label)
        if first != label:
            look_alike = len({unicodedata.normalize("NFKC", each) for each in (first, label)}) == 1
            form = f"Unicode form ({first!a} and {label!a})" if look_alike else "letter case"
            warn(
                f"Column {name!r} holds the labels {first!r} and {label!r}, which differ only in "
                f"{form}. They count as two levels; if they are one, correct the file.",
                ValueWarning,
            )
            return


def warn_of_merged_codes(name: Hashable, files: Sequence[ParsedFile], spool: Spool) -> None:
    """Codes such as 3.1 and 3.10 make one level, which may or may not be meant."""
    parts = [part for file in files for part in file.spellings[name].parts]
    if not parts:
        return
    for extent in (extent for file in files for extent in file.spellings[name].plain):
        plain = pa.array(spool.read(extent), from_pandas=True).drop_null().unique()
        text = plain.cast(pa.int64(), safe=False).cast(pa.utf8())
        parts.append(pa.table({"text": text, "number": plain}))
    found = _distinct(parts)
    numbers = found["number"].to_numpy()
    order = np.argsort(numbers, kind="stable")
    ties = np.flatnonzero(numbers[order[1:]] == numbers[order[:-1]])
    if len(ties):
        first, second = found["text"].take(order[ties[0] : ties[0] + 2]).to_pylist()
        warn(
            f"Column {name!r} holds the codes {first!r} and {second!r}, which are one number, and "
            f"so one level. To keep them apart, use scan_csv(..., dtype={{{name!r}: str}}).",
            ValueWarning,
        )


def _stray_word(name: Hashable, files: Sequence[ParsedFile]) -> SourceError:
    file = next(each for each in files if each.tallies[name].words)
    cell = file.tallies[name].examples["word"]
    value = cell.value[:60]
    if looks_like_number(value):
        advice = (
            "remove any unit, or set the notation with scan_csv(..., decimal=..., thousands=...)"
        )
    else:
        advice = f"correct it, or mark it as missing with scan_csv(..., na_values=[{value!r}])"
    header = " If this line is the header, set skiprows." if cell[:2] == (0, 0) else ""
    return SourceError(
        f"{file.place(cell)}: column {name!r} holds {value!r}, which cannot be read as a "
        f"number. If the column holds numbers, {advice}; if it holds labels, set "
        f"dtype={{{name!r}: str}}.{header}"
    )
