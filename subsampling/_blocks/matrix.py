"""A block of the design matrix, kept in the form in which its products are cheapest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._linalg import weighted_rows
from subsampling._sources.columns import take_rows
from subsampling._typing import Array


class NotFiniteError(Exception):
    """A block that was taken on trust holds NaN or inf."""


@dataclass
class BlockMatrix:
    """Numeric panels, often views of the data, beside categories that stay as codes.

    Each part comes with the design columns that it fills. A category's row is `table[code]`.
    """

    shape: tuple[int, int]
    panels: Sequence[tuple[Any, Array]]
    categories: Sequence[tuple[slice, Array, Array]] = ()
    intercept: int | None = None
    # Looking for NaN would cost one more read of the panels, but NaN and inf survive any product.
    # So a block may be taken on trust, and its first use raises `NotFiniteError` if that was wrong.
    on_trust: bool = False

    @classmethod
    def of(cls, dense: Array) -> "BlockMatrix":
        return cls((dense.shape[0], dense.shape[1]), [(slice(None), dense)])

    def __matmul__(self, right: Array) -> Array:
        """X·right, for a vector or a matrix."""
        constant = None if self.intercept is None else right[self.intercept]
        with np.errstate(invalid="ignore"):
            if self.categories:
                parts = [panel @ right[columns] for columns, panel in self.panels]
            else:
                # BLAS is much faster with the result's long side contiguous; look-ups are not.
                parts = [(right[columns].T @ panel.T).T for columns, panel in self.panels]
        if self.on_trust:
            # BLAS may skip a column whose factor is zero, and its NaN with it.
            first = right if right.ndim == 1 else right[:, :1]
            self.verify(parts if first.size and first.all() else None)
        if self.categories:
            parts.append(self._looked_up(right, constant))
        total = parts[0] if parts else np.zeros((self.shape[0], *right.shape[1:]))
        for part in parts[1:]:
            total += part
        if constant is not None and not self.categories:
            total += constant
        return total

    def verify(self, products: Sequence[Array] | None = None) -> None:
        if not self.on_trust:
            return
        with np.errstate(all="ignore"):
            if products is None:
                products = [np.ones(panel.shape[1]) @ panel.T for _, panel in self.panels]
            if not all(
                np.isfinite((each if each.ndim == 1 else each[:, 0]).sum()) for each in products
            ):
                raise NotFiniteError
        self.on_trust = False

    def _looked_up(self, right: Array, constant: Any) -> Array:
        """The categories' part of X·right. Small categories share one table, and one look-up."""
        joined: list[tuple[Array, Array]] = []
        for columns, codes, contrast in self.categories:
            table = contrast @ right[columns]
            if joined and len(table) * len(joined[-1][1]) <= self.shape[0] // 16:
                earlier_codes, earlier = joined.pop()
                codes = earlier_codes * len(table) + codes
                table = (earlier[:, None] + table[None]).reshape(
                    len(earlier) * len(table), *right.shape[1:]
                )
            joined.append((codes, table))
        codes, table = joined[0]
        total = (table if constant is None else table + constant).take(codes, axis=0)
        for codes, table in joined[1:]:
            total += table.take(codes, axis=0)
        return total

    def transpose_dot(self, vector: Array) -> Array:
        """Xᵀ·vector."""
        self.verify()
        total = np.empty(self.shape[1])
        for columns, panel in self.panels:
            total[columns] = weighted_rows(vector, panel)
        for columns, codes, table in self.categories:
            total[columns] = np.bincount(codes, vector, len(table)) @ table
        if self.intercept is not None:
            total[self.intercept] = vector.sum()
        return total

    def dense(self, row_scale: Array | None = None) -> Array:
        """The matrix written out, with its rows multiplied by `row_scale`. It may be a view."""
        self.verify()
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

    def take(self, index: Array | slice) -> "BlockMatrix":
        self.verify()
        return BlockMatrix(
            (
                len(range(self.shape[0])[index] if isinstance(index, slice) else index),
                self.shape[1],
            ),
            [(columns, take_rows(panel, index)) for columns, panel in self.panels],
            [(columns, codes[index], table) for columns, codes, table in self.categories],
            self.intercept,
        )
