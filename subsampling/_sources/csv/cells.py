"""Turn one block's cells of one column into numbers or labels, and tally what they were."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subsampling._checks import MAX_LEVELS
from subsampling._sources.columns import narrow_codes
from subsampling._sources.csv.decoding import UNREADABLE
from subsampling._sources.csv.notation import (
    CURRENCIES,
    LEADING_ZERO,
    MARKS,
    NUMBER_LIKE,
    Notation,
    amount_patterns,
    group_marks,
    number_pattern,
)
from subsampling._sources.csv.options import Options
from subsampling._typing import Array

BOOLEANS = dict.fromkeys(["True", "TRUE", "true"], True) | dict.fromkeys(
    ["False", "FALSE", "false"], False
)
# Enough distinct values to tell labels from a few markers, and to tell booleans from labels.
_DISTINCT = len(BOOLEANS) + 2
# Three zeros after the mark could be a group of digits.
_WHOLE = r"^-?[0-9]+(\.00?)?$"


class Text(NamedTuple):
    """Codes into distinct strings; -1 is missing."""

    codes: Array
    levels: pa.Array


# `None` stands for cells that are all missing, and so fit a column of any type.
Values: TypeAlias = Array | Text | None


class Cell(NamedTuple):
    """A value to quote in an error, and its place in its file."""

    block: int
    row: int
    value: str


@dataclass
class Tally:
    """What some cells of a column hold. Amounts, such as 5%, are words that look like numbers."""

    numbers: int = 0
    words: int = 0
    amounts: int = 0
    has_missing: bool = False
    has_fractions: bool = False
    # Whether there are integers that doubles would round.
    has_long_integers: bool = False
    has_leading_zeros: bool = False
    # One block's distinct numbers, as "text" and as "number". They are not added up.
    spellings: pa.Table | None = None
    # Whether a block was kept as numbers, so that its spelling is lost.
    converted: bool = False
    some_numbers: set[str] = field(default_factory=set)
    some_words: set[str] = field(default_factory=set)
    # The currency signs of the numbers, with "" for none.
    signs: set[str] = field(default_factory=set)
    # The distinct labels, until there are too many for a term of a model.
    labels: set[str] = field(default_factory=set)
    has_unreadable: bool = False
    # The first "word", "amount" and "ambiguous" number, and the first proof of each decimal mark.
    examples: dict[str, Cell] = field(default_factory=dict)

    def add(self, later: "Tally") -> None:
        self.numbers += later.numbers
        self.words += later.words
        self.amounts += later.amounts
        self.has_missing |= later.has_missing
        self.has_fractions |= later.has_fractions
        self.has_long_integers |= later.has_long_integers
        self.has_leading_zeros |= later.has_leading_zeros
        self.converted |= later.converted
        self.has_unreadable |= later.has_unreadable
        self.signs |= later.signs
        if len(self.labels) <= MAX_LEVELS:
            self.labels |= later.labels
        self.some_numbers = set(sorted(self.some_numbers | later.some_numbers)[:_DISTINCT])
        self.some_words = set(sorted(self.some_words | later.some_words)[:_DISTINCT])
        self.examples = later.examples | self.examples


def from_numbers(values: Array, is_whole: bool, options: Options) -> tuple[Values, Tally]:
    """Integers, or floats with NaN where a cell is missing. `is_whole` says how they were spelt."""
    if options.missing_numbers and (marked := np.isin(values, options.missing_numbers)).any():
        values = np.where(marked, np.nan, values)
    n_missing = int(np.count_nonzero(np.isnan(values))) if values.dtype.kind == "f" else 0
    if n_missing == len(values):
        return None, Tally(has_missing=n_missing > 0)
    count = len(values) - n_missing
    tally = Tally(numbers=count, has_missing=n_missing > 0, converted=True, signs={""})
    tally.has_fractions = not is_whole
    tally.has_long_integers = (
        is_whole and max(np.nanmax(values), -float(np.nanmin(values))) >= 2**53
    )
    return values, tally


def from_text(
    cells: pa.DictionaryArray, notation: Notation | None, options: Options, block: int, keep: bool
) -> tuple[Values, Tally]:
    """Numbers if all the cells are numbers, unless `keep` asks for their text.

    Without a notation, they are not examined. The work is done once for each distinct cell.
    """
    text = _trimmed(cells, options)
    tally = Tally(has_missing=bool((text.codes < 0).any()))
    if not len(text.levels):
        return None, tally
    values: Values = text
    if notation is not None:
        values, tally = _examine(text, tally, notation, options, block, keep)
    if values is text:
        tally.labels = set(text.levels[:MAX_LEVELS].to_pylist())
        tally.has_unreadable = bool(_matches(text.levels, UNREADABLE).any())
    return values, tally


def _examine(
    text: Text, tally: Tally, notation: Notation, options: Options, block: int, keep: bool
) -> tuple[Values, Tally]:
    codes, levels = text

    def note(kind: str, among: Array) -> None:
        if among.any():
            # Levels are in order of appearance.
            level = int(among.argmax())
            tally.examples[kind] = Cell(
                block, int((codes == level).argmax()), text.levels[level].as_py()
            )

    # Most text is told by its first letter, which saves the costly patterns.
    if not _matches(levels, "(?i)^(?:[^a-z]|inf|nan)").any():
        note("word", np.ones(1, dtype=bool))
        tally.words = int(np.count_nonzero(codes >= 0))
        tally.some_words = set(levels[:_DISTINCT].to_pylist())
        return text, tally

    sign, levels = _without_currency(levels)
    is_bare = pc.equal(levels, text.levels).to_numpy(zero_copy_only=False)
    decimal = notation.decimal
    if decimal is None:
        point, comma = (_are_numbers(levels, mark, options) for mark in MARKS)
        has_point, has_comma = (_matches(levels, f"[{mark}]") for mark in MARKS)
        note(".", point & (~comma | (has_point & notation.trusts_point)))
        note(",", comma & ~point)
        if not tally.examples:
            note("ambiguous", point & comma & (has_point | has_comma))
        decimal = "," if "," in tally.examples else "."
        is_number = point | comma
    else:
        is_number = _are_numbers(levels, decimal, options)

    note("amount", is_number & ~is_bare)
    tally.signs = {"" if bare else sign for bare in np.unique(is_bare[is_number])}
    counts = np.bincount(codes.astype(np.intp) + 1, minlength=len(levels) + 1)[1:]
    if is_number.all() and not keep and not set(MARKS) <= set(tally.examples):
        numbers, is_whole = _to_numbers(levels, decimal, options)
        column = (np.append(numbers, np.nan) if tally.has_missing else numbers)[codes]
        values, found = from_numbers(column, is_whole, options)
        found.examples, found.signs = tally.examples, tally.signs
        found.has_leading_zeros = bool(_matches(text.levels, LEADING_ZERO).any())
        found.spellings = pa.table({"text": text.levels, "number": numbers})
        return values, found
    if is_number.all():
        tally.has_leading_zeros = bool(_matches(levels, LEADING_ZERO).any())
        tally.spellings = pa.table({"text": levels, "number": plain_integers(levels)})
    note("word", ~is_number)
    tally.numbers, tally.words = int(counts[is_number].sum()), int(counts[~is_number].sum())
    tally.amounts = int(counts[~is_number & _matches(levels, NUMBER_LIKE)].sum())
    tally.some_numbers = set(levels.filter(pa.array(is_number & is_bare))[:_DISTINCT].to_pylist())
    tally.some_words = set(text.levels.filter(pa.array(~is_number))[:_DISTINCT].to_pylist())
    return text, tally


def plain_integers(cells: pa.Array) -> pa.Array:
    """Integers in the one spelling that each has: without groups, a plus or idle zeros."""
    digits = pc.replace_substring_regex(
        pc.replace_substring(cells, "−", "-"), "[.,]00?$|[^-0-9]", ""
    )
    return pc.replace_substring_regex(digits, "^(-?)0+([0-9])", r"\1\2")


def _without_currency(levels: pa.Array) -> tuple[str, pa.Array]:
    """The first currency sign that occurs, and the cells with their amounts in it as numbers."""
    spelled = levels.buffers()[2].to_pybytes()
    sign = next((each for each in CURRENCIES if each.encode() in spelled), "")
    for pattern, number in amount_patterns(sign) if sign else []:
        levels = pc.replace_substring_regex(levels, pattern, number)
    return sign, levels


def _trimmed(cells: pa.DictionaryArray, options: Options) -> Text:
    levels = pc.utf8_trim_whitespace(cells.dictionary)
    # A line break inside a label is the same label on every system.
    levels = pc.replace_substring(levels, "\r\n", "\n")
    is_missing = pc.is_in(levels, value_set=pa.array(options.missing))
    merged = pc.dictionary_encode(pc.if_else(is_missing, None, levels))
    recode = narrow_codes(merged.indices.fill_null(-1).to_numpy(), len(merged.dictionary))
    return Text(recode.take(cells.indices.to_numpy()), merged.dictionary)


def _matches(levels: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(levels, pattern).to_numpy(zero_copy_only=False)


def _are_numbers(levels: pa.Array, decimal: str, options: Options) -> Array:
    return _matches(levels, number_pattern(decimal, group_marks(decimal, options.thousands)))


def _to_numbers(levels: pa.Array, decimal: str, options: Options) -> tuple[Array, bool]:
    """The numbers, and whether all are spelt as integers."""
    changes = dict.fromkeys(group_marks(decimal, options.thousands) + "+", "")
    spelled = levels.buffers()[2].to_pybytes()
    for old, new in (changes | {decimal: ".", "−": "-"}).items():
        if old != new and old.encode() in spelled:
            levels = pc.replace_substring(levels, old, new)
    # A cast that fails is slow, so the usual cause is ruled out first.
    if not (decimal.encode() in spelled and pc.any(pc.match_substring(levels, ".")).as_py()):
        with contextlib.suppress(pa.ArrowInvalid):
            return levels.cast(pa.int64()).to_numpy(), True
    is_whole = all(_matches(some, _WHOLE).all() for some in (levels[:8], levels))
    return levels.cast(pa.float64()).to_numpy(), is_whole
