"""Spellings from R and fixest that Python would evaluate, in silence, as something else."""

import ast
from collections.abc import Callable, Hashable

from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import warn
from subsampling._formula.expression import Expression
from subsampling._sources.schema import BOOLEANS, ColumnType


def warn_of_habits(expression: Expression, type_of: Callable[[Hashable], ColumnType]) -> None:
    code = expression.code
    if expression.is_bare_column or not ("|" in code or "^" in code):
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
