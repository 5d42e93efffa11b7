"""Tweedie's density for a power p between 1 and 2, without a series for every row.

At μ = y > 0 the log density is g(t) − log y, where t = log(y^(2 − p)·weight/scale). So statsmodels
evaluates g at a few points, and polynomials join them.
"""

import functools

import numpy as np
from statsmodels.genmod import families

from subsampling._kernel import evaluate_pieces
from subsampling._kernel.columns import Pieces
from subsampling._typing import Array, PerRow

_DEGREE, _PIECES_IN_UNIT = 7, 16
# The table covers t up to this far from 0.
_REACH = 30
# The most that a polynomial may miss g by, beyond the rounding error of g's own terms.
_TOLERANCE = 1e-10


def has_series(family: families.Family) -> bool:
    return type(family) is families.Tweedie and 1 < family.var_power < 2 and not family.eql


def saturated_likelihood(power: float, y: Array, precision: PerRow) -> Array:
    """Each row's log density at μ = y, where `precision` is its weight over the scale."""
    found, positive = np.zeros(len(y)), np.flatnonzero(y > 0)
    if len(positive):
        logs = np.log(y.take(positive), dtype=float)
        precision = precision.take(positive) if np.ndim(precision) else precision
        found[positive] = _interpolated(power, (2 - power) * logs + np.log(precision)) - logs
    return found


def _by_series(power: float, t: Array) -> Array:
    ones = np.ones(len(t))
    return families.Tweedie(var_power=power).loglike_obs(ones, ones, np.exp(t))


def _interpolated(power: float, t: Array) -> Array:
    low, high = t.min(), t.max()
    if np.isnan(low):
        return _by_series(power, t)
    first, last = np.clip(np.floor([low, high]), -_REACH, _REACH).astype(int).tolist()
    table = np.concatenate([_table(power, start) for start in range(first, last + 1)])
    edges = first + np.arange(len(table) + 1) / _PIECES_IN_UNIT
    (values,) = evaluate_pieces(Pieces(edges, table, _DEGREE), t)
    if len(left := np.flatnonzero(np.isnan(values) | (t < edges[0]) | (t > edges[-1]))):
        values[left] = _by_series(power, t[left])
    return values


@functools.lru_cache(maxsize=256)
def _table(power: float, start: int) -> Array:
    """The pieces from t = `start` to the next whole number; NaN where they would be inexact.

    That happens as p nears 1, where the density has a peak at every count. Each polynomial meets g
    at every other one of Chebyshev's points, and is checked at the rest.
    """
    shares, k = (
        np.sin(np.linspace(0, np.pi / 2, 2 * _DEGREE + 1))[:, None] ** 2,
        np.arange(_DEGREE + 1),
    )
    terms = shares**k * (1 - shares) ** (_DEGREE - k)
    t = start + (shares + np.arange(_PIECES_IN_UNIT)) / _PIECES_IN_UNIT
    values = _by_series(power, t.ravel()).reshape(t.shape)
    table = np.linalg.inv(terms[::2]) @ values[::2]
    allowed = _TOLERANCE + 1e-14 * np.exp(t) / ((2 - power) * (power - 1))
    is_exact = (np.abs(terms @ table - values) <= allowed).all(axis=0)
    return np.ascontiguousarray(np.where(is_exact, table, np.nan).T[:, None])
