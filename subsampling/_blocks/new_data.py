"""Encode other rows than the fit's: in memory for predictions, or as a design for passes."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.build import given_names, with_mean_weight_one
from subsampling._blocks.design import Design
from subsampling._blocks.encode import Encoding
from subsampling._blocks.maker import BlockMaker
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import listed, suggestion
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.factors import Factor, as_labels
from subsampling._formula.rowwise import looks_across_rows
from subsampling._formula.transforms import Spline
from subsampling._run import Run
from subsampling._sources import as_source, has_named_columns
from subsampling._sources.align import Aligner
from subsampling._sources.base import BLOCK_ROWS, Source, Table
from subsampling._sources.columns import Chunk, in_any, is_missing, take_rows
from subsampling._sources.memory import FrameSource, MemoryTable
from subsampling._sources.plain import as_numbers, named_column
from subsampling._sources.view import View
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError


class Invalid(NamedTuple):
    """Rows that have no prediction, for one cause."""

    rows: Array
    # To follow a count of rows.
    cause: str
    # The error for the first of them. Without one, they get only a warning.
    first: str = ""


@dataclass(frozen=True)
class NewData:
    """Rows that are `invalid` have missing `values`."""

    encoder: Encoder
    values: list[Array]
    n_rows: int
    index: pd.Index | None
    source: Source | None = None
    invalid: tuple[Invalid, ...] = ()

    @classmethod
    def of_matrix(cls, exog: Any, names: list[Any]) -> "NewData":
        if isinstance(exog, pd.Series) and len(names) > 1:
            exog = exog.to_frame().T
        index = exog.index if isinstance(exog, pd.DataFrame) else None
        if has_named_columns(exog):
            source = as_source(exog)
            is_complete = set(names) <= set(source._names)
            exog = _read(source, names if is_complete else list(source._names)).to_frame()
        # Columns are matched by name where all are there, since their order may have changed.
        if isinstance(exog, pd.DataFrame):
            exog = exog.set_axis(given_names(exog), axis=1)
            if set(names) <= set(exog.columns) and len(set(names)) == len(names):
                exog = exog[names]
        x = _numbers("exog", exog if np.ndim(exog) else [exog])
        if isinstance(exog, pd.DataFrame):
            x = x.reshape(exog.shape)
        if x.ndim == 1:
            index = exog.index if isinstance(exog, pd.Series) and len(names) == 1 else None
            x = x[:, None] if len(names) == 1 else x[None]
        if x.shape[1:] != (len(names),):
            raise DataError(
                f"exog has the shape {x.shape}, but the model has {len(names)} columns."
            )
        return cls(Encoder.of_matrix("exog", names), [x], len(x), index)._checked(None)

    @classmethod
    def of_table(cls, data: Any, encoder: Encoder, text: Collection[Hashable] = ()) -> "NewData":
        """`text` names the columns that were text in the fit."""
        if isinstance(data, pd.Series):
            data = (
                data.to_frame()
                if data.name in encoder.inputs
                else data.to_frame().T.infer_objects()
            )
        elif isinstance(data, Mapping):
            scalars = {k: v for k, v in data.items() if np.ndim(v) == 0}
            length = max((len(v) for k, v in data.items() if k not in scalars), default=1)
            data = {**data, **{name: [value] * length for name, value in scalars.items()}}
        elif isinstance(data, np.ndarray | list) and np.asarray(data).dtype.kind in "biuf":
            raise DataError(
                "A formula's predictions need a frame; for a matrix pass transform=False."
            )
        source = as_source(data)._with_text(text)
        chunk = _read(source, encoder.inputs)
        index = source._row_labels(len(chunk), Run())
        found = [_checked_values(factor, chunk) for factor in encoder.factors if len(chunk)]
        invalid = tuple(each for _, faults in found for each in faults)
        values = [each for each, _ in found]
        return cls(encoder, values, len(chunk), index, source, invalid)._checked(chunk)

    def _checked(self, chunk: Chunk | None) -> "NewData":
        """With the rows that are infinite, and those that the formula makes NaN, as `invalid`."""
        if not (self.n_rows and (gaps := self.encoder.missing(self.values))):
            return self
        values, invalid = list(self.values), list(self.invalid)
        is_counted = in_any((each.rows for each in invalid), self.n_rows)
        # As in the fit, a row that lacks a value is not counted, whatever its others are.
        is_complete = ~in_any(gaps.values(), self.n_rows)
        for k, factor in enumerate(self.encoder.factors):
            if factor.name not in gaps:
                continue
            is_infinite = np.isinf(values[k]).reshape(self.n_rows, -1).any(1) & is_complete
            if is_infinite.any():
                invalid.append(Invalid(is_infinite, f"an infinite value of {factor.name!r}"))
                values[k] = np.where(is_infinite[:, None], np.nan, values[k])
            if chunk is not None:
                given = in_any((is_missing(chunk.columns[c]) for c in factor.inputs), self.n_rows)
                if (is_made := gaps[factor.name] & ~given & ~is_counted).any():
                    invalid.append(Invalid(is_made, f"a value for which {factor.name!r} is NaN"))
        return replace(self, values=values, invalid=tuple(invalid))

    def columns(self, names: list[Any]) -> Chunk:
        assert self.source is not None
        return _read(self.source, names)

    def depending_on_other_rows(self) -> Iterator[tuple[Factor, Array]]:
        """The factors whose value in a row changes with the rest of the batch, and their values."""
        for factor, values in zip(self.encoder.factors, self.values, strict=False):
            if _is_suspect(factor) and depends_on_other_rows(factor, self.columns(factor.inputs)):
                yield factor, values

    def extra(self, argument: str, given: Any, column: str | None) -> PerRow | None:
        """An offset or weight: as given, or else from the column that the model named."""
        if given is None and self.source is not None:
            given = column
        if isinstance(given, str):
            if self.source is None:
                raise DataError(f"{argument} can be a column's name only if exog is a frame.")
            return (
                Factor(given, stored=given).values(_read(self.source, [given]))[:, 0].astype(float)
            )
        if given is None:
            return None
        values = _numbers(argument, given).squeeze()
        if not values.ndim:
            return values
        if values.shape != (self.n_rows,):
            raise DataError(f"{argument} has {values.size:,} values for {self.n_rows:,} rows.")
        if not isinstance(given, pd.Series) or self.index is None:
            return values
        rows = self.source or FrameSource(pd.DataFrame(index=self.index))
        aligner = Aligner(rows, View(MemoryTable({}, self.n_rows)), Run())
        return _numbers(argument, aligner.align(argument, given))

    def blocks(self, shift: Array) -> Iterator[tuple[Array, BlockMatrix]]:
        """The rows without missing values, with their positions."""
        if not self.n_rows:
            return
        masks = self.encoder.missing(self.values).values()
        complete = np.flatnonzero(~in_any(masks, self.n_rows))
        encoding = Encoding(self.encoder, shift)
        for start in range(0, len(complete), BLOCK_ROWS):
            rows = complete[start : start + BLOCK_ROWS]
            values = [take_rows(each, rows) for each in self.values]
            yield rows, encoding.matrix(values, len(rows))


def _is_suspect(factor: Factor) -> bool:
    code = factor.expression
    return bool(code and code.columns and not code.rowwise)


def depends_on_other_rows(factor: Factor, chunk: Chunk) -> bool:
    """Whether its value in one of these rows changes with the rest of the batch."""
    code = with_splines(factor, np.nan).expression
    own = Chunk(chunk.rows, {name: chunk.columns[name] for name in factor.inputs})
    return code is not None and looks_across_rows(code, own)


def with_splines(factor: Factor, outside: float) -> Factor:
    """The factor whose splines give this value beyond their range, in place of an error."""

    def lenient(spline: Spline) -> Callable[..., Array]:
        def basis(x: Any, *args: Any, **kwargs: Any) -> Array:
            x = np.asarray(x, dtype=float).reshape(len(x))
            values = spline(np.clip(x, spline.lower, spline.upper))
            values[(x < spline.lower) | (x > spline.upper)] = outside
            return values

        return basis

    if (code := factor.expression) is None:
        return factor
    states = {k: lenient(v) if isinstance(v, Spline) else v for k, v in code.states.items()}
    return replace(factor, expression=replace(code, states=states))


def _checked_values(factor: Factor, chunk: Chunk) -> tuple[Array, list[Invalid]]:
    """The values, which are missing where the fit has nothing to say."""
    try:
        return factor.values(chunk), []
    except DataError:
        name, lenient = repr(factor.name), with_splines(factor, np.nan)
    if factor.levels is not None:
        labels = as_labels(lenient.column(chunk))
        if (is_new := factor.unseen(labels)).any():
            level = labels.levels[labels.codes[is_new.argmax()]]
            first = (
                f"{name} has the level {level!r} in row {is_new.argmax()} (from 0), which the "
                f"model has not seen. Its levels are {listed(factor.levels)}.{factor.remedy}"
            )
            known: Any = {factor.name: replace(labels, codes=np.where(is_new, -1, labels.codes))}
            codes = replace(factor, expression=None, stored=factor.name).values(
                Chunk(chunk.rows, known)
            )
            return codes, [Invalid(is_new, f"a level of {name} that the model has not seen", first)]
        return factor.values(chunk), []
    values, filled = lenient.values(chunk), with_splines(factor, 1.0).values(chunk)
    is_outside: Any = np.isnan(values).any(axis=1) & ~np.isnan(filled).any(axis=1)
    assert factor.expression is not None
    splines = [each for each in factor.expression.states.values() if isinstance(each, Spline)]
    ranges = " and ".join(f"{each.lower:g} to {each.upper:g}" for each in splines)
    first = (
        f"In row {is_outside.argmax()} (from 0), {name} is given a value outside the spline's "
        f"range, {ranges}, of which the fit says nothing. You can clip the values to that range."
    )
    return values, [Invalid(is_outside, f"a value outside the range of {name}", first)]


def by_columns(names: Sequence[Any]) -> Encoder:
    """For a model of arrays: each column of the design is the data's column of that name."""
    if len(set(names)) < len(names):
        raise DataError("The model's columns must have distinct names to serve as variables.")
    factors = tuple(Factor(str(name), stored=name) for name in names)
    subterms = tuple(Subterm((k,), (None,), 1) for k in range(len(names)))
    return Encoder(factors, subterms, tuple(names))


class KeepingUnobserved(BlockMaker):
    """A row that lacks only its response is kept, as one trial with NaN for `y`."""

    def __call__(self, chunk: Chunk, on_trust: bool = False) -> Block | None:
        if self.response is None:
            return super().__call__(chunk, on_trust)
        if (block := replace(self, response=None)(chunk)) is None:
            return None
        y, trials = np.full(len(block), np.nan), np.ones(len(block))
        # A comparison such as y > 0 would turn a missing value into a zero.
        gaps = in_any((is_missing(chunk.columns[k]) for k in self.response.inputs), len(chunk))
        is_known = ~gaps & np.isin(chunk.positions, block.positions)
        if is_known.any():
            values = self.response.values(chunk.select(np.flatnonzero(is_known)))
            kept = np.flatnonzero(~in_any(self.response.missing(values).values(), is_known.sum()))
            if len(positions := chunk.positions[is_known][kept]):
                rows = np.searchsorted(block.positions, positions)
                y[rows], trials[rows] = self._response([v[kept] for v in values], positions)
        block = replace(block, y=y, trials=trials, weight=block.weight * trials)
        return block if trials.all() else block.take(trials > 0) if trials.any() else None


def design_of(source: Source, maker: BlockMaker, run: Run) -> Design:
    assert maker.shift is not None
    coded = [each for each in maker.predictors.factors if each.levels is not None]
    labels = [f.inputs[0] for f in coded if f.expression and f.expression.plain_input is not None]
    source = source._with_labels([*labels, *(maker.absorbed.inputs if maker.absorbed else [])])
    view = View(_open(source, maker.inputs, run))
    if not view.n_rows:
        raise DataError("The new data has no rows.")
    design = Design(source, view, maker, Basis(maker.shift), maker.predictors)
    return with_mean_weight_one(design, run)


def _open(source: Source, names: list[Any], run: Run) -> Table:
    for name in names:
        if source._spelling(name) is None:
            raise DataError(
                f"The new data has no column {name!r}. {suggestion(str(name), source._names)}"
            )
    return source._open(list(dict.fromkeys(names)), run)


def _read(source: Source, names: list[Any]) -> Chunk:
    run = Run()
    return _open(source, names, run).load(list(dict.fromkeys(names)), run)


def _numbers(argument: str, values: Any) -> Array:
    column = named_column(argument, values)
    try:
        return as_numbers(argument, column).astype(float, copy=False)
    except DataError as error:
        raise DataError(f"{error}.") from error
