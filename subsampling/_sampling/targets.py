"""The matrix L of a score ‖Lx‖: what the subsample should make precise."""

from collections.abc import Callable

import numpy as np

from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._linalg import qr_triangle
from subsampling._typing import Array

TARGETS = ("loss", "prediction", "params")
# A sketch of so many columns adds about 5% to the variance. The kernel takes four at a time.
_SKETCH_COLUMNS = 12
_VALUES_WORTH_SKETCHING = 20_000_000


def target_matrix(
    target: str,
    terms: Array | None,
    whitener: Array,
    design: Design,
    prediction_rows: Callable[[], Array],
) -> Array:
    """Lᵀ, to multiply centred rows by. With B the chosen rows of J⁻¹ and B₁ its square block:

    "params" has L = B, "loss" has LᵀL = BᵀB₁⁻¹B, and "prediction" has LᵀL = Bᵀ(Σ μ′²x₁x₁ᵀ)B.
    `prediction_rows` gives a matrix whose Gram matrix is Σ μ′²xxᵀ.
    """
    basis = design.basis
    chosen = slice(None) if terms is None else terms
    if target == "loss" and terms is None:
        return whitener
    if target == "prediction" and terms is None:
        return whitener @ (qr_triangle(prediction_rows()) @ whitener).T
    loadings = basis.to_params[chosen] @ whitener
    if target == "params":
        return whitener @ loadings.T
    if target == "loss":
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        return whitener @ np.linalg.qr((loadings / np.where(lengths > 0, lengths, 1)).T)[0]
    triangle = qr_triangle(prediction_rows() @ basis.from_params[:, chosen])
    return whitener @ (triangle @ loadings).T


def automatic_sketch(design: Design, x: BlockMatrix, columns: int = _SKETCH_COLUMNS) -> int | None:
    """The columns of a sketch, where the exact norms would cost much more."""
    is_large = design.n_rows * x.terms >= _VALUES_WORTH_SKETCHING
    # A sketch would be far off for some whole levels.
    is_wide = x.terms > 2 * columns and not x.has_categories
    return columns if is_large and is_wide else None


def sketch_columns(matrix: Array, count: int, rng: np.random.Generator) -> Array:
    """Fewer columns that give about the same row norms: a random orthogonal projection."""
    width = matrix.shape[1]
    if count >= width:
        return matrix
    directions = np.linalg.qr(rng.standard_normal((width, count)))[0]
    return matrix @ directions * np.sqrt(width / count)
