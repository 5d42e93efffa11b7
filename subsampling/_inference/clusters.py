"""Sums for each cluster, over blocks that may each hold any of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._run import Run
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class ClusterSums:
    """Each part has some clusters' keys, and a row of sums for each: dense, or sparse."""

    parts: tuple[tuple[Array, Any], ...]

    @classmethod
    def of(cls, groups: Array, x: BlockMatrix, weights: PerRow) -> "ClusterSums":
        """Σ weights·x."""
        codes, keys = pd.factorize(groups)
        return cls(((keys, x.sums_by(codes, len(keys), weights)),))

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        # Merging only when the rest far outweighs the first part keeps the work near linear.
        both = ClusterSums(self.parts + other.parts)
        first, *rest = (len(keys) for keys, _ in both.parts)
        return ClusterSums((both.merged(),)) if sum(rest) >= 3 * first else both

    def merged(self) -> tuple[Array, Any]:
        if len(self.parts) == 1:
            return self.parts[0]
        keys, values = zip(*self.parts, strict=True)
        codes, distinct = pd.factorize(np.concatenate(keys))
        adder = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        stack = sparse.vstack if sparse.issparse(values[0]) else np.concatenate
        return distinct, adder @ stack(values)

    def meat(self) -> tuple[Array, int]:
        """The sum of the clusters' outer products, and how many clusters there are."""
        keys, totals = self.merged()
        meat = totals.T @ totals
        return meat.toarray() if sparse.issparse(meat) else meat, len(keys)


def count_clusters(design: Design, run: Run) -> int:
    def sums(block: Any) -> tuple[ClusterSums]:
        return (ClusterSums.of(block.groups, BlockMatrix.of(np.ones((len(block), 1))), 1.0),)

    return at_least_two(len(design.sum("counting clusters", sums, run)[0].merged()[0]))


def at_least_two(count: int) -> int:
    if count < 2:
        raise DataError("Cluster-robust errors need at least two groups; the data has one.")
    return count
