"""Build a design from a formula and its data, or from arrays."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.classes import as_one_column, refuse_contrasts, refuse_several_labels
from subsampling._blocks.design import Design, check_column
from subsampling._blocks.intercept import Intercept
from subsampling._blocks.maker import BlockMaker, ResponseRule
from subsampling._checks import check_column_count, choose, listed
from subsampling._formula.bind import NO_ROWS, bind
from subsampling._formula.coding import resolve_factors
from subsampling._formula.condition import Condition
from subsampling._formula.dot import expand_dot
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor
from subsampling._formula.panels import fuse_columns
from subsampling._formula.parse import parse
from subsampling._run import Run
from subsampling._sources import as_source, has_named_columns
from subsampling._sources.align import Aligner
from subsampling._sources.base import Source
from subsampling._sources.columns import Labels
from subsampling._sources.memory import MappingSource
from subsampling._sources.view import Key, View
from subsampling.exceptions import DataError

ROLES = {
    "offset": "offset",
    "exposure": "exposure",
    "weights": "weight",
    "var_weights": "weight",
    "freq_weights": "frequency",
    "survey_weights": "survey",
}


@dataclass(frozen=True)
class Requirements:
    """What a model asks of its data. `extras` are its offsets and weights, by argument name."""

    missing: str = "drop"
    extras: Mapping[str, Any] = field(default_factory=dict)
    rule: ResponseRule = field(default_factory=ResponseRule)
    response_columns: int = 1
    # Whether the response says which class each row is in.
    has_classes: bool = False
    # From the data, which a model of arrays lacks.
    intercept: Callable[[Source | None], Intercept] = lambda source: Intercept()
    # Whether a response of two labels is one column, which marks the second.
    models_second_label: bool = False
    # Further columns that its blocks will read.
    also_read: tuple[Hashable, ...] = ()

    @property
    def named_columns(self) -> list[tuple[str, str]]:
        """Each argument that names a column, with that column. A dot leaves these out."""
        return [(argument, v) for argument, v in self.extras.items() if isinstance(v, str)]


class Bound(NamedTuple):
    """A design, with what it takes to hand the same formula and data to statsmodels."""

    design: Design
    # The formula with its dot written out.
    formula: Any
    # Those of the caller's names, and of the data's columns, that it uses.
    scope: dict[str, Any]
    columns: list[Hashable]


def from_formula(
    formula: Any,
    data: Any,
    scope: Mapping[str, Any],
    needs: Requirements,
    run: Run,
    subset: Any = None,
    drop_cols: Collection[Any] | None = None,
) -> Bound:
    # A formula's mistakes are found first, and also those of giving the data before it.
    description = parse(formula)
    source = as_source(data)
    for argument, name in needs.named_columns:
        check_column(argument, name, source)
    intercept = needs.intercept(source)
    named = [name for _, name in needs.named_columns] + intercept.columns
    if (expanded := expand_dot(formula, source, scope, named)) is not formula:
        description = parse(expanded)
    if needs.response_columns and not description.lhs_termlist:
        raise DataError("The formula has no response: write it as 'y ~ x'.")
    if not needs.response_columns and description.lhs_termlist:
        raise DataError("The formula must have no response here: write it as '~ x'.")
    resolved = resolve_factors(description, source, scope)
    if needs.has_classes:
        refuse_contrasts(description, resolved)
    names = list(dict.fromkeys([*resolved.columns, *named, *needs.also_read]))
    source = source._with_labels([*resolved.label_columns, *intercept.columns])
    view, used = _open(source, names, subset, scope, run)
    found = bind(description, resolved, Aligner(source, view, run))
    predictors, portable = found.predictors, found.portable
    if drop_cols is not None:
        predictors, portable = predictors.without(drop_cols), portable.without(drop_cols)
    view = found.view if source._sampled is None else found.view.within(source._sampled.rows)
    predictors, view = fuse_columns(predictors, view)
    design = _assemble(source, view, predictors, found.response, portable, needs, intercept, run)
    return Bound(design, expanded, {**used, **resolved.used}, names)


def _open(
    source: Source, names: list[Hashable], subset: Any, scope: Mapping[str, Any], run: Run
) -> tuple[View, Mapping[str, Any]]:
    """The subset's rows, and the caller's names that it uses."""
    if condition := Condition.of_subset(subset, source, scope):
        view = View(source._open(list(dict.fromkeys([*names, *condition.inputs])), run))
        return view.keeping(condition.rows(view, source._index(), run)), condition.variables
    view = View(source._open(names, run))
    if callable(subset) and (frame := source._given_frame()) is not None:
        subset = subset(frame)
    return view if subset is None else Aligner(source, view, run).restrict(subset), {}


def from_arrays(endog: Any, exog: Any, needs: Requirements, run: Run) -> Design:
    if exog is None:
        raise DataError("exog is needed: pass the predictors, or use from_formula.")
    for argument, value in needs.extras.items():
        if isinstance(value, str):
            raise DataError(f"{argument} can be a column's name only with a formula and data.")
    if isinstance(endog, str):
        raise DataError("endog must be an array. For a formula, use from_formula or ss.ols.")
    intercept = needs.intercept(None)
    source = MappingSource({"endog": endog, "exog": exog})
    if len(source._names) < 2:
        raise DataError("endog and exog must be arrays, with one row for each observation.")
    view = View(source._open(["endog", "exog"], run))
    if not view.n_rows:
        raise DataError(f"{NO_ROWS}: it is empty.")
    columns = view.whole(["endog", "exog"]).columns
    if any(getattr(column, "ndim", 1) > 2 for column in columns.values()):
        raise DataError("endog and exog must have at most two dimensions: rows and columns.")
    widths = {
        k: 1 if isinstance(v, Labels) or v.ndim == 1 else v.shape[1] for k, v in columns.items()
    }
    check_column_count(widths["exog"])
    y_names = given_names(endog) or _numbered("y", widths["endog"])
    x_names = given_names(exog)
    predictors = Encoder.of_matrix("exog", x_names or [f"x{j + 1}" for j in range(widths["exog"])])
    response = Encoder.of_matrix("endog", y_names)
    design = _assemble(source, view, predictors, response, None, needs, intercept, run)
    constant = design.basis.constant
    if x_names is None and constant is not None and np.count_nonzero(constant) == 1:
        names = [f"x{j}" for j in range(1, design.width)]
        names.insert(int(np.flatnonzero(constant)[0]), "const")
        maker = replace(design.maker, predictors=Encoder.of_matrix("exog", names))
        design = replace(design, maker=maker)
    return design


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{j + 1}" for j in range(count)]


def given_names(values: Any) -> list[Any] | None:
    if has_named_columns(values):
        return list(as_source(values)._names)
    if isinstance(values, pd.DataFrame):
        return [
            "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name
            for name in values.columns
        ]
    return [values.name] if isinstance(values, pd.Series) and values.name else None


def _is_two_labels(response: Encoder) -> bool:
    return len(response.names) == 2 and [len(f.levels or ()) for f in response.factors] == [2]


def _assemble(
    source: Source,
    view: View,
    predictors: Encoder,
    response: Encoder | None,
    portable: Encoder | None,
    needs: Requirements,
    intercept: Intercept,
    run: Run,
) -> Design:
    choose("missing", needs.missing, ["drop", "raise", "none"])
    if not predictors.names:
        raise DataError("The model has no columns.")
    if response is not None and needs.models_second_label and _is_two_labels(response):
        response = response.without(response.names[:1])
    if response is not None and needs.has_classes:
        response, view = as_one_column(response, view)
    elif response is not None and needs.response_columns > 1:
        refuse_several_labels(response, view)
    if response is not None and len(response.names) > needs.response_columns:
        if len(response.factors) > 1:
            raise DataError(
                f"The response has the terms {listed(each.name for each in response.factors)}, but "
                "a model has one. Fit each by itself, or write their sum as I(a + b)."
            )
        raise DataError(
            f"The response {response.factors[0].name!r} gives {len(response.names)} columns. "
            "That happens when it holds text or booleans: convert it to numbers, as in "
            "I(1 * (y == 'yes'))."
        )
    extras, aligner = {}, Aligner(source, view, run)
    for argument, value in needs.extras.items():
        if isinstance(value, str):
            extras[ROLES[argument]] = Factor(f"{argument} {value!r}", stored=value)
        elif value is not None:
            view = view.attach_given(Key(argument), aligner.align(argument, value))
            extras[ROLES[argument]] = Factor(argument, stored=Key(argument))
    maker = BlockMaker(predictors, response, extras, needs.rule, needs.missing == "drop")
    design = Design(source, view, maker, Basis(np.zeros(len(predictors.names))), portable)
    design = with_mean_weight_one(intercept.on(design, run), run)
    if needs.missing == "raise":
        design.census(run)
    return design


def with_mean_weight_one(design: Design, run: Run) -> Design:
    """After this pass, no statistic, tolerance or sample depends on the survey weights' unit."""
    if not design.is_survey:
        return design
    total, count = design.sum("survey weights", lambda block: (block.survey.sum(), len(block)), run)
    return replace(design, maker=replace(design.maker, survey_unit=total / count))
