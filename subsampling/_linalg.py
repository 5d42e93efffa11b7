"""Small dense factorisations, and the rank decisions that rest on them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from subsampling._blas import single_threaded_blas
from subsampling._typing import Array

EPS = float(np.finfo(float).eps)
# A Gram matrix squares the condition number; up to here that still leaves eight digits.
_SAFE_CONDITION = 1e4
# NumPy's matmul keeps the interpreter's lock unless its result has more values than this.
_GIL_THRESHOLD = 500


def row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """zᵀ·matrix·z for each row z."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def weighted_rows(weights: Array, matrix: Array) -> Array:
    """weights @ matrix, in a form that lets other threads run meanwhile."""
    count, width = matrix.shape
    pieces = _GIL_THRESHOLD // max(width, 1) + 1
    length = count // pieces
    if length < 64:
        return weights @ matrix
    end = pieces * length
    stacked = weights[:end].reshape(pieces, 1, length) @ matrix[:end].reshape(pieces, length, width)
    return stacked.sum(axis=0)[0] + weights[end:] @ matrix[end:]


def cross_product(matrix: Array) -> Array:
    """matrixᵀ·matrix, in a form that lets other threads run meanwhile."""
    return matrix.T @ matrix if matrix.shape[1] ** 2 > _GIL_THRESHOLD else np.dot(matrix.T, matrix)


# SciPy and NumPy each bring a BLAS, whose idle threads spin. Once both sets are awake, a small
# factorisation takes ten times as long.
@single_threaded_blas()
def invert_triangle(triangle: Array) -> Array:
    return lapack.dtrtri(triangle)[0] if len(triangle) else triangle


@single_threaded_blas()
def safe_cholesky(gram: Array) -> Array | None:
    """R with RᵀR = gram, or `None` if the column-scaled matrix is ill-conditioned."""
    scale = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and (scale > 1e-150).all()):
        return None
    triangle, failed = lapack.dpotrf(gram / np.outer(scale, scale), clean=True)
    if failed or np.linalg.norm(invert_triangle(triangle)) > _SAFE_CONDITION:
        return None
    return triangle * scale


def qr_triangle(matrix: Array) -> Array:
    """The square R of a QR factorisation."""
    width = matrix.shape[1]
    if not matrix.size:
        return np.zeros((width, width))
    factored = lapack.dgeqrf(matrix, lwork=64 * width)[0]
    triangle = np.zeros((width, width))
    triangle[: len(matrix)] = np.triu(factored[:width])
    return triangle


def triangle_of(matrix: Array) -> Array:
    """R with RᵀR = matrixᵀmatrix, through the Gram matrix wherever that is accurate."""
    triangle = safe_cholesky(matrix.T @ matrix)
    return qr_triangle(matrix) if triangle is None else triangle


@single_threaded_blas()
def inverse_root(matrix: Array) -> Array:
    """M with MMᵀ = matrix⁻¹. Eigenvalues that rounding has wiped out are raised to that level."""
    if not len(matrix):
        return matrix
    triangle, failed = lapack.dpotrf(matrix, clean=True)
    if not failed:
        return invert_triangle(triangle)
    values, vectors = linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), max(EPS * values[-1], 1e-300)))


def positive_part(matrix: Array) -> Array:
    values, vectors = linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True, eq=False)
class Span:
    """What some rows X identify.

    X·whitener has orthonormal columns, and is built from the `kept` columns alone. Each `dropped`
    column has a vector in `null`, with |X·null| at most `slack` in every row.
    """

    kept: Array
    dropped: Array
    whitener: Array
    null: Array
    slack: Array
    # The columns' norms.
    scale: Array

    @property
    def rank(self) -> int:
        return len(self.kept)

    @functools.cached_property
    def well_conditioned(self) -> bool:
        return bool(np.linalg.norm(self.whitener * self.scale[:, None]) <= _SAFE_CONDITION)

    def coordinates(self, theta: Array) -> Array:
        """γ with whitener·γ = theta, for a theta that is zero on the other columns."""
        return linalg.solve_triangular(
            self.whitener[self.kept], theta[self.kept], check_finite=False
        )


def is_determined(x: Any, null: Array, slack: Array) -> Array:
    """Which rows of x have no part along the open directions of a `Span`."""
    return (np.abs(x @ null) <= slack).all(axis=1)


def span_of(triangle: Array, order: Array, mass: float, shift: Array) -> Span:
    """Keep the columns in `order` that do not depend on those before them, as R does.

    `triangle` factors rows whose weights sum to `mass`. A column is dependent when what is left
    of it is within the rounding error of the combination that removes the rest. That error
    follows the columns' sizes before `shift` was taken off.
    """
    width = triangle.shape[1]
    scale = np.linalg.norm(triangle, axis=0)
    if np.array_equal(order, np.arange(width)) and np.diag(triangle).all():
        with np.errstate(all="ignore"):
            whitener = invert_triangle(triangle)
            noise = _rounding(scale, mass, shift) @ np.abs(whitener)
        if (noise < 1).all():
            return Span(order, order[:0], whitener, np.zeros((width, 0)), np.zeros(0), scale)
    return _column_by_column(triangle, order, scale, mass, shift)


def _rounding(scale: Array, mass: float, shift: Array) -> Array:
    return EPS * (1e3 * scale + np.abs(shift) * np.sqrt(mass))


def _column_by_column(
    triangle: Array, order: Array, scale: Array, mass: float, shift: Array
) -> Span:
    width = triangle.shape[1]
    rounding = _rounding(scale, mass, shift)
    directions, whitener = np.zeros((width, len(triangle))), np.zeros((width, width))
    kept: list[int] = []
    null = {}
    for column in order:
        rest, done = triangle[:, column].copy(), directions[: len(kept)]
        combination = np.eye(1, width, column)[0]
        # A second round of Gram-Schmidt restores orthogonality to rounding level.
        for _ in range(2 if scale[column] else 0):
            along = done @ rest
            rest -= along @ done
            combination -= along @ whitener[: len(kept)]
        length = np.linalg.norm(rest)
        noise = rounding @ np.abs(combination)
        if length > noise:
            directions[len(kept)], whitener[len(kept)] = rest / length, combination / length
            kept.append(column)
        else:
            combination[np.abs(combination) * scale < max(1e-9 * scale[column], noise)] = 0
            combination[column] = 1
            null[column] = combination
    vectors = np.array(list(null.values())).reshape(-1, width).T
    slack = (1e-7 * scale / np.sqrt(mass) + 16 * EPS * np.abs(shift)) @ np.abs(vectors)
    dropped = np.array(list(null), dtype=int)
    return Span(np.array(kept, dtype=int), dropped, whitener[: len(kept)].T, vectors, slack, scale)
