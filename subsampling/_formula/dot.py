"""Write out the dot of `y ~ .` as the data's other columns."""

import ast
import keyword
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

from subsampling._checks import suggestion
from subsampling._formula.coding import resolve_factors
from subsampling._formula.parse import PLAIN_NAME, QUOTED, parse
from subsampling._sources.base import Source
from subsampling.exceptions import DataError

_DOT = re.compile(r"[~+\-*/:(]\s*(\.)(?=\s*(?:[+\-*/:)]|$))")
_MENTION = re.compile(rf"Q\(\s*({QUOTED.pattern})\s*\)|{QUOTED.pattern}|(?<![\w.])([^\W\d]\w*)")
# After these signs and before those, a mention is a whole term that is taken away.
_TAKEN = re.compile(r"-\s*$"), re.compile(r"\s*(?:[-+]|$)")


def expand_dot(
    formula: Any, source: Source, scope: Mapping[str, Any], taken: Collection[Hashable]
) -> Any:
    """The formula with each dot as a sum of all columns but the response's and the `taken`."""
    if not isinstance(formula, str):
        return formula
    masked = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    tilde = masked.find("~")
    dots = [found.start(1) for found in _DOT.finditer(masked, max(tilde, 0))]
    if not dots:
        return formula
    responses = resolve_factors(parse(formula[: tilde + 1] + " 1"), source, scope).columns
    left_out = {source._spelling(name) for name in [*responses, *taken]}
    spelt = _spellings(formula, source, scope)
    terms = [spelt.get(n) or _as_term(n) for n in source._variable_names if n not in left_out]
    if not terms:
        raise DataError("The dot in the formula stands for no column: the data has no others.")
    total = " + ".join(terms)
    if masked[tilde + 1 :].strip() != ".":
        total = f"({total})"
    for at in reversed(dots):
        formula = formula[:at] + total + formula[at + 1 :]
    return formula


def _as_term(name: Hashable) -> str:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        return f"Q({name!r})"
    return name if PLAIN_NAME.fullmatch(name) or not name.isascii() else f"Q({name!r})"


def _spellings(formula: str, source: Source, scope: Mapping[str, Any]) -> dict[Any, str]:
    """How the formula itself writes columns, since patsy subtracts only a term spelt alike."""
    spelt = {}
    for found in _MENTION.finditer(formula):
        before, after = formula[: found.start()], formula[found.end() :]
        name = ast.literal_eval(found[1]) if found[1] else found[2]
        if name is None or after.lstrip().startswith("("):
            continue
        column = source._spelling(name)
        if _TAKEN[0].search(before) and _TAKEN[1].match(after):
            if column is None and name not in scope:
                raise DataError(
                    f"The formula takes away {name!r}, which is not a column of the data. "
                    f"{suggestion(name, source._names)}"
                )
            spelt[column] = found[0]
        elif column == name or name not in scope:
            spelt.setdefault(column, found[0])
    return spelt
