"""Settle whether a factor is categorical, and its levels, over the whole source."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._checks import MAX_LEVELS
from subsampling._formula.expression import Value
from subsampling._formula.factors import as_labels
from subsampling._sources.columns import (
    Labels,
    as_integers,
    is_long_integer,
    is_numeric_level,
    sorted_levels,
)
from subsampling.exceptions import DataError, LimitError


def may_be_categorical(value: Value) -> bool:
    return value.boxed or isinstance(value.column, Labels) or value.column.dtype.kind in "bM"


@dataclass(frozen=True)
class LevelsSeen:
    """What some chunks say about one factor."""

    name: str
    seen: frozenset[Any] = frozenset()
    declared: tuple[Any, ...] | None = None
    has_numbers: bool = False
    has_floats: bool = False

    @classmethod
    def of(cls, name: str, value: Value) -> "LevelsSeen":
        if not may_be_categorical(value):
            return cls(name, has_numbers=not np.isnan(value.column).all())  # type: ignore[arg-type]
        labels = as_labels(value.column)
        seen = labels.observed()
        if not (value.boxed or labels.declared) and any(map(is_numeric_level, seen)):
            words = frozenset(level for level in seen if not is_numeric_level(level))
            return cls(name, words, has_numbers=True)
        declared = labels.levels if labels.declared else None
        has_floats = any(isinstance(level, float) for level in seen)
        return cls(name, frozenset(seen), declared, has_floats=has_floats)._within_limit()

    def merge(self, other: "LevelsSeen") -> "LevelsSeen":
        if not (self.seen or self.declared or self.has_numbers):
            return other
        if not (other.seen or other.declared or other.has_numbers):
            return self
        # As in pandas.concat, a declared order survives only if all parts declare the same levels.
        agree = self.declared == other.declared or (
            self.declared and other.declared and set(self.declared) == set(other.declared)
        )
        return replace(
            self,
            seen=self.seen | other.seen,
            declared=self.declared if agree else None,
            has_numbers=self.has_numbers or other.has_numbers,
            has_floats=self.has_floats or other.has_floats,
        )._within_limit()

    def _within_limit(self) -> "LevelsSeen":
        if len(self.declared or self.seen) > MAX_LEVELS:
            raise LimitError(
                f"{self.name!r} has more than the limit of {MAX_LEVELS:,} levels. If it holds "
                "numbers or times, convert it. If it is an identifier, leave it out of the "
                "formula, and fit its effects with absorb=[...], which has no limit."
            )
        return self

    def levels(self) -> tuple[Any, ...] | None:
        """The levels in patsy's order, or `None` if the factor turns out to be numeric."""
        if self.has_numbers and self.seen:
            raise DataError(
                f"{self.name!r} mixes numbers with text such as {min(map(str, self.seen))!r}. "
                f"Convert it to numbers, or write C({self.name}) to treat it as categorical."
            )
        if self.declared:
            return self.declared
        if not self.seen:
            return None
        if all(isinstance(level, bool) for level in self.seen):
            return (False, True)
        levels: Any = self.seen
        if any(map(is_long_integer, levels)):
            levels = as_integers(levels)
        elif self.has_floats:
            levels = [float(level) if type(level) is int else level for level in levels]
        return tuple(sorted_levels(levels))
