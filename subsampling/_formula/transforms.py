"""Stateful transforms, learnt from all rows.

The common ones are learnt from summaries that merge. patsy's own would walk the rows in Python
or hold the whole column, and would turn one missing value into a column of them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from patsy.mgcv_cubic_splines import CC, CR, TE

from subsampling._checks import check_column_count
from subsampling._formula.splines import CubicSplines, b_splines, null_space, tensor_product
from subsampling._kernel import evaluate_pieces
from subsampling._kernel.columns import Pieces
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

    @functools.cached_property
    def _pieces(self) -> Pieces:
        return b_splines(np.r_[self.lower, np.sort(self.knots), self.upper], self.degree)

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        x = np.asarray(x, dtype=float).reshape(len(x))
        basis = evaluate_pieces(self._pieces, x)[0 if self.include_intercept else 1 :].T
        if self.lower <= x.min(initial=self.lower) and x.max(initial=self.upper) <= self.upper:
            return basis
        known = np.isfinite(x)
        outside = x[known & ((x < self.lower) | (x > self.upper))]
        if len(outside):
            raise ValueError(
                f"{outside[0]:g} is outside the spline's range, {self.lower:g} to {self.upper:g}. "
                "Clip the values to that range, or leave such rows out."
            )
        basis[~known] = x[~known, None]
        return basis


@dataclass(frozen=True)
class Memorised:
    """Any other transform that follows patsy's protocol. patsy's own only lend what they learnt."""

    learner: Any

    @functools.cached_property
    def _transform(self) -> Callable[..., Any]:
        learner = self.learner
        # Under three functions, patsy's are not the textbook's, and its numbers must stand.
        if type(learner) in (CR, CC) and len(learner._all_knots) - learner._cyclic > 2:
            splines = CubicSplines(learner._all_knots, learner._cyclic, learner._constraints)
            return functools.partial(_cubic_basis, splines)
        if type(learner) is TE:
            given = learner._constraints
            return functools.partial(_tensor_basis, None if given is None else null_space(given))
        return learner.transform

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._transform(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's transforms refuse to be pickled, and these must reach Dask's workers.
        return Memorised.restore, (type(self.learner), vars(self.learner))

    @staticmethod
    def restore(kind: Any, attributes: dict[str, Any]) -> "Memorised":
        learner = kind.__new__(kind)
        vars(learner).update(attributes)
        return Memorised(learner)


def _cubic_basis(splines: CubicSplines, x: Any, *args: Any, **kwargs: Any) -> Any:
    basis = splines(np.asarray(x, dtype=float).reshape(len(x)))
    is_pandas = isinstance(x, pd.Series | pd.DataFrame)
    return pd.DataFrame(basis, x.index, copy=False) if is_pandas else basis


def _tensor_basis(combinations: Array | None, *args: Any, **kwargs: Any) -> Array:
    bases = [np.asarray(getattr(each, "values", each), dtype=float) for each in args]
    if not bases or any(each.ndim not in (1, 2) for each in bases):
        raise ValueError("each argument of te must be a column or a matrix")
    product = tensor_product([each if each.ndim == 2 else each[:, None] for each in bases])
    return product if combinations is None else (combinations.T @ product.T).T


def learn(code: str, function: Any, scan: Scan) -> Callable[..., Any]:
    """The fitted transform. `scan` passes each block's (args, kwargs) to its function."""
    try:
        if function is patsy.bs:
            return _learn_spline(scan)
        if function is patsy.cr or function is patsy.cc:
            return _learn_cubic(function, scan)
        if function is patsy.te:
            return _learn_tensor(scan)
        if function is patsy.center or function is patsy.standardize:
            moments = scan(lambda call: Standardise.of(_first(call)), Standardise.merge)
            return Centre(moments.mean) if function is patsy.center else moments
        return _memorise(function, scan(lambda call: [call], list.__add__))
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
        return x if (known := np.isfinite(x)).all() else x[known]

    def scan_values(function: Any, merge: Any) -> Any:
        return scan(lambda call: function(finite_values(call)), merge)

    def options_and_range(call: Any) -> tuple[Any, float, float]:
        options, x = _spline_options(*call[0], **call[1]), finite_values(call)
        check_column_count(options[0] or 0)
        return options, float(x.min(initial=np.inf)), float(x.max(initial=-np.inf))

    options, low, high = scan(
        options_and_range, lambda a, b: (a[0], min(a[1], b[1]), max(a[2], b[2]))
    )
    df, knots, degree, include_intercept, lower, upper = options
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


def _cubic_options(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
) -> tuple[Any, ...]:
    return df, knots, lower_bound, upper_bound, constraints


def _is_centred(constraints: Any) -> bool:
    return isinstance(constraints, str) and constraints == "center"


def _learn_cubic(function: Any, scan: Scan) -> Memorised:
    """The knots are quantiles of the distinct values, so patsy is given the whole column."""

    def known_values(call: Any) -> list[tuple[Array, tuple[Any, ...]]]:
        x = np.asarray(_first(call))
        if x.size != len(x):
            raise ValueError("its input must be one column")
        x = x.ravel()
        return [(x[pd.notna(x)], _cubic_options(*call[0], **call[1]))]

    parts, options = zip(*scan(known_values, list.__add__), strict=True)
    df, knots, lower, upper, constraints = options[0]
    check_column_count(df or 0)

    def learnt(df: int | None, constraints: Any) -> Memorised:
        return _memorise(function, [((x, df, knots, lower, upper, constraints), {}) for x in parts])

    if not _is_centred(constraints) or (df is not None and df < 1):
        return learnt(df, constraints)
    # patsy would write out the basis of all rows for its mean. The constraint takes one column.
    free = learnt(df and df + 1, None)
    total = sum(np.asarray(free(x)).sum(axis=0) for x in parts)
    mean = np.atleast_2d(total / sum(map(len, parts)))
    return Memorised.restore(type(free.learner), vars(free.learner) | {"_constraints": mean})


def _learn_tensor(scan: Scan) -> Memorised:
    def sums(call: Any) -> tuple[Any, Array, int]:
        product = _tensor_basis(None, *call[0])
        if np.isnan(total := product.sum(axis=0)).any():
            product = product[~np.isnan(product).any(axis=1)]
            total = product.sum(axis=0)
        return call[1].get("constraints"), total, len(product)

    constraints, total, count = scan(sums, lambda a, b: (a[0], *add_each(a[1:], b[1:])))
    constraints = total / count if _is_centred(constraints) else constraints
    return _memorise(patsy.te, [((), {"constraints": constraints})])


def _memorise(function: Any, calls: list[Any]) -> Memorised:
    learner = function.__patsy_stateful_transform__()
    for args, kwargs in calls:
        learner.memorize_chunk(*args, **kwargs)
    learner.memorize_finish()
    return Memorised(learner)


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
        lambda x: np.unique(x[wanted[bin_of(x)]], return_counts=True), _add_counts
    )
    skipped = np.cumsum(np.where(wanted, 0, counts))[bins]
    below, above = values[np.searchsorted(np.cumsum(repeats), ranks - skipped, side="right")]
    return below + (place - ranks[0]) * (above - below)


def _add_counts(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each side is some sorted values, and how often each occurs."""
    values, places = np.unique(np.concatenate([left[0], right[0]]), return_inverse=True)
    return values, np.bincount(places, np.concatenate([left[1], right[1]]), len(values))
