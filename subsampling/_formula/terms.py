"""The columns that a user means by `terms=`."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subsampling._checks import suggestion
from subsampling._typing import Array, Terms


def resolve_terms(
    terms: Terms,
    names: Sequence[Any],
    spans: Mapping[str, tuple[int, ...]],
    argument: str = "terms",
) -> Array | None:
    """The columns that `terms` names: coefficients, formula terms, positions or variables.

    A variable stands for the terms that wrap it: "body" for `C(body, Sum)`, "age" for `bs(age, 4)`.
    """
    if terms is None:
        return None
    known = {**{str(name): (j,) for j, name in enumerate(names)}, **spans}
    unspaced = {name.replace(" ", ""): columns for name, columns in known.items()}
    columns: list[int] = []
    for term in [terms] if isinstance(terms, str | int | np.integer) else terms:
        if str(term) in known or str(term).replace(" ", "") in unspaced:
            columns += known.get(str(term)) or unspaced[str(term).replace(" ", "")]
        elif (
            type(term) is not bool and isinstance(term, int | np.integer) and 0 <= term < len(names)
        ):
            columns.append(int(term))
        elif found := [own for name, own in spans.items() if _is_about(name, str(term))]:
            columns += [j for own in found for j in own]
        else:
            raise ValueError(
                f"{argument} names {term!r}, which is not a coefficient or a term of the model. "
                f"{suggestion(str(term), known)}"
            )
    if not columns:
        raise ValueError("terms is empty: name at least one coefficient or term.")
    return np.array(list(dict.fromkeys(columns)))


def plain_term(term: str) -> str:
    """Without the `C` and `Q` around its variables: "body:age" for `C(body, Sum):Q('age')`."""
    return ":".join(_unwrapped(factor, ("C", "Q")) for factor in _factors(term))


def _factors(term: str) -> list[str]:
    """Split at the colons that lie outside brackets and quotes."""
    factors, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", term):
        depth += (token in "([{") - (token in ")]}")
        factors[-1:] = [factors[-1], ""] if token == ":" and not depth else [factors[-1] + token]
    return factors


def _unwrapped(factor: str, functions: tuple[str, ...] | None = None) -> str:
    """The first argument of these functions, or of any."""
    try:
        node = ast.parse(factor.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return factor
    while isinstance(node, ast.Call) and node.args:
        if functions is not None and ast.unparse(node.func) not in functions:
            break
        node = node.args[0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _is_about(term: str, variables: str) -> bool:
    wanted = sorted(each.strip() for each in variables.split(":"))
    return sorted(map(_unwrapped, _factors(term))) == wanted


def chosen_columns(
    terms: Terms,
    names: Sequence[Any],
    spans: Mapping[str, tuple[int, ...]],
    argument: str = "terms",
) -> Array:
    """As `resolve_terms`, where no terms mean all columns."""
    columns = resolve_terms(terms, names, spans, argument)
    return np.arange(len(names)) if columns is None else columns
