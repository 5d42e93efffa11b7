"""Leave out the levels that say nothing about the slopes, and their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.deferred import LevelSums
from subsampling._blocks.design import Design
from subsampling._checks import listed
from subsampling._effects.factors import factors_of
from subsampling._run import Run
from subsampling._typing import Array
from subsampling.exceptions import DataError

# The columns of the levels' totals. After them come each bound's rows off it, and the sums of the
# slots.
_ROWS, _MASS, _RESPONSE, _OFF_BOUND = range(4)


@dataclass(frozen=True, eq=False)
class Pruned:
    n_singletons: int
    n_separated: int
    # Of the rows that are left: the mean response of each level and of all, and their total weight.
    level_means: Array
    mean: float
    mass: float


def prune(design: Design, bounds: Sequence[float], run: Run) -> tuple[Design, Pruned]:
    """As in fixest: singletons go first, and then the levels whose responses all lie on a bound.

    `bounds` are the means that need an infinite linear predictor.
    """
    totals = _level_totals(design, bounds, run)
    n_usable = design.census(run).n_usable
    n_singletons, n_separated = _peel(totals, _OFF_BOUND + len(bounds)), 0
    while True:
        is_there = totals[:, _ROWS] > 0
        kept = is_there & (totals[:, _OFF_BOUND : _OFF_BOUND + len(bounds)] > 0).all(axis=1)
        design = _keeping(design, kept, bool(is_there.any()))
        if np.array_equal(kept, is_there):
            break
        # Without these rows, a level of another factor may have one outcome only.
        totals = _level_totals(design, bounds, run)
        n_separated = n_usable - n_singletons - design.census(run).n_usable
    mass, response = totals[kept, _MASS], totals[kept, _RESPONSE]
    means, total = response / mass, float(mass[factors_of(design).spans[0]].sum())
    return design, Pruned(n_singletons, n_separated, means, response.sum() / mass.sum(), total)


def _level_totals(design: Design, bounds: Sequence[float], run: Run) -> Array:
    n_slots = factors_of(design).n_slots

    def sums(block: Block) -> tuple[LevelSums]:
        # A row that stands for several observations is no singleton.
        rows = 1.0 + (block.frequency > block.survey)
        off_bounds = [block.y != bound for bound in bounds]
        columns = [rows, block.mass, block.mass * block.y, *off_bounds, *block.slots.T]
        return (LevelSums.of(block.slots, n_slots, columns),)

    return design.sum("counting the absorbed levels", sums, run)[0].total


def _peel(totals: Array, first_slot: int) -> int:
    """Take singletons out of the totals until none is left, and count them.

    The sums of a level with one row are that row's own values, its other levels among them. So
    no further pass is needed, however long the chain of rows that become singletons.
    """
    count, lone = 0, np.flatnonzero(totals[:, _ROWS] == 1)
    while len(lone):
        slots = totals[lone, first_slot:].astype(np.intp)
        # A row may be alone in several of its levels. The first of them speaks for it.
        speaks = slots[np.arange(len(lone)), np.argmax(totals[slots, _ROWS] == 1, axis=1)] == lone
        rows, slots = totals[lone[speaks]], slots[speaks]
        for own in slots.T:
            np.subtract.at(totals, own, rows)
        count += len(rows)
        lone = np.unique(slots[totals[slots, _ROWS] == 1])
    return count


def _keeping(design: Design, kept: Array, has_rows: bool) -> Design:
    effects = factors_of(design)
    if not all(kept[span].any() for span in effects.spans):
        cause = "has a single outcome" if has_rows else "is a singleton"
        raise DataError(
            f"No row is left to fit: each is in a level of {listed(effects.given)} that {cause}. "
            "Absorb a factor with fewer levels."
        )
    if kept.all():
        return design
    effects, view = effects.keeping(kept, design.view)
    return design.changed(view=view, maker=replace(design.maker, absorbed=effects))
