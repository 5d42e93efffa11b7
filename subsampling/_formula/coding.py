"""Ask patsy for a formula's columns, names and contrasts, showing it only the distinct levels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.factors import Factor
from subsampling._limits import check_column_count
from subsampling.exceptions import DataError


class _StandIn:
    """Follows patsy's factor protocol, with one made-up row of the factor's kind."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any) -> None:
        self.factor, self._contrast = factor, contrast

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C([], self._contrast, self.factor.levels)


def code_terms(
    terms: Sequence[patsy.Term], factors: Mapping[str, Factor], contrasts: Mapping[str, Any]
) -> Encoder:
    used = list(dict.fromkeys(each.name() for term in terms for each in term.factors))
    stand_ins = {name: _StandIn(factors[name], contrasts.get(name)) for name in used}
    termlist = [patsy.Term([stand_ins[each.name()] for each in term.factors]) for term in terms]
    _check_width(termlist)
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([{}])
        )
    except (patsy.PatsyError, ValueError) as error:
        raise DataError(f"Cannot code the formula's terms: {error}") from error
    check_column_count(len(info.column_names))
    place = {name: index for index, name in enumerate(used)}
    subterms = tuple(
        Subterm(
            tuple(place[each.name()] for each in subterm.factors),
            tuple(_contrast(subterm.contrast_matrices.get(each)) for each in subterm.factors),
            subterm.num_columns,
        )
        for coding in info.term_codings.values()
        for subterm in coding
    )
    columns = range(len(info.column_names))
    spans = {name: tuple(columns[span]) for name, span in info.term_name_slices.items()}
    return Encoder(tuple(factors[name] for name in used), subterms, tuple(info.column_names), spans)


def _contrast(coded: Any) -> Any:
    """Small integers take one byte each, which matters for a factor of thousands of levels."""
    if coded is None:
        return None
    matrix = np.asarray(coded.matrix, dtype=float)
    small = np.clip(matrix, -1, 1, out=np.empty(matrix.shape, np.int8), casting="unsafe")
    return small if np.array_equal(small, matrix) else matrix


def _check_width(terms: Sequence[patsy.Term]) -> None:
    """Refuse from a lower bound on the columns, before patsy writes out any contrast."""
    total = 0
    for term in terms:
        factors = [each.factor for each in term.factors]
        numeric = math.prod(each.width for each in factors if each.levels is None)
        levels = [len(each.levels) for each in factors if each.levels is not None]
        total += numeric * math.prod(count - 1 for count in levels)
        check_column_count(max(total, numeric * math.prod(levels)), f" at {term.name()!r}")
