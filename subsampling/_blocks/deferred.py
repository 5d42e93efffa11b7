"""Sums over a pass whose total may be far larger than one block's share of it.

A table with a row for each of a million levels cannot be made anew for every block. So a block
hands over its rows, and these are added up only once they outweigh the total.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from subsampling._blocks.matrix import native
from subsampling._kernel import kernel
from subsampling._kernel.columns import Columns
from subsampling._typing import Array, PerRow

# Each addition copies the table, which then costs a small part of adding the rows.
_ROWS_PER_LEVEL = 2
# Sparse tables are slow to add, so up to this many rows (32 MB) wait for one sort.
_ROWS_PER_SORT = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Deferred(ABC):
    """`parts` hold `waiting` rows that are not yet in `known`. Adding changes neither side."""

    parts: tuple[Any, ...]
    waiting: int
    known: Any = None

    @abstractmethod
    def _patience(self) -> int:
        """How many rows may wait."""

    @abstractmethod
    def _with_parts(self) -> Any:
        """What is known, with the parts added."""

    def __add__(self, other: Self) -> Self:
        known = other.known if self.known is None else self.known
        if self.known is not None and other.known is not None:
            known = self.known + other.known
        parts, waiting = self.parts + other.parts, self.waiting + other.waiting
        return replace(self, parts=parts, waiting=waiting, known=known).settled()

    def settled(self) -> Self:
        if self.waiting < self._patience():
            return self
        return replace(self, parts=(), waiting=0, known=self.total)

    @functools.cached_property
    def total(self) -> Any:
        return self._with_parts() if self.parts else self.known


class _Rows(NamedTuple):
    """The arguments of the kernel's `add_to_levels`."""

    columns: Columns
    weights: Array
    weighted: int
    slots: Array


@dataclass(frozen=True, eq=False)
class LevelSums(Deferred):
    """A row of sums for each of `n_slots` levels."""

    n_slots: int

    @classmethod
    def of(
        cls, slots: Array, n_slots: int, plain: Sequence[PerRow], x: Any = None, weights: PerRow = 1
    ) -> "LevelSums":
        """The sums of weights·x, for a matrix x, and then those of the `plain` columns."""
        count, weighted = len(slots), 0 if x is None else x.shape[1]
        panels = [np.broadcast_to(native(each), count)[:, None] for each in plain]
        panels = panels if x is None else [x, *panels]
        columns = Columns(count, tuple(panels), np.zeros(weighted + len(plain)))
        slots = np.ascontiguousarray(slots if slots.ndim == 2 else slots[:, None], np.int32)
        rows = _Rows(columns, native(weights), weighted, slots)
        return cls(n_slots, parts=(rows,), waiting=count).settled()

    def _patience(self) -> int:
        return _ROWS_PER_LEVEL * self.n_slots

    def _with_parts(self) -> Array:
        shape = self.n_slots, len(self.parts[0].columns.shift)
        table = np.zeros(shape) if self.known is None else self.known.copy()
        for columns, weights, weighted, slots in self.parts:
            kernel.add_to_levels(columns, weights, weighted, slots, table)
        return table


@dataclass(frozen=True, eq=False)
class CrossSums(Deferred):
    """A sparse table of the weight that each two levels share, above the diagonal."""

    n_slots: int

    @classmethod
    def of(cls, slots: Array, n_slots: int, weights: PerRow) -> "CrossSums":
        if slots.shape[1] == 1:
            return cls(n_slots, parts=(), waiting=0)
        parts = ((slots, np.broadcast_to(weights, len(slots))),)
        return cls(n_slots, parts=parts, waiting=len(slots))

    def _patience(self) -> int:
        return max(_ROWS_PER_SORT, 0 if self.known is None else self.known.nnz // 2)

    def _with_parts(self) -> Any:
        slots = np.ascontiguousarray(np.concatenate([part[0] for part in self.parts]))
        weights = np.concatenate([part[1] for part in self.parts], dtype=float)
        room = slots.size * (slots.shape[1] - 1) // 2
        out = np.empty(room), np.empty(room, np.int32), np.empty(self.n_slots + 1, np.int32)
        kernel.cross_levels(slots, weights, out)
        table = sparse.csr_array(out, (self.n_slots, self.n_slots))
        return table if self.known is None else self.known + table
