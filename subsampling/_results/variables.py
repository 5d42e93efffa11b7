"""A formula's variables, and what setting or moving one does to the rows of the design."""

import functools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.design import Design
from subsampling._blocks.encode import Encoding
from subsampling._blocks.maker import BlockMaker
from subsampling._blocks.new_data import depends_on_other_rows, with_splines
from subsampling._checks import is_number, suggestion
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.expression import Value
from subsampling._formula.factors import Factor
from subsampling._formula.levels import LevelsSeen
from subsampling._linalg import EPS
from subsampling._results.averaging import (
    Change,
    FittedRows,
    Piece,
    QuantitySums,
)
from subsampling._results.labels import level_names, shown_level
from subsampling._run import Run
from subsampling._sources.base import BLOCK_ROWS, Pass
from subsampling._sources.columns import Chunk, Column, Labels, concatenate
from subsampling._sources.plain import named_column
from subsampling._sources.view import Key
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError

Setting = dict[Hashable, Any]

_PROBE_ROWS = 2_000
# A derivative's step, as a share of the variable's range.
_STEP = 1e-6
OFFSETS = ("offset", "exposure")


def require_variable(argument: str, name: Any, known: Collection[Hashable]) -> None:
    if name not in known:
        raise ValueError(
            f"{argument} names {name!r}, which is not a variable of the model: give a column of "
            f"the data, and not a term. {suggestion(str(name), known)}"
        )


def offset_columns(maker: BlockMaker) -> dict[str, Hashable]:
    """The data's columns that are the offset and the exposure."""
    stored = {role: maker.extras[role].stored for role in OFFSETS if role in maker.extras}
    return {role: name for role, name in stored.items() if not isinstance(name, Key)}


def with_setting(chunk: Chunk, setting: Setting) -> Chunk:
    columns, first = dict(chunk.columns), np.zeros(len(chunk), dtype=np.intp)
    for name, value in setting.items():
        own = columns[name]
        if isinstance(own, Labels) and value in own.levels:
            columns[name] = replace(own, codes=first + own.levels.index(value))
        else:
            columns[name] = named_column(
                name, np.array([value]) if is_number(value) else pd.Series([value])
            )[first]
    return Chunk(chunk.rows, columns)


def _numbers(name: Hashable, chunk: Chunk) -> Array:
    return Factor(str(name), stored=name).values(chunk)[:, 0].astype(float, copy=False)


def require_own_values(factors: Iterable[Factor], design: Design, run: Run) -> None:
    """Refuse factors whose value in a row depends on other rows, as that of pd.qcut does."""
    suspects = [each for each in factors if each.expression and not each.expression.rowwise]
    names = [name for each in suspects for name in each.inputs]
    probe = some_rows(design, names, design.view.spaced_rows(_PROBE_ROWS), run)
    for factor in suspects:
        if not factor.inputs or depends_on_other_rows(factor, probe):
            raise DataError(
                f"{factor.name!r} depends on other rows than its own, so it has no value for a "
                "changed or a new row. Compute the column beforehand, or use center(), "
                "standardize() or fixed edges in pd.cut."
            )


def require_whole_constant(names: Collection[Hashable], encoder: Encoder, basis: Basis) -> None:
    """Centred columns are right only in rows whose constant is still 1."""
    if basis.constant is None or not basis.shift.any():
        return
    for subterm, span in encoder.spans:
        numeric = [encoder.factors[k] for k in subterm.part(categorical=False).factors]
        moved = [name for each in numeric for name in each.inputs if name in names]
        if moved and basis.constant[span].any():
            raise ValueError(
                f"{moved[0]!r} is one of the columns that add up to the constant, and cannot "
                "change alone. Leave it out of variables= and at=, or fit an intercept instead."
            )


def some_rows(design: Design, names: list[Hashable], rows: Array, run: Run) -> Chunk:
    work = Pass("reading some rows", names, lambda chunk: [chunk.columns], list.__add__, rows)
    parts = (design.view.reduce(work, run) or []) if names else []
    return Chunk(rows, {name: concatenate([part[name] for part in parts]) for name in names})


class _Term(NamedTuple):
    subterm: Subterm
    columns: Array
    encoding: Encoding

    def piece(self, values: Mapping[int, Array], n_rows: int) -> Piece:
        """A factor's values may be a single row, which stands for all."""
        own: Any = {k: values[k] for k in self.subterm.factors}
        if all(len(each) == 1 for each in own.values()):
            return Piece(self.columns, self.subterm.columns(own)[:, 0].astype(float))
        own = {k: v if len(v) == n_rows else v.repeat(n_rows, axis=0) for k, v in own.items()}
        return Piece(self.columns, self.encoding.matrix(own, n_rows))


class FactorValues(dict[int, Array]):
    """The values of an encoder's factors on a chunk, each computed when it is first needed."""

    def __init__(self, encoder: Encoder, chunk: Chunk) -> None:
        self.factors, self.chunk = encoder.factors, chunk

    def __missing__(self, number: int) -> Array:
        return self.setdefault(number, self.factors[number].values(self.chunk))

    def but(self, changed: Mapping[int, Array], term: _Term) -> dict[int, Array]:
        return {k: changed[k] if k in changed else self[k] for k in term.subterm.factors}


@dataclass(frozen=True)
class Variable:
    """A column of the data, with the factors (by number) and the terms that it enters."""

    name: Hashable
    factors: Mapping[int, Factor]
    terms: tuple[_Term, ...]
    # "offset" or "exposure", if it is also that.
    roles: tuple[str, ...]
    # One for each of its effects.
    labels: tuple[str, ...] = ()
    # The values that are compared, the baseline first. Without them the effect is a slope.
    levels: tuple[Any, ...] = ()
    # Whether those are the codes of its only factor, and not values of the column.
    is_coded: bool = False
    spread: float = 1.0

    @classmethod
    def of(cls, name: Hashable, encoder: Encoder, offsets: Mapping[str, Hashable]) -> "Variable":
        factors = {k: each for k, each in enumerate(encoder.factors) if name in each.inputs}
        terms = tuple(
            _Term(
                subterm,
                np.arange(span.start, span.stop),
                Encoding(Encoder(encoder.factors, (subterm,), encoder.names[span], {})),
            )
            for subterm, span in encoder.spans
            if factors.keys() & set(subterm.factors)
        )
        return cls(name, factors, terms, tuple(k for k, v in offsets.items() if v == name))

    @property
    def is_plain(self) -> bool:
        """Whether it enters only as it is, so that its factor's derivative is 1."""
        codes = [each.expression for each in self.factors.values()]
        return all(code is None or code.is_bare_column for code in codes)

    @property
    def steps(self) -> list[str]:
        """The categorical factors that a slope holds still."""
        coded = [each.name for each in self.factors.values() if each.levels is not None]
        return [] if self.levels else coded

    def effects(self, rows: FittedRows, values: FactorValues) -> list[QuantitySums]:
        if not self.levels:
            return [rows.slope(self._derivative(values), self.spread)]
        baseline, *others = (self._at(level, values) for level in self.levels)
        return rows.differences(baseline, others, self._part(values, {}, values.chunk))

    def _part(self, values: FactorValues, changed: Mapping[int, Array], chunk: Chunk) -> Change:
        """The columns that it enters, and its share of the offset."""
        pieces = (term.piece(values.but(changed, term), len(values.chunk)) for term in self.terms)
        offset: PerRow = 0.0
        for role in self.roles:
            own = _numbers(self.name, chunk)
            offset = offset + (np.log(own) if role == "exposure" else own)
        return Change(tuple(pieces), offset)

    def _at(self, level: Any, values: FactorValues) -> Change:
        chunk = values.chunk
        if self.is_coded:
            return self._part(values, dict.fromkeys(self.factors, np.array([level])), chunk)
        is_alone = all(set(each.inputs) == {self.name} for each in self.factors.values())
        chunk = with_setting(chunk.select(slice(1)) if is_alone else chunk, {self.name: level})
        changed = {k: each.values(chunk) for k, each in self.factors.items()}
        for k, own in changed.items():
            if not (np.isfinite(own) if self.factors[k].levels is None else own >= 0).all():
                raise DataError(
                    f"{self.factors[k].name!r} has no finite value in some rows when {self.name!r} "
                    f"is {level!r}. Leave that variable out of variables=."
                )
        return self._part(values, changed, chunk)

    def _derivative(self, values: FactorValues) -> Change:
        """The product rule, over the numeric factors of each term."""
        chunk, pieces = values.chunk, []
        for k, factor in self.factors.items():
            if factor.levels is not None:
                continue
            slope = np.ones((1, 1))
            if factor.expression and not factor.expression.is_bare_column:
                slope = _derivative(factor, self.name, chunk, _STEP * self.spread)
            pieces += [
                term.piece(values.but({k: slope}, term), len(chunk))
                for term in self.terms
                if k in term.subterm.factors
            ]
        rates = (1 / _numbers(self.name, chunk) if r == "exposure" else 1.0 for r in self.roles)
        return Change(tuple(pieces), sum(rates, 0.0))


def _derivative(factor: Factor, name: Hashable, chunk: Chunk, step: float) -> Array:
    """Central differences. At a jump, or where the code's domain ends, one side serves alone."""
    factor = with_splines(factor, np.nan)
    chunk = Chunk(chunk.rows, {each: chunk.columns[each] for each in factor.inputs})

    def value(chunk: Chunk, x: Array) -> Array:
        found = factor.values(Chunk(chunk.rows, {**chunk.columns, name: x}))
        return found.astype(float, copy=False)

    def sides(chunk: Chunk, step: PerRow) -> tuple[Array, Array]:
        """The differences to the left and to the right."""
        x = _numbers(name, chunk)
        low, high, middle = x - step, x + step, value(chunk, x)
        left, right = middle - value(chunk, low), value(chunk, high) - middle
        return left / (x - low)[:, None], right / (high - x)[:, None]

    with np.errstate(all="ignore"):
        left, right = sides(chunk, step)
        slopes = (left + right) / 2
        # NaN and inf fail this test too.
        if len(rough := np.flatnonzero(~(_size(left - right) - 1e-3 * _size(slopes) <= 0))):
            chunk = chunk.select(rough)
            size = np.abs(_numbers(name, chunk))
            steps = np.minimum(step / 16, np.where(size > 0, 1e-5 * size, np.inf))
            steps = np.maximum(steps, 16 * np.spacing(size))
            coarse, fine = (np.array(sides(chunk, each)) for each in (steps, steps / 4))
            rounding = 32 * EPS * _size(value(chunk, _numbers(name, chunk))) / steps
            # Across a jump, the difference grows as the step shrinks.
            is_smooth = np.isfinite(_size(fine)) & (_size(fine) <= 1.1 * _size(coarse) + rounding)
            if not (has_slope := is_smooth.any(axis=0)).all():
                raise DataError(
                    f"{factor.name!r} has no finite slope in {name!r} in row "
                    f"{chunk.positions[has_slope.argmin()]} (from 0). Take the slope at other "
                    "values with at=, or compare average_predictions(at=...)."
                )
            total = np.where(is_smooth[..., None], fine, 0).sum(axis=0)
            slopes[rough] = total / is_smooth.sum(axis=0)[:, None]
    return slopes


def _size(values: Array) -> Array:
    return np.abs(values).sum(axis=-1) if values.shape[-1] > 1 else np.abs(values[..., 0])


class _ColumnSummary(NamedTuple):
    """What a column holds. `labels` is set if those are not numbers."""

    is_binary: bool
    low: float
    high: float
    labels: LevelsSeen | None

    @classmethod
    def of(cls, name: Hashable, column: Column, needs_range: bool) -> "_ColumnSummary":
        if isinstance(column, Labels) and column.holds_numbers:
            column = column.as_numbers()
        if isinstance(column, Labels) or column.dtype == bool:
            return cls(False, np.inf, -np.inf, LevelsSeen.of(str(name), Value(column, True)))
        if column.dtype.kind in "mM" or column.size > len(column):
            kind = "times" if column.ndim == 1 else "several columns"
            raise DataError(
                f"{name!r} holds {kind}, and has no one slope. Name the others in variables=."
            )

        def is_binary(x: Array) -> bool:
            return bool(((x == 0) | (x == 1) | (x != x)).all())

        ends = (column.min(), column.max()) if needs_range else (0.0, 0.0)
        if not np.isfinite(ends).all():
            finite = column[np.isfinite(column)]
            ends = finite.min(initial=np.inf), finite.max(initial=-np.inf)
        return cls(
            is_binary(column[:16]) and is_binary(column), float(ends[0]), float(ends[1]), None
        )

    def merge(self, other: "_ColumnSummary") -> "_ColumnSummary":
        labels = [each for each in (self.labels, other.labels) if each is not None]
        return _ColumnSummary(
            self.is_binary and other.is_binary,
            min(self.low, other.low),
            max(self.high, other.high),
            functools.reduce(LevelsSeen.merge, labels) if labels else None,
        )


def with_kinds(
    variables: Sequence[Variable], encoder: Encoder, design: Design, has_gaps: bool, run: Run
) -> list[Variable]:
    """Each as a slope or a comparison of levels. Where the formula does not say, one pass does."""
    found = {each.name: _categorical(each, encoder) for each in variables}
    ranged = {v.name: has_gaps or not v.is_plain for v in variables if found[v.name] is None}
    work = Pass(
        "describing the variables",
        list(ranged),
        lambda chunk: {k: _ColumnSummary.of(k, chunk.columns[k], v) for k, v in ranged.items()},
        lambda left, right: {k: v.merge(right[k]) for k, v in left.items()},
        block_rows=4 * BLOCK_ROWS,
    )
    seen = (design.view.reduce(work, run) if ranged else None) or {}
    return [found[each.name] or _from_values(each, seen[each.name]) for each in variables]


def _categorical(variable: Variable, encoder: Encoder) -> Variable | None:
    """With its levels, if it is a categorical factor or enters only one, as in pd.cut(age, …)."""
    is_alone = len(variable.factors) == 1 and not variable.roles
    for number, factor in variable.factors.items():
        is_coded = is_alone and set(factor.inputs) == {variable.name}
        is_itself = factor.expression is not None and factor.expression.plain_input is not None
        if factor.levels is not None and (is_coded or is_itself):
            baseline, names = level_names(encoder, number)
            codes = [baseline, *(code for code in range(len(names)) if code != baseline)]
            levels = codes if is_coded else [shown_level(factor.levels[code]) for code in codes]
            labels = tuple(names[code] for code in codes[1:])
            return replace(variable, labels=labels, levels=tuple(levels), is_coded=is_coded)
    return None


def _from_values(variable: Variable, seen: _ColumnSummary) -> Variable:
    name = variable.name
    if seen.labels is not None:
        levels = seen.labels.levels() or (None,)
        labels = tuple(f"{name}[T.{level}]" for level in levels[1:])
        return replace(variable, labels=labels, levels=levels)
    if seen.is_binary and "exposure" not in variable.roles:
        return replace(variable, labels=(str(name),), levels=(0, 1))
    if len(variable.steps) == len(variable.factors) and not variable.roles:
        raise ValueError(
            f"{name!r} enters the formula only in steps, as in {variable.steps[0]!r}, and so has "
            f"no slope. Compare average_predictions(at={{{name!r}: [...]}}), and name the others "
            "in variables=."
        )
    spread = seen.high - seen.low if seen.high > seen.low else 1.0
    return replace(variable, labels=(str(name),), spread=float(spread))
