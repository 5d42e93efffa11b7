"""Levels without usable rows, and which level then serves as the baseline."""

import functools
from typing import Any

import numpy as np

from subsampling._blocks.design import Design
from subsampling._checks import listed
from subsampling._run import Run, add_each
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk
from subsampling._typing import Array


def replace_empty_baselines(design: Design, run: Run) -> tuple[Array, list[str]]:
    """The columns of each level that takes an empty baseline's place, and sentences that say so."""
    encoder = design.maker.predictors
    counts = _level_counts(design, run)
    replaced = np.zeros(len(encoder.names), dtype=bool)
    baselines, without_baseline = {}, set()
    for subterm, span in encoder.spans:
        widths = [
            encoder.factors[k].width if contrast is None else contrast.shape[1]
            for k, contrast in zip(subterm.factors, subterm.contrasts, strict=True)
        ]
        for place, (k, contrast) in enumerate(zip(subterm.factors, subterm.contrasts, strict=True)):
            if contrast is None:
                continue
            baseline = np.flatnonzero(~contrast.any(axis=1))
            if not len(baseline) and contrast.shape[1] < len(contrast):
                without_baseline.add(k)
            if len(baseline) == 1 and not counts[k][baseline[0]]:
                baselines[k] = int(baseline[0]), int(np.argmax(counts[k] > 0))
                masks: list[Array] = [np.ones(width) for width in widths]
                masks[place] = contrast[baselines[k][1]]
                replaced[span] |= functools.reduce(lambda a, b: np.kron(b, a), masks) != 0

    sentences = []
    for k, count in counts.items():
        name, levels = encoder.factors[k].name, encoder.factors[k].levels or ()
        if not count.all():
            empty = listed(levels[code] for code in np.flatnonzero(count == 0))
            sentences.append(f"{name!r} has no usable rows at {empty}.")
        if k in without_baseline and not count.all():
            sentences.append(
                "Its coding needs every level, so its other coefficients and the intercept do not "
                "have their usual meaning. Remove the empty levels."
            )
        if k in baselines:
            old, new = (levels[code] for code in baselines[k])
            sentences.append(f"{new!r} takes the place of {old!r} as its baseline.")
    return replaced if design.stacking is None else design.stacking.repeated(replaced), sentences


def _level_counts(design: Design, run: Run) -> dict[int, Array]:
    maker = design.maker
    factors = {k: f for k, f in enumerate(maker.predictors.factors) if f.levels is not None}
    if not factors:
        return {}

    def count(chunk: Chunk) -> tuple[Any, ...] | None:
        block = maker(chunk)
        if block is None:
            return None
        usable = np.searchsorted(chunk.positions, block.positions)
        return tuple(
            np.bincount(factor.values(chunk)[usable], minlength=len(factor.levels or ()))
            for factor in factors.values()
        )

    totals = design.view.reduce(Pass("counting levels", maker.inputs, count, add_each), run)
    return dict(zip(factors, totals or (), strict=True))
