"""What solving gives."""

from dataclasses import dataclass, field, replace

import numpy as np

from subsampling._checks import Note
from subsampling._inference.covariance import Covariance
from subsampling._inference.precision import RowShares
from subsampling._inference.sandwich import KnownSums, Sandwich
from subsampling._losses.weighted import Counts, Weighted, Weights
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._solvers.identify import Identification
from subsampling._solvers.problem import Estimate
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow


@dataclass(frozen=True, eq=False)
class Solution:
    # As solved: with any effects fitted.
    objective: Objective
    # The coefficients, and what the rows that gave them identify.
    estimate: Estimate
    # What the full data identifies.
    identification: Identification
    # Rows in memory, at the coefficients: the subsample, all rows, or those that guided the loop.
    rows: Weighted
    # Coordinates in which those rows lose no digits.
    axes: Axes
    # The subsample that the coefficients rest on. `None` if they are the full data's.
    draw: Draw | None = None
    # Those spent on the coefficients after a first draw.
    passes: int = 0
    known: KnownSums = field(default_factory=KnownSums)
    # If the draw has other weights, its fit under inverse ones, which stands for the full data.
    inverse_weighted: "Solution | None" = None
    # The sample of the last solve, if the loop stopped short of the optimum.
    last_solve: Weighted | None = None
    # If the stopping rule had to work it out.
    inference: "Inference | None" = None

    @property
    def theta(self) -> Array:
        return self.estimate.theta

    @property
    def start_for_refinement(self) -> Array:
        return self.identification.estimate.theta

    def counts(self, run: Run) -> Counts:
        return self.objective.counts(len(self.identification.order), run)

    def moved_to(self, theta: Array) -> "Solution":
        """As the start of a refinement."""
        found = self.identification
        found = replace(found, estimate=replace(found.estimate, theta=theta))
        return replace(self, identification=found)

    @property
    def identifying_weights(self) -> Weights:
        """The inverse weights of the identification's rows. A witness stands for itself alone."""
        found = self.identification
        weights = Weights.inverse(found.weights)
        if self.draw is None:
            return weights
        drawn, counts = self.draw.weighted("inverse").weights, np.ones(len(found.rows))
        own = np.searchsorted(found.rows.positions, self.draw.rows.positions)
        weights.variance[own], counts[own] = drawn.variance, drawn.counts
        return replace(weights, counts=counts)


@dataclass(frozen=True, eq=False)
class Inference:
    """A solution's covariances, in the coordinates of theta, and its statistics."""

    covariance: Covariance
    subsampling: Array
    full_data: Array
    total: Array
    statistics: dict[str, float]
    n_clusters: tuple[int, ...]
    # The rows behind the covariance, or `None` if those are all the rows.
    n_sampled: int | None
    notes: tuple[Note, ...]
    # That of the rows which the coefficients rest on, and each row's part in it.
    sandwich: Sandwich
    shares: RowShares
    # The user's coefficients whose variance is zero by construction, or negative before repair.
    unsupported: PerRow = False

    def is_discrete(self, solution: Solution, run: Run) -> bool:
        counts = solution.counts(run)
        inflation = np.trace(self.total) / np.float64(np.trace(self.full_data) or np.nan)
        share = counts.rank / counts.nobs * inflation
        return self.covariance.bread.is_discrete(self.sandwich.information, solution.rows, share)
