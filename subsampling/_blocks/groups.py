"""Give a design its cluster groups: one column of them, or two for two-way clusters."""

import functools
from collections.abc import Callable, Hashable, Mapping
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
from subsampling._sources.columns import Chunk, Column, Labels, in_any, is_missing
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
    design = without_groups(design)
    for number, way in enumerate(_ways(groups)):
        if isinstance(way, str) and way in absorbed:
            design = _with_ways(design, (*design.maker.groups, absorbed[way]))
        else:
            key = Key("groups", "second groups" if number else None)
            design = with_column(design, way, key, run, group_ids)[0]
    return design


def without_groups(design: Design) -> Design:
    return _with_ways(design, ())


def with_column(
    design: Design, given: Any, key: Key, run: Run, coded: Callable[[Column], Column] | None = None
) -> tuple[Design, Factor]:
    """One more column for the blocks' `groups`. Values in memory are held as `coded` gives them."""
    source, view, argument = design.source, design.view, key.role
    if isinstance(given, str):
        factor = Factor(argument, stored=given)
        # A combination has only ids, which have no order.
        if coded is group_ids and source._spelling(given) is None and ":" in given:
            factor = _Combination(argument, column_names=tuple(map(str.strip, given.split(":"))))
        for name in factor.inputs:
            check_column(argument, str(name), source)
    if isinstance(given, str) and not view.in_memory:
        names = [n for n in (*design.maker.inputs, *factor.inputs) if not isinstance(n, Key)]
        ways = [way for way in (*design.maker.groups, factor) if isinstance(way, Factor)]
        labels = [name for way in ways for name in way.inputs if not isinstance(name, Key)]
        table = source._with_labels(labels)._open(list(dict.fromkeys(names)), run)
        # The first table checks that the source is still what the model was built on.
        view.reduce(Pass("checking", [], len, max, view.first_rows(1)), run)
        view = replace(view, table=table)
    else:
        if isinstance(given, str):
            column = factor.column(source._open(factor.inputs, run).load(factor.inputs, run))
        else:
            usable = functools.partial(design.usable_positions, run)
            column = Aligner(source, view, run, usable).align(argument, given)
        if not isinstance(column, Labels) and column.ndim > 1:
            if column.shape[1] > 1:
                raise ValueError(_ONE_OR_TWO if coded else f"{argument} must be one column.")
            column = column[:, 0]
        factor = Factor(argument, stored=key)
        view = view.attach_given(key, coded(column) if coded else column)
    return _with_ways(replace(design, view=view), (*design.maker.groups, factor)), factor


def _with_ways(design: Design, ways: tuple[Factor | int, ...]) -> Design:
    return replace(design, maker=replace(design.maker, groups=ways))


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
