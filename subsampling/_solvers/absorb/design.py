"""Designs from which the absorbed effects have been taken out."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.absorption import Absorption, Freedom, Tables
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import warn
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._solvers.absorb.project import Projection, project
from subsampling._solvers.absorb.prune import prune
from subsampling._solvers.absorb.step import Scored, scored
from subsampling._solvers.absorb.system import System
from subsampling.exceptions import ConvergenceWarning

# Disconnected levels differ by about 1 in a random free direction, and connected ones by rounding.
_APART = 1e-3
NOT_CONVERGED = (
    "The absorbed effects did not converge, so the fit may be inaccurate. Their levels are very "
    "weakly connected: absorb fewer factors, or keep to a well-connected part of the data."
)


def absorbed(design: Design, loss: Loss, run: Run) -> Design:
    """Least squares becomes an ordinary design for the slopes (Frisch, Waugh and Lovell).

    A GLM only loses its uninformative rows here, as its tables depend on the fit.
    """
    design = prune(design, loss.bounds, run)
    if not loss.is_least_squares:
        return design
    assert design.absorption is not None
    start = project(design, design.absorption.mean, _residuals, run)
    tables = replace(start.step.taken(), is_offset=False)
    absorption = solved(design, tables, start, start.step.system)
    if not absorption.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    theta = start.step.inverse() @ start.step.gradient if start.is_clear else None
    absorption = replace(absorption, total_squares=start.sums.pearson, theta=theta)
    return replace(design, absorption=absorption)


def _residuals(block: Block) -> Scored:
    return scored(block, block.y - block.offset, 1.0)


def solved(design: Design, tables: Tables, start: Projection, last: System) -> Absorption:
    assert design.absorption is not None
    converged, freedom = last.converged, _freedom(design, start)
    return replace(
        design.absorption, tables=tables, freedom=freedom, totals=last.totals, converged=converged
    )


def _freedom(design: Design, start: Projection) -> Freedom:
    """The aliased columns; and, unless all levels are connected, the effects' own freedom."""
    slopes, slack = start.null, start.slack
    levels = -start.step.tables.values[:, :-1] @ slopes
    free = start.step.system.freedom()
    if max(np.ptp(free[span]) for span in design.effects.spans) < _APART:
        return Freedom(slopes, levels, slack)
    slopes = np.column_stack([slopes, np.zeros(design.width)])
    return Freedom(slopes, np.column_stack([levels, free]), np.append(slack, _APART))
