"""How far a pilot's linear predictors may be off, and what that means for a row's curvature."""

from dataclasses import dataclass

import numpy as np

from subsampling._losses.base import Loss
from subsampling._losses.predictors import inner, outer, squared_length, trace
from subsampling._losses.weighted import Weighted
from subsampling._sampling.pilot import Pilot
from subsampling._typing import Array, PerRow

_STANDARD_ERRORS = 3.0
# Within this distance of η, h changes too little for a row to be overlooked.
_HARMLESS_REACH = 2.0


@dataclass(frozen=True)
class Uncertainty:
    """With N = xᵀJ⁻¹x, a row's η has the variance `variance`·N. `phi` is Σu²/Σh."""

    phi: float
    variance: float

    @classmethod
    def of(cls, pilot: Pilot, u: Array, h: Array, norms: Array) -> "Uncertainty":
        """From the pilot's own rows."""
        frequency, weights = pilot.rows.frequency, pilot.weights
        with np.errstate(all="ignore"):
            phi = pilot.mean(frequency * squared_length(u)) / (
                pilot.mean(frequency * trace(h)) or 1
            )
            if pilot.looseness is not None:
                return cls(phi, phi * pilot.looseness)
            # The trace of the sandwich, over that of J⁻¹. Rows that the pilot fits exactly have a
            # leverage that is far too high, and no residual.
            sizes = np.fmin(weights * frequency * inner(norms, outer(u)), phi * 1e3)
            return cls(phi, float((weights * frequency) @ sizes / pilot.rows.x.shape[1]))

    def cautious_curvature(self, loss: Loss, rows: Weighted) -> PerRow:
        """h, or the largest h that η's error allows wherever that error is large.

        Otherwise a wild row that the pilot happens to fit has u = h = 0, and is never drawn.
        """
        if not loss.has_varying_curvature:
            return rows.h
        # A predictor that is a constant, such as a dispersion, has no wild rows, and its own units.
        own = slice(getattr(rows.block.x, "equations", None))
        spread = rows.norms if loss.predictors == 1 else trace(rows.norms[own, own])
        limit = (_HARMLESS_REACH / _STANDARD_ERRORS) ** 2 / (self.variance + 1e-300)
        doubtful = np.flatnonzero(spread > (limit * rows.eta**2 if loss.has_power_link else limit))
        if not len(doubtful):
            return rows.h
        h, reach = np.array(rows.h), _STANDARD_ERRORS * np.sqrt(self.variance * spread[doubtful])
        h[..., doubtful] = loss.largest_curvature(rows.y[doubtful], rows.eta[..., doubtful], reach)
        return h
