"""Row-wise algebra that serves one linear predictor and several alike.

Rows lie along the last axis. With one predictor, η, u and h are vectors (h may be a number). With
m of them, η and u are m × n, and h is m × m × n.
"""

import numpy as np

from subsampling._typing import Array, PerRow


def outer(u: Array) -> Array:
    """uuᵀ."""
    return u * u if u.ndim == 1 else u[:, None] * u


def inner(left: PerRow, right: PerRow) -> PerRow:
    """tr(left·right), for symmetric matrices."""
    return np.einsum("abn,abn->n", left, right) if np.ndim(left) == 3 else left * right


def applied(matrix: PerRow, vector: Array) -> Array:
    """matrix·vector."""
    return np.einsum("abn,bn->an", matrix, vector) if np.ndim(matrix) == 3 else matrix * vector


def along(matrix: PerRow, u: Array) -> Array:
    """uᵀ·matrix·u."""
    return matrix * (u * u) if u.ndim == 1 else np.einsum("an,an->n", applied(matrix, u), u)


def scaled(values: PerRow, mass: PerRow) -> PerRow:
    """Without a copy for the usual mass of 1."""
    return values if not isinstance(mass, np.ndarray) and mass == 1 else mass * values


def trace(matrix: PerRow) -> PerRow:
    return np.einsum("aan->n", matrix) if np.ndim(matrix) == 3 else matrix


def squared_length(u: Array) -> Array:
    return u * u if u.ndim == 1 else np.einsum("an,an->n", u, u)


def length(u: Array) -> Array:
    return np.abs(u) if u.ndim == 1 else np.sqrt(squared_length(u))


def squared(slope: PerRow) -> PerRow:
    """slopeᵀ·slope, for a derivative in η that has a row for each of the means."""
    return np.einsum("kan,kbn->abn", slope, slope) if np.ndim(slope) == 3 else slope**2
