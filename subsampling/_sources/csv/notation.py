"""How numbers are spelled. The patterns suit both `re` and Arrow's RE2."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from subsampling._sources.csv.options import Options

MARKS = (".", ",")
_SIGN = "[-+−]?"
_SPACERS = " '’\u00a0\u202f\u2009"
CURRENCIES = "$€£¥₹₩₽₺₪"
_UNIT = f"[%{CURRENCIES}]"

# Wider than any one notation: whatever a reader would take for an amount.
NUMBER_LIKE = (
    rf"^\(?{_SIGN}(?:{_UNIT}[{_SPACERS}]?)?{_SIGN}"
    rf"(?:(?:[0-9]+(?:[.,{_SPACERS}][0-9]{{3}})*|[0-9]+(?:,[0-9]{{2}})+,[0-9]{{3}})"
    rf"(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?(?:[{_SPACERS}]?{_UNIT})?\)?$"
)
LEADING_ZERO = "^0[0-9]"
_looks_like_code = re.compile(LEADING_ZERO + "|-?[0-9]{16}").match
looks_like_number = re.compile(NUMBER_LIKE).match
_has_currency = re.compile(f"[{CURRENCIES}]").search
_is_integer = re.compile(r"-?[0-9]+").fullmatch


@dataclass(frozen=True)
class Notation:
    """How one column of one file is read. `decimal` is `None` until something has shown it.

    `trusts_point` says that nothing gives cause to take 1.234 for a thousand and more.
    """

    decimal: str | None
    trusts_point: bool = False
    # What the first rows suggest: "int64" or "float64" for plain numbers, otherwise "text".
    guess: str = "text"


@functools.cache
def amount_patterns(signs: str) -> list[tuple[str, str]]:
    """How to rewrite an amount with one of these currency signs as a bare number."""
    sign = f"[{_SPACERS}]*[{signs}][{_SPACERS}]*"
    digits = f"([0-9.,][0-9.,{_SPACERS}]*?)"
    return [
        # Accountants put a negative amount in brackets.
        (rf"^(?:{sign}\(|\({sign}){digits}\)$", r"-\1"),
        (rf"^\({digits}{sign}\)$", r"-\1"),
        (rf"^({_SIGN}){sign}({_SIGN}){digits}$", r"\1\2\3"),
        (rf"^({_SIGN}){digits}{sign}$", r"\1\2"),
    ]


def _without_currency(cell: str) -> str:
    if _has_currency(cell):
        for pattern, number in amount_patterns(CURRENCIES):
            cell = re.sub(pattern, number, cell)
    return cell


def group_marks(decimal: str, thousands: str | None) -> str:
    if thousands is None or thousands in _SPACERS:
        return _SPACERS + ("" if thousands else ".,".replace(decimal, ""))
    return thousands


@functools.cache
def number_pattern(decimal: str, groups: str) -> str:
    """Numbers with this decimal mark, whose digits may be grouped by one of `groups`."""
    whole = ["[0-9]+"]
    for group in groups:
        mark = re.escape(group) if group.isascii() else group
        # Commas also group by twos, in India: 12,34,567.
        inner = "2,3" if group == "," else "3"
        whole.append(f"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{{inner}}})*{mark}[0-9]{{3}}")
    digits = f"(?:(?:{'|'.join(whole)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"^{_SIGN}(?:{digits}(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity|nan))$"


def detect_notations(
    columns: Sequence[Sequence[str]], sep: str, options: Options
) -> list[Notation]:
    """Each column's notation, from the cells in its first rows, or else from its neighbours."""
    columns = [list(set(cells).difference(options.missing)) for cells in columns]
    bare = [list(map(_without_currency, cells)) for cells in columns]
    fitting = [[m for m in MARKS if _all_match(cells, m, options.thousands)] for cells in bare]
    shown = {marks[0] for marks in fitting if len(marks) == 1}
    trusts_point = sep != ";" and "," not in shown
    # Between commas, "1,2" may well be a list, and is no guide to other columns.
    shared = min(shown) if len(shown) == 1 and shown != {sep} else None
    notations = []
    for cells, marks in zip(columns, fitting, strict=True):
        decimal = options.decimal or (marks[0] if len(marks) == 1 else shared)
        if not decimal and trusts_point and marks and any("." in cell for cell in cells):
            decimal = "."
        if all(map(_is_integer, cells)):
            guess = "int64"
        elif decimal and all(map(re.compile(number_pattern(decimal, "")).match, cells)):
            is_code = any(map(_looks_like_code, cells))
            guess = "float64" if any(decimal in cell for cell in cells) and not is_code else "text"
        else:
            guess = "text"
        notations.append(Notation(decimal, trusts_point, guess))
    return notations


def _all_match(cells: Iterable[str], decimal: str, thousands: str | None) -> bool:
    return all(
        map(re.compile(number_pattern(decimal, group_marks(decimal, thousands))).match, cells)
    )
