"""The README's picture: each package's time against its distance from the exact fit."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# Nearer than this is the exact fit for any purpose, and a log scale has no zero.
_EXACT = 1e-4
# The width and height of a label, in decades.
_LABEL = 0.3, 0.7
_OURS, _PEERS = "#0b62a4", "#6b6b6b"


def _point(row):
    return row["seconds"], max(row["distance, SE"], _EXACT)


def _is_labelled_below(point, points):
    """On the floor, or just under another point, whose label takes the room above."""
    across, up = np.log10(np.divide(points, point)).T
    return point[1] == _EXACT or np.any((abs(across) < _LABEL[0]) & (up > 0) & (up < _LABEL[1]))


def draw(rows, title, path):
    """`rows` are those of `speed.compare`. A peer has a point for each of its solvers."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, points = figure.subplots(), [_point(row) for row in rows]
    for row, point in zip(rows, points, strict=True):
        name = row["work"].split(",")[0]
        is_ours = name.startswith("fit_")
        colour, weight = (_OURS, "bold") if is_ours else (_PEERS, "normal")
        has_errors = is_ours or name in ("statsmodels", "rustystats")
        axes.plot(*point, "o", color=colour, markerfacecolor=colour if has_errors else "white")
        label, is_below = f"{name}\n{row['seconds']:.2g} s", _is_labelled_below(point, points)
        style = {"color": colour, "weight": weight, "size": 9, "ha": "center"}
        axes.annotate(
            label, point, (0, -25 if is_below else 6), textcoords="offset points", **style
        )
    seconds = [row["seconds"] for row in rows]
    axes.set(xscale="log", yscale="log", xlim=(min(seconds) / 1.8, max(seconds) * 1.8))
    axes.set_ylim(_EXACT / 12, 300)
    axes.set_yticks(np.geomspace(_EXACT, 100, 4), ["exact", "0.01", "1", "100"])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("seconds, from a frame and a formula (hollow: gives no standard errors)")
    axes.set_ylabel("largest distance from the exact fit,\nin standard errors")
    axes.set_title(title, loc="left")
    Path(path).parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nThe picture is in {path}.")
