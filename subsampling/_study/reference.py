"""What a study's estimates are scored against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import number_in
from subsampling._fitting.taylor import full_fit, full_scale
from subsampling._linalg import row_squares
from subsampling._losses.base import Loss
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.request import as_theta
from subsampling._solvers.identify import unidentified_mask
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.span import full_triangle
from subsampling._typing import Array


@dataclass(frozen=True)
class Reference:
    """The full-data fit or, with `respond`, the true coefficients behind new responses."""

    design: Design
    loss: Loss
    theta: Array
    # Coefficients that even the full data cannot identify are left out of every score.
    known: Array
    # Whether the loss at the mean response has the same excess as the loss has on average.
    has_expected_loss: bool = True
    respond: Callable[[np.random.Generator], Array] | None = None
    # That of the full-data fit. True coefficients minimise the loss alone.
    penalty: Penalty = NO_PENALTY

    def excess_loss(self, changes: Array, run: Run) -> Array:
        """For each row of changes to theta, the loss over all rows less that of the reference.

        Under simulation it is the expected excess, where the loss allows that without a response.
        """
        costs = np.array([self.penalty.value(self.theta + change) for change in changes])
        return self._excess(changes, run) + (costs - self.penalty.value(self.theta))

    def _excess(self, changes: Array, run: Run) -> Array:
        if self.loss.is_quadratic and not self.penalty:
            return 0.5 * row_squares(changes @ full_triangle(self.design, None, run)[0].T)
        loss, theta, is_simulated = self.loss, self.theta, self.respond is not None
        if is_simulated and not self.has_expected_loss:
            return np.full(len(changes), np.nan)

        def sums(block: Block) -> tuple[Any, ...]:
            eta = block.linear_predictor(theta)
            y = loss.mean(eta) if is_simulated else block.y
            base, mass = loss.value(y, eta), block.full(block.mass)
            return (np.array([mass @ (loss.value(y, eta + block.x @ d) - base) for d in changes]),)

        return self.design.sum("excess loss", sums, run)[0]


def make_reference(
    objective: Objective, simulate: Any, params: Any, sigma: float | None, run: Run
) -> Reference:
    design, loss, full = objective.design, objective.loss, full_fit(objective, run)
    theta, known = full.theta, ~unidentified_mask(design, full.estimate, full.identification)
    is_smooth = isinstance(objective.solver, SmoothSolver)
    is_linear = is_smooth and loss.has_model and (loss.is_canonical or loss.predictors == 1)
    if params is not None and not callable(simulate):
        raise ValueError("params are the true coefficients of a simulate function; none was given.")
    if sigma is not None and (simulate is None or simulate is False or callable(simulate)):
        raise ValueError("sigma is for simulate=True or simulate=coefficients.")
    if simulate is None or simulate is False:
        return Reference(design, loss, theta, known, penalty=objective.penalty)
    if callable(simulate):
        if params is None:
            raise ValueError("A simulate function needs params=, the true coefficients.")
        return Reference(
            design,
            loss,
            as_theta("params", params, design),
            known,
            is_linear,
            _checked(simulate, design, run),
        )
    if sigma is None:
        scale = full_scale(full, run)
    else:
        scale = number_in("sigma", sigma, 0, 1e100, closed=True) ** 2
    truth = theta if simulate is True else as_theta("simulate", simulate, design)

    def moments(block: Block) -> Array:
        spread = block.full(scale / block.weight)
        return np.column_stack([spread, block.full(block.trials), block.linear_predictor(truth).T])

    spread, trials, *predictors = design.per_row("simulating", moments, run)[1].T
    several = design.stacking is not None
    eta = np.array(predictors) if several else predictors[0]
    return Reference(
        design,
        loss,
        truth,
        known,
        is_linear,
        lambda rng: objective.report.simulate(eta, spread, trials, rng),
    )


def _checked(simulate: Any, design: Design, run: Run) -> Callable[[np.random.Generator], Array]:
    usable = design.usable_positions(run)

    def respond(rng: np.random.Generator) -> Array:
        y = np.asarray(simulate(rng), dtype=float)
        if y.shape != (design.n_rows,) or not np.isfinite(y[usable]).all():
            raise ValueError(
                f"simulate must return {design.n_rows:,} finite values, one for each row."
            )
        return y[usable]

    return respond
