"""Integer arithmetic in a formula, which NumPy would let wrap around in silence."""

import ast
import copy
import operator
from collections.abc import Callable
from typing import Any

import pandas as pd

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.Mod: "mod",
    ast.FloorDiv: "floordiv",
    ast.USub: "neg",
}
# The same, as functions of NumPy and as methods of pandas.
_FUNCTIONS = {"add", "subtract", "multiply", "power", "square", "negative", "sub", "mul", "pow"}
_CHECKED = "_checked_arithmetic"


def needs_digits(code: ast.AST) -> bool:
    """Whether the code takes integers apart, compares them or makes labels of them."""
    return any(
        isinstance(node, ast.Mod | ast.FloorDiv | ast.Eq | ast.NotEq)
        or _called(node) in ("C", "astype", "isin", "map")
        for node in ast.walk(code)
    )


def checked(code: ast.expr, keeps_digits: bool) -> ast.expr:
    """The same code with its arithmetic checked. It needs `NAMES` in its scope."""
    return ast.fix_missing_locations(_Checker(keeps_digits).visit(copy.deepcopy(code)))


def _called(node: ast.AST) -> str | None:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", None) or getattr(function, "id", None)


class _Checker(ast.NodeTransformer):
    def __init__(self, keeps_digits: bool) -> None:
        self._keeps_digits = keeps_digits

    def visit(self, node: ast.AST) -> Any:
        self.generic_visit(node)
        parts: list[ast.expr]
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            parts = [ast.Constant(_OPERATORS[type(node.op)]), *operands]
        elif isinstance(node, ast.Call) and _called(node) in _FUNCTIONS and not node.keywords:
            parts = [node.func, *node.args]
        else:
            return node
        arguments = [ast.Constant(self._keeps_digits), *parts]
        return ast.Call(ast.Name(_CHECKED, ast.Load()), arguments, [])


def _apply(keeps_digits: bool, function: str | Callable[..., Any], *operands: Any) -> Any:
    """Integers while they hold the result, and then Python's integers or else doubles."""
    call = getattr(operator, function) if isinstance(function, str) else function
    if isinstance(owner := getattr(call, "__self__", None), pd.Series):
        call, operands = getattr(pd.Series, call.__name__), (owner, *operands)

    def in_type(dtype: type) -> Any:
        return call(*(each.astype(dtype) if _is_integer(each) else each for each in operands))

    try:
        result = call(*operands)
    except OverflowError:
        # A constant is too large for the column's type.
        return in_type(object if keeps_digits else float)
    if not _is_integer(result):
        is_exact = keeps_digits and isinstance(result, pd.Series) and result.dtype == object
        return _narrowed(result) if is_exact else result
    if function in ("mod", "floordiv"):
        return result
    rounded = in_type(float)
    # A result that has wrapped is off by a multiple of 2 ** bits, and rounding by far less.
    if not (abs(rounded - result) > 2.0 ** (8 * result.dtype.itemsize - 1)).any():
        return result
    return in_type(object) if keeps_digits else rounded


def _is_integer(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") in ("i", "u")


def _narrowed(values: pd.Series) -> pd.Series:
    """Objects as an array of numbers again, where that rounds no integer."""
    numbers = values.infer_objects()
    is_rounded = numbers.dtype.kind == "f" and (numbers.abs() >= 2**53).any()
    return values if is_rounded else numbers


NAMES = {_CHECKED: _apply}
