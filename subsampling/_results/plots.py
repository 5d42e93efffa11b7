"""The plots. They differ by shape and shade, never by colour alone."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._checks import optional_import
from subsampling._fitting.diagnostics import Diagnostics
from subsampling._inference.elemental_estimates import Estimates
from subsampling._inference.precision import PrecisionCurve
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._typing import Array

_MOST_POINTS = 3_000
# Twenty rows of panels are already several pages.
_MOST_PANELS = 60
_ELEMENTAL_BINS = 25
_COLOURS = ("#08306b", "#d95f02", "#1b7837", "#762a83", "#525252", "#b2182b")
_MARKERS = "osD^vPX*"
_DASHES = ("-", "--", "-.", ":")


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

    if (background := diagnostics.background(_MOST_POINTS, run)) is not None:
        scatter(background, s=45, color="0.8", label="all rows, thinned")
    scatter(solution.rows.block, s=10, marker="+", color=_COLOURS[0], alpha=0.55, label="drawn")
    ax.set(xscale="log", xlabel="Leverage", ylabel="Residual", title="Which rows were drawn")
    ax.legend()
    return ax.figure


def plot_coefficients(
    names: Sequence[Any], params: Array, intervals: Mapping[str, Array], ratio: str | None, ax: Any
) -> Any:
    """`intervals` are keyed by their legend entries. `ratio` names exponentiated coefficients."""
    names = [
        _literal(name) + " (not identified)" * bool(np.isnan(value))
        for name, value in zip(names, params, strict=True)
    ]
    # Long names widen the figure, and leave the intervals their room.
    width = np.clip(5.8 + 0.085 * max(map(len, names)), 7, 18)
    ax = _axes(ax, min(1.6 + 0.27 * len(names), 16), width)
    places = np.arange(len(names))
    shown: Any = np.asarray if ratio is None else np.exp
    ax.axvline(shown(0.0), color="0.8", linewidth=0.8)
    styles = ({"color": _COLOURS[0], "linewidth": 1.2}, {"color": "0.62", "linewidth": 3.5})
    shifts = (-0.17, 0.17) if len(intervals) > 1 else (0.0,)
    with np.errstate(over="ignore"):
        for (label, ends), style, shift in zip(intervals.items(), styles, shifts, strict=False):
            is_drawn = (ends[:, 1] > ends[:, 0]).any()
            ax.hlines(places + shift, *shown(ends).T, label=label if is_drawn else None, **style)
        ax.plot(shown(params), places, "o", color="black", markersize=4)
    if ratio is not None:
        ax.set_xscale("log")
        _ratio_ticks(ax)
    every = -(-len(names) // 60)
    ax.set_yticks(places[::every], names[::every])
    xlabel = ratio.capitalize() if ratio and " " in ratio else ratio or "Estimate"
    ax.set(xlabel=xlabel, ylabel="Coefficient", ylim=(len(names) - 0.4, -0.6))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax.figure


def _ratio_ticks(ax: Any) -> None:
    _plain_ticks(ax.xaxis)
    low, high = ax.get_xlim()
    ticker = optional_import("matplotlib.ticker", "plot")
    # Steps of 1, 2 and 5 give too few ticks within one decade, and too many over several.
    if high < 10 * low:
        ticks = ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
        ax.xaxis.set_major_locator(ticker.FixedLocator(np.union1d(ticks.round(12), [1])))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    elif high > 1e3 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator())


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
    ax.set_ylabel(labels.get(column, column.replace("_", " ").capitalize()))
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
