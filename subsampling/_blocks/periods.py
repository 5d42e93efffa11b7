"""Give a design its times, as whole numbers in the times' own order."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from subsampling._blocks.design import Design
from subsampling._blocks.groups import with_column
from subsampling._blocks.levels import Distinct, Levels
from subsampling._checks import listed
from subsampling._formula.factors import Factor
from subsampling._run import Run, add_each
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk, Labels
from subsampling._sources.view import Key
from subsampling._typing import Array
from subsampling.exceptions import DataError

_DIGITS = re.compile(r"\d+")
# Those that pandas does not guess.
_DATE_FORMATS = ("%b", "%B", "%b %Y", "%B %Y", "%b-%Y", "%Y-%b", "%Y %b", "%m/%Y", "%d%b%Y")


@dataclass(frozen=True, eq=False, kw_only=True)
class Periods(Factor):
    """A column of times, read as their `numbers`. A missing time is NaN."""

    times: Levels
    numbers: Array = field(repr=False)
    # Whether the times are these whole numbers themselves, and not only in their order.
    is_counted: bool

    def column(self, chunk: Chunk) -> Array:
        codes = self.times.codes(super().column(chunk))
        return np.where(codes < 0, np.nan, self.numbers[codes])


def with_periods(design: Design, time: Any, run: Run) -> tuple[Design, Periods]:
    """`time` becomes the last of the blocks' groups. One pass over that column finds its values."""
    design, given = with_column(design, time, Key("time"), run)

    def seen(chunk: Chunk) -> tuple[Distinct, list[tuple[Any, ...]]]:
        column = given.column(chunk)
        is_declared = isinstance(column, Labels) and column.declared and column.ordered
        return Distinct.of(column), [column.levels] if is_declared else []  # type: ignore[union-attr]

    found = design.view.reduce(Pass("finding periods", given.inputs, seen, add_each), run)
    assert found is not None
    times, declared = found[0].levels(), set(found[1])
    if not len(times):
        raise DataError("time is missing in every row.")
    if len(declared) > 1:
        raise DataError("time has other categories in some parts of the data. Use dates.")
    values = times.values
    is_counted = not declared and values.dtype.kind in "iuf" and _are_whole(values.to_numpy(float))
    numbers = values if is_counted else _ranks(values, next(iter(declared), None))
    periods = Periods(
        "time",
        stored=given.stored,
        times=times,
        numbers=np.asarray(numbers, float),
        is_counted=is_counted,
    )
    maker = replace(design.maker, groups=(*design.maker.groups[:-1], periods))
    return replace(design, maker=maker), periods


def _ranks(values: pd.Index, declared: tuple[Any, ...] | None) -> Array:
    """`values` are sorted, which for anything but text and categories is their order."""
    if declared is not None:
        return np.asarray(pd.Index(declared, tupleize_cols=False).get_indexer(values))
    if values.inferred_type == "string":
        return np.unique(_order_of_text(list(values)), return_inverse=True)[1]
    if values.dtype == object and any(isinstance(each, str) for each in values):
        raise DataError("time mixes text with other values. Make it all numbers, or all dates.")
    return np.arange(len(values))


def _are_whole(numbers: Array) -> bool:
    return bool(((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all())


def _order_of_text(texts: Sequence[str]) -> Array:
    """Values that sort as the times do. The alphabet would put "t10" before "t2"."""
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        return numbers
    if orders := _orders_as_dates(texts):
        if all(np.array_equal(orders[0], each) for each in orders):
            return orders[0]
    elif len({_DIGITS.sub("0", text) for text in texts}) == 1:
        parts = [_DIGITS.findall(text) for text in texts]
        # Several numbers run from the largest unit down only if a year leads, as in "2020-W7".
        if len(parts[0]) == 1 or all(len(each[0]) == 4 for each in parts if each):
            keys = [tuple(map(int, each)) for each in parts]
            ranks = {key: rank for rank, key in enumerate(sorted(keys))}
            return np.array([ranks[key] for key in keys])
    raise DataError(
        f"time holds text whose order is not clear: {listed(texts, 3)}. Convert it to dates, to "
        "numbers or to an ordered category."
    )


def _orders_as_dates(texts: Sequence[str]) -> list[Array]:
    """The ranks under each format that fits every text. "1/2/2020" has two."""
    with warnings.catch_warnings(action="ignore"):
        guesses = {guess_datetime_format(texts[0], dayfirst=first) for first in (False, True)}
    # No calendar puts the day between the year and the month.
    formats = [each for each in guesses if each and not re.match(r"%Y.?%d", each)]
    orders = []
    for each in (*formats, *_DATE_FORMATS):
        dates = pd.to_datetime(pd.Index(texts), format=each, errors="coerce", utc=True)
        if not dates.hasnans:
            orders.append(pd.factorize(dates, sort=True)[0])
    return orders
