"""A `subset` given as text. pandas evaluates it, on the columns in their own types."""

import ast
import contextlib
import datetime as dt
import keyword
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._checks import suggestion
from subsampling._run import Run
from subsampling._sources.base import Pass, Source
from subsampling._sources.columns import Chunk, to_pandas
from subsampling._sources.native import as_series, joined, name_of
from subsampling._sources.plain import named_column
from subsampling._sources.view import View
from subsampling._typing import Array
from subsampling.exceptions import DataError

# Text is passed over. Then come a name in backticks, one of the caller's, and a bare one.
_TEXT = r"""(?:(?<!\w)[rRbBuU]{1,2})?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_TOKEN = re.compile(_TEXT + r"|`((?:[^`]|``)+)`|@(\w+)|(?<![\w.])([^\W\d]\w*)")
_KNOWN_TO_PANDAS = {"inf", "Inf", "Timestamp", "datetime", "list", "tuple"}
_PROBE_ROWS = 2_000
# What a column may be, in a part of the data where it holds nothing but missing values.
_TYPES_OF_BLANKS = ("boolean", pd.Series([""]).dtype, "datetime64[us]")


class _Part(NamedTuple):
    """Of one chunk: the rows that are kept, a few rows with their outcomes, and `_orders`."""

    rows: Array
    probe: tuple[pd.DataFrame, Array] | None
    orders: dict[str, pd.Index]


@dataclass(frozen=True)
class Condition:
    """`keys` and `variables` map the names in `code` to columns and to the caller's values.

    A range in place of a column is an index that follows from the rows' positions.
    """

    text: str
    code: str
    keys: Mapping[str, Hashable | range]
    variables: Mapping[str, Any]
    dates_are_times: bool

    @classmethod
    def of_subset(cls, text: Any, source: Source, scope: Mapping[str, Any]) -> "Condition | None":
        """`None` if the subset is a mask, a function or row labels."""
        if not isinstance(text, str) or _is_label(text, source):
            return None
        aliases: dict[Hashable | range, str] = {}
        variables = {}

        def renamed(token: re.Match[str]) -> str:
            quoted, own, bare = token.groups()
            name = quoted.replace("``", "`") if quoted else bare
            if own is not None:
                if own not in scope:
                    raise DataError(f"subset uses @{own}, which is not a name in scope.")
                variables[own] = scope[own]
            elif name is not None and not re.match(r"\s*(\(|=[^=])", text[token.end() :]):
                key = None if bare and keyword.iskeyword(bare) else _key_of(name, source)
                if key is not None:
                    return aliases.setdefault(key, f"_column{len(aliases)}")
            return token[0]

        code = _TOKEN.sub(renamed, text)
        keys = {alias: key for key, alias in aliases.items()}
        return cls(text, code, keys, variables, source._gives_dates_as_times)

    @property
    def inputs(self) -> list[Hashable]:
        return [key for key in self.keys.values() if not isinstance(key, range)]

    def rows(self, view: View, index: pd.Index | None, run: Run) -> Array:
        """The sorted positions of the rows that meet it."""
        if view.in_memory:
            frame = self._frame(view.whole(self.inputs))
            return np.flatnonzero(self._mask(frame if index is None else frame.set_axis(index)))
        probes = None if self._is_rowwise() else view.spaced_rows(_PROBE_ROWS)

        def on_chunk(chunk: Chunk) -> list[_Part]:
            frame, positions, probe = self._frame(chunk), chunk.positions, None
            mask = self._mask(frame)
            if probes is not None:
                gaps = np.flatnonzero(frame.isna().any(axis=1))[:2]
                self._require_same_in_parts(frame, mask, gaps)
                picked = np.union1d(np.flatnonzero(np.isin(positions, probes)), gaps)
                probe = (frame.iloc[picked], mask[picked]) if len(picked) else None
            return [_Part(positions[mask], probe, self._orders(frame))]

        parts = view.reduce(Pass("selecting rows", self.inputs, on_chunk, list.__add__), run) or []
        self._require_one_order([part.orders for part in parts])
        if found := [part.probe for part in parts if part.probe is not None]:
            # A column can be constant in each partition, so rows of all of them are tried together.
            frame = pd.DataFrame({k: joined([f[k].array for f, _ in found]) for k in self.keys})
            mask = np.concatenate([mask for _, mask in found])
            self._require_same_in_parts(frame, mask, np.arange(0))
            self._require_same(frame, mask, np.tile(np.arange(len(frame)), 2))
        return np.concatenate([np.arange(0), *(part.rows for part in parts)])

    def _orders(self, frame: pd.DataFrame) -> dict[str, pd.Index]:
        """The categories of each column that is compared by their order."""
        return {
            name: dtype.categories
            for name, dtype in frame.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
            and re.search(rf"[<>]=?\s*{name}\b|{name}\s*[<>]", self.code)
        }

    def _require_one_order(self, orders: list[dict[str, pd.Index]]) -> None:
        for name, key in self.keys.items():
            lists = {tuple(each[name]) for each in orders if name in each}
            longest = max(lists, key=len, default=())
            if any(own != tuple(filter(set(own).__contains__, longest)) for own in lists):
                raise DataError(
                    f"subset={self.text!r} needs the order of {name_of(key)!r}, which differs "
                    "between the parts of the data. List the levels that you want, with `in`."
                )

    def _frame(self, chunk: Chunk) -> pd.DataFrame:
        def column(key: Hashable | range) -> Any:
            if isinstance(key, range):
                return key.start + key.step * chunk.positions
            if getattr(chunk.columns[key], "ndim", 1) > 1:
                raise DataError(
                    f"subset={self.text!r} uses a name that stands for several columns."
                )
            return as_series(chunk.columns[key])

        columns = {alias: column(key) for alias, key in self.keys.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(chunk)), copy=False)

    def _mask(self, frame: pd.DataFrame) -> Array:
        """What pandas refuses to do with objects is tried on their plain types."""
        objects = [
            name
            for name, dtype in frame.dtypes.items()
            if dtype == np.object_ or isinstance(dtype, pd.ArrowDtype)
        ]
        dates = [name for name in objects if pd.api.types.infer_dtype(frame[name]) == "date"]
        try:
            if dates and self.dates_are_times:
                return self._in_plain_types(frame, dates)
            return self._evaluate(frame, self.variables)
        except DataError:
            blanks = [name for name in frame if frame[name].isna().all()]
            for dtype in _TYPES_OF_BLANKS if blanks else [None]:
                filled = frame.assign(**{k: pd.array([None] * len(frame), dtype) for k in blanks})
                with contextlib.suppress(DataError):
                    return self._in_plain_types(filled, [k for k in objects if k not in blanks])
            raise

    def _in_plain_types(self, frame: pd.DataFrame, names: list[str]) -> Array:
        """Dates are then times, and so must the caller's dates be to equal them."""
        plain = {name: _plain(frame[name]) for name in names}
        variables = {name: _as_times(value) for name, value in self.variables.items()}
        return self._evaluate(frame.assign(**plain), variables)

    def _evaluate(self, frame: pd.DataFrame, variables: Mapping[str, Any]) -> Array:
        try:
            found = frame.eval(
                self.code, engine="python", local_dict=dict(variables), global_dict={}
            )
        except Exception as error:
            raise DataError(
                f"Cannot evaluate subset={self.text!r}: {type(error).__name__}: {error}"
            ) from error
        is_column = np.shape(found) == (len(frame),)
        if not is_column or not (
            pd.api.types.infer_dtype(found) == "boolean" or pd.isna(found).all()
        ):
            raise DataError(
                f"subset={self.text!r} must be true or false for each row, as 'age > 17' is."
            )
        return pd.array(found, dtype="boolean").to_numpy(dtype=bool, na_value=False)

    def _is_rowwise(self) -> bool:
        """Whether it only compares and combines columns and constants."""
        try:
            tree = ast.parse(self.code.replace("@", "").strip(), mode="eval")
        except SyntaxError:
            # Evaluating it gives the better error.
            return True
        for node in ast.walk(tree):
            if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
                return False
            if isinstance(node, ast.Compare) and {ast.In, ast.NotIn} & set(map(type, node.ops)):
                among = (each for side in node.comparators for each in ast.walk(side))
                if any(getattr(each, "id", None) in self.keys for each in among):
                    return False
        return True

    def _require_same_in_parts(self, frame: pd.DataFrame, mask: Array, suspects: Array) -> None:
        singles = {0, len(frame) - 1, int(mask.argmin()), int(mask.argmax()), *suspects.tolist()}
        for rows in [np.arange(0, len(frame), 2), *(np.array([row]) for row in singles)]:
            self._require_same(frame, mask, rows)

    def _require_same(self, frame: pd.DataFrame, mask: Array, rows: Array) -> None:
        try:
            found = self._mask(frame.iloc[rows].reset_index(drop=True))
        except DataError:
            # A few rows may not show their columns' types.
            return
        if (found != mask[rows]).any():
            raise DataError(
                f"subset={self.text!r} depends on other rows than its own, so it cannot be "
                "evaluated on a partitioned source. Compute the value or the column beforehand."
            )


def _is_label(text: str, source: Source) -> bool:
    """Whether `frame.loc[text]` selects rows, as "2020" does in an index of dates."""
    index = source._index()
    return index is not None and text not in source._names and text in index


def _key_of(name: str, source: Source) -> Hashable | range | None:
    """The column or the level of the index that a name stands for; `None` if pandas knows it."""
    if source._spelling(name) is not None:
        return source._native(name)
    if name in _KNOWN_TO_PANDAS:
        return None
    index = source._index()
    levels = source._index_levels if index is None else dict.fromkeys(index.names)
    names = {f"ilevel_{k}": key for k, key in enumerate(levels.values())} | dict(levels)
    if index is not None or len(levels) == 1:
        names.setdefault("index", names["ilevel_0"])
    if name not in names:
        raise DataError(
            f"subset uses {name!r}, which is not a column of the data. Write a variable as "
            f"@{name}, and text in quotes. {suggestion(name, source._names)}"
        )
    return names[name]


def _plain(values: pd.Series) -> pd.Series:
    series = to_pandas(named_column(values.name, values), parse_dates=True, keep_digits=True)
    return series.set_axis(values.index)


def _as_times(value: Any) -> Any:
    if value is dt.date:
        return pd.Timestamp
    if isinstance(value, dt.date):
        return pd.Timestamp(value)
    is_list = isinstance(value, list | tuple | set | frozenset | np.ndarray | pd.Series | pd.Index)
    if is_list and np.ndim(value) < 2 and pd.api.types.infer_dtype(list(value)) == "date":
        return list(map(pd.Timestamp, value))
    return value
