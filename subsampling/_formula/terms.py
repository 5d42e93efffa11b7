"""Resolve each factor of a parsed formula into code for the rows, and a coding for patsy."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import patsy

from subsampling._formula.expression import Expression
from subsampling._formula.resolve import Names, resolve
from subsampling._sources.base import Source
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Coding:
    """The options of `C`. They stay on the client, as patsy's contrasts cannot be pickled."""

    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Resolved:
    """Each factor's expression and coding, by its name, and the caller's names that they use."""

    expressions: dict[str, Expression] = field(default_factory=dict)
    codings: dict[str, Coding] = field(default_factory=dict)
    used: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[Hashable]:
        return [name for each in self.expressions.values() for name in each.inputs]


def resolve_factors(
    description: patsy.ModelDesc, source: Source, scope: Mapping[str, Any]
) -> Resolved:
    names, found = Names(dict.fromkeys(source._names), scope, source._spelling), Resolved()
    terms = [*description.lhs_termlist, *description.rhs_termlist]
    for name, factor in {each.name(): each for term in terms for each in term.factors}.items():
        if isinstance(factor, patsy.EvalFactor):
            code = _split_coding(name, names, found) if name.startswith("C(") else name
            expression = resolve(code, names)
        elif isinstance(factor, patsy.LookupFactor):
            expression = _look_up(factor, names, found)
        else:
            raise DataError(
                f"The factor {name!r} is a {type(factor).__name__}. Use patsy's EvalFactor or "
                "LookupFactor, or compute its column beforehand."
            )
        found.expressions[name] = expression
        found.used.update(expression.namespace)
    return found


def _look_up(factor: Any, names: Names, found: Resolved) -> Expression:
    code = f"Q({factor.name()!r})"
    if factor._force_categorical:
        code = f"C({code})"
        found.codings[factor.name()] = Coding(factor._contrast, factor._levels)
    return resolve(code, Names(names.columns, {}, names.spelling))


def _split_coding(code: str, names: Names, found: Resolved) -> str:
    """Turn `C(g, Sum)` into `C(g)`, and note its options, unless they too depend on the data."""
    try:
        call = ast.parse(code, mode="eval").body
    except (SyntaxError, RecursionError):
        return code
    is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
    if not is_call or names.scope.get("C", patsy.builtins.C) is not patsy.builtins.C:
        return code
    assert isinstance(call, ast.Call)
    if not call.args or len(call.args) + len(call.keywords) == 1:
        return code
    data = ast.get_source_segment(code, call.args[0])
    call.args[0] = ast.Constant(None)
    options = resolve(ast.unparse(call), names)
    if options.columns or options.transforms:
        return code
    box = options.constant(code)
    found.codings[code] = Coding(box.contrast, box.levels)
    found.used.update(options.namespace)
    return f"C({data})"
