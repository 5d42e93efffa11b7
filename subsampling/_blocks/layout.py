"""How the kernel's columns make the design's.

The kernel has a *slot* for each numeric column, and one for every level of every category. The
design is that matrix times a coding C, which holds the formula's contrasts.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each design column is one slot, as with treatment contrasts, `slots` stands for C."""

    n_slots: int
    slots: Array | None = None
    # Sparse.
    coding: Any = None

    @classmethod
    @functools.lru_cache(maxsize=64)
    def plain(cls, width: int) -> "Layout":
        return cls(width, np.arange(width))

    @property
    def width(self) -> int:
        return self.coding.shape[1] if self.slots is None else len(self.slots)

    @functools.cached_property
    def is_plain(self) -> bool:
        return self.slots is not None and np.array_equal(self.slots, np.arange(self.n_slots))

    @functools.cached_property
    def _kept(self) -> dict[bytes, "Layout"]:
        return {}

    def keep(self, columns: Array) -> "Layout":
        """Every block of a pass gets the same object, so that it can share what depends on it."""
        key = columns.tobytes()
        if (kept := self._kept.get(key)) is None:
            if self.slots is None:
                kept = replace(self, coding=self.coding[:, columns])
            else:
                kept = replace(self, slots=self.slots[columns])
            self._kept.clear()
            self._kept[key] = kept
        return kept

    def expand(self, values: Array) -> Array:
        """C·values."""
        if self.slots is None:
            return self.coding @ values
        if self.is_plain:
            return values
        expanded = np.zeros((self.n_slots, *values.shape[1:]))
        expanded[self.slots] = values
        return expanded

    def contract(self, sums: Any) -> Any:
        """Cᵀ·sums."""
        if self.slots is None:
            return self.coding.T @ sums
        return sums if self.is_plain else sums[self.slots]

    def expand_square(self, matrix: Array) -> tuple[Array, Array]:
        """C·matrix·Cᵀ for a symmetric matrix: a matrix, and each slot's row in it, or −1."""
        if self.slots is None:
            return self.expand(self.expand(matrix).T), np.arange(self.n_slots)
        places = np.full(self.n_slots, -1)
        places[self.slots] = np.arange(len(self.slots))
        return matrix, places

    def contract_square(self, matrix: Array) -> Array:
        """Cᵀ·matrix·C, for a symmetric matrix."""
        if self.slots is None or self.is_plain:
            return self.contract(self.contract(matrix).T)
        return matrix[np.ix_(self.slots, self.slots)]
