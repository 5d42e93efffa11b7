"""Covariances that allow for autocorrelation. Their meat is Σ k(|t − t′|)·sₜ·sₜ′ᵀ.

sₜ is a row's score (Newey & West 1987), in one series or within each unit of a panel; or the sum
of a period's scores (Driscoll & Kraay 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from statsmodels.stats.sandwich_covariance import kernel_dict
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.groups import each_way, with_groups, without_groups
from subsampling._blocks.periods import with_periods
from subsampling._checks import Note, choose, listed, whole_number
from subsampling._inference.clusters import ClusterSums
from subsampling._inference.covariance import (
    Covariance,
    FullData,
    ScoreRows,
    bread_and_rule,
    is_indefinite,
)
from subsampling._inference.information import Information
from subsampling._losses.base import scaled
from subsampling._losses.weighted import Counts
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._solvers.span import Axes
from subsampling._typing import Array
from subsampling.exceptions import DataError, SmallSampleWarning

# Scores are written out for so many periods at a time, which stay in the cache.
_SLICE_PERIODS = 4_096
# One product with a band of the kernel's weights serves so many periods.
_BAND_PERIODS = 8
_FEW_PERIODS = 10
_SORT = "Sort the data by unit and then by time, or use 'hac-groupsum', which takes any order."


@dataclass(frozen=True)
class LagSums:
    """A stretch of a series: half its meat, and its scores within reach of either end.

    Adding the next stretch adds the products across their edge, so that edges leave no trace.
    Scores have a row for each period, and are sparse if there are many levels.
    """

    weights: Array
    half: Any
    head: Any
    tail: Any

    @classmethod
    def of(
        cls, periods: Array, placed: Callable[[slice, Array, int], Any], weights: Array
    ) -> "LagSums":
        """`periods` number some rows, rising from 0; those that they skip are empty.

        `placed(rows, places, count)` gives `count` rows of zeros, with these rows' scores put in.
        """
        count, lags = int(periods[-1]) + 1, len(weights) - 1

        def window(start: int, stop: int) -> Any:
            rows = slice(periods.searchsorted(start), periods.searchsorted(stop))
            return placed(rows, periods[rows] - start, stop - start)

        reach = min(max(lags, 1), count)
        head, tail = window(0, reach)[:lags], window(count - reach, count)[:lags]
        length = _SLICE_PERIODS * (1 + max(lags, head.shape[1]) // 256)
        half: Any = 0
        for start in range(0, count, length):
            scores = window(start - lags, min(start + length, count))
            half += scores[lags:].T @ _lagged(scores, weights)
        return cls(weights, half, head, tail)

    def __add__(self, later: "LagSums") -> "LagSums":
        weights, lags, half = self.weights, len(self.weights) - 1, self.half + later.half
        if lags:
            # With zeros for the later scores, their lagged sums hold only the earlier ones.
            earlier = self._empty(lags - self.tail.shape[0]), self.tail, 0 * later.head
            half = half + later.head.T @ _lagged(_stacked(*earlier), weights)
        head, tail = _stacked(self.head, later.head), _stacked(self.tail, later.tail)
        return LagSums(weights, half, head[:lags], tail[max(tail.shape[0] - lags, 0) :])

    def _empty(self, count: int) -> Any:
        kind = sparse.csr_array if sparse.issparse(self.head) else np.zeros
        return kind((count, self.head.shape[1]))

    def then_break(self) -> "LagSums":
        """Followed by empty periods, beyond which no lag reaches."""
        lags = len(self.weights) - 1
        head = _stacked(self.head, self._empty(lags))[:lags]
        return replace(self, head=head, tail=self._empty(lags))

    def meat(self) -> Array:
        half = self.half.toarray() if sparse.issparse(self.half) else self.half
        return half + half.T


def _stacked(*parts: Any) -> Any:
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)


def _lagged(scores: Any, weights: Array) -> Any:
    """Σ weights[lag]·scores[t − lag], with half of lag 0, for each t that has all its lags."""
    lags, backwards = len(weights) - 1, np.append(weights[:0:-1], weights[0] / 2)
    count, width = scores.shape[0] - lags, scores.shape[1]
    if sparse.issparse(scores):
        band = sparse.diags(backwards, np.arange(lags + 1), (count, count + lags))
        return sparse.csr_array(band) @ scores
    if short := -count % _BAND_PERIODS:
        scores = _stacked(scores, np.zeros((short, width)))
    band = np.zeros((_BAND_PERIODS, _BAND_PERIODS + lags))
    for row in range(_BAND_PERIODS):
        band[row, row : row + lags + 1] = backwards
    windows = sliding_window_view(scores, band.shape[1], axis=0)[::_BAND_PERIODS]
    return (band @ windows.swapaxes(1, 2)).reshape(count + short, width)[:count]


def _over_rows(scores: ScoreRows, periods: Array, weights: Array) -> LagSums:
    x, u = scores.x, scaled(scores.rows.u, scores.rows.mass)

    def placed(rows: slice, places: Array, count: int) -> Any:
        return x.take(rows).sums_by(places, count, u[..., rows])

    return LagSums.of(periods, placed, weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Autocorrelated(Covariance):
    # `None` stands for Newey and West's rule.
    maxlags: int | None
    kernel: Callable[[int], Any]
    # The small-sample factor: that of clusters for "cluster", and otherwise n/(n − p) if true.
    correction: str | bool
    df_correction: bool

    pools_rows = True
    # The `cov_kwds` that it adds, and its default correction.
    _keys: ClassVar[tuple[str, ...]] = ()
    _correction: ClassVar[str | bool] = False

    @classmethod
    def _from_options(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> Self:
        objective.design.require_all_rows(f"cov_type={name!r}")
        keys = ("maxlags", *cls._keys, "kernel", "weights_func", "use_correction")
        if unknown := set(options) - set(keys):
            hint = " 'hac-groupsum' takes a time, and rows in any order." * ("time" in unknown)
            raise ValueError(
                f"For {name!r}, cov_kwds takes {listed(keys)}; got {listed(sorted(unknown))}.{hint}"
            )
        if "maxlags" not in options:
            raise ValueError(f"cov_type={name!r} needs cov_kwds={{'maxlags': ...}}.")
        if (maxlags := options["maxlags"]) is not None:
            maxlags = whole_number("maxlags", maxlags, 0)
        if "kernel" in options and "weights_func" in options:
            raise ValueError("kernel and weights_func are one option. Give only one of them.")
        if not callable(kernel := options.get("kernel", options.get("weights_func", "bartlett"))):
            choose("kernel", kernel, kernel_dict)
            kernel = kernel_dict[kernel]
        correction = options.get("use_correction", cls._correction) or False
        if cls._correction:
            # statsmodels takes True here, and then makes no correction.
            choose("use_correction", correction, ["hac", "cluster", False])
        elif correction not in (True, False):
            choose("use_correction", correction, [True, False])
        # No effect counts as nested, as periods and units are not clusters.
        plain = replace(objective, design=without_groups(objective.design))
        return cls(
            name,
            *bread_and_rule(plain, run),
            maxlags=maxlags,
            kernel=kernel,
            correction=correction,
            df_correction=options.get("df_correction") is None or bool(options["df_correction"]),
        )

    def for_sample(self, design: Design, run: Run) -> NoReturn:
        raise ValueError(
            f"cov_type={self.name!r} cannot come from a subsample, which has lost the neighbours "
            "in time of its rows. Use fit_fast(), fit_exact(), or refine() with exact_cov=True."
        )

    def _weights(self, n_periods: float) -> Array:
        """The kernel's weights for the lags 0, 1, …, and no more of them than there are periods."""
        lags = int(4 * (n_periods / 100) ** (2 / 9)) if self.maxlags is None else self.maxlags
        weights = np.asarray(self.kernel(lags), dtype=float)
        if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
            raise ValueError(f"kernel({lags}) must give a finite weight for each lag, 0 to {lags}.")
        return weights[: int(n_periods)]

    def _finished(
        self, sums: LagSums, information: Information, counts: Counts, pools: int, unit: str
    ) -> FullData:
        """`pools` is the count that the "cluster" correction takes, and `unit` what a lag is."""
        matrix = information.wrap(sums.meat())
        if self.correction == "cluster":
            matrix *= self.rule.cluster_factors(np.array([pools]), counts)[0]
        elif self.correction:
            matrix *= counts.per_df(counts.nobs)
        kernel = getattr(self.kernel, "__name__", "given").removeprefix("weights_")
        note = (
            f"Errors allow for autocorrelation up to a lag of {len(sums.weights) - 1:,} {unit}, "
            f"with the kernel {kernel!r} and {'a' if self.correction else 'no'} small-sample "
            "correction."
        )
        return FullData(matrix, (), ((note, None),), matrix if is_indefinite(matrix) else None)


def _require_a_series(name: str, design: Design) -> None:
    """Where lags count rows, each row must be one observation, in its place."""
    if "frequency" in design.maker.extras:
        raise ValueError(
            f"cov_type={name!r} cannot go with freq_weights, as a row's copies have no order in "
            "time. Give each observation a row, or use 'hac-groupsum'."
        )
    if design.view.subset is not None and (np.diff(design.view.subset) < 0).any():
        raise ValueError(
            f"cov_type={name!r} takes the rows in the data's order, and subset lists them in "
            "another. Sort the data itself."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NeweyWest(_Autocorrelated):
    """The usable rows are one series, in the data's order."""

    weights: Array | None = None

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple[Covariance, Objective]:
        found, design = cls._from_options(name, options, objective, run), objective.design
        _require_a_series(name, design)
        n_rows = design.census(run).n_usable if found.maxlags is None else design.n_selected
        return replace(found, weights=found._weights(n_rows)), objective

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        assert self.weights is not None
        return (_over_rows(scores, np.arange(len(scores.rows.block)), self.weights),)

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        return self._finished(meat[0], information, counts, 0, "rows")


@dataclass(frozen=True)
class _Units:
    """A panel's units. One begins where the group changes or, without groups, time falls."""

    has_groups: bool
    has_time: bool

    def begin(self, before: Array, keys: Array) -> Array:
        """Which rows begin a unit. `keys` are their group and time, `before` the previous rows'."""
        return keys[0] != before[0] if self.has_groups else keys[0] < before[0]

    def lengths(self, design: Design, run: Run) -> Array:
        """Each unit's rows, from one pass, which refuses a panel that is out of order."""

        def runs(block: Block) -> tuple[list[tuple[Array, ...]]]:
            keys = each_way(block.groups)
            starts = self._starts(keys, keys, block.positions)
            ends = np.append(starts[1:], len(block))
            return ([(keys[:, starts], keys[:, ends - 1], block.positions[starts], ends - starts)],)

        (parts,) = replace(design, reduction=None).sum("finding units", runs, run)
        first, last, positions, lengths = map(np.hstack, zip(*parts, strict=True))
        return np.add.reduceat(lengths, self._starts(first, last, positions))

    def _starts(self, first: Array, last: Array, positions: Array) -> Array:
        """Which runs of rows begin a unit, given the keys of their first and last rows."""
        begins = np.append(True, self.begin(last[:, :-1], first[:, 1:]))
        if self.has_groups and (again := pd.Index(first[0, begins]).duplicated()).any():
            raise DataError(
                "'hac-panel' needs each group's rows to lie together, but the group of row "
                f"{positions[begins][again][0]} (from 0) has come before. {_SORT}"
            )
        if self.has_time and (stalls := ~begins[1:] & (first[-1, 1:] <= last[-1, :-1])).any():
            raise DataError(
                "'hac-panel' needs time to rise within each unit, but it does not in row "
                f"{positions[1:][stalls][0]} (from 0). {_SORT}"
            )
        return np.flatnonzero(begins)


@dataclass(frozen=True)
class _PanelSums:
    """`LagSums` with the keys of the first and last rows, which say if a unit spans an edge."""

    units: _Units
    sums: LagSums
    first: Array
    last: Array

    def __add__(self, later: "_PanelSums") -> "_PanelSums":
        sums = self.sums.then_break() if self.units.begin(self.last, later.first) else self.sums
        return _PanelSums(self.units, sums + later.sums, self.first, later.last)


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelNeweyWest(_Autocorrelated):
    """Each unit's usable rows are a series, and the units are independent."""

    weights: Array | None = None
    units: _Units = _Units(False, False)
    n_units: int = 0

    _keys = ("groups", "time", "df_correction")
    _correction = "hac"

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple[Covariance, Objective]:
        found, design = cls._from_options(name, options, objective, run), objective.design
        _require_a_series(name, design)
        groups, time = options.get("groups"), options.get("time")
        if groups is None and time is None:
            raise ValueError("cov_type='hac-panel' needs 'groups' or 'time' in cov_kwds.")
        design = without_groups(design) if groups is None else with_groups(design, groups, {}, run)
        if len(design.maker.groups) > 1:
            raise ValueError("For 'hac-panel', groups must be one column.")
        if time is not None:
            design = with_periods(design, time, run)[0]
        units = _Units(groups is not None, time is not None)
        lengths = units.lengths(design, run)
        if (found.maxlags or 0) >= (longest := int(lengths.max())):
            raise DataError(
                f"maxlags is {found.maxlags}, but the longest unit has only {longest:,} rows. Use "
                "fewer lags, or cov_type='cluster'; and check that time rises within each unit."
            )
        if len(lengths) < 2 and found.correction == "cluster":
            raise DataError("use_correction='cluster' needs at least two units; the data has one.")
        found = replace(found, weights=found._weights(longest), units=units, n_units=len(lengths))
        return found, replace(objective, design=design)

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        assert self.weights is not None
        keys = each_way(scores.rows.block.groups)
        # Empty periods between the units keep the lags from reaching across.
        steps = 1 + (len(self.weights) - 1) * self.units.begin(keys[:, :-1], keys[:, 1:])
        sums = _over_rows(scores, np.append(0, np.cumsum(steps)), self.weights)
        return (_PanelSums(self.units, sums, keys[:, 0].copy(), keys[:, -1].copy()),)

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        unit = f"rows within each of {self.n_units:,} units"
        return self._finished(meat[0].sums, information, counts, self.n_units, unit)

    def degrees_of_freedom(self, df_resid: float, n_clusters: tuple[int, ...]) -> float:
        return self.n_units - 1 if self.df_correction and self.n_units > 1 else df_resid


@dataclass(frozen=True, eq=False, kw_only=True)
class DriscollKraay(_Autocorrelated):
    """The series is that of the periods' sums, so the rows may come in any order."""

    # Whether a number that time skips is an empty period.
    counts_gaps: bool = False

    _keys = ("time", "df_correction")
    _correction = "cluster"

    @classmethod
    def create(
        cls, name: str, options: dict[str, Any], objective: Objective, run: Run
    ) -> tuple[Covariance, Objective]:
        found = cls._from_options(name, options, objective, run)
        if options.get("time") is None:
            raise ValueError("cov_type='hac-groupsum' needs 'time' in cov_kwds.")
        design, periods = with_periods(without_groups(objective.design), options["time"], run)
        # statsmodels counts gaps unless the numbers are too large for it; fixest never does.
        is_small = periods.numbers.max() <= 2 * design.n_selected
        counts_gaps = periods.is_counted and is_small and not objective.effects.n_free
        return replace(found, counts_gaps=counts_gaps), replace(objective, design=design)

    def meat(self, scores: ScoreRows, axes: Axes) -> tuple[Any, ...]:
        rows = scores.rows
        return (ClusterSums.of(rows.block.groups, scores.x, rows.mass * rows.u),)

    def finish(
        self, meat: tuple[Any, ...], information: Information, counts: Counts, scale: float
    ) -> FullData:
        times, totals = meat[0].merged()
        totals = totals if sparse.issparse(totals) else np.ascontiguousarray(totals)
        if (count := len(times)) < 2:
            raise DataError("'hac-groupsum' needs at least two periods; the data has one.")
        order = np.argsort(times)
        steps = np.diff(times[order]) if self.counts_gaps else np.ones(count - 1, int)
        weights, skipped = self._weights(steps.sum() + 1), int(steps.sum() + 1 - count)
        periods = np.append(0, np.cumsum(np.minimum(steps, len(weights))))

        def placed(rows: slice, places: Array, length: int) -> Any:
            entries = np.ones(len(places)), (places, order[rows])
            return sparse.csr_array(entries, (length, count)) @ totals

        sums = LagSums.of(periods, placed, weights)
        found = self._finished(sums, information, counts, count, "periods")
        notes: list[Note] = []
        if skipped:
            text = (
                f"time skips {skipped:,} whole numbers, which count as empty periods. To count "
                "only those that occur, give it as dates or as an ordered category."
            )
            notes.append((text, ValueWarning if skipped >= count - 1 else None))
        if count < _FEW_PERIODS:
            text = f"There are only {count} periods, so the errors are rough, and too small."
            notes.append((text, SmallSampleWarning))
        return found._replace(n_clusters=(count,), notes=(*found.notes, *notes))

    def degrees_of_freedom(self, df_resid: float, n_clusters: tuple[int, ...]) -> float:
        return n_clusters[0] - 1 if self.df_correction else df_resid
