"""Take the effects out of the predictors and of a working response, and see what is left."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.absorption import Absorption, Freedom, Tables
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.empty_levels import replace_empty_baselines
from subsampling._linalg import EPS, qr_triangle
from subsampling._run import Run
from subsampling._solvers.absorb.step import Scorer, Step, measure
from subsampling._solvers.span import Span, span_of
from subsampling._typing import Array

_PROBE_ROWS = 256
# If the effects leave less than this share of some direction's variance, the rows are read again.
_LITTLE_LEFT = 1e-6
# A column is aliased if less than this share of its spread is left.
_NOTHING_LEFT = 1e-10
# Disconnected levels differ by about 1 in a random free direction, and connected ones by rounding.
_APART = 1e-3


@dataclass(frozen=True, eq=False)
class Projection:
    step: Step
    freedom: Freedom
    # The working response's sum of squares, before the effects were taken out.
    total_squares: float
    # Whether every column stands well clear of the effects and of the others.
    is_clear: bool

    def absorption(self, design: Design, tables: Tables, last: Step) -> Absorption:
        assert design.absorption is not None
        found = replace(design.absorption, tables=tables, freedom=self.freedom)
        return replace(found, totals=last.totals, converged=last.converged)


def project(design: Design, mean: float, scorer: Scorer, run: Run) -> Projection:
    """The step from slopes of zero and the linear predictor `mean`."""
    theta, spans = np.zeros(design.width), design.effects.spans
    values = np.zeros((design.effects.n_slots, design.width + 1))
    values[spans[0], -1] = mean
    tables = Tables(_middle(design, run), values, np.zeros(0, dtype=int))
    first = measure(design, tables, scorer, run)
    system = first.system(spans)
    step = Step.of(first, theta, tables, system)
    lengths, null, slack = np.sqrt(first.information.diagonal()), values[:0, :-1].T, np.zeros(0)
    is_clear = bool(
        lengths.all()
        and np.linalg.eigvalsh(step.information / np.outer(lengths, lengths))[0] > _LITTLE_LEFT
    )
    if not is_clear:
        step = Step.of(measure(design, step.tables, scorer, run), theta, step.tables, system)
        span = _span(design, step, lengths, scorer, run)
        step, null, slack = step.without(span.dropped), span.null, span.slack
    freedom = step.tables.freedom(null, slack)
    free = system.freedom()
    if max(np.ptp(free[span]) for span in spans) > _APART:
        freedom = freedom.joined(Freedom(theta[:, None], free[:, None], np.array([_APART])))
    return Projection(step, freedom, first.pearson, is_clear)


def _span(design: Design, step: Step, lengths: Array, scorer: Scorer, run: Run) -> Span:
    """What the reduced columns identify. Their rounding error follows their original `lengths`."""
    mass = step.totals[design.effects.spans[0]].sum()
    noise = _NOTHING_LEFT * lengths / np.sqrt(mass) + 4 * EPS * np.abs(step.tables.shift)
    triangle = _triangle(design, step.tables, scorer, run)
    span = span_of(triangle, np.arange(design.width), mass, noise / EPS)
    if not len(span.dropped):
        return span
    # A level that takes an empty baseline's place must be the one that is left out.
    order = np.argsort(replace_empty_baselines(design, run)[0], kind="stable")
    return span_of(triangle, order, mass, noise / EPS)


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
