"""Products of numeric columns and category codes, in C or else in its NumPy twin.

The fastest variant that the processor runs is chosen at import. The environment variable
SUBSAMPLING_KERNEL names another.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from subsampling._checks import choose
from subsampling._kernel import twin
from subsampling._kernel.columns import Columns, Pieces
from subsampling._typing import Array


def available() -> dict[str, Any]:
    """The variants that were built and that this processor runs, from the fastest down."""
    found, names = {}, ["baseline"]
    while names:
        name = names.pop(0)
        try:
            found[name] = importlib.import_module(f"{__name__}._{name}")
        except ImportError:
            continue
        if name == "baseline":
            names = [each for each in reversed(found[name].variants()) if each != name]
    return dict(reversed(found.items())) | {"numpy": twin}


_variants = available()
NAME = os.environ.get("SUBSAMPLING_KERNEL") or next(iter(_variants))
choose("The environment variable SUBSAMPLING_KERNEL", NAME, _variants)

if TYPE_CHECKING:
    from subsampling._kernel import _baseline as kernel
else:
    kernel = _variants[NAME]


def evaluate_pieces(pieces: Pieces, x: Array) -> Array:
    """A row for each of the functions, and a column for each x."""
    values = np.empty((pieces.width, len(x)))
    kernel.piecewise(Columns(len(x), (x[:, None],), np.zeros(1)), pieces, values)
    return values


__all__ = ["NAME", "available", "evaluate_pieces", "kernel", "twin"]
