"""Squared lengths ‖Lx‖² of rows, by whichever product is cheaper for a block."""

import functools

import numpy as np

from subsampling._blocks.matrix import BlockMatrix, Form
from subsampling._linalg import row_squares
from subsampling._typing import Array

# A category costs one look-up for each column of Lᵀ, but only one for each term in xᵀ(LᵀL)x.
_FEW_COLUMNS = 4


class Metric:
    """`root` is Lᵀ."""

    def __init__(self, root: Array) -> None:
        self.root = root

    @functools.cached_property
    def _form(self) -> Form:
        return Form(self.root @ self.root.T)

    def prefers_root(self, x: BlockMatrix) -> bool:
        return not x.has_categories or self.root.shape[1] <= _FEW_COLUMNS

    def __call__(self, x: BlockMatrix, *, rough: bool = False) -> Array:
        if not isinstance(x, BlockMatrix):
            # Several predictors have a matrix for each row.
            return x.quadratic(self._form)
        # The form takes half the products of a full root, but loses digits beside a light ridge.
        if self.prefers_root(x) and not rough:
            return row_squares(x @ self.root)
        # Rounding can take a quadratic form just below zero.
        return np.abs(x.quadratic(self._form))
