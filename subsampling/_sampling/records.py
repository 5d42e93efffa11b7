"""What a sample keeps between its draw and its fit: waves, identities and measured values."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import listed, suggestion
from subsampling._typing import Array
from subsampling.exceptions import DataError

_BLANK = np.iinfo(np.int64).min
_WHOLE = re.compile(r"[+-]?0*\d{1,18}(\.0*)?")
_TRUTH = {"true": True, "false": False}
# What `Sample.to_frame` and an exported index add to the data.
_OURS = re.compile(r"(sample_)*(weight|probability|count|wave)|Unnamed: \d+")


@dataclass(frozen=True)
class Ledger:
    """These fields are saved. `waves`, `values` and `fingerprints` have an entry for each row."""

    waves: Any = None
    # The recorded columns, with `None` where a row has no value yet.
    values: dict[Hashable, list[Any]] = field(default_factory=dict)
    # The data's columns, as hashes: enough to know a row again, and no copy of it.
    fingerprints: dict[Hashable, Array] = field(default_factory=dict)
    # The columns that the draw read, and those that it took as costly.
    watched: Sequence[Hashable] = ()
    costly: Sequence[Hashable] = ()
    # Of the rows' uniform numbers.
    entropy: Sequence[int] | None = None
    # Which rows could be drawn, as packed bits, unless all could.
    drawable: bytes | None = None
    # For rows that were found measured: "assumed", or every row's probability.
    chances: Any = None

    def take(self, index: Array) -> "Ledger":
        at = np.flatnonzero(index) if index.dtype == bool else index
        return replace(
            self,
            waves=None if self.waves is None else self.waves[at],
            values={k: [v[i] for i in at] for k, v in self.values.items()},
            fingerprints={k: v[at] for k, v in self.fingerprints.items()},
        )

    def with_frame(self, frame: pd.DataFrame, on: Any, index: pd.Index) -> "Ledger":
        """`index` holds the labels of the sample's rows."""
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()]
            raise DataError(f"The frame has more than one column {listed(repeated)}.")
        cells = pd.DataFrame({k: _tidy(v) for k, v in frame.items()}, dtype=object)
        given, known = self._identifiers(frame, on, index)
        names = [
            n
            for n in frame.columns
            if n != on and (n in self.costly or not _OURS.fullmatch(str(n)))
        ]
        is_used = cells[names].notna().any(axis=1).to_numpy(bool) | (fingerprints(given) != _BLANK)
        given, cells = given[is_used].reset_index(drop=True), cells[is_used].reset_index(drop=True)
        rows, values = _matched(given, known, on), dict(self.values)
        for name in names:
            column = cells[name].dropna()
            marks, at = fingerprints(column), rows[column.index]
            is_copy = name in self.fingerprints and (self.fingerprints[name][at] == marks).all()
            if not len(column) or (is_copy and name not in (*self.costly, *values)):
                continue
            if (clashes := pd.Series(marks).groupby(at).transform("nunique") > 1).any():
                raise DataError(
                    f"{listed(given[column.index[clashes]].unique().tolist())} is listed more than "
                    f"once, with different values of {name!r}. Keep the right one."
                )
            new = np.array(values.get(name, [None] * len(index)), dtype=object)
            new[at] = column.to_numpy()
            if name in self.costly:
                shown = np.fromiter(index, object, len(index))
                shown[rows] = given.to_numpy()
                as_typed(name, pd.Series(new), shown)
            values[name] = new.tolist()
        if not values and not any(name in frame.columns for name in self.costly):
            raise DataError("The frame has no measured values: its columns are all the data's own.")
        return replace(self, values=values)

    def _identifiers(
        self, frame: pd.DataFrame, on: Any, index: pd.Index
    ) -> tuple[pd.Series, Array]:
        """The frame's, and the fingerprints of the sample's."""
        own = pd.Series(index.to_flat_index())
        if on is None:
            return pd.Series(frame.index.to_flat_index()), fingerprints(own)
        if on not in [*frame.columns, *frame.index.names]:
            raise DataError(f"The frame has no column {on!r}. {suggestion(str(on), frame.columns)}")
        given = frame[on] if on in frame.columns else frame.index.get_level_values(on)
        if on in self.fingerprints:
            return pd.Series(np.asarray(given)), self.fingerprints[on]
        if on not in index.names:
            raise DataError(
                f"on names {on!r}, which is not a column of the data that the sample was drawn "
                f"from. {suggestion(str(on), list(self.fingerprints))}"
            )
        return pd.Series(np.asarray(given)), fingerprints(pd.Series(index.get_level_values(on)))


def _matched(given: pd.Series, known: Array, on: Any) -> Array:
    """The place in the sample of each identifier."""
    what, marks = "The index" if on is None else repr(on), fingerprints(given)
    if (marks == _BLANK).any():
        raise DataError(f"{what} is blank in a row that has values, so they belong to no row.")
    if (is_shared := np.isin(marks, known[pd.Index(known).duplicated()])).any():
        raise DataError(
            f"{what} does not identify a row: several drawn rows have "
            f"{listed(given[is_shared].unique().tolist())}. Match on another column."
        )
    order = np.argsort(known)
    places = order[np.searchsorted(known[order][:-1], marks)]
    if (is_unknown := known[places] != marks).any():
        advice = " To match on a column, name it with on=." * (on is None)
        raise DataError(
            f"{what} has {listed(given[is_unknown].unique().tolist())}, which is not in the "
            f"sample. Only drawn rows can be recorded.{advice}"
        )
    return places


def _tidy(column: pd.Series) -> Array:
    """Plain values, with `None` for a blank."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        return value if isinstance(value, int | float) else str(value).strip() or None

    values = column.to_numpy(object)
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
        values = np.fromiter(map(plain, values), object, len(values))
    return np.where(column.isna(), np.array(None), values)


def as_typed(name: Hashable, values: pd.Series, identifiers: Any) -> pd.Series:
    """A recorded column as numbers, booleans or labels, whichever way each file had typed it."""
    known = values.dropna()
    if pd.api.types.infer_dtype(known) in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(known).reindex(values.index)
    parsed = known.map(lambda v: _TRUTH.get(v.lower(), v) if isinstance(v, str) else v)
    if all(isinstance(each, bool | np.bool_) for each in parsed):
        return parsed.astype(object).reindex(values.index).infer_objects()
    as_numbers = pd.to_numeric(parsed.astype(object), errors="coerce")
    if as_numbers.notna().all():
        return as_numbers.reindex(values.index)
    if as_numbers.notna().mean() > 0.5:
        first = as_numbers.index[as_numbers.isna()][0]
        raise DataError(
            f"{name!r} holds numbers, but has {known[first]!r} for {identifiers[first]!r}. Correct "
            "it, or leave the cell blank."
        )
    labels = known.astype(str)
    for _, spellings in labels.groupby(labels.str.casefold()):
        if len(counts := spellings.value_counts()) > 1:
            first = spellings.index[spellings == counts.index[-1]][0]
            raise DataError(
                f"{name!r} has {counts.index[-1]!r} for {identifiers[first]!r}, and "
                f"{counts.index[0]!r} elsewhere. Spell each label in one way."
            )
    return labels.astype(object).reindex(values.index)


def fingerprints(column: pd.Series) -> Array:
    """Integers that survive a trip through a spreadsheet: 7, 7.0 and " 007" have the same."""
    if column.dtype.kind in "biu" and not column.hasnans:
        return _hashed(column.to_numpy().astype(np.int64))
    if column.dtype.kind == "f":
        x = column.to_numpy(float, na_value=np.nan)
        is_whole = (np.abs(x) < 2**62) & (x == np.rint(x))
        with np.errstate(over="ignore"):
            rounded = x.astype(np.float32).astype(float).view(np.int64)
        marks = _hashed(np.where(is_whole, np.where(is_whole, x, 0).astype(np.int64), rounded))
        return np.where(np.isnan(x), _BLANK, marks)
    values = _tidy(column)
    if pd.api.types.infer_dtype(values) == "floating":
        return fingerprints(pd.Series(values, dtype=float))
    codes, values = pd.factorize(values)
    marks = _hashed(
        np.array([str(each).removesuffix(" 00:00:00") for each in values], dtype=object)
    )
    whole, fractions = {}, {}
    for place, each in enumerate(values):
        if isinstance(each, float):
            fractions[place] = each
        elif _WHOLE.fullmatch(text := str(int(each) if isinstance(each, bool) else each)):
            whole[place] = int(text.partition(".")[0])
    for found, kind in ((whole, np.int64), (fractions, float)):
        if found:
            marks[list(found)] = fingerprints(pd.Series(list(found.values()), dtype=kind))
    return np.append(marks, _BLANK)[codes]


def _hashed(values: Array) -> Array:
    return pd.util.hash_array(values, categorize=False).view(np.int64)
