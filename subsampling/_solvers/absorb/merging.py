"""Merge a factor's levels into a few groups of closely linked ones.

Between weakly connected levels, an iteration passes information one link at a time. A direct solve
for whole groups carries it across the data at once.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from subsampling._typing import Array


def merged_levels(links: Any, shares: Array, most: int) -> Any:
    """A sparse matrix with a row for each level, and a 1 in its group's column.

    `links` has the weight that each level shares with each level of the eliminated factor, and
    `shares` the inverse of the latter's totals. A group that is cut off from all others is left
    out, as its effect is arbitrary.
    """
    members = sparse.eye_array(links.shape[1], format="csr")
    graph = _neighbours(links, shares)
    while members.shape[1] > most:
        step = _with_nearest(graph)
        members, merged = members @ step, (step.T @ graph @ step).tocoo()
        apart = merged.row != merged.col
        graph = _symmetric(merged.data[apart], merged.row[apart], merged.col[apart], step.shape[1])
    return members


def _symmetric(weights: Array, left: Array, right: Array, side: int) -> Any:
    graph = sparse.csr_array((weights, (left, right)), (side, side))
    return graph + graph.T


def _neighbours(links: Any, shares: Array) -> Any:
    """Each row of `links` joins its levels in a chain, far sparser than all their pairs."""
    rows = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
    at = np.flatnonzero(rows[1:] == rows[:-1])
    weights = links.data[at] * links.data[at + 1] * shares[rows[at]]
    return _symmetric(weights, links.indices[at], links.indices[at + 1], links.shape[1])


def _with_nearest(graph: Any) -> Any:
    """The groups that form when each node joins its strongest neighbour."""
    side, degrees = graph.shape[0], np.diff(graph.indptr)
    linked = np.flatnonzero(degrees)
    # Ties would join a whole chain into one group, so they are broken at random.
    jitter = np.random.default_rng(0).uniform(1, 1.5, graph.nnz)
    order = np.lexsort((graph.data * jitter, np.repeat(np.arange(side), degrees)))
    nearest = graph.indices[order[graph.indptr[linked + 1] - 1]]
    joins = sparse.csr_matrix((np.ones(len(linked)), (linked, nearest)), (side, side))
    labels = csgraph.connected_components(joins, directed=False)[1]
    found, groups = np.unique(labels[linked], return_inverse=True)
    return sparse.csr_array((np.ones(len(linked)), (linked, groups)), (side, len(found)))
