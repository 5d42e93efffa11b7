"""Encode new data for predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.build import given_names
from subsampling._blocks.encode import Encoding
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import suggestion
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor
from subsampling._formula.rowwise import looks_across_rows
from subsampling._run import Run
from subsampling._sources import as_source, has_named_columns
from subsampling._sources.align import Aligner
from subsampling._sources.base import BLOCK_ROWS, Source
from subsampling._sources.columns import Chunk, in_any, take_rows
from subsampling._sources.memory import FrameSource, MemoryTable
from subsampling._sources.plain import as_numbers, named_column
from subsampling._sources.view import View
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class NewData:
    encoder: Encoder
    values: list[Array]
    n_rows: int
    index: pd.Index | None
    source: Source | None = None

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
        return cls(Encoder.of_matrix("exog", names), [x], len(x), index)

    @classmethod
    def of_table(cls, data: Any, encoder: Encoder) -> "NewData":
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
        source = as_source(data)
        chunk = _read(source, encoder.inputs)
        index = source._index()
        index = pd.RangeIndex(len(chunk)) if index is None else index
        return cls(encoder, encoder.values(chunk) if len(chunk) else [], len(chunk), index, source)

    def columns(self, names: list[Any]) -> Chunk:
        assert self.source is not None
        return _read(self.source, names)

    def depending_on_other_rows(self) -> Iterator[tuple[Factor, Array]]:
        """The factors whose value in a row changes with the rest of the batch, and their values."""
        for factor, values in zip(self.encoder.factors, self.values, strict=False):
            code = factor.expression
            if (
                code
                and code.columns
                and not code.rowwise
                and looks_across_rows(code, self.columns(code.inputs))
            ):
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


def _read(source: Source, names: list[Any]) -> Chunk:
    names, run = list(dict.fromkeys(names)), Run()
    for name in names:
        if source._spelling(name) is None:
            raise DataError(
                f"The new data has no column {name!r}. {suggestion(str(name), source._names)}"
            )
    return source._open(names, run).load(names, run)


def _numbers(argument: str, values: Any) -> Array:
    column = named_column(argument, values)
    try:
        return as_numbers(argument, column).astype(float, copy=False)
    except DataError as error:
        raise DataError(f"{error}.") from error
