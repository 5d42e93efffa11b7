"""What each row adds to each coefficient's variance or information."""

from typing import NamedTuple

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import BlockMatrix, slices
from subsampling._solvers.span import Axes
from subsampling._typing import Array

# Loadings are written out a tile at a time. A tile of all columns and a few rows would cost more
# to set up than to fill.
_TILE_ROWS, _TILE_COLUMNS = 16_384, 64


class Loadings(NamedTuple):
    """moments·(matrix·x)², for each row x and each of the user's coefficients."""

    x: BlockMatrix
    moments: Array
    # The matrix, transposed and with a column for each coefficient.
    right: Array
    axes: Axes

    @classmethod
    def of(
        cls, x: BlockMatrix, moments: Array, matrix: Array, axes: Axes, basis: Basis
    ) -> "Loadings":
        return cls(x, moments, basis.params(axes.to_theta(matrix)).T, axes)

    def sums(self, weights: Array, power: int = 1) -> Array:
        """weights @ loadings**power."""
        total = np.zeros((len(weights), self.right.shape[1]))
        for rows in slices(self.x.shape[0], _TILE_ROWS):
            x, moments = self.axes.rows(self.x.take(rows)), self.moments[..., rows]
            for columns in slices(total.shape[1], _TILE_COLUMNS):
                tile = x @ self.right[:, columns]
                if tile.ndim == 3:
                    tile = np.einsum("anj,abn,bnj->nj", tile, moments, tile)
                else:
                    tile = np.square(tile, out=tile) * moments[:, None]
                tile **= power
                total[:, columns] += weights[:, rows] @ tile
        return total
