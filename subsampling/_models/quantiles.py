"""One call that fits a list of quantiles."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.sharing import side_by_side
from subsampling._checks import held_warnings, listed, number_in, warn
from subsampling._fitting.task import Task
from subsampling._losses.check import CheckLoss
from subsampling._models.stand_ins import Fit
from subsampling._results.quantiles import Q_DECIMALS, QuantileFits, by_quantile
from subsampling._results.results import SubsampleResults
from subsampling._run import Run


def several_quantiles(q: Any) -> list[float] | None:
    """`None` unless `q` is a list, or like one."""
    if isinstance(q, str | Mapping) or not isinstance(q, Iterable) or getattr(q, "ndim", 1) == 0:
        return None
    levels = [number_in("Each q", each, 0, 1) for each in q]
    if not levels:
        raise ValueError("q is empty. Give at least one quantile.")
    values, counts = np.unique(np.round(levels, Q_DECIMALS), return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"q lists {listed(values[counts > 1].tolist())} more than once.")
    return levels


def fit_quantiles(levels: list[float], fit: Fit, task: Task, run: Run) -> QuantileFits:
    def at(q: float, own: Run) -> tuple[SubsampleResults, list[tuple[str, type[Warning]]]]:
        with held_warnings() as held:
            return fit(replace(task, loss=CheckLoss(q)), own), held

    found = side_by_side([functools.partial(at, q) for q in levels], run)
    fits, held = (dict(zip(levels, each, strict=True)) for each in zip(*found, strict=True))
    for each in fits.values():
        each._state = replace(each._state, reads=run.passes)
    for category in dict.fromkeys(kind for own in held.values() for _, kind in own):
        texts = {q: [text for text, kind in own if kind is category] for q, own in held.items()}
        for text in by_quantile(texts):
            warn(text, category)
    return QuantileFits(fits)
