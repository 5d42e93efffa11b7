"""Give a design its cluster groups: one column of them, or two for two-way clusters."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.design import Design, check_column
from subsampling._blocks.maker import group_ids
from subsampling._formula.factors import Factor
from subsampling._run import Run
from subsampling._sources.align import Aligner
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk, Labels, in_any, is_missing
from subsampling._sources.view import Key
from subsampling._typing import Array

_ONE_OR_TWO = "groups must be one or two columns, as names or as values."


class _Combination(Factor):
    """The groups of "state:year", whose `column_names` are the columns that it combines."""

    @property
    def inputs(self) -> list[Hashable]:
        return list(self.column_names)

    def column(self, chunk: Chunk) -> Array:
        columns = [chunk.columns[name] for name in self.column_names]
        ids = functools.reduce(paired, map(group_ids, columns))
        return np.where(
            in_any(map(is_missing, columns), len(ids)), group_ids(np.array([np.nan])), ids
        )


def with_groups(design: Design, groups: Any, absorbed: Mapping[str, int], run: Run) -> Design:
    """Each way names a column or a combination, or has a value for each row or each usable row.

    `absorbed` numbers the factors whose slots can serve as groups.
    """
    ways: list[Factor | int] = []
    source, view, unread = design.source, design.view, []
    for number, way in enumerate(_ways(groups)):
        if not isinstance(way, str):
            aligner = Aligner(source, view, run, lambda: design.usable_positions(run))
            column = aligner.align("groups", way)
        elif way in absorbed:
            ways.append(absorbed[way])
            continue
        else:
            factor = Factor("groups", stored=way)
            if source._spelling(way) is None and ":" in way:
                factor = _Combination("groups", column_names=tuple(map(str.strip, way.split(":"))))
            for name in factor.inputs:
                check_column("groups", str(name), source)
            if not view.in_memory:
                ways.append(factor)
                unread += factor.inputs
                continue
            column = factor.column(source._open(factor.inputs, run).load(factor.inputs, run))
        if not isinstance(column, Labels) and column.ndim > 1:
            if column.shape[1] > 1:
                raise ValueError(_ONE_OR_TWO)
            column = column[:, 0]
        key = Key("groups", "second groups" if number else None)
        ways.append(Factor("groups", stored=key))
        view = view.attach_given(key, group_ids(column))
    maker = replace(design.maker, groups=tuple(ways))
    if unread:
        names = [name for name in maker.inputs if not isinstance(name, Key)]
        table = source._with_labels(unread)._open(list(dict.fromkeys(names)), run)
        # The first table checks that the source is still what the model was built on.
        view.reduce(Pass("checking", [], len, max, view.first_rows(1)), run)
        view = replace(view, table=table)
    return replace(design, view=view, maker=maker)


def _ways(groups: Any) -> list[Any]:
    ways = [groups]
    if isinstance(groups, pd.DataFrame):
        ways = [values for _, values in groups.items()]
    elif isinstance(groups, list | tuple | pd.Index) and _lists_columns(groups):
        ways = list(groups)
    elif len(getattr(groups, "shape", ())) == 2:
        ways = [groups[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, list | tuple) and np.ndim(groups[0]):
        ways = [list(values) for values in zip(*groups, strict=True)]
    if len(ways) not in (1, 2):
        raise ValueError(_ONE_OR_TWO)
    return ways


def _lists_columns(groups: Any) -> bool:
    """No data has so few rows that a list of three could be its groups."""
    return len(groups) <= 3 and all(isinstance(each, str) or np.ndim(each) for each in groups)


def each_way(groups: Array) -> Array:
    return groups.reshape(len(groups), -1).T


def paired(first: Array, second: Array) -> Array:
    """A key for each pair of keys. Two pairs share one with a chance of 2⁻⁶⁴."""
    return pd.util.hash_array(first.astype(np.int64), categorize=False).view(np.int64) ^ second
