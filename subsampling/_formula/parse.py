"""Parse a formula with patsy, and refuse what passes the limits or would be misread in silence."""

import ast
import itertools
import math
import re
from collections.abc import Callable, Hashable
from typing import Any

import patsy
from patsy.parse_formula import parse_formula
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import MAX_COLUMNS, MAX_FORMULA_NESTING, warn
from subsampling._formula.expression import Expression
from subsampling._sources.schema import BOOLEANS, ColumnType
from subsampling.exceptions import DataError, LimitError

QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
# patsy reads these three names as numbers.
PLAIN_NAME = re.compile(r"(?!(?i:nan|inf|infinity)\b)[A-Za-z_][A-Za-z0-9_]*")
_SUM_OF_NAMES = re.compile(r" *(N) *~ *(N(?: *\+ *N)*+) *".replace("N", PLAIN_NAME.pattern))


class _Name(patsy.EvalFactor):
    """A factor that is one name, so that its spacing needs no normalising."""

    def __init__(self, code: str) -> None:
        self.code, self.origin = code, None


def parse(formula: Any) -> patsy.ModelDesc:
    if isinstance(formula, patsy.ModelDesc):
        return formula
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string, and comes before the data; got {type(formula).__name__}."
        )
    # patsy's tokeniser would be most of the cost of building the commonest kind of model.
    if found := _SUM_OF_NAMES.fullmatch(formula):
        names = dict.fromkeys(found[2].replace(" ", "").split("+"))
        if len(names) > MAX_COLUMNS:
            raise _too_many_terms()
        response, *terms = (patsy.Term([_Name(name)]) for name in [found[1], *names])
        return patsy.ModelDesc([response], [patsy.INTERCEPT, *terms])
    return _parse_in_full(formula)


def _parse_in_full(formula: str) -> patsy.ModelDesc:
    bare = QUOTED.sub("", formula)
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in bare)
    too_deep = LimitError(f"The formula is nested past the limit of {MAX_FORMULA_NESTING} levels.")
    if max(depths, default=0) > MAX_FORMULA_NESTING:
        raise too_deep
    if sum(map(bare.count, "+-*/:")) > 10 * MAX_COLUMNS:
        raise _too_many_terms()
    try:
        tree = _balanced(parse_formula(formula))
        _count_terms(tree)
        return patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        advice = "\nFor a power, or interactions up to an order, write ** for ^." * ("^" in bare)
        raise DataError(f"Cannot parse the formula: {error}{advice}") from error
    except RecursionError:
        raise too_deep from None


def _balanced(node: Any) -> Any:
    """The same formula, with each run of added or of subtracted terms nested evenly.

    patsy recurses and looks for repeats at each sign, which a wide model cannot afford.
    """
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node, _balanced(node.args[1])))
        node = node.args[0]
    node.args = [_balanced(argument) for argument in node.args]

    def join(sign: str, like: Any, left: Any, right: Any) -> Any:
        return type(like)(sign, like.token, [left, right], like.origin)

    def total(run: list[Any]) -> Any:
        half = len(run) // 2
        return join("+", run[0][0], total(run[:half]), total(run[half:])) if half else run[0][1]

    def run_of(step: Any) -> Any:
        # What 0 and 1 do depends on where they stand.
        return step[0].type, id(step) if step[1].type in ("ZERO", "ONE") else None

    for (sign, _), group in itertools.groupby(steps[::-1], run_of):
        run = list(group)
        node = join(sign, run[0][0], node, total(run))
    return node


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


def warn_of_r_syntax(expression: Expression, type_of: Callable[[Hashable], ColumnType]) -> None:
    """Python reads the | and ^ of R's formulas as bitwise operators."""
    code = expression.code
    if not ("|" in code or "^" in code):
        return
    tree = ast.parse(code.strip(), mode="eval").body
    booleans = {name for name in expression.inputs if type_of(name).kind == BOOLEANS}

    def is_number(node: ast.expr) -> bool:
        """Whether this is plainly not a condition, for which | and ^ are right."""
        match node:
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name in expression.inputs and name not in booleans
            case ast.Constant(value):
                return not isinstance(value, bool)
            case ast.BinOp(left, _, right):
                return is_number(left) or is_number(right)
        return False

    def joins_numbers(node: ast.AST, operator: type) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, operator) and is_number(node)

    # Inside I(…), a bitwise or is taken to be meant.
    if joins_numbers(tree, ast.BitOr):
        warn(
            f"In {code!r}, | is Python's bitwise or. For fixed effects, pass absorb=[...]; for "
            f"the bitwise or, write I({code}).",
            SpecificationWarning,
        )
    if any(joins_numbers(node, ast.BitXor) for node in ast.walk(tree)):
        warn(
            f"In {code!r}, ^ is Python's bitwise exclusive or. For a power, write ** inside "
            "I(...), as in I(x ** 2); for the bitwise operation, write np.bitwise_xor.",
            SpecificationWarning,
        )
