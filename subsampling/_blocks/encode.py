"""From factors' values to a block of the design matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
from subsampling._formula.encoder import MIN_PANEL_WIDTH, Encoder, Subterm
from subsampling._typing import Array


def block_matrix(
    encoder: Encoder, values: Sequence[Array], n_rows: int, shift: Array | None
) -> BlockMatrix:
    """The design block, less `shift` in each column."""
    panels: list[tuple[Any, Array]] = []
    categories, loose, intercept = [], [], None
    for subterm, span in encoder.spans:
        if not subterm.factors:
            intercept = span.start
        elif subterm.table is not None:
            categories.append((span, subterm.codes(values), subterm.table))
        elif subterm.width < MIN_PANEL_WIDTH:
            loose.append((subterm, span))
        else:
            panel = subterm.columns(values).T.astype(float, copy=False)
            is_shifted = shift is not None and shift[span].any()
            panels.append((span, panel - shift[span] if is_shifted else panel))  # type: ignore[index]
    if loose:
        panels.append(_stack(loose, values, shift))
    return BlockMatrix((n_rows, len(encoder.names)), panels, categories, intercept)


def _stack(
    parts: list[tuple[Subterm, slice]], values: Sequence[Array], shift: Array | None
) -> tuple[Any, Array]:
    columns: Any = [j for _, span in parts for j in range(span.start, span.stop)]
    if columns[-1] - columns[0] + 1 == len(columns):
        columns = slice(columns[0], columns[-1] + 1)
    panel = np.concatenate([subterm.columns(values) for subterm, _ in parts], dtype=float)
    if shift is not None:
        panel -= shift[columns, None]
    return columns, panel.T
