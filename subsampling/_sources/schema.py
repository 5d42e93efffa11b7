"""What each column of a source is, settled once for all of its files, partitions and batches."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from subsampling._sources.columns import (
    Column,
    Labels,
    factorize,
    fits_a_double,
    in_sorted_order,
    is_missing,
    with_levels,
)
from subsampling.exceptions import DataError, SourceError

# The kinds are worded for error messages. Dates, periods and the like are kinds of their own.
NUMBERS, BOOLEANS, TEXT = "numbers", "booleans", "text"
TIMES, ZONED_TIMES, DURATIONS = "times", "times with a zone", "durations"
# A part that holds nothing but missing values agrees with any other.
NOTHING = "missing values"

_KIND_OF_DTYPE = {"b": BOOLEANS, "M": TIMES, "m": DURATIONS} | dict.fromkeys("iuf", NUMBERS)
_TIME_UNITS = ("s", "ms", "us", "ns")


@dataclass(frozen=True)
class ColumnType:
    """`dtype` holds numbers and times; `declared` marks a categorical type.

    `levels` are those that the type itself lists, of which a batch may show only some.
    """

    kind: str
    dtype: np.dtype[Any] | None = None
    declared: bool = False
    zone: Any = None
    levels: tuple[Any, ...] | None = None

    @classmethod
    def of_dtype(cls, dtype: np.dtype[Any]) -> "ColumnType":
        return cls(_KIND_OF_DTYPE[dtype.kind], None if dtype.kind == "b" else dtype)

    @classmethod
    def of_column(cls, column: Column) -> "ColumnType":
        if not isinstance(column, Labels):
            return cls.of_dtype(column.dtype)
        first = next(iter(column.levels), None)
        if isinstance(first, pd.Timestamp) and first.tz is not None:
            return cls(ZONED_TIMES, np.dtype(f"M8[{first.unit}]"), column.declared, first.tz)
        kind = BOOLEANS if column.holds_booleans else NUMBERS if column.holds_numbers else TEXT
        return cls(kind, declared=column.declared)

    @property
    def time_unit(self) -> str | None:
        if self.dtype is None or self.dtype.kind not in "mM":
            return None
        unit = np.datetime_data(self.dtype)[0]
        return unit if unit in _TIME_UNITS else "s"

    def with_gaps(self) -> "ColumnType":
        """As in pandas, one missing value makes floats of a whole column of integers."""
        is_whole = self.dtype is not None and self.dtype.kind in "iu" and not self.declared
        return replace(self, dtype=np.dtype(float)) if is_whole else self

    def merge(self, other: "ColumnType") -> "ColumnType | None":
        """The type that holds both parts of a column, or `None` if their kinds differ."""
        if self == other:
            return self
        if NOTHING in (self.kind, other.kind):
            return (other if self.kind == NOTHING else self).with_gaps()
        if self.kind != other.kind:
            return None
        dtypes = [each.dtype for each in (self, other) if each.dtype is not None]
        dtype = np.result_type(*dtypes) if dtypes else None
        levels = self.levels if self.levels == other.levels else None
        return replace(self, dtype=dtype, declared=self.declared and other.declared, levels=levels)

    def conform(self, name: Hashable, column: Column) -> Column:
        """One batch of the column in this type. What already has it is not touched."""
        if isinstance(column, Labels):
            return self._conform_labels(name, column)
        if self.dtype is not None and not self.declared and column.dtype == self.dtype:
            return column
        if _KIND_OF_DTYPE[column.dtype.kind] != self.kind:
            return self._blank(len(column)) if is_missing(column).all() else column
        if self.declared:
            return replace(in_sorted_order(factorize(column)), declared=True)
        if self.time_unit is not None:
            return in_time_unit(name, pd.Series(column), self.time_unit).to_numpy()
        # A footer may promise integers where there are gaps, so only the values prove a cast safe.
        if self.dtype is None or not np.can_cast(column.dtype, self.dtype):
            return column
        is_lossy = self.dtype.kind == "f" and not fits_a_double(column)
        return column if is_lossy else column.astype(self.dtype)

    def _conform_labels(self, name: Hashable, labels: Labels) -> Column:
        if self.levels is not None and set(labels.levels) <= set(self.levels):
            return replace(with_levels(labels, self.levels), declared=True, ordered=True)
        if not labels.levels:
            return self._blank(len(labels))
        if self.zone is not None and str(labels.levels[0].tz) != str(self.zone):
            levels = tuple(level.tz_convert(self.zone) for level in labels.levels)
            labels = replace(labels, levels=levels)
        if labels.declared == self.declared:
            return labels
        if self.declared:
            return replace(in_sorted_order(labels), declared=True)
        plain = Labels(labels.codes, labels.levels)
        if self.kind in (TIMES, DURATIONS):
            return self.conform(name, pd.Series(plain.as_objects()).infer_objects().to_numpy())
        return plain

    def _blank(self, n_rows: int) -> Column:
        if self.dtype is None or self.declared or self.zone is not None:
            return Labels(np.full(n_rows, -1, dtype=np.int8), (), self.declared)
        return np.full(n_rows, None, dtype=self.with_gaps().dtype)


Schema: TypeAlias = Mapping[Hashable, ColumnType]


def in_time_unit(name: Hashable, times: pd.Series, unit: str) -> pd.Series:
    try:
        return times.dt.as_unit(unit)
    except (OverflowError, ValueError) as error:
        raise DataError(
            f"{name!r} is held in the unit {unit!r}, which some of its values do not fit ({error})."
            " Store it in one coarser unit throughout."
        ) from error


class SchemaSettler:
    """Merges the types that the parts of a source give to each column."""

    def __init__(self) -> None:
        self.schema: dict[Hashable, ColumnType] = {}
        self._first_places: dict[Hashable, Any] = {}

    def add(self, name: Hashable, found: ColumnType, place: Any) -> None:
        known = self.schema.get(name, found)
        merged = known.merge(found)
        if merged is None:
            raise SourceError(
                f"Column {name!r} holds {found.kind} in {place}, but {known.kind} in "
                f"{self._first_places[name]}. Give it one type throughout."
            )
        self.schema[name] = merged
        if found.kind != NOTHING:
            self._first_places.setdefault(name, place)
