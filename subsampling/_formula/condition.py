"""A `subset` given as text, which selects the rows that `DataFrame.query` would."""

import ast
import keyword
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import suggestion
from subsampling._formula.expression import Expression
from subsampling._formula.parse import QUOTED
from subsampling._formula.resolve import Names, resolve
from subsampling._formula.rowwise import require_rowwise
from subsampling._run import Run
from subsampling._sources.base import Pass, Source
from subsampling._sources.columns import Chunk
from subsampling._sources.view import View
from subsampling._typing import Array
from subsampling.exceptions import DataError

# Text is passed over. Then come a name in backticks, one of the caller's, and a bare one.
_TOKEN = re.compile(rf"{QUOTED.pattern}|`([^`]+)`|@(\w+)|(?<![\w.])([^\W\d]\w*)")
_KNOWN_TO_PANDAS = {"inf", "Inf", "Timestamp", "datetime", "list", "tuple"}


@dataclass(frozen=True)
class Condition:
    """`columns` and `variables` map the names in `code` to the data's and to the caller's."""

    text: str
    code: str
    columns: Mapping[str, Hashable]
    variables: Mapping[str, Any]

    @classmethod
    def of(cls, text: str, source: Source, scope: Mapping[str, Any]) -> "Condition":
        columns: dict[Hashable, str] = {}
        variables = {}

        def renamed(token: re.Match[str]) -> str:
            quoted, own, bare = token.groups()
            name = quoted or bare
            if own is not None:
                if own not in scope:
                    raise DataError(f"subset uses @{own}, which is not a name in scope.")
                variables[own] = scope[own]
            elif name is not None and not re.match(r"\s*(\(|=[^=])", text[token.end() :]):
                if not (bare and keyword.iskeyword(bare)) and source._spelling(name) is not None:
                    return columns.setdefault(name, f"_column{len(columns)}")
                _require_known(name, source)
            return token[0]

        code = _TOKEN.sub(renamed, text)
        return cls(text, code, {alias: name for name, alias in columns.items()}, variables)

    def rows(self, view: View, index: pd.Index | None, run: Run) -> Array:
        """The sorted positions of the rows that meet it."""
        names = list(self.columns.values())
        if view.in_memory:
            frame = view.whole(names).to_frame(parse_dates=True)
            return np.flatnonzero(self._mask(frame if index is None else frame.set_axis(index)))
        if not self._is_rowwise():
            require_rowwise(self._as_expression(), view, run)

        def on_chunk(chunk: Chunk) -> list[Array]:
            return [chunk.positions[self._mask(chunk.to_frame(parse_dates=True))]]

        parts = view.reduce(Pass("selecting rows", names, on_chunk, list.__add__), run)
        return np.concatenate(parts or [np.arange(0)])

    def _mask(self, frame: pd.DataFrame) -> Array:
        try:
            found = frame.set_axis(list(self.columns), axis=1).eval(
                self.code, engine="python", local_dict=dict(self.variables), global_dict={}
            )
        except Exception as error:
            raise DataError(
                f"Cannot evaluate subset={self.text!r}: {type(error).__name__}: {error}"
            ) from error
        if np.shape(found) != (len(frame),) or not pd.api.types.is_bool_dtype(found):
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
                if any(getattr(each, "id", None) in self.columns for each in among):
                    return False
        return True

    def _as_expression(self) -> Expression:
        def subset(*columns: pd.Series) -> Array:
            return self._mask(pd.concat(columns, axis=1))

        arguments = ", ".join(f"Q({name!r})" for name in self.columns.values())
        names = Names(list(self.columns.values()), {"subset": subset})
        return replace(resolve(f"subset({arguments})", names), code=self.text, parses_dates=True)


def _require_known(name: str, source: Source) -> None:
    index = source._index()
    labels = [] if index is None else ["index", *index.names]
    if not (keyword.iskeyword(name) or name in _KNOWN_TO_PANDAS or name in labels):
        raise DataError(
            f"subset uses {name!r}, which is not a column of the data. Write a variable as "
            f"@{name}, and text in quotes. {suggestion(name, source._names)}"
        )
