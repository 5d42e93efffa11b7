"""Stateful transforms, learnt from all rows.

The common ones are learnt from summaries that merge. patsy's own would walk the rows in Python
or hold the whole column, and would turn one missing value into a column of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from subsampling._checks import check_column_count
from subsampling._run import add_each
from subsampling._typing import Array
from subsampling.exceptions import DataError

# Makes one pass: applies a function to each block's values, and merges the results.
Scan: TypeAlias = Callable[[Callable[[Any], Any], Callable[[Any, Any], Any]], Any]

_BINS = 8192


@dataclass(frozen=True)
class Centre:
    mean: Any

    def __call__(self, x: Any) -> Any:
        return x - self.mean


@dataclass(frozen=True)
class Standardise:
    count: Any
    mean: Any
    squares: Any

    def __call__(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        x = x - self.mean if center else x * 1.0
        return x / np.sqrt(self.squares / (self.count - ddof)) if rescale else x

    @classmethod
    def of(cls, x: Any) -> "Standardise":
        x = np.asarray(x, dtype=float)
        known = np.isfinite(x)
        count = known.sum(axis=0)
        mean = np.where(known, x, 0).sum(axis=0) / np.maximum(count, 1)
        return cls(count, mean, (np.where(known, x - mean, 0) ** 2).sum(axis=0))

    def merge(self, other: "Standardise") -> "Standardise":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Standardise(count, self.mean + gap * share, squares)


@dataclass(frozen=True)
class Spline:
    knots: Array
    lower: float
    upper: float
    degree: int
    include_intercept: bool

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        x = np.asarray(x, dtype=float).reshape(len(x))
        known = np.isfinite(x)
        inside = np.where(known, x, self.lower)
        outside = inside[(inside < self.lower) | (inside > self.upper)]
        if len(outside):
            raise ValueError(
                f"{outside[0]:g} is outside the spline's range, {self.lower:g} to {self.upper:g}. "
                "Widen it with lower_bound and upper_bound."
            )
        options = self.knots, self.degree, self.include_intercept, self.lower, self.upper
        basis = patsy.bs(inside, None, *options)
        basis[~known] = x[~known, None]
        return basis


@dataclass(frozen=True)
class Memorised:
    """Any other transform that follows patsy's protocol."""

    learner: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.learner.transform(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's transforms refuse to be pickled, and these must reach Dask's workers.
        return Memorised.restore, (type(self.learner), vars(self.learner))

    @staticmethod
    def restore(kind: Any, attributes: dict[str, Any]) -> "Memorised":
        learner = kind.__new__(kind)
        vars(learner).update(attributes)
        return Memorised(learner)


def learn(code: str, function: Any, scan: Scan) -> Callable[..., Any]:
    """The fitted transform. `scan` passes each block's (args, kwargs) to its function."""
    try:
        if function is patsy.bs:
            return _learn_spline(scan)
        if function is patsy.center or function is patsy.standardize:
            moments = scan(lambda call: Standardise.of(_first(call)), Standardise.merge)
            return Centre(moments.mean) if function is patsy.center else moments
        return _memorise(function, scan)
    except DataError:
        raise
    except (ValueError, TypeError) as error:
        raise DataError(f"Cannot evaluate {code!r}: {error}") from error


def _first(call: Any) -> Any:
    args, kwargs = call
    return args[0] if args else kwargs["x"]


def _spline_options(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> tuple[Any, ...]:
    return df, knots, degree, include_intercept, lower_bound, upper_bound


def _learn_spline(scan: Scan) -> Spline:
    def finite_values(call: Any) -> Array:
        x = np.asarray(_first(call), dtype=float).ravel()
        return x[np.isfinite(x)]

    def scan_values(function: Any, merge: Any) -> Any:
        return scan(lambda call: function(finite_values(call)), merge)

    options = scan(lambda call: _spline_options(*call[0], **call[1]), lambda first, _: first)
    df, knots, degree, include_intercept, lower, upper = options
    check_column_count(df or 0)
    low, high = value_range(scan_values)
    if low > high:
        raise ValueError("it has no finite values")
    lower, upper = low if lower is None else lower, high if upper is None else upper
    # patsy checks the options against each other.
    patsy.bs(np.array([lower, upper]), df, knots, degree, include_intercept, lower, upper)
    if knots is None:
        inner = df - degree - bool(include_intercept)
        knots = exact_quantiles(scan_values, np.linspace(0, 1, inner + 2)[1:-1], low, high)
    knots = np.asarray(knots, dtype=float)
    return Spline(knots, float(lower), float(upper), int(degree), bool(include_intercept))


def _memorise(function: Any, scan: Scan) -> Memorised:
    learner = function.__patsy_stateful_transform__()
    for args, kwargs in scan(lambda call: [call], list.__add__):
        if function in (patsy.cr, patsy.cc) and args:
            check_column_count(kwargs.get("df") or (args[1:] or [0])[0] or 0)
            args = (args[0][pd.notna(args[0])], *args[1:])
        elif function is patsy.te:
            known = ~np.any([np.isnan(np.c_[each]).any(axis=1) for each in args], axis=0)
            args = tuple(np.asarray(each)[known] for each in args)
        learner.memorize_chunk(*args, **kwargs)
    learner.memorize_finish()
    return Memorised(learner)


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
