"""How factors are coded. patsy gives the columns, names and contrasts from the levels alone."""

import ast
import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import patsy

from subsampling._checks import check_column_count
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.expression import Expression
from subsampling._formula.factors import Factor
from subsampling._formula.resolve import Names, resolve
from subsampling._sources.base import Source
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Coding:
    """The options of `C`. They stay on the client, as patsy's contrasts cannot be pickled."""

    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Resolved:
    """Each factor's expression and coding, by its name, and the caller's names that they use."""

    expressions: dict[str, Expression] = field(default_factory=dict)
    codings: dict[str, Coding] = field(default_factory=dict)
    used: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[Hashable]:
        return [name for each in self.expressions.values() for name in each.inputs]

    @property
    def label_columns(self) -> list[Hashable]:
        """The columns that `C` or `astype` makes labels of, as they stand."""
        made = re.compile(r"(?:C\()?(?:\w+|Q\(.*\))\.astype\(").match
        coded = (v for v in self.expressions.values() if v.plain_input or made(v.code))
        return [name for each in coded if not each.is_bare_column for name in each.inputs]

    def columns_of(self, terms: Sequence[patsy.Term]) -> list[Hashable]:
        """Those that some of the terms read, each once."""
        expressions = (self.expressions[each.name()] for term in terms for each in term.factors)
        return list(dict.fromkeys(name for each in expressions for name in each.inputs))


def resolve_factors(
    description: patsy.ModelDesc, source: Source, scope: Mapping[str, Any]
) -> Resolved:
    names, found = Names(dict.fromkeys(source._names), scope, source._spelling), Resolved()
    terms = [*description.lhs_termlist, *description.rhs_termlist]
    for name, factor in {each.name(): each for term in terms for each in term.factors}.items():
        if isinstance(factor, patsy.EvalFactor):
            code = _split_coding(name, names, found) if name.startswith("C(") else name
            expression = resolve(code, names)
        elif isinstance(factor, patsy.LookupFactor):
            expression = _look_up(factor, names, found)
        else:
            raise DataError(
                f"The factor {name!r} is a {type(factor).__name__}. Use patsy's EvalFactor or "
                "LookupFactor, or compute its column beforehand."
            )
        found.expressions[name] = expression
        found.used.update(expression.namespace)
    return found


def _look_up(factor: Any, names: Names, found: Resolved) -> Expression:
    code = f"Q({factor.name()!r})"
    if factor._force_categorical:
        code = f"C({code})"
        found.codings[factor.name()] = Coding(factor._contrast, factor._levels)
    return resolve(code, Names(names.columns, {}, names.spelling))


def _split_coding(code: str, names: Names, found: Resolved) -> str:
    """Turn `C(g, Sum)` into `C(g)`, and note its options, unless they too depend on the data."""
    try:
        call = ast.parse(code, mode="eval").body
    except (SyntaxError, RecursionError):
        return code
    is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
    if not is_call or names.scope.get("C", patsy.builtins.C) is not patsy.builtins.C:
        return code
    assert isinstance(call, ast.Call)
    if not call.args or len(call.args) + len(call.keywords) == 1:
        return code
    data = ast.get_source_segment(code, call.args[0])
    call.args[0] = ast.Constant(None)
    options = resolve(ast.unparse(call), names)
    if options.columns or options.transforms:
        return code
    box = options.constant(code)
    found.codings[code] = Coding(box.contrast, box.levels)
    found.used.update(options.namespace)
    return f"C({data})"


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
