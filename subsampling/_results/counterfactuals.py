"""The rows with the values of `at` set and in the groups of `by`, all averaged in one pass."""

import itertools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design, check_column
from subsampling._blocks.maker import BlockMaker
from subsampling._formula.bind import NO_ROWS
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import RowError, as_labels
from subsampling._results.averaging import (
    BlockSums,
    FittedRows,
    MeanFunction,
    Scan,
    check_group_count,
)
from subsampling._results.variables import (
    OFFSETS,
    FactorValues,
    Setting,
    Variable,
    require_variable,
    some_rows,
    with_setting,
)
from subsampling._run import Run
from subsampling._sources.align import Aligner
from subsampling._sources.base import BLOCK_ROWS, Pass
from subsampling._sources.columns import Chunk, Labels, sorted_levels
from subsampling._sources.view import Key
from subsampling._typing import Array
from subsampling.exceptions import DataError

_BLOCK_VALUES = 2**23


def settings(at: Mapping[Any, Any] | None, known: Collection[Hashable]) -> list[Setting]:
    """Each combination of the values in `at`, the last variable's varying fastest."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at must map variables to values, as in at={'age': [30, 60]}.")
    grid = {}
    for name, given in (at or {}).items():
        require_variable("at", name, known)
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or any(np.ndim(each) or pd.isna(each) for each in values):
            raise ValueError(f"at needs one or more values for {name!r}, none of them missing.")
        grid[name] = dict.fromkeys(v.item() if isinstance(v, np.number) else v for v in values)
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


@dataclass(frozen=True)
class Groups:
    """The columns of `by`: each one's name, and its key in a chunk."""

    names: tuple[Hashable, ...]
    stored: tuple[Hashable, ...]

    @classmethod
    def on(cls, design: Design, by: Any, read: list[Hashable], run: Run) -> tuple["Groups", Design]:
        """The groups, and a design that reads their columns as well as those in `read`."""
        is_listing = isinstance(by, list | tuple) and all(
            np.ndim(each) or (isinstance(each, str) and len(by) != design.n_rows) for each in by
        )
        ways = [] if by is None else list(by) if is_listing else [by]
        view, source, stored, unread = design.view, design.source, {}, []
        for number, way in enumerate(ways):
            key: Any = Key("by", number)
            if not np.ndim(way) and way in read:
                name = key = way
            elif not np.ndim(way):
                check_column("by", name := way, source)
                if view.in_memory:
                    view = view.attach(key, source._open([way], run).load([way], run).columns[way])
                else:
                    unread.append(key := way)
            else:
                name = getattr(way, "name", None) or f"group{number + 1}"
                aligner = Aligner(source, view, run, lambda: design.usable_positions(run))
                view = view.attach(key, aligner.align("by", way))
            if name in stored:
                raise ValueError(f"by names {name!r} twice.")
            stored[name] = key
        if unread:
            # The first table checks that the source is still what the model was built on.
            view.reduce(Pass("checking", [], len, max, view.first_rows(1)), run)
            names = [name for name in dict.fromkeys([*read, *unread]) if name not in view.arrays]
            view = replace(view, table=source._with_labels(unread)._open(names, run))
        return cls(tuple(stored), tuple(stored.values())), replace(design, view=view)

    def of(self, chunk: Chunk) -> tuple[Array | None, list[Any]]:
        """Each row's place among the groups that occur. A missing value is the level `None`."""
        codes, keys = None, [()]
        for name in self.stored:
            labels = as_labels(chunk.columns[name])
            levels: list[Any] = [None, *labels.levels]
            own = labels.codes.astype(np.intp) + 1
            codes, cells = pd.factorize(own if codes is None else codes * len(levels) + own)
            check_group_count(len(cells))
            keys = [(*keys[c // len(levels)], levels[c % len(levels)]) for c in cells]
        return codes, keys

    def order(self, design: Design, run: Run) -> Callable[[Any], list[Any]]:
        """Levels are in their declared order, or else sorted."""
        first = some_rows(design, list(self.stored), design.view.first_rows(1), run).columns
        declared = [
            c.levels if isinstance(c, Labels) and c.declared else () for c in first.values()
        ]

        def ordered(keys: Collection[Any]) -> list[Any]:
            ranks = []
            for way, levels in enumerate(declared):
                others = sorted_levels({key[way] for key in keys} - {None, *levels})
                ranks.append({level: k for k, level in enumerate([*levels, *others, None])})
            return sorted(keys, key=lambda key: list(map(dict.__getitem__, ranks, key)))

        return ordered


def with_stored_factors(design: Design, encoder: Encoder, changed: Collection[Hashable]) -> Encoder:
    """`encoder`, in which a factor that no change touches keeps the column that the fit stored."""
    stored = {f.name: f for f in design.maker.predictors.factors if isinstance(f.stored, Key)}
    factors = [
        each if any(name in changed for name in each.inputs) else stored.get(each.name, each)
        for each in encoder.factors
    ]
    return replace(encoder, factors=tuple(factors))


@dataclass(frozen=True)
class Counterfactuals:
    """The effects of `variables` or, without any, the means: at each setting, in each group."""

    function: MeanFunction
    encoder: Encoder
    variables: Sequence[Variable]
    settings: Sequence[Setting]
    groups: Groups
    observed: Callable[[Block], Array] | None

    def scan(self, design: Design, run: Run) -> Scan:
        maker, transform = design.maker, design.transform
        # Which rows count, and for how much, is settled before anything is set.
        offsets = {role: each for role, each in maker.extras.items() if role in OFFSETS}
        as_set = replace(maker, predictors=self.encoder, extras=offsets, drop_missing=False)
        as_set = replace(as_set, response=None, absorbed=None, groups=())
        changed = [*self.settings[0], *(each.name for each in self.variables)]
        names = [*maker.inputs, *self.encoder.inputs, *changed, *self.groups.stored]
        # A block's arrays grow with the levels that are compared, and as the square of the classes.
        width, equations = self.function.theta.shape
        arrays = len(self.settings) * max(sum(len(v.levels) for v in self.variables), 1)
        values = max(
            maker.terms if self.function.state is None else width, 4 * arrays * equations**2
        )
        block_rows = int(np.clip(_BLOCK_VALUES // values, 256, 2 * BLOCK_ROWS))

        def scan(function: Callable[[BlockSums], Any], merge: Callable[[Any, Any], Any]) -> Any:
            def on_chunk(chunk: Chunk) -> Any:
                if (block := maker(chunk)) is None:
                    return None
                if len(block := transform(block)) < len(chunk):
                    chunk = chunk.select(np.searchsorted(chunk.positions, block.positions))
                return function(self._block_sums(block, chunk, as_set))

            found = design.view.reduce(
                Pass("averaging", names, on_chunk, merge, None, block_rows), run
            )
            if found is None:
                raise DataError(f"{NO_ROWS}: each has a missing value or a weight of zero.")
            return found

        return scan

    def _block_sums(self, block: Block, chunk: Chunk, as_set: BlockMaker) -> BlockSums:
        rows = FittedRows(self.function, block, block.mass, *self.groups.of(chunk))
        found = []
        for setting in self.settings:
            own, changed = rows, with_setting(chunk, setting)
            if setting:
                made = _block_at(as_set, changed, setting)
                own = replace(rows, block=replace(block, x=made.x, offset=made.offset))
            values = FactorValues(self.encoder, changed)
            effects = [each for v in self.variables for each in v.effects(own, values)]
            found.append(effects or [own.mean()])
        by_effect = [each for same in zip(*found, strict=True) for each in same]
        return BlockSums(rows, by_effect, self.observed(block) if self.observed else None)


def _block_at(maker: BlockMaker, chunk: Chunk, setting: Setting) -> Block:
    try:
        block = maker(chunk)
    except DataError as error:
        # Dropping such rows would change whom the average is of.
        cause = str(error).partition(" Pass missing=")[0] if isinstance(error, RowError) else error
        raise DataError(f"The model has no prediction with at={setting}: {cause}") from None
    assert block is not None
    return block
