"""Take the effects out of the predictors and of a working response, and see what is left."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.absorption import Tables
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.empty_levels import replace_empty_baselines
from subsampling._linalg import EPS, qr_triangle
from subsampling._run import Run
from subsampling._solvers.absorb.step import Scorer, Step, Sums, measure
from subsampling._solvers.span import span_of
from subsampling._typing import Array

_PROBE_ROWS = 256
# If the effects leave less than this share of some direction's variance, the rows are read again.
_LITTLE_LEFT = 1e-6
# A column is aliased if less than this share of its spread is left.
_NOTHING_LEFT = 1e-10


@dataclass(frozen=True, eq=False)
class Projection:
    step: Step
    # The sums of the first pass, before the effects were taken out.
    sums: Sums
    # Columns v for which the effects explain x·v, and the rounding error of that in a row.
    null: Array
    slack: Array
    # Whether every column stands well clear of the effects and of the others.
    is_clear: bool = False


def project(design: Design, mean: float, scorer: Scorer, run: Run) -> Projection:
    """The step from slopes of zero and the linear predictor `mean`."""
    theta, spans = np.zeros(design.width), design.effects.spans
    values = np.zeros((design.effects.n_slots, design.width + 1))
    values[spans[0], -1] = mean
    tables = Tables(_middle(design, run), values, np.zeros(0, dtype=int))
    first = measure(design, tables, scorer, run)
    system = first.system(spans)
    step = Step.of(first, theta, tables, system)
    lengths = np.sqrt(first.information.diagonal())
    if lengths.all():
        left = np.linalg.eigvalsh(step.information / np.outer(lengths, lengths))[0]
        if left > _LITTLE_LEFT:
            return Projection(step, first, np.zeros((design.width, 0)), np.zeros(0), True)
    step = Step.of(measure(design, step.tables, scorer, run), theta, step.tables, system)
    mass = system.totals[spans[0]].sum()
    noise = _NOTHING_LEFT * lengths / np.sqrt(mass) + 4 * EPS * np.abs(tables.shift)
    triangle = _triangle(design, step.tables, scorer, run)
    span = span_of(triangle, np.arange(design.width), mass, noise / EPS)
    if len(span.dropped):
        # A level that takes an empty baseline's place must be the one that is left out.
        order = np.argsort(replace_empty_baselines(design, run)[0], kind="stable")
        span = span_of(triangle, order, mass, noise / EPS)
    is_kept = np.isin(np.arange(design.width), span.kept)
    step = replace(
        step,
        tables=replace(step.tables, aliased=span.dropped),
        gradient=step.gradient * is_kept,
        information=step.information * np.outer(is_kept, is_kept),
    )
    return Projection(step, first, span.null, span.slack)


def _middle(design: Design, run: Run) -> Array:
    """Any value within each column's range will do, so a few rows settle it."""
    for rows in (design.view.first_rows(_PROBE_ROWS), design.view.spaced_rows(4 * _PROBE_ROWS)):
        if (block := design.take(rows, run, "reading the first rows")) is not None:
            return np.sort(block.x.dense(), axis=0)[len(block) // 2].copy()
    return np.zeros(design.width)


def _triangle(design: Design, tables: Tables, scorer: Scorer, run: Run) -> Array:
    def factor(block: Block) -> Array:
        block = tables(block)
        return qr_triangle(block.x.rooted(block.mass * scorer(block).h))

    return design.reduce(
        "checking the rank", factor, lambda left, right: qr_triangle(np.vstack([left, right])), run
    )
