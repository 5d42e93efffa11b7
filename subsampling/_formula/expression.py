"""The Python code of one factor: what it reads, and its value on a chunk."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from subsampling._formula import integers
from subsampling._sources.columns import Chunk, Column, Labels, to_pandas
from subsampling._sources.plain import named_column
from subsampling._sources.schema import in_time_unit
from subsampling._sources.view import labels_of
from subsampling.exceptions import DataError

# The function that a transform's call is turned into, to read its arguments.
GATHER = "_arguments"
BOX = type(patsy.builtins.C(None))


@dataclass(frozen=True)
class Value:
    """A factor's column, and what `C(…)` said about it."""

    column: Column
    boxed: bool = False
    contrast: Any = None
    levels: Any = None
    # The index of a result that was a pandas object.
    labels: pd.Index | None = None


@dataclass(frozen=True)
class TransformCall:
    """A call of a stateful transform such as `bs`. `arguments` evaluates to (args, kwargs)."""

    slot: str
    name: str
    function: Any
    arguments: Any


@dataclass(frozen=True)
class Expression:
    """Factor code with its names resolved. `states` holds what its transforms have learnt."""

    code: str
    columns: Mapping[str, Hashable]
    namespace: Mapping[str, Any]
    # The column that the code merely names, alone or as the first argument of `C`.
    plain_input: str | None
    compiled: Any
    transforms: tuple[TransformCall, ...]
    # Whether the code provably gives each row a value that depends on that row alone.
    rowwise: bool
    states: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    # Pure arithmetic is done in double precision. Anything else sees a float32 as it is stored,
    # since float32(0.2) > 0.2 once it is widened.
    widens: bool = False
    parses_dates: bool = False
    keeps_digits: bool = False
    # The unit that each column of times had in the fit, which new data is converted to.
    time_units: Mapping[Hashable, str] = field(default_factory=dict)

    @property
    def inputs(self) -> list[Hashable]:
        return list(self.columns.values())

    @property
    def is_bare_column(self) -> bool:
        return self.compiled is None

    def learnt(self, call: TransformCall, state: Callable[..., Any]) -> "Expression":
        return replace(self, states={**self.states, call.slot: state})

    def evaluate(self, chunk: Chunk, index: pd.Index | None = None) -> Value:
        columns = {name: chunk.columns[key] for name, key in self.columns.items()}
        if self.is_bare_column:
            return Value(columns[str(self.plain_input)])
        if self.plain_input is not None:
            return self._value(self._run(self.compiled, columns), len(chunk))
        if self.rowwise and len(columns) == 1:
            ((name, labels),) = columns.items()
            if isinstance(labels, Labels) and len(labels.levels) < len(labels):
                return self._look_up(name, labels)
        return self._value(self.run(self.compiled, chunk, index), len(chunk))

    def run(self, compiled: Any, chunk: Chunk, index: pd.Index | None = None) -> Any:
        """Evaluate a piece of this code, with the chunk's columns as pandas objects."""
        variables = {
            name: self._series(key, chunk.columns[key]) for name, key in self.columns.items()
        }
        if index is not None:
            for series in variables.values():
                if isinstance(series, pd.Series):
                    series.index = index
        return self._run(compiled, variables)

    def constant(self, shown: str) -> Any:
        """The value of code that reads no column, and is part of the code `shown` in errors."""
        return replace(self, code=shown)._run(self.compiled, {})

    def _series(self, key: Hashable, column: Column) -> Any:
        if self.widens and not isinstance(column, Labels) and column.dtype.kind == "f":
            column = column.astype(float, copy=False)
        series = to_pandas(column, self.parses_dates, self.keeps_digits)
        if key in self.time_units and series.dtype.kind in "mM":
            return in_time_unit(key, series, self.time_units[key])
        return series

    def _run(self, compiled: Any, variables: Mapping[str, Any]) -> Any:
        names = {**self.namespace, **self.states, **variables, **integers.NAMES, GATHER: _arguments}
        try:
            # Non-finite results are reported later, with the row that gave them.
            with np.errstate(all="ignore"):
                return eval(compiled, names)
        except DataError:
            raise
        except Exception as error:
            raise DataError(
                f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}"
            ) from error

    def _look_up(self, name: str, labels: Labels) -> Value:
        """Evaluate once for each level that occurs, instead of once for each row."""
        seen = np.zeros(len(labels.levels) + 1, dtype=bool)
        seen[labels.codes] = True
        codes = np.append(np.arange(len(labels.levels)), -1)[seen]
        series = self._series(self.columns[name], replace(labels, codes=codes))
        result = self._run(self.compiled, {name: series})
        value = self._value(result, len(codes))
        return replace(value, column=value.column[(np.cumsum(seen) - 1)[labels.codes]])

    def _value(self, result: Any, length: int | None) -> Value:
        boxed = isinstance(result, BOX)
        data = result.data if boxed else result
        column = named_column(self.code, data)
        shape = (len(column),) if isinstance(column, Labels) else column.shape
        if len(shape) not in (1, 2) or (self.columns and shape[0] != length):
            raise DataError(
                f"{self.code!r} must give one value for each row; it gave the shape {shape} "
                f"for {length} rows."
            )
        contrast, levels = (result.contrast, result.levels) if boxed else (None, None)
        return Value(column, boxed, contrast, levels, labels_of(data))


def _arguments(*args: Any, **kwargs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return args, kwargs
