"""Refuse code that looks across rows, where they are not all in one place or not all known."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import listed
from subsampling._formula.expression import Expression
from subsampling._run import Run
from subsampling._sources.base import Pass, Sampled
from subsampling._sources.columns import Chunk, Column, Labels, in_any, is_missing
from subsampling._sources.plain import to_column
from subsampling._sources.view import View
from subsampling._typing import Array
from subsampling.exceptions import DataError

_PROBE_ROWS = 2_000


def require_rowwise(expression: Expression, view: View, run: Run) -> None:
    """Check on every block that a row's value does not change with the rows around it."""
    names = expression.inputs
    rows = view.spaced_rows(_PROBE_ROWS)

    def on_chunk(chunk: Chunk) -> list[tuple[pd.DataFrame, Array]]:
        # Code that fills in missing values looks across rows in those rows alone.
        missing = in_any((is_missing(chunk.columns[name]) for name in names), len(chunk))
        gaps = np.flatnonzero(missing)[:2]
        whole = _compare_with_parts(expression, chunk, gaps)
        picked = np.union1d(np.flatnonzero(np.isin(chunk.positions, rows)), gaps)
        return [(chunk.select(picked).to_frame(), whole[picked])] if len(picked) else []

    parts = view.reduce(Pass("checking the formula", names, on_chunk, list.__add__), run) or []
    # A column can be constant in each partition, so rows from all of them are tried together.
    frame, values = pd.concat([each for each, _ in parts]), np.concatenate([v for _, v in parts])
    _require_same(
        expression, _compare_with_parts(expression, _as_chunk(frame[names]), rows[:0]), values
    )
    _compare_among_copies(expression, frame[names], values)


def require_measured_inputs(
    expression: Expression, whole: Chunk, index: pd.Index | None, sampled: Sampled
) -> None:
    """Check that a measured row's value does not change with what the others are filled with."""
    names = [name for name in expression.inputs if name in sampled.names]
    if not names:
        return
    is_measured = np.isin(whole.positions, sampled.rows)
    measured, places = np.flatnonzero(is_measured), np.arange(len(whole))

    def filled(pick: Callable[[Array], Any]) -> Array:
        columns = dict(whole.columns)
        for name in names:
            values = _comparable(columns[name][measured]).reshape(len(measured), -1)[:, 0]
            row = measured[pick(pd.factorize(values, sort=True)[0])]
            columns[name] = columns[name][np.where(is_measured, places, row)]
        return _comparable(expression.evaluate(Chunk(whole.rows, columns), index).column[measured])

    with contextlib.suppress(DataError):
        if _same(filled(np.argmin), filled(np.argmax)):
            return
    raise DataError(
        f"{expression.code!r} depends on other rows than its own, but {listed(names)} is known "
        "only where it was measured. Use center() or standardize(), or write a mean or a "
        "threshold as a number."
    )


def looks_across_rows(expression: Expression, chunk: Chunk) -> bool:
    """Whether some of these rows get other values when made-up rows come before them."""
    frame = chunk.select(np.arange(0, len(chunk), len(chunk) // _PROBE_ROWS + 1)).to_frame()
    alone, some = (
        _comparable(expression.evaluate(_as_chunk(frame)).column),
        frame[len(frame) // 2 :],
    )
    numbers = some.select_dtypes("number", exclude="timedelta")
    for before in (some, some.assign(**{k: 2 * v.abs() + 1 for k, v in numbers.items()})):
        # The code need not accept values that the data does not have.
        with contextlib.suppress(DataError):
            found = expression.evaluate(_as_chunk(pd.concat([before, frame]))).column
            if not _same(_comparable(found)[len(before) :], alone):
                return True
    return False


def _as_chunk(frame: pd.DataFrame) -> Chunk:
    return Chunk(range(len(frame)), {name: to_column(frame[name]) for name in frame})


def _compare_among_copies(expression: Expression, frame: pd.DataFrame, values: Array) -> None:
    """Rows that share a key may all lie in different partitions, so such rows are made up."""
    count = len(frame)
    for changed in [None, *frame]:
        copies = frame.copy()
        if changed is not None:
            copies[changed] = frame[changed].array[np.roll(np.arange(count), 1)]
        try:
            found = expression.evaluate(_as_chunk(pd.concat([copies, frame, copies]))).column
        except DataError:
            # The code need not accept a combination of values that the data does not have.
            continue
        _require_same(expression, _comparable(found)[count : 2 * count], values)


def _compare_with_parts(expression: Expression, chunk: Chunk, suspects: Array) -> Array:
    whole = _comparable(expression.evaluate(chunk).column)
    singles = {0, len(chunk) // 2, len(chunk) - 1, *suspects.tolist()}
    if whole.dtype != object:
        first = np.nan_to_num(whole.reshape(len(chunk), -1)[:, 0])
        singles |= {int(first.argmin()), int(first.argmax())}
    for index in [np.arange(0, len(chunk), 2), *(np.array([row]) for row in singles)]:
        part = _comparable(expression.evaluate(chunk.select(index)).column)
        _require_same(expression, part, whole[index])
    return whole


def _require_same(expression: Expression, left: Array, right: Array) -> None:
    if not _same(left, right):
        raise DataError(
            f"{expression.code!r} depends on other rows than its own, so it cannot be evaluated "
            "on a partitioned source. Use center(), standardize() or C(), or compute the column "
            "beforehand."
        )


def _comparable(column: Column) -> Array:
    if isinstance(column, Labels):
        return column.as_numbers() if column.holds_numbers else column.as_objects()
    return column.astype(float)


def _same(left: Array, right: Array) -> bool:
    if left.shape != right.shape:
        return False
    if left.dtype != object and right.dtype != object:
        return bool(np.allclose(left, right, rtol=1e-10, atol=0, equal_nan=True))
    return bool(((left == right) | (pd.isna(left) & pd.isna(right))).all())
