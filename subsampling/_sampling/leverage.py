"""Methods that score a row by its leverage."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Metric
from subsampling._checks import choose, number_in, whole_number
from subsampling._losses.base import Loss, inner
from subsampling._sampling.scoring import Context, Method, Scorer
from subsampling._sampling.sketches import SKETCHES, sketched_whitener
from subsampling._solvers.solver import Scores
from subsampling._solvers.span import CurvatureOf, full_span
from subsampling._typing import Array, PerRow


def curvature_at(loss: Loss, theta: Array | None) -> CurvatureOf | None:
    """Each row's h, or `None` where that is the same for all."""
    if theta is None or not loss.has_varying_curvature:
        return None
    return lambda block: np.nan_to_num(loss.score(block.y, block.linear_predictor(theta))[1])


@dataclass(frozen=True, repr=False, kw_only=True)
class _ByLeverage(Method):
    sketch: Literal["sparse", "hadamard", "rademacher", "gaussian"] | None = None
    r1: int | None = None
    r2: int | None = None

    def __post_init__(self) -> None:
        choose("sketch", self.sketch, [None, *SKETCHES])
        for name in ("r1", "r2"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name)))
                if self.sketch is None:
                    raise ValueError(f"{name} is the size of a sketch: give sketch= as well.")

    def _check(self, loss: Loss) -> None:
        if self.sketch is not None and loss.predictors > 1:
            raise ValueError(
                "The sketches of leverage are for a model with one linear predictor. Leave sketch "
                "out for the exact leverage, or use 'influence'."
            )

    def _needs_coefficients(self, loss: Loss) -> bool:
        # An h that depends on y may be zero in rows that matter, which would never be drawn.
        return loss.has_varying_curvature and loss.has_model

    def _is_random(self, loss: Loss) -> bool:
        return self.sketch is not None or self._needs_coefficients(loss)

    @abstractmethod
    def _rule(self, rank: int, nobs: float) -> Callable[[Array, PerRow], Array]:
        """The score, from the leverage of one observation and the row's frequency."""

    def _scorer(self, context: Context) -> Scorer:
        design, run = context.design, context.run
        theta = context.pilot.theta if self._needs_coefficients(context.loss) else None
        curvature = curvature_at(context.loss, theta)
        if self.sketch is None:
            whitener = full_span(design, curvature, run).whitener
            rank = whitener.shape[1]
        else:
            whitener = sketched_whitener(
                self.sketch, self.r1, self.r2, design, curvature, context.stream, run
            )
            rank = design.width
        rule, metric = self._rule(rank, design.census(run).nobs), Metric(whitener)
        most = context.loss.predictors

        def scores(block: Block) -> Scores:
            h = block.weight * (1.0 if curvature is None else curvature(block))
            leverage = np.minimum(inner(metric(block.x), h), most / block.frequency)
            return Scores(rule(leverage, block.frequency))

        return scores


@dataclass(frozen=True, repr=False, kw_only=True)
class Leverage(_ByLeverage):
    """Sample by leverage Hᵢᵢ: LEV of Ma, Mahoney & Yu (2015), or LEVUNW with count weights.

    For a GLM it is the leverage of the design weighted by √h at a pilot.

    Parameters
    ----------
    sketch : {None, "sparse", "hadamard", "rademacher", "gaussian"}
        Approximate the leverage with this kind of Π₁. Only "sparse" is faster than the exact
        answer; "rademacher" and "gaussian" are the paper's BFast and GFast.
    r1 : int, optional
        The rows of Π₁: max(8p, 256) by default, and at least 4p for "sparse".
    r2 : int, optional
        The columns of Π₂: 32 by default, or no Π₂ at all when p is no more than that.

    Examples
    --------
    >>> from subsampling.methods import Leverage
    >>> Leverage(sketch="sparse", r1=400)
    Leverage(sketch='sparse', r1=400)
    """

    _name = "leverage"

    def _rule(self, rank: int, nobs: float) -> Callable[[Array, PerRow], Array]:
        return lambda leverage, frequency: frequency * leverage


@dataclass(frozen=True, repr=False)
class Shrinkage(_ByLeverage):
    """Sample by α·Hᵢᵢ/p + (1 − α)/n: SLEV of Ma, Mahoney & Yu (2015).

    Parameters
    ----------
    alpha : float
        The share of leverage, in [0, 1].
    sketch, r1, r2
        As for `Leverage`.

    Examples
    --------
    >>> from subsampling.methods import Shrinkage
    >>> Shrinkage(alpha=0.8)
    Shrinkage(alpha=0.8)
    """

    alpha: float = 0.9

    _name = "shrinkage"

    def __post_init__(self) -> None:
        super().__post_init__()
        number_in("alpha", self.alpha, 0, 1, closed=True)

    def _rule(self, rank: int, nobs: float) -> Callable[[Array, PerRow], Array]:
        slope, level = self.alpha / max(rank, 1), (1 - self.alpha) / nobs
        return lambda leverage, frequency: frequency * (slope * leverage + level)


@dataclass(frozen=True, repr=False, kw_only=True)
class RootLeverage(_ByLeverage):
    """Sample by √Hᵢᵢ, which is best for predictions when no response is known (Chen et al.).

    Parameters
    ----------
    sketch, r1, r2
        As for `Leverage`.

    Examples
    --------
    >>> from subsampling.methods import RootLeverage
    >>> RootLeverage()
    RootLeverage()
    """

    _name = "root_leverage"

    def _rule(self, rank: int, nobs: float) -> Callable[[Array, PerRow], Array]:
        return lambda leverage, frequency: frequency * np.sqrt(leverage)
