"""What a sample keeps between its draw and its fit: waves, identities and measured values."""

import functools
import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.groups import paired
from subsampling._checks import listed, quoted, suggestion
from subsampling._sources.columns import Column, Labels
from subsampling._typing import Array
from subsampling.exceptions import DataError

_BLANK = np.iinfo(np.int64).min
_WHOLE = re.compile(r"[+-]?0*\d{1,19}(\.0*)?")
_TRUTH = {"true": True, "false": False}
# What `Sample.to_frame` and an exported index add to the data.
_OURS = re.compile(r"(sample_)*(weight|probability|count|wave)|Unnamed: \d+")


@dataclass(frozen=True)
class Records:
    """These fields are saved. `waves`, `values` and `fingerprints` have an entry for each row."""

    waves: Array | None = None
    # The recorded columns, with `None` where a row has no value yet.
    values: dict[Hashable, list[Any]] = field(default_factory=dict)
    # The data's columns, as hashes: enough to know a row again, and no copy of it.
    fingerprints: dict[Hashable, Array] = field(default_factory=dict)
    # The columns that the draw read, and those that it took as costly.
    watched: Sequence[Hashable] = ()
    costly: Sequence[Hashable] = ()
    # The seed of the rows' uniform numbers.
    entropy: Sequence[int] | None = None
    # The whole number that `entropy` came from, if it came from one.
    seed: int | None = None
    # Which rows could be drawn, as packed bits, unless all could.
    drawable: bytes | None = None
    # The columns whose gaps kept rows from being drawn.
    incomplete: Sequence[Hashable] = ()
    # For rows that were found measured: every row's probability, or the one that was assumed.
    chances: Any = None

    @property
    def was_found(self) -> bool:
        """Whether the first wave was measured before the sample was made, by `Sample.from_data`."""
        return self.chances is not None

    @property
    def has_waves(self) -> bool:
        return self.waves is not None or self.was_found

    @property
    def is_assumed_uniform(self) -> bool:
        return isinstance(self.chances, float)

    def take(self, index: Array) -> "Records":
        at = np.flatnonzero(index) if index.dtype == bool else index
        return replace(
            self,
            waves=None if self.waves is None else self.waves[at],
            values={k: [v[i] for i in at] for k, v in self.values.items()},
            fingerprints={k: v[at] for k, v in self.fingerprints.items()},
        )

    def with_frame(self, frame: Any, on: Any, index: pd.Index) -> "Records":
        """`index` holds the labels of the sample's rows."""
        frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"frame must be a DataFrame; got {type(frame).__name__}.")
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()]
            raise DataError(f"The frame has more than one column {listed(repeated)}.")
        keys = [] if on is None else on if isinstance(on, list) else [on]
        names = self._columns_to_keep([name for name in frame.columns if name not in keys])
        cells = pd.DataFrame(
            {name: _tidy(frame[name]) for name in names}, range(len(frame)), dtype=object
        )
        given, known = self._identifiers(frame, keys, index)
        marks = _combined([fingerprints(each) for each in given])
        shown = given[0] if len(given) == 1 else pd.Series(list(zip(*given, strict=True)))
        cells = cells[cells.notna().any(axis=1).to_numpy(bool) | (marks != _BLANK)]
        rows, values = np.zeros(len(frame), int), dict(self.values)
        rows[cells.index] = _matched(shown[cells.index], marks[cells.index], known, on)
        for name in names:
            column = cells[name].dropna()
            marks, at = fingerprints(column), rows[column.index]
            is_copy = self._is_copy(name, column, at)
            if not len(column) or (is_copy and name not in (*self.costly, *values)):
                continue
            if (clashes := pd.Series(marks).groupby(at).transform("nunique") > 1).any():
                raise DataError(
                    f"{listed(shown[column.index[clashes]].unique().tolist())} is listed more than "
                    f"once, with different values of {name!r}. Keep the right one."
                )
            new = np.array(values.get(name, [None] * len(index)), dtype=object)
            new[at] = column.to_numpy()
            if name in self.costly:
                identifiers = np.fromiter(index, object, len(index))
                identifiers[at] = shown[column.index].to_numpy()
                as_typed(name, pd.Series(new), identifiers)
            values[name] = new.tolist()
        if not values and not any(name in frame.columns for name in self.costly):
            raise DataError("The frame has no measured values: its columns are all the data's own.")
        watched = dict.fromkeys([*self.watched, *(key for key in keys if key in self.fingerprints)])
        return replace(self, values=values, watched=list(watched))

    def changes(self, name: Hashable) -> bool:
        """Whether any value was recorded in this column that the data did not have."""
        column = pd.Series(self.values.get(name, []), dtype=object).dropna()
        return bool(len(column)) and not self._is_copy(name, column, column.index.to_numpy())

    def _is_copy(self, name: Hashable, column: pd.Series, at: Array) -> bool:
        if name not in self.fingerprints:
            return False
        known = self.fingerprints[name][at]
        differs = known != fingerprints(column)
        # Text such as "428.1" or "True" comes back from a file as a number or a boolean.
        return bool((known[differs] == fingerprints(column[differs].astype(str))).all())

    def _columns_to_keep(self, names: list[Hashable]) -> list[Hashable]:
        """All but what an export of the sample has added."""
        for name in names:
            for wanted in self.costly:
                if wanted not in names and str(name).strip().casefold() == str(wanted).casefold():
                    raise DataError(f"The frame has {name!r}, but the costly column is {wanted!r}.")
        is_export = any(
            str(name).endswith("probability") and _OURS.fullmatch(str(name)) for name in names
        )

        def is_ours(name: Hashable) -> bool:
            if name in self.costly or (name in self.fingerprints and f"sample_{name}" in names):
                return False
            if name == "wave" and self.has_waves and name not in self.fingerprints:
                return True
            return is_export and bool(_OURS.fullmatch(str(name)))

        return [name for name in names if not is_ours(name)]

    def _identifiers(
        self, frame: pd.DataFrame, keys: list[Any], index: pd.Index
    ) -> tuple[list[pd.Series], Array]:
        """The frame's identifying columns, and the fingerprints of the sample's identifiers."""

        def level(of: pd.Index, key: Any) -> pd.Series:
            return pd.Series(of.get_level_values(key))

        if not keys:
            given = [level(frame.index, k) for k in range(frame.index.nlevels)]
            return given, _combined([fingerprints(level(index, k)) for k in range(index.nlevels)])
        given, known = [], []
        for key in keys:
            if key not in [*frame.columns, *frame.index.names]:
                raise DataError(
                    f"The frame has no column {key!r}. {suggestion(str(key), frame.columns)}"
                )
            if key not in [*self.fingerprints, *index.names]:
                raise DataError(
                    f"on names {key!r}, which is not a column of the data that the sample was "
                    f"drawn from. {suggestion(str(key), list(self.fingerprints))}"
                )
            given.append(
                frame[key].reset_index(drop=True) if key in frame else level(frame.index, key)
            )
            is_column = key in self.fingerprints
            known.append(self.fingerprints[key] if is_column else fingerprints(level(index, key)))
        return given, _combined(known)


def _combined(parts: list[Array]) -> Array:
    is_blank = np.any(np.equal(parts, _BLANK), axis=0)
    return np.where(is_blank, _BLANK, functools.reduce(paired, parts))


def _matched(given: pd.Series, marks: Array, known: Array, on: Any) -> Array:
    """The place in the sample of each identifier."""
    what = "The index" if on is None else repr(on)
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
    # Both 0 and 1 among words are two codings of one column.
    if as_numbers.notna().mean() > 0.5 or set(as_numbers.dropna()) == {0, 1}:
        first = as_numbers.index[as_numbers.isna()][0]
        raise DataError(
            f"{name!r} holds numbers, but has {quoted(known[first])} for "
            f"{quoted(identifiers[first])}. Code the column in one way, and leave a cell blank if "
            "it is not known."
        )
    labels = known.astype(str)
    for _, spellings in labels.groupby(labels.str.casefold()):
        if len(counts := spellings.value_counts()) > 1:
            first = spellings.index[spellings == counts.index[-1]][0]
            raise DataError(
                f"{name!r} has {counts.index[-1]!r} for {quoted(identifiers[first])}, and "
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
            # As an unsigned column wraps when it is read as signed.
            whole[place] = (int(text.partition(".")[0]) + 2**63) % 2**64 - 2**63
    for found, kind in ((whole, np.int64), (fractions, float)):
        if found:
            marks[list(found)] = fingerprints(pd.Series(list(found.values()), dtype=kind))
    return np.append(marks, _BLANK)[codes]


def _hashed(values: Array) -> Array:
    return pd.util.hash_array(values, categorize=False).view(np.int64)


def without_blank_text(column: Column) -> Column:
    if not isinstance(column, Labels):
        return column
    is_kept = np.array([bool(str(level).strip()) for level in column.levels], dtype=bool)
    codes = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    return column.recoded(codes, itertools.compress(column.levels, is_kept))


def without_outer_spaces(column: Labels) -> Labels:
    """Labels as a sheet's are read: "yes " is "yes"."""
    labels = [each.strip() if isinstance(each, str) else each for each in column.levels]
    places = {each: code for code, each in enumerate(dict.fromkeys(labels))}
    return column.recoded(np.array([places[each] for each in labels], int), places)
