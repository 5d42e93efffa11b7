"""Factorisations of p × p matrices."""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from subsampling._run import single_threaded_blas
from subsampling._typing import Array

EPS = float(np.finfo(float).eps)
# Up to this condition number of a Gram matrix, a solution still has eight digits.
SAFE_CONDITION = 1e8
# With more open directions than this, one random mix of them first finds the few rows to look at.
_FEW_DIRECTIONS = 4
_BAND = 256


def row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


# SciPy and NumPy each bring a BLAS, whose idle threads spin. Once both sets are awake, a small
# factorisation takes ten times as long.
@single_threaded_blas()
def invert_triangle(triangle: Array, *, overwrite: bool = False) -> Array:
    return lapack.dtrtri(triangle, overwrite_c=overwrite)[0] if len(triangle) else triangle


@single_threaded_blas()
def times_transpose(root: Array) -> Array:
    """root·rootᵀ, which for a large triangle takes a third of the products."""
    if len(root) < _BAND or len(root) != root.shape[1] or linalg.bandwidth(root)[0]:
        return root @ root.T
    return _mirrored(lapack.dlauum(root)[0].T)


@single_threaded_blas()
def factor(gram: Array, *, overwrite: bool = False) -> tuple[Array, float]:
    """R with RᵀR = gram, and the norm of the column-scaled inverse: infinite if there is none."""
    scale = np.sqrt(np.abs(gram.diagonal()))
    if not len(gram):
        return gram, 1.0
    if not (np.isfinite(scale).all() and scale.min() > 1e-150):
        return gram, np.inf
    scaled = np.divide(gram, scale, out=gram if overwrite else None)
    scaled /= scale[:, None]
    # LAPACK works in place on column-major memory, and the matrix is its own transpose.
    scaled = scaled if scaled.flags.f_contiguous else scaled.T
    triangle, failed = lapack.dpotrf(scaled, clean=True, overwrite_a=True)
    smallness = 0.0 if failed else lapack.dpocon(triangle, 1.0)[0]
    triangle *= scale
    return triangle, 1 / smallness if smallness > 0 else np.inf


def safe_cholesky(gram: Array) -> Array | None:
    """R with RᵀR = gram, or `None` if the column-scaled matrix is ill-conditioned."""
    triangle, condition = factor(gram)
    return triangle if condition <= SAFE_CONDITION else None


def solve_factored(triangle: Array, right: Array) -> Array:
    """(RᵀR)⁻¹·right."""
    return lapack.dpotrs(triangle, right)[0] if len(triangle) else right


@single_threaded_blas()
def inverse_of(matrix: Array) -> tuple[Array, float]:
    """A symmetric matrix's inverse, and its condition as `factor` gives it."""
    triangle, condition = factor(matrix)
    if not len(matrix) or not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan), condition
    if condition < np.inf:
        inverse = lapack.dpotri(triangle, overwrite_c=True)[0]
        return _mirrored(inverse.T), condition
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 1e-150, scale, 1e-150)
    values, vectors = linalg.eigh(matrix / scale / scale[:, None])
    # A direction without curvature gets a huge variance, never a zero one.
    least = 1e-14 * np.abs(values).max(initial=1.0)
    vectors /= scale[:, None]
    with np.errstate(all="ignore"):
        return (vectors / np.where(np.abs(values) < least, least, values)) @ vectors.T, condition


def _mirrored(matrix: Array) -> Array:
    """Fill the upper triangle from the lower, a band at a time so that no copy is made."""
    for start in range(0, len(matrix), _BAND):
        band, later = slice(start, start + _BAND), slice(start + _BAND, None)
        matrix[band, band] = np.tril(matrix[band, band]) + np.tril(matrix[band, band], -1).T
        matrix[band, later] = matrix[later, band].T
    return matrix


def between(bread: Array, meat: Array) -> Array:
    """bread·meat·bread for symmetric matrices, a band at a time so that little is held."""
    product = np.empty(bread.shape)
    for start in range(0, len(bread), _BAND):
        band, earlier = slice(start, start + _BAND), slice(start + _BAND)
        product[band, earlier] = bread[band] @ meat @ bread[:, earlier]
    return _mirrored(product)


def qr_triangle(matrix: Array) -> Array:
    """The square R of a QR factorisation."""
    width = matrix.shape[1]
    if not matrix.size:
        return np.zeros((width, width))
    factored = lapack.dgeqrf(matrix, lwork=64 * width)[0]
    triangle = np.zeros((width, width))
    triangle[: len(matrix)] = np.triu(factored[:width])
    return triangle


@single_threaded_blas()
def inverse_root(matrix: Array) -> Array:
    """M with MMᵀ = matrix⁻¹. Eigenvalues that rounding has wiped out are raised to that level."""
    if not len(matrix):
        return matrix
    triangle, failed = lapack.dpotrf(matrix, clean=True)
    if not failed:
        return invert_triangle(triangle, overwrite=True)
    values, vectors = linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), max(EPS * values[-1], 1e-300)))


def positive_part(matrix: Array) -> Array:
    values, vectors = linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def is_determined(x: Any, null: Array, slack: Array) -> Array:
    """Which rows of x have no part along the open directions of a `Span`."""

    def within(product: Array, limit: Any) -> Array:
        inside = (np.abs(product) <= limit).all(axis=-1)
        return inside if inside.ndim == 1 else inside.all(axis=0)

    if null.shape[1] <= _FEW_DIRECTIONS or isinstance(x, np.ndarray):
        return within(x @ null, slack)
    mix = np.random.default_rng(0).uniform(1, 2, (len(slack), 1)) / (slack[:, None] + 1e-100)
    determined = within(x @ (null @ mix), 1e-3)
    suspects = np.flatnonzero(~determined)
    for part in np.array_split(suspects, len(suspects) * len(slack) // 2**20 + 1):
        determined[part] = within(x.take(part) @ null, slack)
    return determined


def over_triangle(matrix: Array, triangle: Array) -> Array:
    """matrix·triangle⁻¹. It overwrites `matrix`."""
    return blas.dtrsm(1.0, triangle, matrix, side=1, overwrite_b=True) if matrix.size else matrix
