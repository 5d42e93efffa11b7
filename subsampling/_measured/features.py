"""What may predict a costly response: its proxies, each on the scales that might suit it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._sources.columns import Chunk, Column, Labels, to_pandas
from subsampling._typing import Array
from subsampling.exceptions import DataError

_MOST_LABELS = 30
_CLIP = 1e-4


def _series(column: Column) -> pd.Series:
    if isinstance(column, Labels) and (column.holds_numbers or column.holds_booleans):
        column = column.as_numbers()
    return pd.Series(column.as_objects() if isinstance(column, Labels) else column)


def is_fractional(column: Column) -> bool:
    if isinstance(column, Labels) or column.dtype.kind != "f":
        return False
    return bool((np.nan_to_num(column) % 1).any())


def typical_value(name: Hashable, column: Column) -> Any:
    if getattr(column, "ndim", 1) > 1:
        raise DataError(f"The proxy {name!r} must be a single column.")
    values = to_pandas(column).dropna()
    if not len(values):
        raise DataError(
            f"The proxy {name!r} is missing in nearly all rows, and must be known for all."
        )
    return values.median() if is_fractional(column) else values.value_counts().index[0]


class _Feature(NamedTuple):
    name: Hashable
    # "raw", "logit", "log", or "label" for the indicator of `value`.
    scale: str
    # For a number, what fills its gaps, and the least value that a logarithm sees.
    value: Any
    least: float = 0.0

    def __call__(self, column: Column) -> Array:
        if isinstance(column, Labels) and self.scale == "label":
            return np.array([*(each == self.value for each in column.levels), False])[column.codes]
        x = column.as_numbers() if isinstance(column, Labels) else column
        if self.scale == "label":
            return x == self.value
        if x.dtype.kind == "f" and not (is_finite := np.isfinite(x)).all():
            x = np.where(is_finite, x, self.value)
        if self.scale == "logit":
            x = np.clip(x, _CLIP, 1 - _CLIP)
            return np.log(x / (1 - x))
        return np.log(np.maximum(x, self.least)) if self.scale == "log" else x


@dataclass(frozen=True)
class Features:
    """The first `n_guesses` are the first proxy itself: a number, or a label's indicators."""

    each: tuple[_Feature, ...] = ()
    n_guesses: int = 0

    @classmethod
    def of(
        cls,
        probe: Chunk,
        proxies: Sequence[Hashable],
        beside: Sequence[Hashable],
        are_classes: bool,
    ) -> "Features":
        """`beside` are the response's cheap columns."""
        found = [_scales(name, probe.columns[name], are_classes) for name in [*proxies, *beside]]
        guesses = sum(each.scale in ("raw", "label") for each in found[0])
        return cls(tuple(each for own in found for each in own), guesses)

    @property
    def inputs(self) -> list[Hashable]:
        return list(dict.fromkeys(each.name for each in self.each))

    def __call__(self, chunk: Chunk) -> Array:
        values = np.empty((len(self.each), len(chunk)))
        for row, each in zip(values, self.each, strict=True):
            row[:] = each(chunk.columns[each.name])
        return values.T


def _scales(name: Hashable, column: Column, are_classes: bool) -> list[_Feature]:
    values = _series(column).dropna()
    if values.dtype.kind not in "biuf" or (are_classes and not is_fractional(column)):
        common = sorted(values.value_counts().index[:_MOST_LABELS], key=str)
        return [_Feature(name, "label", each) for each in common[len(common) > 1 :]]
    values = values[np.isfinite(values)].astype(float)
    found, low, high = [_Feature(name, "raw", values.median())], values.min(), values.max()
    if low >= 0 and values.nunique() > 2:
        least = values[values > 0].min() / 2
        found.append(_Feature(name, "logit" if high <= 1 else "log", values.median(), least))
    return found
