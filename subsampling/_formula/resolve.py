"""Read a factor's code: bind its names, and find its stateful transforms."""

import ast
import builtins
import copy
import numbers
import unicodedata
from collections import ChainMap
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from subsampling._checks import suggestion
from subsampling._formula import integers
from subsampling._formula.expression import GATHER, Expression, TransformCall
from subsampling.exceptions import DataError

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_R_SYNTAX = {
    **{name: f"For the function, write np.{name}." for name in ("log", "log10", "exp", "sqrt")},
    "factor": "For a categorical term, write C(...).",
    "offset": "A GLM takes its offset as the argument offset=.",
    "np": "Import NumPy as np first.",
}
_ELEMENTWISE = (patsy.builtins.I, np.clip, np.round)
# Of Python's own names, a formula passes only these as values. Others, such as `id` or `type`,
# are likelier to mean a column.
_TYPE_NAMES = ("bool", "float", "int", "object", "str")


@dataclass(frozen=True)
class Names:
    """What code can name. `spelling` finds a column that the data spells a little differently."""

    columns: Collection[Hashable]
    scope: Mapping[str, Any]
    spelling: Callable[[Hashable], Hashable | None] = lambda name: None


def is_builtin(name: str, value: Any) -> bool:
    """Whether a name in a formula has the meaning that patsy or Python gives it."""
    return _BUILTINS.get(name, getattr(builtins, name, is_builtin)) is value


def _compile(node: ast.expr) -> Any:
    code = integers.checked(node, integers.needs_digits(node))
    return compile(ast.Expression(code), "<formula>", "eval")


def resolve(code: str, names: Names) -> Expression:
    """Bind each name in the code to a column or, failing that, to the caller's value."""
    columns = names.columns
    if code in columns and code.isidentifier():
        return Expression(code, {code: code}, {}, code, None, (), True)
    try:
        parsed = ast.parse(code.strip(), mode="eval").body
        resolver = _Resolver(code, names)
        tree = resolver.visit(parsed)
        is_bare = resolver.is_column(tree)
        rowwise = bool(resolver.columns) and resolver.is_rowwise(tree)
        return Expression(
            code,
            resolver.columns,
            resolver.namespace,
            tree.id if is_bare else resolver.boxed_column(tree),
            None if is_bare else _compile(tree),
            tuple(resolver.transforms),
            rowwise,
            widens=rowwise and not any(map(resolver.compares, ast.walk(tree))),
            parses_dates=".dt" in code,
            keeps_digits=integers.needs_digits(tree),
        )
    except (SyntaxError, RecursionError) as error:
        spelt = [each for each in columns if str(each).replace(" ", "") == code.replace(" ", "")]
        advice = f". For that column, write Q({spelt[0]!r})." if spelt else ""
        raise DataError(f"Cannot parse {code[:200]!r} in the formula: {error}{advice}") from error


class MissingNameError(DataError):
    """The code uses a name that is neither a column nor one of the caller's."""

    name: str


class _Resolver(ast.NodeTransformer):
    """Turns `Q("a b")` into a name, and gives each stateful transform a slot for its state."""

    def __init__(self, code: str, names: Names) -> None:
        self._code, self._available, self._names = code, names.columns, names
        self._scope: Mapping[str, Any] = ChainMap(names.scope, _BUILTINS, vars(builtins))  # type: ignore[arg-type]
        self.columns: dict[str, Hashable] = {}
        self.namespace: dict[str, Any] = {}
        self.transforms: list[TransformCall] = []

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Lambda | ast.comprehension):
            raise DataError(f"A formula cannot hold a lambda or a comprehension: {self._code!r}.")
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._bind(node.id)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name):
            self.generic_visit(node)
            return node
        name = node.func.id
        function = self._from_scope(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function is patsy.builtins.Q and len(node.args) == 1:
            return self._bind(self._constant(node.args[0]))
        if hasattr(function, "__patsy_stateful_transform__"):
            gather = ast.Call(ast.Name(GATHER, ast.Load()), node.args, node.keywords)
            slot = f"_transform{len(self.transforms)}"
            self.transforms.append(TransformCall(slot, name, function, _compile(gather)))
            node.func = ast.Name(slot, ast.Load())
        return node

    def _bind(self, name: Any) -> ast.Name:
        key = name if name in self._available else self._spelt_alike(name)
        is_variable = name in self._names.scope or name in _BUILTINS or name in _TYPE_NAMES
        if key is None and not is_variable and self._names.spelling(name) is not None:
            key = name
        if key is None:
            self._from_scope(name)
            return ast.Name(name, ast.Load())
        identifier = f"column {key!r}"
        self.columns[identifier] = key
        return ast.Name(identifier, ast.Load())

    def _spelt_alike(self, name: Any) -> Hashable | None:
        """Python normalises identifiers, which turns the micro sign into mu, for one."""
        if str(name).isascii():
            return None
        names = (each for each in self._available if isinstance(each, str))
        return next((each for each in names if unicodedata.normalize("NFKC", each) == name), None)

    def _from_scope(self, name: Any) -> Any:
        if name not in self._scope:
            advice = _R_SYNTAX.get(name) or suggestion(str(name), self._available)
            error = MissingNameError(
                f"The formula uses {name!r}, which is neither a column of the data nor a name "
                f"in scope. {advice}"
            )
            error.name = name
            raise error
        value = self._scope[name]
        # A list of knots or levels that the caller changes later must not change the model.
        self.namespace[name] = copy.copy(value) if type(value) in (list, dict, set) else value
        return self.namespace[name]

    def _constant(self, node: ast.expr) -> Any:
        return eval(_compile(node), self.namespace | integers.NAMES)

    def is_column(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self.columns

    def compares(self, node: ast.AST) -> bool:
        function = self._named_object(node.func) if isinstance(node, ast.Call) else None
        return isinstance(node, ast.Compare) or "dd->?" in getattr(function, "types", ())

    def _reads_data(self, node: ast.AST) -> bool:
        return any(map(self.is_column, ast.walk(node)))

    def _named_object(self, node: ast.expr) -> Any:
        """What a name or a dotted name stands for; `None` for anything else."""
        if isinstance(node, ast.Attribute):
            return getattr(self._named_object(node.value), node.attr, None)
        if isinstance(node, ast.Name):
            slots = {call.slot: call.function for call in self.transforms}
            return slots.get(node.id, self.namespace.get(node.id))
        return None

    def boxed_column(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Call) and self._named_object(node.func) is patsy.builtins.C:
            first = node.args[0] if node.args else None
            if isinstance(first, ast.Name) and self.is_column(first) and self.is_rowwise(node):
                return first.id
        return None

    def is_rowwise(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.Name() | ast.Attribute():
                named = self._named_object(node)
                return self.is_column(node) or isinstance(named, numbers.Number | str)
            case ast.UnaryOp():
                return self.is_rowwise(node.operand)
            case ast.BinOp() if not isinstance(node.op, ast.MatMult):
                return self.is_rowwise(node.left) and self.is_rowwise(node.right)
            case ast.Compare(ops=[op]) if not isinstance(op, ast.In | ast.NotIn):
                return self.is_rowwise(node.left) and self.is_rowwise(node.comparators[0])
            case ast.Call():
                return self._call_is_rowwise(node)
        return False

    def _call_is_rowwise(self, node: ast.Call) -> bool:
        function = self._named_object(node.func)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if (
            (isinstance(function, np.ufunc) and function.signature is None)
            or any(function is each for each in _ELEMENTWISE)
            or (function is np.where and len(arguments) == 3)
        ):
            return all(map(self.is_rowwise, arguments))
        if function is patsy.builtins.C or hasattr(function, "__patsy_stateful_transform__"):
            # The other arguments are options, such as knots or levels.
            data = node.args[:1] + [each for each in arguments[1:] if self._reads_data(each)]
            is_patsys = any(function is each for each in _BUILTINS.values())
            return is_patsys and bool(node.args) and all(map(self.is_rowwise, data))
        return False
