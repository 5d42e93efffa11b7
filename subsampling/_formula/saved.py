"""A formula's encoder as plain values, so that saved results can predict."""

import importlib
import sys
import types
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from subsampling._formula import transforms
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.expression import Expression
from subsampling._formula.factors import Factor, level_key
from subsampling._formula.resolve import MissingNameError, Names, is_builtin, resolve
from subsampling._storage import is_plain
from subsampling.exceptions import DataError

# Functions of these packages are saved by name. Any other is the user's, to be supplied again.
_LIBRARIES = ("numpy", "scipy.special", "math", "pandas", "patsy")
_STATES: dict[str, Any] = {
    "center": transforms.Centre,
    "standardize": transforms.Standardise,
    "bs": transforms.Spline,
}
# A longer array is data rather than an option, and the file's size must not follow the data.
_LONGEST_CONSTANT = 5_000


def save_encoder(encoder: Encoder) -> dict[str, Any]:
    return {
        "factors": [_save_factor(factor) for factor in encoder.factors],
        "subterms": [(each.factors, each.contrasts, each.width) for each in encoder.subterms],
        "names": encoder.names,
        "terms": dict(encoder.terms),
    }


def _save_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    assert expression is not None
    names = {k: save_name(v) for k, v in expression.namespace.items() if not is_builtin(k, v)}
    return {
        "code": factor.name,
        "expression": expression.code,
        "time_units": dict(expression.time_units),
        "columns": expression.inputs,
        "levels": None if factor.levels is None else tuple(map(level_key, factor.levels)),
        "width": factor.width,
        "names": {name: saved for name, saved in names.items() if saved is not None},
        "own_names": [name for name, saved in names.items() if saved is None],
        "states": [_save_state(expression.states[call.slot]) for call in expression.transforms],
    }


def save_name(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__)
    name = getattr(value, "__name__", None)
    for library in _LIBRARIES if isinstance(name, str) else ():
        if getattr(sys.modules.get(library), str(name), None) is value:
            return ("attribute", library, name)
    is_short = (
        not hasattr(value, "__len__") or np.ndim(value) == 0 or len(value) <= _LONGEST_CONSTANT
    )
    return ("value", value) if is_plain(value) and is_short else None


def restore_name(saved: tuple[Any, ...]) -> Any:
    if saved[0] == "value":
        return saved[1]
    module = importlib.import_module(saved[1])
    return module if saved[0] == "module" else getattr(module, saved[2])


def _save_state(state: Any) -> tuple[str, Any]:
    for name, kind in _STATES.items():
        if isinstance(state, kind):
            return name, asdict(state)
    attributes = vars(state.learner)
    return "memorised", attributes if is_plain(attributes) else None


def restore_encoder(saved: Mapping[str, Any], namespace: Mapping[str, Any]) -> Encoder:
    return Encoder(
        tuple(_restore_factor(factor, namespace) for factor in saved["factors"]),
        tuple(Subterm(*subterm) for subterm in saved["subterms"]),
        saved["names"],
        saved["terms"],
    )


def _restore_factor(saved: Mapping[str, Any], namespace: Mapping[str, Any]) -> Factor:
    code, scope = saved["code"], dict(namespace)
    try:
        for name, value in saved["names"].items():
            # Saved values win, as the same name may since have been given to something else.
            if value[0] == "value" or name not in scope:
                scope[name] = restore_name(value)
        # The user's own `abs` or `scale` must not give way to the built-in one.
        missing = [name for name in saved["own_names"] if name not in scope]
        if not missing:
            expression = resolve(saved.get("expression", code), Names(saved["columns"], scope))
            expression = replace(expression, time_units=saved.get("time_units", {}))
            expression = _with_states(expression, saved["states"])
            return Factor(code, expression, levels=saved["levels"], width=saved["width"])
    except (ImportError, MissingNameError) as error:
        missing = [error.name]
    raise DataError(
        f"The formula's term {code!r} needs {missing[0]!r}, which is not part of saved results. "
        f"Supply it with load(path, namespace={{{missing[0]!r}: ...}})."
    )


def _with_states(expression: Expression, saved: list[tuple[str, Any]]) -> Expression:
    states = {}
    for call, (kind, fields) in zip(expression.transforms, saved, strict=True):
        if fields is None:
            raise DataError(
                f"The state of {call.name!r} was not made of plain values, and was not saved."
            )
        if kind == "memorised":
            learner = call.function.__patsy_stateful_transform__()
            states[call.slot] = transforms.Memorised.restore(type(learner), fields)
        else:
            states[call.slot] = _STATES[kind](**fields)
    return replace(expression, states=states)
