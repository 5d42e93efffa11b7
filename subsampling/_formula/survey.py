"""Bind a formula to its data: learn the transforms, and settle each factor's kind and levels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import patsy

from subsampling._formula.coding import code_terms
from subsampling._formula.encoder import Encoder
from subsampling._formula.expression import Expression, TransformCall, Value
from subsampling._formula.factors import Factor
from subsampling._formula.levels import LevelSurvey, may_be_categorical
from subsampling._formula.resolve import resolve
from subsampling._formula.rowwise import require_rowwise
from subsampling._formula.transforms import learn
from subsampling._run import Run
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk, Labels
from subsampling._sources.view import Key, View
from subsampling.exceptions import DataError

NO_ROWS = "The data has no usable rows"


@dataclass(frozen=True)
class Surveyed:
    """`portable` encodes the predictors of any data; the others read this view."""

    view: View
    response: Encoder | None
    predictors: Encoder
    portable: Encoder


def resolve_factors(
    description: patsy.ModelDesc, columns: list[Hashable], scope: Mapping[str, Any]
) -> dict[str, Expression]:
    available = dict.fromkeys(columns)
    terms = [*description.lhs_termlist, *description.rhs_termlist]
    codes = dict.fromkeys(factor.name() for term in terms for factor in term.factors)
    return {code: resolve(code, available, scope) for code in codes}


def survey(
    description: patsy.ModelDesc,
    expressions: Mapping[str, Expression],
    view: View,
    index: pd.Index | None,
    run: Run,
) -> Surveyed:
    if not len(view.first_rows(1)):
        raise DataError(f"{NO_ROWS}: it is empty, or subset selects none.")
    subset_index = index if index is None or view.subset is None else index[view.subset]
    learnt, factors, values = {}, {}, {}
    for code, expression in expressions.items():
        # What may look across rows is evaluated once on whole columns, as statsmodels would.
        at_once = not expression.rowwise and (view.in_memory or not expression.columns)
        whole = _whole(view, expression) if at_once else None
        for call in expression.transforms:
            state = learn(
                code, call.function, _scan(expression, call, view, whole, subset_index, run)
            )
            expression = expression.learnt(call, state)
        learnt[code] = expression
        if whole is None:
            if not expression.rowwise:
                require_rowwise(expression, view, run)
            factors[code] = Factor(code, expression)
        else:
            value = values[code] = expression.evaluate(whole, subset_index)
            known = [each for each in (index, subset_index) if each is not None]
            if value.labels is not None and known and not any(map(value.labels.equals, known)):
                raise DataError(f"The index of {code!r} is not aligned with the data's.")
            column = view.in_data_order(value.column, value.labels, index)
            view = view.attach(Key("factor", code), column)
            factors[code] = Factor(code, stored=Key("factor", code))
    factors, contrasts = _settle_kinds(factors, values, view, run)
    predictors = code_terms(description.rhs_termlist, factors, contrasts)
    lhs = description.lhs_termlist
    portable = [replace(f, expression=learnt[f.name], stored=None) for f in predictors.factors]
    return Surveyed(
        view,
        code_terms(lhs, factors, contrasts) if lhs else None,
        predictors,
        replace(predictors, factors=tuple(portable)),
    )


def _whole(view: View, expression: Expression) -> Chunk:
    return view.whole(expression.inputs) if expression.columns else Chunk(range(0), {})


def _scan(
    expression: Expression,
    call: TransformCall,
    view: View,
    whole: Chunk | None,
    index: pd.Index | None,
    run: Run,
) -> Any:
    def scan(function: Any, merge: Any) -> Any:
        if whole is not None:
            return function(expression.run(call.arguments, whole, index))

        def on_chunk(chunk: Chunk) -> Any:
            return function(expression.run(call.arguments, chunk))

        return view.reduce(Pass(f"learning {call.name}", expression.inputs, on_chunk, merge), run)

    return scan


def _settle_kinds(
    factors: dict[str, Factor], known: Mapping[str, Value], view: View, run: Run
) -> tuple[dict[str, Factor], dict[str, Any]]:
    """Numeric factors show themselves in the first rows; the others need one pass."""
    options = {
        code: replace(value, column=Labels(view.first_rows(0), ())) for code, value in known.items()
    }

    def value_of(factor: Factor, chunk: Chunk) -> Value:
        if factor.expression is None:
            return replace(options[factor.name], column=factor.column(chunk))
        return factor.expression.evaluate(chunk)

    def reduce(label: str, some: list[Factor], summarise: Any, merge: Any, rows: Any) -> Any:
        names = [name for factor in some for name in factor.inputs]
        work = Pass(
            label,
            names,
            lambda chunk: [summarise(factor.name, value_of(factor, chunk)) for factor in some],
            lambda left, right: list(map(merge, left, right)),
            rows,
        )
        return zip(some, view.reduce(work, run) or [], strict=True) if some else []

    settled, contrasts, open_factors = {}, {}, []
    head = view.first_rows(64)
    for factor, (is_open, width, contrast, levels) in reduce(
        "reading the first rows", list(factors.values()), _describe, lambda a, _: a, head
    ):
        contrasts[factor.name] = contrast
        settled[factor.name] = replace(factor, width=width, levels=levels)
        if is_open and levels is None:
            open_factors.append(factor)
    for factor, found in reduce(
        "finding levels", open_factors, LevelSurvey.of, LevelSurvey.merge, None
    ):
        settled[factor.name] = replace(factor, levels=found.levels())
    return settled, contrasts


def _describe(name: str, value: Value) -> tuple[bool, int, Any, tuple[Any, ...] | None]:
    column = value.column
    width = 1 if isinstance(column, Labels) or column.ndim == 1 else column.shape[1]
    # A column that starts with nothing but missing values may yet turn out to hold labels.
    is_blank = not isinstance(column, Labels) and width == 1 and bool(pd.isna(column).all())
    levels = None if value.levels is None else tuple(value.levels)
    return may_be_categorical(value) or is_blank, width, value.contrast, levels
