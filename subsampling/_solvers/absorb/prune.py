"""Leave out the levels that say nothing about the slopes, and their rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subsampling._blocks.absorption import Absorption
from subsampling._blocks.block import Block
from subsampling._blocks.deferred import LevelSums
from subsampling._blocks.design import Design
from subsampling._checks import listed
from subsampling._run import Run
from subsampling._typing import Array
from subsampling.exceptions import DataError

# The columns of a survey. After them come each bound's rows off it, and the sums of the slots.
_ROWS, _MASS, _RESPONSE, _OFF_BOUND = range(4)


def prune(design: Design, bounds: Sequence[float], run: Run) -> Design:
    """As in fixest: singletons go first, and then the levels whose responses all lie on a bound.

    `bounds` are the means that need an infinite linear predictor.
    """
    survey = _survey(design, bounds, run)
    n_usable = design.census(run).n_usable
    n_singletons, n_separated = _peel(survey, _OFF_BOUND + len(bounds)), 0
    while True:
        is_there = survey[:, _ROWS] > 0
        kept = is_there & (survey[:, _OFF_BOUND : _OFF_BOUND + len(bounds)] > 0).all(axis=1)
        design = _keeping(design, kept, bool(is_there.any()))
        if np.array_equal(kept, is_there):
            break
        # Without these rows, a level of another factor may have one outcome only.
        survey = _survey(design, bounds, run)
        n_separated = n_usable - n_singletons - design.census(run).n_usable
    mass, response = survey[kept, _MASS], survey[kept, _RESPONSE]
    means, total = response / mass, float(mass[design.effects.spans[0]].sum())
    found = Absorption(n_singletons, n_separated, means, response.sum() / mass.sum(), total)
    return replace(design, absorption=found)


def _survey(design: Design, bounds: Sequence[float], run: Run) -> Array:
    n_slots = design.effects.n_slots

    def sums(block: Block) -> tuple[LevelSums]:
        # A row that stands for several observations is no singleton.
        rows = 1.0 + (block.frequency > block.survey)
        off_bounds = [block.y != bound for bound in bounds]
        columns = [rows, block.mass, block.mass * block.y, *off_bounds, *block.slots.T]
        return (LevelSums.of(block.slots, n_slots, columns),)

    return design.sum("counting the absorbed levels", sums, run)[0].total


def _peel(survey: Array, first_slot: int) -> int:
    """Take singletons out of the survey until none is left, and count them.

    The sums of a level with one row are that row's own values, its other levels among them. So
    no further pass is needed, however long the chain of rows that become singletons.
    """
    count, lone = 0, np.flatnonzero(survey[:, _ROWS] == 1)
    while len(lone):
        slots = survey[lone, first_slot:].astype(np.intp)
        # A row may be alone in several of its levels. The first of them speaks for it.
        speaks = slots[np.arange(len(lone)), np.argmax(survey[slots, _ROWS] == 1, axis=1)] == lone
        rows, slots = survey[lone[speaks]], slots[speaks]
        for own in slots.T:
            np.subtract.at(survey, own, rows)
        count += len(rows)
        lone = np.unique(slots[survey[slots, _ROWS] == 1])
    return count


def _keeping(design: Design, kept: Array, has_rows: bool) -> Design:
    effects = design.effects
    if not all(kept[span].any() for span in effects.spans):
        cause = "has a single outcome" if has_rows else "is a singleton"
        raise DataError(
            f"No row is left to fit: each is in a level of {listed(effects.given)} that {cause}. "
            "Absorb a factor with fewer levels."
        )
    if kept.all():
        return design
    effects, view = effects.keeping(kept, design.view)
    return design.changed(view=view, maker=replace(design.maker, effects=effects))
