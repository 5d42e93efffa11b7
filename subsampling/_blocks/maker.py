"""From a chunk of the data to a block: encode it, drop unusable rows and check the rest."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.encode import Encoding
from subsampling._blocks.matrix import NotFiniteError
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor, RowError, missing_error, row_error
from subsampling._sources.columns import Chunk, Column, Labels, in_any, take_rows
from subsampling._typing import Array, PerRow

T = TypeVar("T")

_NO_GROUP = np.iinfo(np.int64).min


@dataclass(frozen=True)
class ResponseRule:
    """The values that a model's response may take."""

    requirement: str = "may be any number"
    is_valid: Callable[[Array], Array] | None = None


class SlotCoder(Protocol):
    """Numbers each row's levels of the absorbed factors."""

    @property
    def inputs(self) -> list[Hashable]: ...

    def in_fit(self, chunk: Chunk, drop_missing: bool) -> tuple[Chunk, Array]: ...


@dataclass(frozen=True)
class BlockMaker:
    """Encodes a chunk, drops its unusable rows and checks the rest. It holds no data itself.

    `extras` maps the roles offset, exposure, weight, frequency, survey and scores to columns.
    """

    predictors: Encoder
    response: Encoder | None = None
    extras: Mapping[str, Factor] = field(default_factory=dict)
    rule: ResponseRule = ResponseRule()
    drop_missing: bool = True
    shift: Array | None = None
    absorbed: SlotCoder | None = None
    # Each way of clustering: a column, or the number of the absorbed factor that it is.
    groups: tuple[Factor | int, ...] = ()
    # What the survey weights are divided by.
    survey_unit: float = 1.0

    @property
    def inputs(self) -> list[Hashable]:
        response = self.response.inputs if self.response else []
        factors = [*self.extras.values(), *(way for way in self.groups if isinstance(way, Factor))]
        extras = [name for factor in factors for name in factor.inputs]
        absorbed = self.absorbed.inputs if self.absorbed else []
        return [*self.predictors.inputs, *response, *extras, *absorbed]

    @functools.cached_property
    def _encodings(self) -> tuple[Encoding, Encoding]:
        """Of the predictors, and of the response."""
        return Encoding(self.predictors, self.shift), Encoding(self.response or Encoder())

    @property
    def terms(self) -> int:
        return self._encodings[0].terms

    def apply(self, function: Callable[[Block], T], chunk: Chunk, hopeful: bool) -> T | None:
        """The function's value on the chunk's block. If `hopeful`, first try it unchecked."""
        if hopeful and self.predictors.shows_every_factor:
            with contextlib.suppress(NotFiniteError, RowError):
                block = self(chunk, on_trust=True)
                if block is not None:
                    result = function(block)
                    block.x.verify()
                    return result
        block = self(chunk)
        return None if block is None else function(block)

    def __call__(self, chunk: Chunk, on_trust: bool = False) -> Block | None:
        """`on_trust` leaves a NaN among the predictors for the block's first product to find."""
        per_row: dict[str, PerRow] = {}
        if self.absorbed is not None:
            chunk, per_row["slots"] = self.absorbed.in_fit(chunk, self.drop_missing)
            if not len(chunk):
                return None
        extras = [each for role, each in self.extras.items() if role != "scores"]
        sides = {"x": self.predictors, "extras": Encoder(tuple(extras))}
        if self.response:
            sides["y"] = self.response
        values = {name: side.values(chunk) for name, side in sides.items()}
        gaps = {k: side.missing(values[k], on_trust and k == "x") for k, side in sides.items()}
        positions, kept = chunk.positions, None
        if on_trust and any(gaps.values()):
            gaps["x"], on_trust = self.predictors.missing(values["x"]), False
        if any(gaps.values()):
            kept = self._complete_rows(gaps, positions)
            values = {k: [take_rows(each, kept) for each in v] for k, v in values.items()}
            positions, per_row = positions[kept], {k: v[kept] for k, v in per_row.items()}
            if not len(kept):
                return None
        faults = [
            fault
            for name, masks in gaps.items()
            if masks
            for fault in sides[name].non_finite(values[name], positions)
        ]
        if faults:
            raise min(faults, key=lambda fault: fault.row)

        columns = {f.name: v[:, 0] for f, v in zip(extras, values["extras"], strict=True)}
        per_row |= self._extras(columns, positions)
        per_row |= self._late_extras(chunk, kept, positions, per_row.get("slots"))
        if self.response:
            y, trials = self._response(values["y"], positions)
            per_row |= {"y": y, "trials": trials, "weight": per_row.get("weight", 1.0) * trials}
        x = self._encodings[0].matrix(values["x"], len(positions))
        x.on_trust = on_trust
        block = Block(x, positions, **per_row)
        if np.ndim(block.mass) and not block.mass.all():
            return block.take(block.mass > 0) if block.mass.any() else None
        return block

    def _complete_rows(self, gaps: Mapping[str, Mapping[str, Array]], positions: Array) -> Array:
        masks = [pair for side in gaps.values() for pair in side.items()]
        missing = in_any((mask for _, mask in masks), len(positions))
        if not self.drop_missing and missing.any():
            first = np.argmax(missing)
            name = next(name for name, mask in masks if mask[first])
            raise missing_error(name, int(positions[first]))
        return np.flatnonzero(~missing)

    def _extras(self, columns: Mapping[str, Array], positions: Array) -> dict[str, PerRow]:
        per_row: dict[str, PerRow] = {}
        for role, factor in self.extras.items():
            if factor.name not in columns:
                continue
            values = columns[factor.name].astype(float, copy=False)
            if role == "exposure":
                _require(factor.name, "must be positive", values, values > 0, positions)
                role, values = "offset", np.log(values)
            elif role != "offset":
                _require(factor.name, "must not be negative", values, values >= 0, positions)
            per_row[role] = per_row[role] + values if role in per_row else values
        if "survey" in per_row:
            per_row["survey"] = per_row["frequency"] = per_row["survey"] / self.survey_unit
        return per_row

    def _late_extras(
        self, chunk: Chunk, kept: Array | None, positions: Array, slots: PerRow
    ) -> dict[str, Array]:
        """Columns given to a fit. They cannot change which rows are usable."""
        index = slice(None) if kept is None else kept
        per_row = {}
        if self.groups:
            ways = [
                slots[:, way] if isinstance(way, int) else group_ids(way.column(chunk)[index])
                for way in self.groups
            ]
            ids = per_row["groups"] = ways[0] if len(ways) == 1 else np.stack(ways).T
            if ids.min() == _NO_GROUP:
                place, way = np.argwhere(ids.reshape(len(ids), -1) == _NO_GROUP)[0]
                row, factor = int(positions[place]), self.groups[way]
                # An absorbed factor has no gaps left.
                assert isinstance(factor, Factor)
                raise RowError(f"A value of {factor.name} is missing in row {row} (from 0).", row)
        if "scores" in self.extras:
            per_row["scores"] = self.extras["scores"].values(chunk)[index, 0].astype(float)
        return per_row

    def _response(self, values: list[Array], positions: Array) -> tuple[PerRow, PerRow]:
        """y and the trials. Of successes and failures, y is the successes' share."""
        assert self.response is not None
        names = [repr(name) for name in self.response.names]
        y = self._encodings[1].matrix(values, len(positions)).dense()
        if y.shape[1] == 1:
            if self.rule.is_valid is not None:
                _require(
                    names[0], self.rule.requirement, y[:, 0], self.rule.is_valid(y[:, 0]), positions
                )
            return y[:, 0], 1.0
        for name, column in zip(names, y.T, strict=True):
            _require(name, "must not be negative", column, ~(column < 0), positions)
        trials = y[:, 0] + y[:, 1]
        return y[:, 0] / np.where(trials > 0, trials, 1.0), trials


def _require(name: str, requirement: str, values: Array, valid: Array, positions: Array) -> None:
    if not valid.all():
        raise row_error(name, requirement, values, ~valid, positions)


def group_ids(column: Column) -> Array:
    """Integers that are equal where the groups are, whichever chunk they come from."""
    if isinstance(column, Labels):
        return np.append(_level_ids(column.levels), _NO_GROUP)[column.codes]
    if column.dtype.kind not in "fO":
        return column.astype(np.int64, copy=False)
    column = column.astype(float)
    whole = (np.abs(column) < 2**62) & (column == np.rint(column))
    ids = np.where(whole, np.where(whole, column, 0).astype(np.int64), column.view(np.int64))
    return np.where(np.isnan(column), _NO_GROUP, ids)


def _level_ids(levels: tuple[Any, ...]) -> Array:
    """A number has the id that it has in an array. Any other level has a hash of its text."""
    ids = np.empty(len(levels), dtype=np.int64)
    whole = np.array([isinstance(v, int) and -(2**63) < v < 2**64 for v in levels], dtype=bool)
    floats = np.array([isinstance(v, float) for v in levels], dtype=bool)
    values, others = np.fromiter(levels, object), ~(whole | floats)
    ids[whole] = (values[whole] % 2**64).astype(np.uint64).view(np.int64)
    ids[floats] = group_ids(values[floats])
    text = np.fromiter(map(str, values[others]), object)
    ids[others] = pd.util.hash_array(text, categorize=False).view(np.int64)
    return ids
