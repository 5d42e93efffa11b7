"""Hand a model's data to statsmodels, with each column meaning what it means here."""

import ast
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from subsampling._blocks.build import given_names
from subsampling._blocks.design import Design
from subsampling._formula import integers
from subsampling._formula.expression import BOX
from subsampling._formula.parse import parse
from subsampling._run import Run
from subsampling._sources.columns import Labels, to_pandas
from subsampling._sources.plain import as_numbers, is_plain, named_column, to_column


class Formula(str):
    """A formula's text, from which patsy gets factors that accept every type of column."""

    description: patsy.ModelDesc | None = None

    @classmethod
    def of(cls, formula: Any) -> "Formula":
        if isinstance(formula, str):
            return cls(formula)
        text = cls(formula.describe())
        text.description = formula
        return text

    def __patsy_get_model_desc__(self, environment: Any) -> patsy.ModelDesc:
        parsed = self.description or parse(str(self))
        sides = (parsed.lhs_termlist, parsed.rhs_termlist)
        return patsy.ModelDesc(*([patsy.Term(map(_tolerant, t.factors)) for t in s] for s in sides))


def _tolerant(factor: Any) -> Any:
    return _Factor(factor.code, factor.origin) if isinstance(factor, patsy.EvalFactor) else factor


class _Factor(patsy.EvalFactor):
    """Its code sees the columns as ours does, and patsy sees only the types that it knows."""

    def __init__(self, code: str, origin: Any = None) -> None:
        tree = ast.parse(code.strip(), mode="eval").body
        self._name, self._keeps_digits = code, integers.needs_digits(tree)
        super().__init__(ast.unparse(integers.checked(tree, self._keeps_digits)), origin)

    def name(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, patsy.EvalFactor) and self._name == other.name()

    def __hash__(self) -> int:
        return hash((patsy.EvalFactor, self._name))

    def memorize_chunk(self, state: Any, which_pass: int, data: Any) -> None:
        super().memorize_chunk(state, which_pass, _Columns(data, self.code, self._keeps_digits))

    def eval(self, memorize_state: Any, data: Any) -> Any:
        value = super().eval(memorize_state, _Columns(data, self.code, self._keeps_digits))
        if isinstance(value, BOX):
            return patsy.builtins.C(_for_patsy(value.data, True), value.contrast, value.levels)
        return _for_patsy(value)


class _Columns:
    def __init__(self, data: Any, code: str, keeps_digits: bool) -> None:
        self._data, self._parses_dates, self._keeps_digits = data, ".dt" in code, keeps_digits

    def __getitem__(self, name: Any) -> Any:
        values = integers.NAMES[name] if name in integers.NAMES else self._data[name]
        if not isinstance(values, pd.Series):
            return values
        series = to_pandas(named_column(name, values), self._parses_dates, self._keeps_digits)
        return series.set_axis(values.index).rename(values.name)


def _for_patsy(values: Any, keep_digits: bool = False) -> Any:
    if not isinstance(values, pd.Series) or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values
    plain = to_pandas(to_column(values), keep_digits=keep_digits).set_axis(values.index)
    if isinstance(plain.dtype, np.dtype) and plain.dtype.kind in "biuf":
        return plain
    return plain.astype(object).where(plain.notna().to_numpy(), np.nan)


def load_columns(design: Design, names: Sequence[Hashable]) -> Mapping[Hashable, Any]:
    """The subset's rows under their labels: a frame, or a mapping if a column is a matrix."""
    view, index = design.view, design.source._index()
    view.check()
    if view.in_memory:
        chunk = view.whole(names)
    else:
        rows = None if view.subset is None else np.sort(view.subset)
        chunk = view.table.load(names, Run(), rows)
    labels = pd.Index(chunk.rows) if index is None else index[chunk.positions]
    columns = {name: to_pandas(column, keep_digits=True) for name, column in chunk.columns.items()}
    if all(values.ndim == 1 for values in columns.values()):
        return pd.DataFrame(columns, index=pd.RangeIndex(len(chunk))).set_axis(labels)
    return {
        name: (values if values.ndim == 1 else pd.DataFrame(values)).set_axis(labels)
        for name, values in columns.items()
    }


def as_statsmodels_array(name: str, values: Any) -> Any:
    """`endog` or `exog` as given if statsmodels can read that, and otherwise as plain numbers."""
    is_pandas = isinstance(values, pd.Series | pd.DataFrame)
    if values is None or is_plain(values):
        return values
    if is_pandas and all(axis.nlevels == 1 for axis in values.axes[1:]):
        dtypes = [values.dtype] if values.ndim == 1 else values.dtypes
        if all(
            isinstance(each, np.dtype) and each.kind != "O" and each.isnative for each in dtypes
        ):
            return values
    column = named_column(name, values)
    if isinstance(column, Labels) and not (column.holds_numbers or column.holds_booleans):
        return values
    numbers, names = as_numbers(name, column), given_names(values)
    index = values.index if is_pandas else None
    if isinstance(values, pd.Series):
        return pd.Series(numbers, index, name=values.name)
    return numbers if names is None else pd.DataFrame(numbers, index, names)
