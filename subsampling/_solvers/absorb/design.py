"""Designs from which the absorbed effects have been taken out."""

from dataclasses import replace

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import warn
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._solvers.absorb.project import project
from subsampling._solvers.absorb.prune import prune
from subsampling._solvers.absorb.step import Scored, scored
from subsampling.exceptions import ConvergenceWarning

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
    absorption = start.absorption(design, tables, start.step)
    if not absorption.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    theta = start.step.direction if start.is_clear else None
    absorption = replace(absorption, total_squares=start.total_squares, theta=theta)
    return replace(design, absorption=absorption)


def _residuals(block: Block) -> Scored:
    return scored(block, block.y - block.offset, 1.0)
