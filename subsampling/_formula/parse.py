"""Parse a formula with patsy, after checking that it stays within the limits."""

import itertools
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from subsampling._limits import MAX_COLUMNS, MAX_FORMULA_NESTING
from subsampling.exceptions import DataError, LimitError

_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


def parse(formula: Any) -> patsy.ModelDesc:
    if isinstance(formula, patsy.ModelDesc):
        return formula
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string, and comes before the data; got {type(formula).__name__}."
        )
    bare = _QUOTED.sub("", formula)
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in bare)
    if max(depths, default=0) > MAX_FORMULA_NESTING:
        raise LimitError(f"The formula is nested past the limit of {MAX_FORMULA_NESTING} levels.")
    operators = sum(map(bare.count, "+-*/:"))
    if operators > 10 * MAX_COLUMNS:
        raise _too_many_terms()
    try:
        # patsy recurses twice for each term of a sum.
        with _room_to_recurse(3 * operators):
            tree = parse_formula(formula)
            _count_terms(tree)
            return patsy.ModelDesc.from_formula(_balanced(tree))
    except patsy.PatsyError as error:
        raise DataError(f"Cannot parse the formula: {error}") from error


def _balanced(node: Any) -> Any:
    """The same formula, with long sums of plain factors nested evenly.

    patsy checks all terms so far for repeats at each +, which takes seconds for a wide model.
    """
    factors = []
    while node.type == "+" and len(node.args) == 2 and node.args[1].type == "PYTHON_EXPR":
        plus, (node, last) = node, node.args
        factors.append(last)
    node.args = [_balanced(argument) for argument in node.args]

    def total(parts: list[Any]) -> Any:
        half = len(parts) // 2
        return add(total(parts[:half]), total(parts[half:])) if half else parts[0]

    def add(left: Any, right: Any) -> Any:
        return type(plus)("+", plus.token, [left, right], plus.origin)

    return add(node, total(factors[::-1])) if factors else node


def _count_terms(node: Any) -> int:
    """How many terms patsy would expand a node to, at most."""
    if node.type == "**":
        base, power = _count_terms(node.args[0]), getattr(node.args[1].token, "extra", None)
        degree = min(int(str(power)), base) if str(power).isdigit() else 1
        count = sum(math.comb(base, k) for k in range(1, degree + 1))
    else:
        counts = [_count_terms(argument) for argument in node.args]
        count = max(sum(counts), 1)
        if node.type in (":", "*"):
            count = math.prod(counts) + (count if node.type == "*" else 0)
    if count > MAX_COLUMNS + 1:
        raise _too_many_terms()
    return count


def _too_many_terms() -> LimitError:
    return LimitError(f"The formula expands past the limit of {MAX_COLUMNS:,} columns.")


@contextmanager
def _room_to_recurse(frames: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + frames)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
