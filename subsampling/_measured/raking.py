"""Generalised raking (Deville & Särndal 1992): weights that reproduce totals known for all rows."""

from typing import NamedTuple

import numpy as np

from subsampling._losses.weighted import Calibration, Weights
from subsampling._typing import Array

_STEPS = 30
# A total that takes more than this log of a factor on some row's weight is beyond the sample.
_LARGEST_TILT = 3.0


class Raked(NamedTuple):
    weights: Weights
    # How many of the totals it meets, the count of rows apart.
    n_met: int


def rake(weights: Array, values: Array, totals: Array, n_rows: int) -> Raked:
    """w′ = 1 + (w − 1)·exp(bᵀλ), where b is 1 and a row of `values`.

    Directions in which the totals cannot be met are dropped, one at a time.
    """
    others = weights - 1
    mass, n_left = others.sum(), n_rows - len(weights)
    if not (mass > 0 and n_left > 0):
        return Raked(Weights.inverse(np.ones(len(weights))), values.shape[1])
    share = others / mass
    centre = share @ values
    whitener = _whitener(values - centre, share, np.sqrt(share @ values**2))
    z, goal = (values - centre) @ whitener, ((totals - values.sum(0)) / n_left - centre) @ whitener
    while True:
        tilt, is_met = _tilt(z, share, goal)
        if is_met:
            break
        # The search has run off along the direction that it cannot reach.
        rest = np.linalg.svd(tilt[None])[2][1:].T
        z, goal = z @ rest, goal @ rest
    others = n_left * _tilted(z, share, tilt)[0]
    b = np.column_stack([np.ones(len(z)), z])
    calibration = Calibration(b @ _whitener(b, others, np.ones(b.shape[1])), others)
    return Raked(Weights(1 + others, 1.0, (1 + others) * others, 1.0, calibration), z.shape[1])


def _whitener(x: Array, weights: Array, scale: Array) -> Array:
    """For the directions in which the rows vary by more than rounding, as a share of `scale`."""
    scale = np.where(scale > 0, scale, np.inf)
    squares, vectors = np.linalg.eigh(((x / scale).T * weights) @ (x / scale))
    is_kept = squares > 1e-10 * weights.sum()
    return vectors[:, is_kept] / np.sqrt(squares[is_kept]) / scale[:, None]


def _tilted(z: Array, share: Array, tilt: Array) -> tuple[Array, float]:
    """The rows' shares, and the log of what they were divided by."""
    logs = np.where(share > 0, z @ tilt, -np.inf)
    tilted = share * np.exp(logs - logs.max())
    return tilted / tilted.sum(), np.log(tilted.sum()) + logs.max()


def _tilt(z: Array, share: Array, goal: Array) -> tuple[Array, bool]:
    """Newton's method on the convex dual, log Σ share·exp(zᵀλ) − goalᵀλ."""
    tilt = np.zeros(z.shape[1])
    tilted, value = _tilted(z, share, tilt)
    for _ in range(_STEPS):
        mean = tilted @ z
        if np.abs(goal - mean).max(initial=0) < 1e-9:
            return tilt, bool((tilted <= np.exp(_LARGEST_TILT) * share).all())
        curvature = (z.T * tilted) @ z - np.outer(mean, mean) + 1e-10 * np.eye(len(tilt))
        step = np.linalg.solve(curvature, goal - mean)
        step /= max(np.abs(step).max() / 5, 1)
        for _ in range(30):
            tilted, after = _tilted(z, share, tilt + step)
            if after - goal @ step <= value + 1e-14:
                break
            step /= 2
        tilt, value = tilt + step, after
    return tilt, False
