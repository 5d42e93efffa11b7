"""The one loop that reaches a full-data fit. Each turn is one pass and one solve in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from subsampling._losses.weighted import LossSums
from subsampling._run import Run
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.problem import Anchor
from subsampling._typing import Array

MAX_PASSES = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Iterate(ABC):
    """Where the loop stands. Each kind of step adds what it must remember."""

    passes: int = 0
    converged: bool = False
    # The point of the lowest exact loss, with its penalty, so far.
    best: Anchor | None = None

    @property
    @abstractmethod
    def theta(self) -> Array:
        """The coefficients at which the next pass sums the loss."""

    @property
    @abstractmethod
    def penalty(self) -> Penalty: ...


At = TypeVar("At", bound=Iterate)
Found = TypeVar("Found")


class Step(ABC, Generic[At, Found]):
    @abstractmethod
    def evaluate(self, iterate: At, run: Run) -> tuple[LossSums, Found]:
        """One pass: the exact sums at `iterate.theta`, and whatever else this step needs."""

    @abstractmethod
    def advance(self, iterate: At, found: Found, run: Run) -> At:
        """Move on from a point that has become the best."""

    @abstractmethod
    def retreat(self, iterate: At, found: Found, run: Run) -> At:
        """The loss has risen, or is not finite. Try again from the best point."""


def minimise(
    iterate: At, next_step: Callable[[At], Step[At, Any] | None], run: Run, cap: int | None = None
) -> At:
    """Take the steps that a stopping rule chooses, until one converges or it chooses none."""
    while not iterate.converged and iterate.passes < (cap or MAX_PASSES):
        if (step := next_step(iterate)) is None:
            break
        sums, found = step.evaluate(iterate, run)
        iterate, best = replace(iterate, passes=iterate.passes + 1), iterate.best
        ceiling, cost = np.inf, iterate.penalty.value
        if best is not None:
            ceiling = best.sums.value + cost(best.theta) + 1e-12 * best.sums.size
        if sums.is_valid and sums.value + cost(iterate.theta) <= ceiling:
            iterate = step.advance(replace(iterate, best=Anchor(iterate.theta, sums)), found, run)
        else:
            iterate = step.retreat(iterate, found, run)
    return iterate
