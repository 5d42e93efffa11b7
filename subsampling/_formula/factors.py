"""A factor whose kind and levels are settled, and its numbers or codes on a chunk."""

import contextlib
import functools
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._checks import listed
from subsampling._formula.expression import Expression
from subsampling._sources.columns import Chunk, Column, Labels, factorize
from subsampling._typing import Array
from subsampling.exceptions import DataError


class RowError(DataError):
    """A fault in one row. Of several, the first is reported."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message, row)
        self.row = row

    def __str__(self) -> str:
        return self.args[0]


def row_error(name: str, fault: str, values: Array, bad: Array, positions: Array) -> RowError:
    first = int(np.argmax(bad))
    row = int(positions[first])
    return RowError(f"{name} {fault}, but it is {values[first]:g} in row {row} (from 0).", row)


def missing_error(name: str, row: int) -> RowError:
    return RowError(
        f"{name!r} has a missing value (NaN) in row {row} (from 0). "
        "Pass missing='drop' to leave such rows out.",
        row,
    )


def as_labels(column: Column) -> Labels:
    if isinstance(column, Labels):
        return column
    if column.ndim > 1:
        if column.shape[1] > 1:
            raise DataError("A categorical term must be a single column.")
        column = column[:, 0]
    if column.dtype == bool:
        return Labels(column.view(np.int8), (False, True))
    return factorize(column)


@dataclass(frozen=True, eq=False)
class Factor:
    """`levels` is `None` for a numeric factor. A `stored` column takes the expression's place."""

    name: str
    expression: Expression | None = None
    stored: Hashable | None = None
    levels: tuple[Any, ...] | None = None
    width: int = 1
    # For messages, where the factor stands for several columns with names of their own.
    column_names: tuple[str, ...] = ()
    # What the error for an unseen level ends with.
    remedy: str = ""

    @property
    def inputs(self) -> list[Hashable]:
        return [self.stored] if self.expression is None else self.expression.inputs

    def column(self, chunk: Chunk) -> Column:
        if self.expression is None:
            return chunk.columns[self.stored]
        return self.expression.evaluate(chunk).column

    def values(self, chunk: Chunk) -> Array:
        """Codes into `levels` with -1 for missing, or a matrix of numbers with NaN."""
        column = self.column(chunk)
        if self.levels is not None:
            return self._codes(as_labels(column))
        if isinstance(column, Labels):
            column = column.compacted()
            words = [level for level in column.levels if not isinstance(level, numbers.Real)]
            if words:
                raise DataError(f"{self.name!r} must hold numbers, but it holds {words[0]!r}.")
            column = column.as_numbers()
        if column.dtype.kind in "mM":
            raise DataError(f"{self.name!r} holds times. Convert them to numbers first.")
        matrix = column[:, None] if column.ndim == 1 else column
        if matrix.shape[1] != self.width:
            raise DataError(f"{self.name!r} has {matrix.shape[1]} columns, not {self.width}.")
        return matrix

    @functools.cached_property
    def _code_of(self) -> dict[Any, int]:
        """A level is also found by its text, since a folder's name keeps no more than that."""
        numbered = list(enumerate(self.levels or ()))
        spelt = {key: code for code, level in numbered for key in _spellings(level)}
        return spelt | {level: code for code, level in numbered}

    def unseen(self, labels: Labels) -> Array:
        """Which rows have a level that is not one of `levels`."""
        table = self._table(labels.levels)
        return np.zeros(len(labels), bool) if table is None else table.take(labels.codes) == -2

    def _codes(self, labels: Labels) -> Array:
        table = self._table(labels.levels)
        if table is None:
            return labels.codes
        codes = table.take(labels.codes)
        if table.min() == -2 and codes.min(initial=0) == -2:
            level = labels.levels[labels.codes[np.argmin(codes)]]
            raise DataError(
                f"{self.name!r} has the level {level!r}, which the model has not seen. "
                f"Its levels are {listed(self.levels or ())}.{self.remedy}"
            )
        return codes

    @functools.cached_property
    def _last_table(self) -> list[Any]:
        return [((), np.array([-1]))]

    def _table(self, levels: tuple[Any, ...]) -> Array | None:
        """Our code for each of theirs, or `None` if they agree. Most blocks share their levels."""
        known, table = self._last_table[0]
        if known is not levels:
            found = [*map(self._find, levels), -1]
            is_same = found[:-1] == list(range(len(levels)))
            table = (
                None
                if is_same
                else np.array(found, np.min_scalar_type(-len(self.levels or ()) - 2))
            )
            self._last_table[0] = levels, table
        return table

    def _find(self, level: Any) -> int:
        code = self._code_of.get(level)
        return self._code_of.get(_text_key(level), -2) if code is None else code


class OpenFactor(Factor):
    """All levels that are not among `levels` share the code after the last."""

    def _find(self, level: Any) -> int:
        return code if (code := super()._find(level)) >= 0 else len(self.levels or ())


def level_key(level: Any) -> Any:
    """A plain value that stands for a level in saved results; dates and intervals need one."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if type(level) in (str, int, float, bool, bytes) else _text_key(level)


def _spellings(level: Any) -> list[Any]:
    keys: list[Any] = [_text_key(level)]
    if keys[0] is level:
        # Format 1 saved a decimal as its text, and new data now brings it as a float.
        with contextlib.suppress(ValueError):
            keys.append(float(level[1]))
    return keys


def _text_key(level: Any) -> tuple[str, str]:
    if type(level) is tuple and level[:1] == ("text",):
        return level
    # A date and its midnight are the same level.
    return ("text", str(level).removesuffix(" 00:00:00"))
