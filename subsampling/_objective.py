"""What a fit minimises: a loss over a design's rows, with any penalty and absorbed effects."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from subsampling._blocks.design import Design
from subsampling._effects.base import Effects
from subsampling._losses.base import Loss
from subsampling._losses.glm import GlmLoss
from subsampling._losses.m_estimator import MLoss
from subsampling._losses.multinomial import MultinomialLoss
from subsampling._losses.negative_binomial import NegativeBinomialLoss
from subsampling._losses.quantile import CheckLoss
from subsampling._losses.squared import SquaredLoss
from subsampling._losses.weighted import AllRows, Counts, LossSums, Weighted
from subsampling._reports.base import Report
from subsampling._reports.glm import GlmReport
from subsampling._reports.m_estimator import MReport
from subsampling._reports.multinomial import MultinomialReport
from subsampling._reports.negative_binomial import NegativeBinomialReport
from subsampling._reports.quantile import QuantileReport
from subsampling._reports.squared import SquaredReport
from subsampling._run import Run
from subsampling._solvers.glm import GlmSolver
from subsampling._solvers.m_estimator import MSolver
from subsampling._solvers.newton import LeastSquaresSolver
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.quantile import QuantileSolver
from subsampling._solvers.solver import Solver
from subsampling._solvers.stacked import MultinomialSolver, NegativeBinomialSolver
from subsampling._typing import Array

# How each loss is solved and reported. A loss takes the row of its nearest base class.
_KINDS: dict[type[Loss], tuple[type[Solver], type[Report]]] = {
    SquaredLoss: (LeastSquaresSolver, SquaredReport),
    GlmLoss: (GlmSolver, GlmReport),
    CheckLoss: (QuantileSolver, QuantileReport),
    MultinomialLoss: (MultinomialSolver, MultinomialReport),
    NegativeBinomialLoss: (NegativeBinomialSolver, NegativeBinomialReport),
    MLoss: (MSolver, MReport),
}


def _kind(loss: Loss) -> tuple[type[Solver], type[Report]]:
    return next(_KINDS[base] for base in type(loss).__mro__ if base in _KINDS)


def solver_for(loss: Loss, penalty: Penalty = NO_PENALTY) -> Solver:
    return _kind(loss)[0](loss, penalty=penalty)


def saved_report(description: Mapping[str, Any]) -> Report:
    return next(each for _, each in _KINDS.values() if each.kind == description["kind"])(
        description
    )


@dataclass(frozen=True, eq=False)
class Objective:
    design: Design
    solver: Solver
    report: Report
    effects: Effects
    # As the user declared it, or as the design shows.
    has_constant: bool = False

    @classmethod
    def of(
        cls, design: Design, loss: Loss, effects: Effects | None = None, has_constant: bool = False
    ) -> "Objective":
        report = _kind(loss)[1].of(loss)
        return cls(design, solver_for(loss), report, effects or Effects(), has_constant)

    @property
    def loss(self) -> Loss:
        return self.solver.loss

    @property
    def penalty(self) -> Penalty:
        return self.solver.penalty

    def with_penalty(self, penalty: Penalty) -> "Objective":
        return replace(self, solver=replace(self.solver, penalty=penalty))

    def with_loss(self, loss: Loss) -> "Objective":
        return Objective.of(self.design, loss, self.effects, self.has_constant).with_penalty(
            self.penalty
        )

    def with_response(self, y: Array, run: Run) -> "Objective":
        """The same usable rows, with a response that was simulated from the coefficients."""
        design = self.effects.without_in_response(self.design.with_response(y, run))
        return replace(self, design=design)

    def rows_at(self, theta: Array, label: str, run: Run) -> AllRows:
        at = functools.partial(Weighted.at, self.loss, theta=theta)
        return AllRows(self.design, at, label, run)

    def evaluate(self, theta: Array, run: Run) -> LossSums:
        """One pass."""
        return self.rows_at(theta, "refining", run).total(lambda rows: (rows.loss_sums(),))[0]

    def counts(self, rank: int, run: Run) -> Counts:
        return Counts(self.design.census(run).nobs, rank, self.has_constant, self.effects.n_free)
