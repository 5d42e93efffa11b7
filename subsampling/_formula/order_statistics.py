"""Exact quantiles of values that are only ever seen a block at a time."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from subsampling._run import add_each
from subsampling._typing import Array

# Makes one pass: applies a function to each block's values, and merges the results.
Scan: TypeAlias = Callable[[Callable[[Any], Any], Callable[[Any, Any], Any]], Any]

_BINS = 8192


def value_range(scan: Scan) -> tuple[float, float]:
    return scan(
        lambda x: (float(x.min(initial=np.inf)), float(x.max(initial=-np.inf))),
        lambda a, b: (min(a[0], b[0]), max(a[1], b[1])),
    )


def exact_quantiles(scan: Scan, levels: Array, low: float, high: float) -> Array:
    """`np.quantile` in two passes: count by bin, then fetch the bins that hold the ranks."""
    if low == high or not len(levels):
        return np.full(len(levels), low)

    def bin_of(x: Array) -> Array:
        return ((x - low) * (_BINS / (high - low))).astype(np.intp)

    (counts,) = scan(lambda x: (np.bincount(bin_of(x), minlength=_BINS + 1),), add_each)
    place = levels * (counts.sum() - 1)
    ranks = np.stack([np.floor(place), np.ceil(place)])
    bins = np.searchsorted(np.cumsum(counts), ranks, side="right")
    wanted = np.isin(np.arange(len(counts)), bins)
    values, repeats = scan(
        lambda x: np.unique(x[wanted[bin_of(x)]], return_counts=True), add_by_key
    )
    skipped = np.cumsum(np.where(wanted, 0, counts))[bins]
    below, above = values[np.searchsorted(np.cumsum(repeats), ranks - skipped, side="right")]
    return below + (place - ranks[0]) * (above - below)


def sum_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """The distinct keys in order, and the sum of the values (or rows) of each."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return distinct, np.add.reduceat(values[order], starts) if len(keys) else values


def add_by_key(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
    return sum_by_key(np.concatenate([left[0], right[0]]), np.concatenate([left[1], right[1]]))
