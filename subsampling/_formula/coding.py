"""Ask patsy for a formula's columns, names and contrasts, showing it only the distinct levels."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import patsy

from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.factors import Factor
from subsampling._limits import check_column_count
from subsampling.exceptions import DataError


class _Coded(NamedTuple):
    """One term: its name, its columns' names, and how they are computed."""

    name: str
    columns: list[str]
    subterms: list[Subterm]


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
    place = {name: index for index, name in enumerate(used)}
    named = [tuple(each.name() for each in term.factors) for term in terms]
    uses = Counter(name for names in named for name in names)

    def is_plain(name: str) -> bool:
        return uses[name] == 1 and factors[name].levels is None and factors[name].width == 1

    # The intercept and lone numbers need no coding, and patsy is slow to say so of hundreds.
    coded: dict[tuple[str, ...], _Coded] = {
        names: _Coded(names[0], [names[0]], [Subterm((place[names[0]],), (None,), 1)])
        for names in named
        if len(names) == 1 and is_plain(names[0])
    }
    others = [names for names in named if names not in coded]
    if others == [()]:
        coded[()] = _Coded("Intercept", ["Intercept"], [Subterm((), (), 1)])
    elif others:
        coded |= _ask_patsy(others, factors, contrasts, place)

    # patsy groups the terms by their numeric factors: none first, and then as they first appear.
    numeric = {names: frozenset(n for n in names if factors[n].levels is None) for names in named}
    rank = {key: k for k, key in enumerate(dict.fromkeys([frozenset(), *numeric.values()]))}
    columns: list[str] = []
    subterms, spans = [], {}
    for names in sorted(coded, key=lambda names: rank[numeric[names]]):
        term = coded[names]
        spans[term.name] = tuple(range(len(columns), len(columns) + len(term.columns)))
        columns += term.columns
        subterms += term.subterms
    check_column_count(len(columns))
    return Encoder(tuple(factors[name] for name in used), tuple(subterms), tuple(columns), spans)


def _ask_patsy(
    terms: Sequence[tuple[str, ...]],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    place: Mapping[str, int],
) -> dict[tuple[str, ...], _Coded]:
    stand_ins = {n: _StandIn(factors[n], contrasts.get(n)) for names in terms for n in names}
    termlist = [patsy.Term([stand_ins[name] for name in names]) for names in terms]
    _check_width(termlist)
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([{}])
        )
    except (patsy.PatsyError, ValueError) as error:
        raise DataError(f"Cannot code the formula's terms: {error}") from error
    columns = info.column_names
    return {
        tuple(each.name() for each in term.factors): _Coded(
            term.name(),
            columns[info.term_slices[term]],
            [
                Subterm(
                    tuple(place[each.name()] for each in subterm.factors),
                    tuple(
                        _contrast(subterm.contrast_matrices.get(each)) for each in subterm.factors
                    ),
                    subterm.num_columns,
                )
                for subterm in coding
            ],
        )
        for term, coding in info.term_codings.items()
    }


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
        remedy = " A factor with many levels can be fitted with absorb=[...]." * bool(levels)
        check_column_count(max(total, numeric * math.prod(levels)), f" at {term.name()!r}", remedy)
