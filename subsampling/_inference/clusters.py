"""Sums for each cluster, over blocks that may each hold any of them."""

from dataclasses import dataclass

import numpy as np

from subsampling._blocks.design import Design
from subsampling._formula.order_statistics import sum_by_key
from subsampling._run import Run
from subsampling._typing import Array
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class ClusterSums:
    parts: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, groups: Array, values: Array) -> "ClusterSums":
        return cls((sum_by_key(groups, values),))

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        # Merging only when the rest outweighs the first part keeps the total work near linear.
        both = ClusterSums(self.parts + other.parts)
        first, *rest = (len(keys) for keys, _ in both.parts)
        return ClusterSums((both.merged(),)) if sum(rest) >= first else both

    def merged(self) -> tuple[Array, Array]:
        keys, values = zip(*self.parts, strict=True)
        return sum_by_key(np.concatenate(keys), np.concatenate(values))


def count_clusters(design: Design, run: Run) -> int:
    (sums,) = design.sum(
        "counting clusters", lambda b: (ClusterSums.of(b.groups, np.ones(len(b))),), run
    )
    count = len(sums.merged()[0])
    if count < 2:
        raise DataError("Cluster-robust errors need at least two groups; the data has one.")
    return count
