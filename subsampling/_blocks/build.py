"""Build a design from a formula and its data, or from arrays."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.centring import centre
from subsampling._blocks.design import Design, check_column
from subsampling._blocks.maker import BlockMaker, ResponseRule
from subsampling._checks import choose
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor
from subsampling._formula.panels import fuse_columns
from subsampling._formula.parse import parse
from subsampling._formula.survey import NO_ROWS, resolve_factors, survey
from subsampling._limits import check_column_count
from subsampling._run import Run
from subsampling._sources import as_source
from subsampling._sources.base import Source
from subsampling._sources.columns import Labels, named_column
from subsampling._sources.memory import MappingSource
from subsampling._sources.view import Key, View, labels_of
from subsampling.exceptions import DataError

ROLES = {
    "offset": "offset",
    "exposure": "exposure",
    "weights": "weight",
    "var_weights": "weight",
    "freq_weights": "frequency",
}


@dataclass(frozen=True)
class Requirements:
    """What a model asks of its data. `extras` are its offsets and weights, by argument name."""

    missing: str = "drop"
    extras: Mapping[str, Any] = field(default_factory=dict)
    rule: ResponseRule = field(default_factory=ResponseRule)
    response_columns: int = 1


def from_formula(
    formula: Any,
    data: Any,
    scope: Mapping[str, Any],
    needs: Requirements,
    run: Run,
    subset: Any = None,
    drop_cols: Collection[Any] | None = None,
) -> tuple[Design, dict[str, Any], list[Hashable]]:
    """The design, the caller's names that the formula uses, and the columns that it reads."""
    description, source = parse(formula), as_source(data)
    if needs.response_columns and not description.lhs_termlist:
        raise DataError("The formula has no response: write it as 'y ~ x'.")
    if not needs.response_columns and description.lhs_termlist:
        raise DataError("The formula must have no response here: write it as '~ x'.")
    expressions = resolve_factors(description, list(source._names), scope)
    names = [name for expression in expressions.values() for name in expression.inputs]
    for argument, value in needs.extras.items():
        if isinstance(value, str):
            check_column(argument, value, source)
            names.append(value)
    names = list(dict.fromkeys(names))
    view = View(source._open(names, run))
    if callable(subset) and isinstance(data, pd.DataFrame):
        subset = subset(data)
    if subset is not None:
        view = view.restrict(subset, source._index())
    found = survey(description, expressions, view, source._index(), run)
    predictors, portable = found.predictors, found.portable
    if drop_cols is not None:
        predictors, portable = predictors.without(drop_cols), portable.without(drop_cols)
    predictors, view = fuse_columns(predictors, found.view)
    design = _assemble(source, view, predictors, found.response, portable, needs, run)
    responses = [factor.name() for term in description.lhs_termlist for factor in term.factors]
    measurements = tuple(name for code in responses for name in expressions[code].inputs)
    design = replace(design, maker=replace(design.maker, measurements=measurements))
    used = {k: v for expression in expressions.values() for k, v in expression.namespace.items()}
    return design, used, names


def from_arrays(endog: Any, exog: Any, needs: Requirements, run: Run) -> Design:
    if exog is None:
        raise DataError("exog is needed: pass the predictors, or use from_formula.")
    for argument, value in needs.extras.items():
        if isinstance(value, str):
            raise DataError(f"{argument} can be a column's name only with a formula and data.")
    if isinstance(endog, str):
        raise DataError("endog must be an array. For a formula, use from_formula or ss.ols.")
    source = MappingSource({"endog": endog, "exog": exog})
    if len(source._names) < 2:
        raise DataError("endog and exog must be arrays, with one row for each observation.")
    view = View(source._open(["endog", "exog"], run))
    if not view.n_rows:
        raise DataError(f"{NO_ROWS}: it is empty.")
    columns = view.whole(["endog", "exog"]).columns
    widths = {
        k: 1 if isinstance(v, Labels) or v.ndim == 1 else v.shape[1] for k, v in columns.items()
    }
    check_column_count(widths["exog"])
    y_names = _given_names(endog) or _numbered("y", widths["endog"])
    x_names = _given_names(exog)
    predictors = Encoder.of_matrix("exog", x_names or [f"x{j + 1}" for j in range(widths["exog"])])
    response = Encoder.of_matrix("endog", y_names)
    design = _assemble(source, view, predictors, response, None, needs, run)
    constant = design.basis.constant
    if x_names is None and constant is not None and np.count_nonzero(constant) == 1:
        names = [f"x{j}" for j in range(1, design.width)]
        names.insert(int(np.flatnonzero(constant)[0]), "const")
        maker = replace(design.maker, predictors=Encoder.of_matrix("exog", names))
        design = replace(design, maker=maker)
    return design


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{j + 1}" for j in range(count)]


def _given_names(values: Any) -> list[Any] | None:
    if isinstance(values, pd.DataFrame):
        return ["_".join(filter(None, c)) if isinstance(c, tuple) else c for c in values.columns]
    return [values.name] if isinstance(values, pd.Series) and values.name else None


def _assemble(
    source: Source,
    view: View,
    predictors: Encoder,
    response: Encoder | None,
    portable: Encoder | None,
    needs: Requirements,
    run: Run,
) -> Design:
    choose("missing", needs.missing, ["drop", "raise", "none"])
    if not predictors.names:
        raise DataError("The model has no columns.")
    if response is not None and len(response.names) > needs.response_columns:
        raise DataError(
            f"The response {response.factors[0].name!r} gives {len(response.names)} columns. "
            "That happens when it holds text or booleans: convert it to numbers."
        )
    extras = {}
    for argument, value in needs.extras.items():
        if isinstance(value, str):
            extras[ROLES[argument]] = Factor(f"{argument} {value!r}", stored=value)
        elif value is not None:
            if np.ndim(value) == 0:
                value = np.broadcast_to(float(value), view.n_rows)
            column = named_column(argument, value)
            view = view.attach(
                Key(argument), view.in_data_order(column, labels_of(value), source._index())
            )
            extras[ROLES[argument]] = Factor(argument, stored=Key(argument))
    maker = BlockMaker(predictors, response, extras, needs.rule, needs.missing == "drop")
    design = Design(source, view, maker, Basis(np.zeros(len(predictors.names))), portable)
    design = centre(design, run)
    if needs.missing == "raise":
        design.census(run)
    return design
