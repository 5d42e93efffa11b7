"""How many rows a pilot and a round take, and where it is cheaper to take them all."""

import numpy as np

from subsampling._blocks.design import Design
from subsampling._objective import Objective
from subsampling._solvers.newton import SmoothSolver

# A sample's algebra costs about as much as a pass when it has this many times n/terms rows.
_AFFORDABLE = 16
# With fewer rows than this for each column, a round gains too little.
_LEAST_FOR_EACH_COLUMN = 30
_LEAST_ROWS = 2_000
# Up to this many values, Newton's method on all rows beats the fixed costs of a few rounds.
_SMALL_VALUES = 600_000
# A pilot and a few samples are as many rows as this times the size.
_SMALL_SIZES = 4
# Up to this many values in a row, the exact Hessian costs little more than reading them.
_CHEAP_HESSIAN = 128


def exact_round_size(objective: Objective) -> int:
    return _size(objective.design, objective.design.width, objective.solver.costs.round_error)


def one_round_size(objective: Objective, tol: float) -> int:
    """The size at which one round nearly always leaves every coefficient within `tol`."""
    # A level's coefficient keeps a share of the pilot's error in that one level, a χ² with one
    # degree of freedom. The largest of p such errors is about 2·log p.
    design = objective.design
    spans = design.maker.predictors.spans
    levels = sum(each.width for each, _ in spans if each.n_cells > 1)
    degrees = design.width + levels * (1.2 * np.log(design.width) + 1)
    return _size(design, degrees, tol / objective.solver.costs.roughness)


def _size(design: Design, degrees: float, tol: float) -> int:
    """A pilot and a sample of r rows each leave n·p/r² times the full fit's variance."""
    n, width = design.n_selected, design.width
    # The pilot's squared error is a χ² with p degrees of freedom, and this is far in its tail.
    # The half again is for uneven leverage, and for the worst of the coefficients.
    needed = np.sqrt(1.5 * n * (degrees + 3 * np.sqrt(2 * width) + 4)) / tol
    affordable = _AFFORDABLE * n / design.terms
    return int(max(min(needed, affordable), _LEAST_FOR_EACH_COLUMN * width, _LEAST_ROWS))


def squares_pilot_size(design: Design) -> int:
    """Least squares needs it only to find aliased columns, and to keep sums from cancelling."""
    return _LEAST_ROWS + 20 * design.width


def pilot_size(objective: Objective, size: int) -> int:
    return squares_pilot_size(objective.design) if is_one_pass(objective) else size


def is_small(objective: Objective, size: int) -> bool:
    """Whether to hold all rows, and solve in memory."""
    n, terms = objective.design.n_selected, objective.design.terms
    is_newton_cheap = isinstance(objective.solver, SmoothSolver) and n * terms <= _SMALL_VALUES
    return n <= _SMALL_SIZES * size or is_newton_cheap


def is_one_pass(objective: Objective) -> bool:
    """Whether the exact fit costs about one read."""
    return objective.loss.is_quadratic and objective.design.terms <= _CHEAP_HESSIAN
