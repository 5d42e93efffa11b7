"""Bind a formula to its data: learn the transforms, and settle each factor's kind and levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from subsampling._formula.coding import Coding, Resolved, code_terms
from subsampling._formula.encoder import Encoder
from subsampling._formula.expression import Expression, TransformCall, Value
from subsampling._formula.factors import Factor
from subsampling._formula.levels import LevelsSeen, may_be_categorical
from subsampling._formula.parse import warn_of_r_syntax
from subsampling._formula.rowwise import require_measured_inputs, require_rowwise
from subsampling._formula.transforms import Spline, learn
from subsampling._run import Run
from subsampling._sources.align import Aligner
from subsampling._sources.base import BLOCK_ROWS, Pass
from subsampling._sources.columns import Chunk, Labels
from subsampling._sources.memory import MemoryTable
from subsampling._sources.schema import NUMBERS
from subsampling._sources.view import Key, View
from subsampling.exceptions import DataError

NO_ROWS = "The data has no usable rows"
_HEAD_ROWS = 64


@dataclass(frozen=True)
class BoundFormula:
    """`portable` encodes the predictors of any data; the others read this view."""

    view: View
    response: Encoder | None
    predictors: Encoder
    portable: Encoder


def bind(description: patsy.ModelDesc, resolved: Resolved, aligner: Aligner) -> BoundFormula:
    view, index, run = aligner.view, aligner.source._index(), aligner.run
    if not len(view.first_rows(1)):
        raise DataError(f"{NO_ROWS}: it is empty, or subset selects none.")
    sampled = aligner.source._sampled
    subset_index = index if index is None or view.subset is None else index[view.subset]
    learnt, factors, values = {}, {}, {}
    for code, expression in resolved.expressions.items():
        # What may look across rows is evaluated once on whole columns, as statsmodels would.
        at_once = not expression.rowwise and (view.in_memory or not expression.columns)
        whole = _whole(view, expression) if at_once else None
        if not expression.is_bare_column:
            warn_of_r_syntax(expression, view.table.type_of)
            units = {name: view.table.type_of(name).time_unit for name in expression.inputs}
            expression = replace(expression, time_units={k: v for k, v in units.items() if v})
        for call in expression.transforms:
            found = learn(
                code, call.function, _scan(expression, call, view, whole, subset_index, run)
            )
            if sampled is not None:
                other = replace(view, table=sampled.population._open(expression.inputs, run))
                its_whole = whole and _whole(other, expression)
                scan = _scan(expression, call, other, its_whole, subset_index, run)
                found = _covering(learn(code, call.function, scan), found)
            expression = expression.learnt(call, found)
        learnt[code] = expression
        if whole is None:
            if not expression.rowwise:
                require_rowwise(expression, view, run)
            factors[code] = Factor(code, expression)
        else:
            value = values[code] = expression.evaluate(whole, subset_index)
            if sampled is not None:
                require_measured_inputs(expression, whole, subset_index, sampled)
            known = [each for each in (index, subset_index) if each is not None]
            if value.labels is not None and known and not any(map(value.labels.equals, known)):
                raise DataError(f"The index of {code!r} is not aligned with the data's.")
            # Without an index to pass on, code that reads columns numbers their rows anew.
            labels = None if index is None and expression.columns else value.labels
            column = aligner.align_column(repr(code), value.column, labels)
            view = view.attach_given(Key("factor", code), column)
            factors[code] = Factor(code, stored=Key("factor", code))
    factors, contrasts = _settle_kinds(factors, values, resolved.codings, view, run)
    predictors = code_terms(description.rhs_termlist, factors, contrasts)
    lhs = description.lhs_termlist
    portable = [
        each if each.expression else replace(each, expression=learnt[each.name], stored=None)
        for each in predictors.factors
    ]
    return BoundFormula(
        view,
        code_terms(lhs, factors, contrasts) if lhs else None,
        predictors,
        replace(predictors, factors=tuple(portable)),
    )


def _covering(state: Any, own: Any) -> Any:
    """A spline of the population must also reach the sample's `own` values."""
    if not isinstance(state, Spline):
        return state
    return replace(state, lower=min(state.lower, own.lower), upper=max(state.upper, own.upper))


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

        # A few columns of a block cost less to scan than to make into Series.
        label, rows = f"learning {call.name}", 4 * BLOCK_ROWS
        return view.reduce(Pass(label, expression.inputs, on_chunk, merge, block_rows=rows), run)

    return scan


def _settle_kinds(
    factors: dict[str, Factor],
    known: Mapping[str, Value],
    codings: Mapping[str, Coding],
    view: View,
    run: Run,
) -> tuple[dict[str, Factor], dict[str, Any]]:
    """The schema or the first rows show which factors are numeric; the others need one pass."""
    boxed = {code: value.boxed for code, value in known.items()}

    def value_of(factor: Factor, chunk: Chunk) -> Value:
        if factor.expression is None:
            return Value(factor.column(chunk), boxed[factor.name])
        return factor.expression.evaluate(chunk)

    unsettled = [factor for factor in factors.values() if not _is_column_of_numbers(factor, view)]
    head = _head(view, [name for factor in unsettled for name in factor.inputs], run)
    settled, contrasts, unknown = dict(factors), {}, []
    for factor in unsettled:
        name = factor.name
        value = value_of(factor, head)
        coding: Any = codings.get(name) or known.get(name, value)
        contrasts[name], column = coding.contrast, value.column
        if coding.levels is not None:
            settled[name] = replace(factor, levels=tuple(coding.levels))
        elif (whole := _each_level_once(factor, view)) is not None:
            settled[name] = replace(
                factor, levels=LevelsSeen.of(name, value_of(factor, whole)).levels()
            )
        elif may_be_categorical(value) or _is_blank(column):
            unknown.append(factor)
        elif not isinstance(column, Labels) and column.ndim > 1:
            settled[name] = replace(factor, width=column.shape[1])

    work = Pass(
        "finding levels",
        [name for factor in unknown for name in factor.inputs],
        lambda chunk: [LevelsSeen.of(each.name, value_of(each, chunk)) for each in unknown],
        lambda left, right: list(map(LevelsSeen.merge, left, right)),
    )
    for found in (view.reduce(work, run) or []) if unknown else []:
        settled[found.name] = replace(factors[found.name], levels=found.levels())
    return settled, contrasts


def _is_column_of_numbers(factor: Factor, view: View) -> bool:
    if factor.expression is None or not factor.expression.is_bare_column:
        return False
    table, (name,) = view.table, factor.inputs
    kind = table.type_of(name)
    is_numeric = kind.kind == NUMBERS and kind.dtype is not None and not kind.declared
    return is_numeric and not (isinstance(table, MemoryTable) and table.columns[name].ndim > 1)


def _head(view: View, names: list[Any], run: Run) -> Chunk:
    rows = view.first_rows(_HEAD_ROWS)
    if not names:
        return Chunk(rows, {})
    head = view.reduce(
        Pass("reading the first rows", names, lambda c: c, lambda a, _: a, rows), run
    )
    assert head is not None
    return head


def _each_level_once(factor: Factor, view: View) -> Chunk | None:
    """A column of labels in memory already lists its levels, which saves a pass."""
    is_column = factor.expression is not None and factor.expression.plain_input is not None
    if not (is_column and isinstance(view.table, MemoryTable) and view.subset is None):
        return None
    (name,) = factor.inputs
    labels = view.table.columns[name]
    if not isinstance(labels, Labels) or not labels.levels:
        return None
    count = len(labels.levels)
    return Chunk(range(count), {name: replace(labels, codes=np.arange(count))})


def _is_blank(column: Any) -> bool:
    """A column that starts with nothing but missing values may yet turn out to hold labels."""
    return (
        column.size == len(column) and column.item(0) != column.item(0) and np.isnan(column).all()
    )
