"""How a loss is minimised, and which rows a sample needs for that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.matrix import BlockMatrix
from subsampling._kernel.columns import Screen
from subsampling._losses.base import Loss
from subsampling._losses.weighted import LossSums, Weighted
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.problem import (
    FINE,
    Accuracy,
    AssistedFit,
    Estimate,
    Minimum,
    Problem,
    StepLength,
)
from subsampling._solvers.span import Axes, Span, span_of_rows
from subsampling._typing import Array, PerRow


class Scores(NamedTuple):
    """A row's inclusion probability is clip(λ·score, floor, 1)."""

    score: Array
    floor: PerRow = 0.0
    # The sum of the rows' leverage by the pilot's account. Far above p, it exposes a weak pilot.
    leverage: float = 0.0
    # The exact sums at the pilot, for an assisted fit.
    sums: LossSums | None = None


class RoundRule(NamedTuple):
    """The scores of an assisted fit. `screen` bounds them, for a loss that the kernel knows."""

    scores: Callable[[Weighted], Scores]
    screen: Screen


class Uncertainty(NamedTuple):
    """With N = xᵀJ⁻¹x, a pilot's η has the variance `variance`·N. `phi` is Σu²/Σh."""

    phi: float
    variance: float


class Costs(NamedTuple):
    """What decides the size of a round, and whether rounds pay."""

    # The error that each round of an exact fit aims at, in standard errors.
    round_error: float = 0.45
    # How much more than a smooth loss's the error of one round varies between samples.
    roughness: float = 1.0
    # A row more is cheap in a round, so a rougher sketch of leverage pays than in a plain sample.
    sketch_columns: int = 8


@dataclass(frozen=True)
class Solver(ABC):
    """It holds no data, and so can travel to Dask's workers."""

    loss: Loss
    penalty: Penalty = field(default=NO_PENALTY, kw_only=True)

    costs: ClassVar[Costs] = Costs()
    # The floors of a response's classes, as a share of those of a predictor's levels.
    class_floor: ClassVar[float] = 0.0

    @abstractmethod
    def minimise(self, problem: Problem, start: Array | None, accuracy: Accuracy) -> Minimum: ...

    def axes(self, span: Span, x: BlockMatrix) -> Axes:
        """The coordinates in which to minimise."""
        return span.axes

    def pose(self, rows: Block, weights: PerRow, span: Span) -> tuple[Problem, Axes]:
        """The problem on a span's columns, and the coordinates that it is in."""
        axes = self.axes(span, rows.x)
        triangle = span.triangle if axes.whitener is None else np.eye(span.rank)
        rows = replace(rows, x=axes.rows(rows.x))
        return Problem(rows, weights, triangle, penalty=self.penalty.in_axes(axes)), axes

    def pose_step(
        self, rows: Block, weights: PerRow, span: Span, origin: Array, linear_term: PerRow = 0.0
    ) -> tuple[Problem, Axes]:
        """The same for a step from `origin`, whose linear predictor is the rows' offset."""
        problem, axes = self.pose(rows, weights, span)
        linear_term = linear_term - self.penalty.gradient(origin)
        if np.ndim(linear_term):
            problem = replace(problem, linear_term=axes.gradient(linear_term))
        return problem, axes

    def span(self, rows: Block, mass: PerRow, basis: Basis, order: Array) -> Span:
        """What these rows and the penalty identify together."""
        return span_of_rows(rows.x, mass, basis, order, self.penalty)

    def scaled_to(self, y: Array) -> Self:
        """With any tolerance fixed by these responses, so that all blocks share it."""
        return self

    @property
    def why_unconverged(self) -> str:
        return "The optimum may lie on the edge of the link's range, or tol be below rounding."

    def on_bound(self, theta: Array) -> tuple[Array, str] | None:
        """If these coefficients lie on a bound: exactly there, and what to tell the user."""
        return None

    # Separation.

    @property
    def bounds(self) -> Sequence[float]:
        """The means that need an infinite linear predictor."""
        return ()

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        """The response, changed a little if that is needed to keep a rough fit finite."""
        return y

    def saturated(self, y: Array, eta: Array) -> Array:
        """Rows fitted so well that their linear predictor could as well be infinite."""
        return np.zeros(len(y), dtype=bool)

    def unsaturated(self, y: Array, eta: Array) -> PerRow:
        """Weights, of the shape of h, that are zero along whatever is saturated."""
        return ~self.saturated(y, eta)

    def with_separation(
        self, found: Estimate, rows: Block, weights: PerRow, basis: Basis, order: Array
    ) -> Estimate:
        """The fit, with `finite` set to what its unsaturated rows identify."""
        return found

    def is_finite(self, rough: Estimate, rows: Block, weights: Array) -> bool:
        """Whether these rows have a finite fit, given their rough one."""
        return True

    # Rounds.

    def tolerance(self, last: StepLength) -> float:
        """For the solve of a round."""
        return FINE.tolerance

    def gains_by_assistance(self, after: Weighted) -> bool:
        """Whether the change in the scores since the anchor varies less than they do."""
        return True

    @abstractmethod
    def step_length(self, step: AssistedFit, last: StepLength) -> StepLength: ...

    # Sampling.

    @abstractmethod
    def round_scores(
        self, seen: Weighted, uncertainty: Uncertainty, rows_for_each: float
    ) -> RoundRule:
        """Tuned on the pilot's rows `seen`."""

    def cautious_curvature(self, rows: Weighted, uncertainty: Uncertainty) -> PerRow:
        """h, or the largest h that η's error allows wherever that error is large.

        Otherwise a wild row that the pilot happens to fit has u = h = 0, and is never drawn.
        """
        return rows.h

    def events(self, y: Array) -> float:
        """How many rows carry the information, which is few when an outcome is rare."""
        return len(y)

    def working_residuals(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        """u and h of the least-squares problem that the elemental diagnostics describe."""
        return self.loss.score(y, eta)
