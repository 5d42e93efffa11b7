"""What the pipeline asks of a model's absorbed effects. These are the answers if it has none."""

from collections.abc import Callable
from dataclasses import dataclass

from subsampling._blocks.design import Design
from subsampling._checks import Note
from subsampling._effects.fitted import FixedEffects
from subsampling._losses.weighted import Counts, Weighted
from subsampling._run import Run
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.solver import Solver
from subsampling._solvers.span import Span
from subsampling._typing import Array, PerRow


class SmallSampleRule:
    """The small-sample corrections of a covariance, as statsmodels makes them."""

    # Whether each row's leverage is known, as HC2 and HC3 need.
    knows_leverage = True
    # Whether the sandwich's bread must be the expected information.
    needs_expected_bread = False
    # Whether least squares has t tests under every covariance.
    always_t = False
    # For each way of clustering, its slots if it is an absorbed factor.
    cluster_slots: tuple[slice | None, ...] = ()

    def classical_factor(self, counts: Counts) -> float:
        """For a model whose scale is not estimated."""
        return 1.0

    def cluster_factors(self, n_clusters: Array, counts: Counts) -> Array:
        """G/(G − 1)·(n − 1)/(n − K), for the count G of each sum of clusters."""
        return n_clusters / (n_clusters - 1) * counts.per_df(counts.nobs - 1)


@dataclass(frozen=True, eq=False)
class Slopes:
    """A fit by the effects' own route. In `design` they are fitted, and taken out."""

    design: Design
    effects: "Effects"
    theta: Array
    converged: bool
    passes: int
    # What the rows that are not separated identify, if some are.
    finite: Span | None = None


class Effects:
    # Their degrees of freedom, and the rows that they leave out.
    n_free = 0
    n_dropped = 0
    converged = True

    def check_sample(self, lacks_responses: bool = False) -> None:
        """Refuse a subsample that cannot stand for the data."""

    def minimise(
        self, design: Design, solver: Solver, tol: float, cap: int | None, run: Run
    ) -> Slopes | None:
        """`None` if `design` is an ordinary one, to be solved as any other."""
        return None

    def known_slopes(self, design: Design, penalty: Penalty) -> Slopes | None:
        """Those that absorbing the effects has found on the way."""
        return None

    @property
    def cluster_ways(self) -> dict[str, int]:
        """The numbers of the factors that can serve as clusters, by name."""
        return {}

    def rule(self, design: Design, run: Run) -> SmallSampleRule:
        return SmallSampleRule()

    @property
    def leverage(self) -> Callable[[Weighted], PerRow]:
        """What they add to a row's leverage. The function can travel to Dask's workers."""
        return lambda rows: 0.0

    def statistics(self, statistics: dict[str, float], counts: Counts) -> dict[str, float]:
        """Those of the whole model, from those of the design that was fitted."""
        return statistics

    def null_gain(self, design: Design, solver: Solver, run: Run) -> float:
        """What the slopes take off the loss of the effects alone."""
        raise NotImplementedError

    def notes(self) -> list[Note]:
        return []

    def fitted(self, theta: Array, null: Array, slack: Array) -> FixedEffects | None:
        """`null` holds the directions of the design's columns that the fit leaves open."""
        return None

    def in_offset(self, design: Design) -> Design:
        """The design whose blocks have their own response, and the effects in their offset."""
        return design

    def without_in_response(self, design: Design) -> Design:
        """For a response that holds no effects, such as one simulated from the slopes."""
        return design
