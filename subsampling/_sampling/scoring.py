"""What a sampling method is: something that, given a pilot, can score any block."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar, TypeAlias

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.base import Loss
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.pilot import Pilot
from subsampling._sampling.streams import Stream
from subsampling._solvers.solver import Scores
from subsampling._typing import Array

# This share of the mean score, added to every row's, bounds the weights of the tuned methods.
UNIFORM_SHARE = 0.02
# Enough rows for a median score.
_TYPICAL_ROWS = 2_000


def rows_for_each_level(size: float, width: int) -> float:
    """The floor is this many times a row's leverage, so each level keeps about so many rows."""
    return min(20, size / (3 * width))


# A scorer travels to Dask's workers, so it must hold small matrices only, never the design.
Scorer: TypeAlias = Callable[[Block], Scores]


@dataclass(frozen=True)
class Context:
    objective: Objective
    size: int
    target: str | None
    terms: Array | None
    pilot: Pilot
    stream: Stream
    run: Run

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def loss(self) -> Loss:
        return self.objective.loss

    @property
    def theta(self) -> Array:
        assert self.pilot.theta is not None
        return self.pilot.theta


@dataclass(frozen=True, repr=False)
class Method(ABC):
    """The built-in methods' private base class. The public one is in `user_methods.py`."""

    _name: ClassVar[str]
    _uses_response: ClassVar[bool] = False
    # Whether the fit uses the scores' exact sum at the pilot.
    _is_assisted: ClassVar[bool] = False
    # `None` for a method that takes neither `target` nor `terms`.
    _default_target: ClassVar[str | None] = None

    @abstractmethod
    def _scorer(self, context: Context) -> Scorer: ...

    def _needs_coefficients(self, loss: Loss) -> bool:
        return self._uses_response

    def _is_random(self, loss: Loss) -> bool:
        """Whether the scores change with the seed."""
        return self._needs_coefficients(loss)

    def _check(self, loss: Loss) -> None:  # noqa: B027
        """Refuse a model for which the method has no meaning."""

    @property
    def _is_tuned(self) -> bool:
        """Whether a weak pilot is replaced, and the floors are held to half of the size."""
        return False

    @property
    def _options(self) -> list[str]:
        changed = (each for each in fields(self) if getattr(self, each.name) != each.default)
        return [f"{each.name}={getattr(self, each.name)!r}" for each in changed]

    @property
    def _label(self) -> str:
        return f"{self._name} ({', '.join(self._options)})" if self._options else self._name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._options)})"


@dataclass(frozen=True)
class Guard:
    """It gives every row a positive, finite score, so that none is shut out of the sample."""

    typical: float

    @classmethod
    def from_scores(cls, seen: Array) -> "Guard":
        seen = seen[np.isfinite(seen) & (seen > 0)]
        return cls(float(np.median(seen)) if len(seen) else 1e-90)

    @property
    def least(self) -> float:
        return 1e-10 * self.typical

    def __call__(self, found: Scores) -> Scores:
        score, floor, leverage, sums = found
        if not np.isfinite(score.sum() + leverage):
            # The pilot puts these rows out of the link's range, so they have much to tell.
            score = np.nan_to_num(score, nan=1e3 * self.typical, posinf=1e3 * self.typical)
            floor, leverage = np.nan_to_num(floor, nan=1.0), np.nan_to_num(leverage)
        return Scores(np.maximum(score, self.least), floor, leverage, sums)


def guarded(scorer: Scorer, pilot: Pilot) -> Scorer:
    with np.errstate(all="ignore"):
        guard = Guard.from_scores(scorer(pilot.rows[:: len(pilot.rows) // _TYPICAL_ROWS + 1]).score)

    def scores(block: Block) -> Scores:
        with np.errstate(all="ignore"):
            return guard(scorer(block))

    return scores
