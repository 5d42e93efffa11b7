"""When a step is short enough to stop."""

import numpy as np

from subsampling._blocks.design import Design
from subsampling._inference.sandwich import Curvature
from subsampling._inference.weighted import Weighted
from subsampling._linalg import inverse_root, row_squares
from subsampling._typing import Array


class Yardstick:
    """A step's length in standard errors, by the smallest estimate of each that is at hand."""

    def __init__(self, design: Design, guide: Weighted, found: Curvature, variances: Array) -> None:
        self._loadings = design.basis.to_params @ found.span.whitener
        self._variances = variances
        h = found.loss.score(guide.y, guide.eta)[1]
        # In a perfect fit the errors are zero, and rounding sets the limit instead.
        rounding = 1e-26 * ((guide.mass * h) @ guide.eta**2) + 1e-300
        self._phi = max(np.nanmin([found.spread, found.scale, np.inf]), rounding)

    def __call__(self, step: Array, inverse: Array, spread: float) -> float:
        # The subsample may fit perfectly where the full data does not.
        phi = max(self._phi, 1e-4 * spread if np.isfinite(spread) else 0)
        by_model = phi * ((self._loadings @ inverse) * self._loadings).sum(axis=1)
        variances = np.maximum(np.fmin(by_model, self._variances), 1e-4 * by_model)
        each = (self._loadings @ step) ** 2 / np.maximum(variances, 1e-300)
        # Nearly collinear columns have large errors each, but a precise sum.
        joint = row_squares((step @ inverse_root(inverse))[None])[0] / (phi * len(step))
        return float(np.sqrt(max(each.max(), joint)))
