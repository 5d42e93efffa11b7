"""Find runs of columns that lie side by side in memory, so that blocks of them need no copy."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._formula.encoder import MIN_PANEL_WIDTH, Encoder, Subterm
from subsampling._formula.factors import Factor
from subsampling._sources.memory import MemoryTable
from subsampling._sources.view import Key, View
from subsampling._typing import Array


def fuse_columns(encoder: Encoder, view: View) -> tuple[Encoder, View]:
    """An equivalent encoder that reads each such run as one matrix."""
    if not isinstance(view.table, MemoryTable):
        return encoder, view
    runs: list[list[tuple[Subterm, Any]]] = []
    addresses: list[int] = []
    for subterm in encoder.subterms:
        column = _bare_column(subterm, encoder, view.table)
        addresses.append(0 if column is None else _address(column))
        if runs and _continues(runs[-1][-1][1], column, addresses[-min(len(runs[-1]) + 1, 3) :]):
            runs[-1].append((subterm, column))
        else:
            runs.append([(subterm, column)])

    factors, subterms = list(encoder.factors), []
    for run in runs:
        if len(run) < MIN_PANEL_WIDTH:
            subterms += [subterm for subterm, _ in run]
            continue
        first, second = run[0][1], run[1][1]
        strides = (first.strides[0], _address(second) - _address(first))
        panel = np.lib.stride_tricks.as_strided(
            first, (len(first), len(run)), strides, writeable=False
        )
        key = Key("panel", len(factors))
        names = tuple(factors[subterm.factors[0]].name for subterm, _ in run)
        view = view.attach(key, panel)
        subterms.append(Subterm((len(factors),), (None,), len(run)))
        factors.append(Factor(", ".join(names), stored=key, width=len(run), column_names=names))

    fused = {
        subterm.factors[0] for run in runs if len(run) >= MIN_PANEL_WIDTH for subterm, _ in run
    }
    unused = fused - {index for subterm in subterms for index in subterm.factors}
    kept = [index for index in range(len(factors)) if index not in unused]
    place = {old: new for new, old in enumerate(kept)}
    subterms = [replace(each, factors=tuple(place[k] for k in each.factors)) for each in subterms]
    return replace(encoder, factors=tuple(factors[k] for k in kept), subterms=tuple(subterms)), view


def _bare_column(subterm: Subterm, encoder: Encoder, table: MemoryTable) -> Array | None:
    if len(subterm.factors) != 1:
        return None
    factor = encoder.factors[subterm.factors[0]]
    if factor.levels is not None or not (factor.expression and factor.expression.is_bare_column):
        return None
    column = table.columns[factor.inputs[0]]
    is_plain = isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind == "f"
    return column if is_plain else None


def _continues(last: Array | None, column: Array | None, addresses: list[int]) -> bool:
    """`addresses` are those of the last one or two columns of the run, and of this one."""
    if column is None or last is None or _owner(column) is not _owner(last):
        return False
    step = addresses[-1] - addresses[-2]
    return (
        (column.dtype, column.strides) == (last.dtype, last.strides)
        and step > 0
        # BLAS needs either the rows or the columns to be contiguous.
        and column.itemsize in (step, column.strides[0])
        and step == addresses[1] - addresses[0]
    )


def _address(array: Array) -> int:
    return array.__array_interface__["data"][0]


def _owner(array: Array) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
