"""The twin of effects.h.

`slots` has a row for each row of the data, and a column for each absorbed factor: the row of a
table that holds that level. A sparse matrix is SciPy's (data, indices, indptr).
"""

import itertools
from typing import TypeAlias

import numpy as np
from scipy import sparse

from subsampling._kernel.columns import Columns
from subsampling._typing import Array

Sparse: TypeAlias = tuple[Array, Array, Array]
Pair: TypeAlias = tuple[Array | None, Array | None]


def _numbers(x: Columns) -> Array:
    return np.concatenate([panel.T for panel in x.panels], dtype=float) - x.shift[:, None]


def subtract_levels(x: Columns, slots: Array, table: Array, out: Array) -> bool:
    """[X 0]ᵀ less the rows of `table` that the slots name. Returns whether X is finite."""
    out[:-1], out[-1] = _numbers(x), 0
    is_finite = bool(np.isfinite(out).all())
    out -= sum(table.take(own, axis=0).T for own in slots.T)
    return is_finite


def add_to_levels(x: Columns, weights: Array, weighted: int, slots: Array, out: Array) -> None:
    """Add each row of X to its slots' rows of `out`, the first `weighted` columns times weights."""
    numbers = _numbers(x)
    numbers[:weighted] *= weights
    count, factors = slots.shape
    entries = np.ones(slots.size), slots.ravel(), np.arange(count + 1) * factors
    out += sparse.csc_array(entries, (len(out), count)) @ numbers.T


def cross_levels(slots: Array, weights: Array, out: Sparse) -> None:
    """The sum of the weights for each pair of a row's slots, the earlier one giving the row.

    `out` has room for every pair of every row. A row's entries come in no stated order.
    """
    data, indices, starts = out
    pairs = np.array(list(itertools.combinations(range(slots.shape[1]), 2)), int).reshape(-1, 2)
    cells = slots[:, pairs[:, 0]].ravel(), slots[:, pairs[:, 1]].ravel()
    found = sparse.csr_array((weights.repeat(len(pairs)), cells), (len(starts) - 1,) * 2)
    data[: found.nnz], indices[: found.nnz], starts[:] = found.data, found.indices, found.indptr


def pair_products(matrix: Sparse, weights: Array, side: int, out: Array) -> None:
    """Add some H with H + Hᵀ = Mᵀ·diag(weights)·M, where M has `side` columns."""
    rows = sparse.csr_array(matrix, (len(weights), side))
    out += (rows.T @ (sparse.diags_array(weights / 2) @ rows)).toarray()


def eliminate(
    matrix: Sparse, shares: Array, shape: tuple[int, int], given: Pair, out: Pair
) -> None:
    """With (B, V) given, write F = diag(shares)·(B − MV), and add MᵀF to the second of `out`.

    `shape` is that of V, and its width a multiple of 4. `None` is zero, or a result not wanted.
    """
    rows, (base, values) = sparse.csr_array(matrix, (len(shares), shape[0])), given
    first = np.zeros((len(shares), shape[1])) if values is None else -(rows @ values)
    first = (first if base is None else first + base) * shares[:, None]
    if out[0] is not None:
        out[0][:] = first
    if out[1] is not None:
        out[1][:] += rows.T @ first
