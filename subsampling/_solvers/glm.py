"""What a GLM's link and family mean for Newton's method: its starts, edges and separation."""

import functools
from collections.abc import Sequence

import numpy as np
from statsmodels.genmod.families import links

from subsampling._losses.glm import GlmLoss
from subsampling._solvers.newton import SmoothSolver
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError


class GlmSolver(SmoothSolver):
    loss: GlmLoss

    @property
    def has_relative_predictor(self) -> bool:  # type: ignore[override]
        return self.loss.has_power_link

    @property
    def bounds(self) -> Sequence[float]:
        return self.loss.bounds

    def no_start(self) -> DataError:
        return DataError(
            f"No start was found at which the {type(self.loss.link).__name__} link gives a valid "
            "mean in every row. Add an intercept, or use another link, such as the log."
        )

    def saturated(self, y: Array, eta: Array) -> Array:
        found = np.zeros(len(y), dtype=bool)
        for bound, edge, side in self._edges:
            beyond = eta > edge if side > 0 else eta < edge
            if beyond.any():
                found |= beyond & (y == bound)
        return found

    @functools.cached_property
    def _edges(self) -> list[tuple[float, float, float]]:
        """Each bound, the η beyond which the mean has as good as reached it, and on which side."""
        # The Cauchy link's tails are so long that its curvature is gone well before its mean is.
        saturation = 5e-4 if isinstance(self.loss.link, links.Cauchy) else 1e-9
        edges = []
        for bound in self.bounds:
            edge, inner = self.loss.link(np.abs(bound - np.array([saturation, 0.25])))
            edges.append((bound, edge, edge - inner))
        return edges

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        moves = np.abs(change) / np.abs(eta).mean() if self.loss.has_power_link else np.abs(change)
        moves[self.saturated(y, eta)] = 0
        return moves

    def drift(self, eta: Array, change: Array) -> Array:
        if not self.loss.has_power_link:
            return np.abs(change)
        is_linear = self.loss.link.power == 1 and not self.loss.is_positive
        return np.abs(change) / (np.inf if is_linear else np.abs(eta))

    def events(self, y: Array) -> float:
        return min((int(np.sum(y != bound)) for bound in self.bounds), default=len(y))

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        if not self.bounds:
            return y
        # A little of the mean in every response rules out separation.
        share = 0.5 * rank / (len(y) + rank)
        return (1 - share) * y + share * self.loss.central_mean(y, weights)

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        level = np.full(len(y), self.loss.central_eta(y, weights))
        starts = [level, level - offset] if np.ndim(offset) else [level]
        if self.loss.has_power_link or not np.isfinite(level[0]):
            with np.errstate(all="ignore"):
                halfway = self.loss.link((y + np.abs(y).mean()) / 2)
            starts += [np.nan_to_num(halfway - offset), level - np.min(offset)]
        return starts
