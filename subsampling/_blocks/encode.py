"""From factors' values to a block of the design matrix."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from subsampling._blocks.layout import Layout
from subsampling._blocks.matrix import BlockMatrix, native
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._kernel.columns import Category, Columns
from subsampling._typing import Array

# A category of so few columns is faster as numbers: each pair of categories costs a table of sums.
_WRITTEN_OUT = 2
_ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class _Coded:
    """A term that stays codes. `columns` has a row for each product of its numeric factors."""

    levels: Subterm
    numbers: Subterm
    columns: Array


class Encoding:
    """The design matrix less `shift` in each column, for any values of an encoder's factors."""

    def __init__(self, encoder: Encoder, shift: Array | None = None) -> None:
        shift = np.zeros(len(encoder.names)) if shift is None else shift
        self._numeric: list[Subterm] = []
        self._coded: list[_Coded] = []
        numeric: list[int] = []
        for subterm, span in encoder.spans:
            levels = subterm.part(categorical=True)
            if levels.width <= _WRITTEN_OUT or shift[span].any():
                self._numeric.append(subterm)
                numeric += range(span.start, span.stop)
            else:
                columns = span.start + _by_part(subterm, encoder)
                self._coded.append(_Coded(levels, subterm.part(categorical=False), columns))
        self._shift = shift[numeric]
        self.terms = len(numeric) + sum(len(each.columns) for each in self._coded)
        self._layout = _layout(numeric, self._coded, len(encoder.names))

    def matrix(self, values: Sequence[Array], n_rows: int) -> BlockMatrix:
        panels = tuple(
            native(each.columns(values).T) if each.factors else _ones(n_rows)
            for each in self._numeric
        )
        categories = []
        for term in self._coded:
            codes, count = term.levels.codes(values), term.levels.n_cells
            times = map(native, term.numbers.columns(values)) if term.numbers.factors else [None]
            categories += [Category(codes, count, each) for each in times]
        return BlockMatrix(Columns(n_rows, panels, self._shift, tuple(categories)), self._layout)


@functools.lru_cache(maxsize=8)
def _ones(n_rows: int) -> Array:
    return np.broadcast_to(_ONE, (n_rows, 1))


def _by_part(subterm: Subterm, encoder: Encoder) -> Array:
    """The term's columns, arranged by the numeric factors' product and then by the contrast."""
    # The first factor varies fastest, and so is the last axis.
    factors = list(zip(subterm.factors, subterm.contrasts, strict=True))[::-1]
    shape = [encoder.factors[k].width if each is None else each.shape[1] for k, each in factors]
    order = sorted(range(len(shape)), key=lambda axis: factors[axis][1] is not None)
    columns = np.arange(subterm.width).reshape(shape).transpose(order)
    return columns.reshape(-1, subterm.part(categorical=True).width)


def _layout(numeric: list[int], coded: list[_Coded], width: int) -> Layout:
    if not coded:
        return Layout.plain(width)
    slots, columns, entries = [np.arange(len(numeric))], [np.array(numeric, int)], []
    entries.append(np.ones(len(numeric)))
    n_slots = len(numeric)
    for term in coded:
        table = term.levels.table
        assert table is not None
        cells, contrasts = np.nonzero(table)
        for own in term.columns:
            slots.append(n_slots + cells)
            columns.append(own[contrasts])
            entries.append(table[cells, contrasts])
            n_slots += len(table)
    slot, column, entry = map(np.concatenate, (slots, columns, entries))
    if (entry == 1).all() and len(entry) == width == len(set(slot)) == len(set(column)):
        return Layout(n_slots, slot[np.argsort(column)])
    return Layout(n_slots, coding=sparse.csr_array((entry, (slot, column)), (n_slots, width)))
