"""A block of the design matrix, kept in the form in which its products are cheapest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._data.columns import take_rows
from subsampling._typing import Array


@dataclass(frozen=True)
class BlockMatrix:
    """Numeric panels, often views of the data, beside categories that stay as codes.

    Each part comes with the design columns that it fills. A category's row is `table[code]`.
    """

    shape: tuple[int, int]
    panels: Sequence[tuple[Any, Array]]
    categories: Sequence[tuple[slice, Array, Array]] = ()
    intercept: int | None = None

    @classmethod
    def of(cls, dense: Array) -> "BlockMatrix":
        return cls((dense.shape[0], dense.shape[1]), [(slice(None), dense)])

    def __matmul__(self, right: Array) -> Array:
        """X·right, for a vector or a matrix."""
        parts = [panel @ right[columns] for columns, panel in self.panels]
        total = parts.pop() if parts else np.zeros((self.shape[0], *right.shape[1:]))
        for part in parts:
            total += part
        constant = None if self.intercept is None else right[self.intercept]
        for columns, codes, table in self.categories:
            looked_up = table @ right[columns]
            if constant is not None:
                looked_up, constant = looked_up + constant, None
            total += looked_up.take(codes, axis=0)
        if constant is not None:
            total += constant
        return total

    def transpose_dot(self, vector: Array) -> Array:
        """Xᵀ·vector."""
        total = np.empty(self.shape[1])
        for columns, panel in self.panels:
            total[columns] = vector @ panel
        for columns, codes, table in self.categories:
            total[columns] = np.bincount(codes, vector, len(table)) @ table
        if self.intercept is not None:
            total[self.intercept] = vector.sum()
        return total

    def dense(self, row_scale: Array | None = None) -> Array:
        """The matrix written out, with its rows multiplied by `row_scale`. It may be a view."""
        if len(self.panels) == 1 and self.panels[0][1].shape == self.shape:
            panel = self.panels[0][1]
            return panel if row_scale is None else panel * row_scale[:, None]
        out = np.empty(self.shape[::-1])
        for columns, panel in self.panels:
            if row_scale is not None and isinstance(columns, slice):
                np.multiply(panel.T, row_scale, out=out[columns])
            else:
                out[columns] = panel.T if row_scale is None else panel.T * row_scale
        for columns, codes, table in self.categories:
            np.ascontiguousarray(table.T).take(codes, axis=1, out=out[columns], mode="clip")
            if row_scale is not None:
                out[columns] *= row_scale
        if self.intercept is not None:
            out[self.intercept] = 1.0 if row_scale is None else row_scale
        return out.T

    def take(self, index: Array) -> "BlockMatrix":
        return BlockMatrix(
            (len(index), self.shape[1]),
            [(columns, take_rows(panel, index)) for columns, panel in self.panels],
            [(columns, codes[index], table) for columns, codes, table in self.categories],
            self.intercept,
        )
