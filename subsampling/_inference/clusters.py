"""Sums for each cluster, over blocks that may each hold any of them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from subsampling._blocks.deferred import LevelSums
from subsampling._blocks.design import Design
from subsampling._blocks.groups import each_way, paired
from subsampling._blocks.levels import Distinct
from subsampling._blocks.matrix import BlockMatrix
from subsampling._run import Run, add_each
from subsampling._typing import Array, PerRow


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


@dataclass(frozen=True)
class _LevelClusters:
    """Clusters that are an absorbed factor's levels are numbered already, which is far faster."""

    sums: LevelSums

    def __add__(self, other: "_LevelClusters") -> "_LevelClusters":
        return _LevelClusters(self.sums + other.sums)

    def meat(self) -> tuple[Array, int]:
        totals = self.sums.total
        return totals.T @ totals, len(totals)


@dataclass(frozen=True)
class Clusters:
    """The sums of one way of clustering; or those of two ways, and then of their pairs."""

    ways: tuple[ClusterSums | _LevelClusters, ...]

    @classmethod
    def of(
        cls, groups: Array, x: BlockMatrix, weights: PerRow, spans: Sequence[slice | None] = ()
    ) -> "Clusters":
        """`spans` has the slots of each way that is an absorbed factor."""

        def sums(keys: Array, span: slice | None) -> ClusterSums | _LevelClusters:
            if span is None or not x.shape[1]:
                return ClusterSums.of(keys, x, weights)
            count = span.stop - span.start
            return _LevelClusters(LevelSums.of(keys - span.start, count, [], x.dense(), weights))

        return cls(tuple(itertools.starmap(sums, itertools.zip_longest(_keys(groups), spans))))

    def __add__(self, other: "Clusters") -> "Clusters":
        return Clusters(add_each(self.ways, other.ways))


def _keys(groups: Array) -> list[Array]:
    ways = list(each_way(groups))
    return ways if len(ways) == 1 else [*ways, paired(*ways)]


def count_clusters(design: Design, run: Run) -> tuple[int, ...]:
    """One count for each of the sums of `Clusters`."""
    design = replace(design, reduction=None)
    found = design.sum("counting clusters", lambda b: tuple(map(Distinct.of, _keys(b.groups))), run)
    return tuple(len(each.total) for each in found)
