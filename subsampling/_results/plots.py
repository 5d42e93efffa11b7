"""The plots. They differ by shape and shade, never by colour alone."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._checks import is_number, optional_import, warn
from subsampling._fitting.diagnostics import Diagnostics
from subsampling._inference.elemental_estimates import Estimates
from subsampling._inference.precision import PrecisionCurve
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning

_MOST_POINTS = 3_000
# Twenty rows of panels are already several pages.
_MOST_PANELS = 60
_ELEMENTAL_BINS = 25
_COLOURS = ("#08306b", "#d95f02", "#1b7837", "#762a83", "#525252", "#b2182b")
_MARKERS = "osD^vPX*"
_DASHES = ("-", "--", "-.", ":")
_OBSERVED = {"marker": "x", "linestyle": "", "markersize": 6}
_NOTHING = "None of these coefficients has an estimate."


def _axes(ax: Any, height: float = 4.4, width: float = 7.0) -> Any:
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    if not hasattr(ax, "figure"):
        raise TypeError(f"ax must be a matplotlib Axes; got {ax!r}. Give other arguments by name.")
    return ax


def _panels(count: int, ax: Any, height: float) -> list[Any]:
    """The caller's axes, or a new figure's, three to a row."""
    if ax is not None:
        return [_axes(ax)]
    across = min(count, 3)
    down = -(-count // across)
    pyplot = optional_import("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(max(3.7 * across, 5.5), height * down), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def _literal(name: Any) -> str:
    """matplotlib reads dollars as mathematics, and leaves `_name` out of a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def plot_sample(diagnostics: Diagnostics, ax: Any, run: Run) -> Any:
    ax, found = _axes(ax), diagnostics.inference.sandwich.information
    solution = diagnostics.solution

    def scatter(block: Block, **style: Any) -> None:
        block = block.take(np.arange(0, len(block), -(-len(block) // _MOST_POINTS)))
        rows = Weighted.at(found.loss, block, solution.theta)
        residuals = solution.objective.report.plotted_residuals(rows.y, rows.eta)
        ax.scatter(found.leverages(rows), residuals, linewidths=0.6, **style)

    # Rows that were not measured have no residual to show.
    is_measured = diagnostics.design.stands_for is not None
    if not is_measured and (background := diagnostics.background(_MOST_POINTS, run)) is not None:
        scatter(background, s=45, color="0.8", label="all rows, thinned")
    scatter(solution.rows.block, s=10, marker="+", color=_COLOURS[0], alpha=0.55, label="drawn")
    title = "The measured rows" if is_measured else "Which rows were drawn"
    ax.set(xscale="log", xlabel="Leverage", ylabel="Residual", title=title)
    if not is_measured:
        ax.legend()
    return ax.figure


class Points(NamedTuple):
    """One fit's estimates. `intervals` are keyed by their legend entries."""

    label: str | None
    names: Sequence[Any]
    values: Array
    intervals: Mapping[str, Array]
    # For each, its term and level, if it is shown by those.
    levels: Sequence[tuple[str, Any] | None] = ()
    is_baseline: Any = False

    @property
    def keys(self) -> list[Any]:
        """What places each estimate, so that the same one of two fits shares a place."""
        keys = [level or name for name, level in itertools.zip_longest(self.names, self.levels)]
        # Columns of arrays may share a name.
        return list(zip(keys, (keys[:k].count(key) for k, key in enumerate(keys)), strict=True))


def level_text(level: Any) -> str:
    return (
        "missing" if level is None else f"{level:.10g}" if isinstance(level, float) else str(level)
    )


def plot_coefficients(series: Sequence[Points], ratio: str | None, ax: Any) -> Any:
    """`ratio` names exponentiated coefficients. Fits that `ax` already shows move aside."""
    earlier, earlier_ratio, artists = getattr(ax, "_coefficients", ([], ratio, []))
    if not any(each in ax.get_children() for each in artists):
        earlier, artists = [], []
    if earlier and (ratio is None) != (earlier_ratio is None):
        raise ValueError("ax already shows coefficients on another scale: match its exponentiate=.")
    for each in artists:
        each.remove()
    series = [*earlier, *series]
    keys = _merged([each.keys for each in series])
    terms = {key[0] if isinstance(key, tuple) else None for key, _ in keys}
    is_across = (
        ax._is_across if earlier else len(terms) == 1 and None not in terms and len(keys) > 1
    )
    known = {k for each in series for k, v in zip(each.keys, each.values, strict=True) if v == v}
    names = [
        _tick(key[0], len(terms) == 1 and is_across) + " (not identified)" * (key not in known)
        for key in keys
    ]
    # Long names widen the figure, and leave the intervals their room.
    width = np.clip(5.8 + 0.085 * max(map(len, names)), 7, 18)
    height = min(1.6 + 0.27 * len(names) * max(1, 0.6 * len(series)), 16)
    ax = _axes(ax) if is_across else _axes(ax, height, width)
    before, place = set(ax.get_children()), {key: k for k, key in enumerate(keys)}
    shown: Any = np.asarray if ratio is None else np.exp
    (ax.axhline if is_across else ax.axvline)(shown(0.0), color="0.8", linewidth=0.8)
    for number, points in enumerate(series):
        places = np.array([place[key] for key in points.keys]) + _dodge(number, len(series))
        with np.errstate(over="ignore"):
            _draw(ax, points, places, shown, is_across, number if len(series) > 1 else None)
    if all(np.all(np.isnan(each.values) | each.is_baseline) for each in series):
        warn(f"{_NOTHING} Each is aliased or separated: choose other terms.", AliasedWarning)
        ax.text(0.5, 0.75, _NOTHING, ha="center", transform=ax.transAxes)
    ax._coefficients = series, ratio, [each for each in ax.get_children() if each not in before]
    ax._is_across = is_across
    quantity = ratio.capitalize() if ratio and " " in ratio else ratio or "Estimate"
    if len(series) > 1:
        coverages = dict.fromkeys(next(iter(each.intervals)).split()[0] for each in series)
        quantity += f", with {' or '.join(coverages)} interval"
    if is_across:
        _level_ticks(ax, names)
        ax.set(xlabel=_literal(terms.pop() if len(terms) == 1 else "Coefficient"), ylabel=quantity)
    else:
        every = -(-len(names) // 60)
        ax.set_yticks(range(0, len(names), every), names[::every])
        ax.set(xlabel=quantity, ylabel="Coefficient", ylim=(len(names) - 0.4, -0.6))
    if ratio is not None:
        (ax.set_yscale if is_across else ax.set_xscale)("log")
        _ratio_ticks(ax.yaxis if is_across else ax.xaxis)
    _legend_above(ax)
    return ax.figure


def _merged(orders: Sequence[list[Any]]) -> list[Any]:
    """Each key once. A new one goes before the next that is known, so that levels stay in order."""
    keys: list[Any] = []
    for order in orders:
        at = len(keys)
        for key in reversed(order):
            if key in keys:
                at = keys.index(key)
            else:
                keys.insert(at, key)
    return keys


def _tick(key: Any, is_alone: bool) -> str:
    if not isinstance(key, tuple):
        return _literal(key)
    return _literal(level_text(key[1]) if is_alone else f"{key[0]}: {level_text(key[1])}")


def _dodge(number: int, count: int) -> float:
    return (number - (count - 1) / 2) * min(0.2, 0.7 / count)


def _draw(
    ax: Any, points: Points, places: Array, shown: Any, is_across: bool, number: int | None
) -> None:
    """A fit among others has a `number`, and shows only its interval for the population."""
    lines, intervals = ax.vlines if is_across else ax.hlines, list(points.intervals.items())
    mark: dict[str, Any] = {"marker": "o", "color": "black", "linestyle": "", "markersize": 4}
    if number is None:
        styles = ({"color": _COLOURS[0], "linewidth": 1.2}, {"color": "0.62", "linewidth": 3.5})
        gap = min(0.17, 0.012 * len(places)) if is_across else 0.17
        shifts = (-gap, gap) if len(intervals) > 1 else (0.0,)
        for (words, ends), style, shift in zip(intervals, styles, shifts, strict=False):
            is_drawn = (ends[:, 1] > ends[:, 0]).any()
            lines(places + shift, *shown(ends).T, label=words if is_drawn else None, **style)
    else:
        mark |= {"marker": _MARKERS[number % len(_MARKERS)], "color": _style(number)["color"]}
        lines(places, *shown(intervals[0][1]).T, color=mark["color"], linewidth=1.2)
    label = points.label or (None if number is None else f"({number + 1})")
    is_baseline = np.broadcast_to(points.is_baseline, len(places))
    hollow: Any = {
        "markerfacecolor": "white",
        "markersize": 6,
        "label": None if number else "baseline",
    }
    filled: Any = {"label": label and _literal(label)}
    for own, style in ((is_baseline, hollow), (~is_baseline, filled)):
        if own.any():
            pair = places[own], shown(points.values[own])
            ax.plot(*(pair if is_across else pair[::-1]), **mark | style)


def _level_ticks(ax: Any, names: Sequence[str]) -> None:
    every = -(-len(names) // 40)
    is_crowded = max(map(len, names)) * len(names[::every]) > 62
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(0, len(names), every), names[::every], **slant)
    ax.set_xlim(-0.6, len(names) - 0.4)


def _legend_above(ax: Any, room: int = 70) -> None:
    if labels := ax.get_legend_handles_labels()[1]:
        columns = max(2, room * len(labels) // sum(6 + len(each) for each in labels))
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False)


def _ratio_ticks(axis: Any) -> None:
    _plain_ticks(axis)
    low, high = sorted(axis.axes.get_xlim() if axis.axis_name == "x" else axis.axes.get_ylim())
    ticker = optional_import("matplotlib.ticker", "plot")
    # Steps of 1, 2 and 5 give too few ticks within one decade, and too many over several.
    if high < 10 * low:
        # Even steps crowd as they rise, so each side of 1 has its own.
        ticks, middle = [1.0], np.clip(1, low, high)
        for start, stop in ((low, middle), (middle, high)):
            if count := round(8 * np.log(stop / start) / np.log(high / low)):
                own = ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(start, stop)
                ticks += [each for each in own.round(12) if start <= each <= stop]
        axis.set_major_locator(ticker.FixedLocator(np.unique(ticks)))
        axis.set_minor_locator(ticker.NullLocator())
    elif high > 1e3 * low:
        axis.set_major_locator(ticker.LogLocator())


def plot_averages_by_name(
    points: Points, observed: Array | None, quantity: str, alpha: float, ax: Any
) -> Any:
    intervals = {f"{100 * (1 - alpha):g}% interval": points.intervals[""]}
    figure = plot_coefficients([points._replace(intervals=intervals)], None, ax)
    ax = figure.axes[0] if ax is None else ax
    if observed is not None:
        ax.plot(observed, range(len(observed)), label="observed", color=_COLOURS[1], **_OBSERVED)
        _legend_above(ax)
    ax.set(xlabel=_literal(quantity), ylabel="")
    return figure


def plot_averages(
    keys: pd.DataFrame,
    parts: Sequence[str],
    estimates: Array,
    observed: Array | None,
    quantity: str,
    alpha: float,
    ax: Any,
) -> Any:
    """A panel for each effect, against one column of `keys`, with a curve for the others' values.

    `estimates` has the value and the interval's ends. `parts` says what each column of `keys` is.
    """
    columns = [keys.iloc[:, k].tolist() for k in range(len(parts))]
    counts = [len(set(each)) for each in columns]
    across = max(
        (k for k, part in enumerate(parts) if part in ("at", "by")), key=counts.__getitem__
    )
    others = [k for k, part in enumerate(parts) if k != across and part != "variable"]
    labels = [
        ", ".join(f"{keys.columns[k]} = {level_text(columns[k][row])}" for k in others)
        for row in range(len(keys))
    ]
    effects = columns[parts.index("variable")] if "variable" in parts else [""] * len(keys)
    titles, curves, levels = (list(dict.fromkeys(v)) for v in (effects, labels, columns[across]))
    if len(titles) > (_MOST_PANELS if ax is None else 1):
        raise ValueError(f"There is no room for {len(titles)} effects. Ask for fewer variables.")
    is_curve = len(levels) > 2 and all(map(is_number, levels))
    x = np.array(columns[across] if is_curve else list(map(levels.index, columns[across])), float)
    panels = [_axes(ax)] if len(titles) == 1 else _panels(len(titles), ax, 3.2)
    interval = f"{100 * (1 - alpha):g}% interval" + " of the prediction" * (observed is not None)
    for (panel, title), (number, curve) in itertools.product(
        zip(panels, titles, strict=True), enumerate(curves)
    ):
        rows = np.flatnonzero(
            [pair == (title, curve) for pair in zip(effects, labels, strict=True)]
        )
        rows, style = rows[np.argsort(x[rows])], _style(number)
        places = x[rows] + (0 if is_curve else _dodge(number, len(curves)))
        value, low, high = estimates[rows].T
        label = _literal(curve) or ("estimate" if title else "predicted")
        spread = {"color": style["color"], "label": None if number else interval}
        if is_curve:
            panel.fill_between(places, low, high, alpha=0.18, linewidth=0, **spread)
        else:
            panel.vlines(places, low, high, linewidth=1.2, **spread)
            style |= {"linestyle": "", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 4}
        panel.plot(places, value, label=label, **style)
        if observed is not None:
            colour = style["color"] if len(curves) > 1 else _COLOURS[1]
            panel.plot(
                places,
                observed[rows],
                label=None if number else "observed",
                color=colour,
                **_OBSERVED,
            )
    for panel, title in zip(panels, titles, strict=True):
        if not is_curve:
            _level_ticks(panel, [_literal(level_text(each)) for each in levels])
        if title:
            panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        text = quantity.replace("Effect", f"Effect of {title}", 1) if title else quantity
        panel.set(xlabel=_literal(keys.columns[across]), ylabel=textwrap.fill(_literal(text), 36))
    _legend_above(panels[min(len(panels), 3) - 1], 70 if len(panels) == 1 else 30)
    return panels[0].figure


def plot_elemental(
    data: Estimates, sample: Estimates, columns: Array, distances: pd.Series, noise: float, ax: Any
) -> Any:
    """A panel for each of `columns`, whose `distances` carry their names."""
    panels = _panels(len(columns), ax, 3.6)
    styles: list[dict[str, Any]] = [
        {"label": "all rows", "color": "0.75", "fill": True},
        {"label": "subsample", "color": _COLOURS[0], "linewidth": 1.6},
    ]
    for panel, column, (name, distance) in zip(panels, columns, distances.items(), strict=True):
        laws = [law for law in (data, sample) if np.isfinite(law.values[:, column]).all()]
        if laws:
            # Elemental estimates have tails as heavy as Cauchy's, so only the middle is shown.
            ends = np.array([law.quantiles(column, np.array([0.07, 0.93])) for law in laws])
            # A perfect fit has one estimate only, which needs some room.
            room = 1e-9 * np.abs(ends).max() or 1.0
            edges = np.linspace(ends.min() - room, ends.max() + room, _ELEMENTAL_BINS + 1)
            for law, style in zip(laws, styles, strict=False):
                panel.stairs(law.shares(column, edges)[1:-1], edges, **style)
            panel.margins(y=0.25)
            panel.legend(loc="upper right", fontsize="small", frameon=False)
        verdict = f"distance {distance:.3f}, {'ABOVE' if distance > noise else 'within'} noise"
        text = f"{verdict} ({noise:.3f})" if len(laws) == 2 else "not identified"
        panel.set_title(f"{textwrap.fill(_literal(name), 36)}\n{text}", fontsize="medium")
        panel.set(xlabel="Elemental estimate", ylabel="Share of estimates")
        panel.locator_params(axis="x", nbins=5)
    return panels[0].figure


def plot_quantiles(params: pd.DataFrame, intervals: Array, alpha: float, ax: Any) -> Any:
    """A panel for each row of `params`. `intervals` are by quantile, coefficient and end."""
    if ax is not None and len(params) > 1:
        raise ValueError("ax has room for one coefficient: choose it with terms=, or leave ax out.")
    if len(params) > _MOST_PANELS:
        raise ValueError(
            f"{len(params):,} coefficients are too many to plot. Choose some with terms=."
        )
    panels, levels = _panels(len(params), ax, 2.8), params.columns.to_numpy()
    for number, (panel, (name, values)) in enumerate(zip(panels, params.iterrows(), strict=True)):
        low, high = intervals[:, number].T
        panel.fill_between(
            levels, low, high, color="0.85", label=f"{100 * (1 - alpha):g}% interval"
        )
        panel.vlines(levels, low, high, color="0.6", linewidth=0.8)
        panel.plot(levels, values, "o-", color=_COLOURS[0], markersize=4, label="estimate")
        # Zero is marked where it is in sight, but must not flatten a curve that is far from it.
        bottom, top = panel.get_ylim()
        if bottom < 0 < top:
            panel.axhline(0, color="0.4", linewidth=0.8, linestyle=":")
        title = textwrap.fill(_literal(name), 36) + " (not identified)" * bool(values.isna().all())
        panel.set_title(title, fontsize="medium")
        panel.set(xlabel="Quantile", ylabel="Coefficient", xlim=(0, 1))
    panels[0].legend(fontsize="small", frameon=False)
    return panels[0].figure


def plot_precision(
    names: Sequence[Any],
    columns: Array,
    curve: PrecisionCurve,
    floor: Array,
    size: int,
    n: int,
    ax: Any,
) -> Any:
    ax = _axes(ax)
    shown = (curve.sizes >= size / 10) & (curve.sizes <= max(n, size))
    for number, column in enumerate(columns):
        ratio = np.sqrt(1 + curve.variances[shown, column] / floor[column])
        marks = {
            "marker": _MARKERS[number % len(_MARKERS)],
            "markevery": (number % 6, 6),
            "markersize": 4,
        }
        ax.plot(curve.sizes[shown], ratio, label=_literal(names[column]), **_style(number), **marks)
    ax.axhline(1, color="black", linewidth=1.5, label="full-data floor")
    ax.axvline(size, color="0.6", linewidth=1, label="this subsample")
    ax.set(xscale="log", yscale="log", xlabel="Subsample size (rows)")
    ax.set(ylabel="Standard error / that of the full-data fit")
    _plain_ticks(ax.yaxis)
    ax.legend(fontsize="small")
    return ax.figure


def plot_study(table: pd.DataFrame, column: str, ax: Any) -> Any:
    ax = _axes(ax)
    for number, (method, rows) in enumerate(table.groupby("method", sort=False)):
        rows, marker = rows.sort_values("size"), _MARKERS[number % len(_MARKERS)]
        ax.plot(rows["size"], rows[column], marker=marker, label=_literal(method), **_style(number))
        if f"{column}_se" in rows:
            low, high = (rows[column] + sign * rows[f"{column}_se"] for sign in (-2, 2))
            colour = _style(number)["color"]
            ax.vlines(rows["size"], np.maximum(low, rows[column] / 10), high, colour, alpha=0.5)
    if column == "coverage":
        ax.axhline(0.95, color="0.5", linestyle=":", label="0.95", zorder=0)
    failed = table[table.failures > 0]
    if len(failed) and column != "failures":
        ring = {
            "marker": "o",
            "markersize": 14,
            "fillstyle": "none",
            "linestyle": "",
            "color": "0.3",
        }
        ax.plot(failed["size"], failed[column], label="failed repeats left out", **ring)
    labels = {"mse": "Mean squared error", "time": "Time (seconds)"}
    ax.set(xscale="log", xlabel="Subsample size (rows)")
    measure = column.removesuffix("_se")
    label = labels.get(measure, measure.replace("_", " ").capitalize())
    ax.set_ylabel(label if measure == column else f"Monte Carlo error of the {label.lower()}")
    if column not in ("coverage", "failures") and (table[column] > 0).any():
        ax.set_yscale("log")
    sizes = np.unique(table["size"])
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.set_xticks([], minor=True)
    ax.legend()
    return ax.figure


def _plain_ticks(axis: Any) -> None:
    ticker = optional_import("matplotlib.ticker", "plot")
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
