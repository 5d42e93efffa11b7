"""Rows' norms under several linear predictors, at the cost of one."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.metric import Metric
from subsampling._sampling.pilot import Pilot, ridged_inverse_root
from subsampling._typing import Array


class StackMetric(Metric):
    """XJ⁻¹Xᵀ, taken as (xᵀM⁻¹x)·h̄⁻¹. A predictor that is a constant has 1/Σh.

    h̄ is the mean of h, and M the Gram matrix with weights tr(h̄⁻¹h)/m. The leverages still sum to
    the number of coefficients, and do not depend on which class is the baseline.
    """

    def __init__(self, pilot: Pilot, h: Array) -> None:
        x: Any = pilot.rows.x
        mass, own = pilot.rows.full(pilot.weights * pilot.rows.frequency), slice(x.equations)
        total = h @ mass
        root = ridged_inverse_root(total[own, own] / mass.sum())
        self._between = root @ root.T
        self._constants = 1 / np.maximum(total.diagonal()[x.equations :], 1e-100)
        relative = np.abs(np.einsum("ab,abn->n", self._between, h[own, own])) / x.equations
        whitener = replace(pilot, rows=replace(pilot.rows, x=x.base)).whitener(relative)
        super().__init__(whitener)

    def __call__(self, x: Any, *, rough: bool = False) -> Array:
        lengths, own = super().__call__(x.base), x.equations
        norms = (np.zeros if x.constants else np.empty)((x.predictors, x.predictors, len(lengths)))
        np.multiply(self._between[:, :, None], lengths, out=norms[:own, :own])
        for index, value in enumerate(self._constants, own):
            norms[index, index] = value
        return norms
