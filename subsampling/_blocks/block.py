"""Encoded rows: the one thing that the statistics ever see of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from subsampling._blocks.matrix import BlockMatrix, of_rows
from subsampling._run import Run
from subsampling._typing import Array, PerRow


@dataclass(frozen=True)
class Block:
    """Usable rows. `weight` is the variance weight times the binomial `trials`."""

    x: BlockMatrix
    positions: Array
    y: PerRow = np.nan
    offset: PerRow = 0.0
    weight: PerRow = 1.0
    frequency: PerRow = 1.0
    # The survey weight, which `frequency` then equals: those copies are a single observation.
    survey: PerRow = 1.0
    trials: PerRow = 1.0
    # Two-way clusters have two columns.
    groups: PerRow = 0
    # The user's own sampling scores.
    scores: PerRow = 1.0
    # What may predict a response that is costly to measure, with a column for each.
    proxies: PerRow = 0.0
    # The row's absorbed levels, with a column for each factor.
    slots: PerRow = 0
    # The model's own offset, where absorbed effects have joined it.
    given_offset: PerRow | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def mass(self) -> PerRow:
        """What each row's loss is multiplied by."""
        return self.weight * self.frequency

    @property
    def null_offset(self) -> PerRow:
        """That of the null model, which has no effects."""
        return self.offset if self.given_offset is None else self.given_offset

    def full(self, values: PerRow) -> Array:
        return np.broadcast_to(values, len(self))

    def linear_predictor(self, theta: Array) -> Array:
        return self.add_offset(self.x @ theta)

    def add_offset(self, eta: Array) -> Array:
        """In place. Of several predictors, a model's own offset belongs to the first."""
        if np.ndim(self.offset):
            (eta if eta.ndim == self.offset.ndim else eta[0])[...] += self.offset
        return eta

    def per_row(self) -> dict[str, PerRow]:
        return {name: getattr(self, name) for name in _PER_ROW}

    def __getitem__(self, rows: slice) -> "Block":
        return self.at_rows(rows, self.x.take(rows))

    def take(self, index: Array) -> "Block":
        """A copy of some rows, which keeps nothing of a larger block alive."""
        if index.dtype == bool:
            index = np.flatnonzero(index)
        return self.at_rows(index, self.x.take(index))

    def at_rows(self, index: Array | slice, x: BlockMatrix) -> "Block":
        """Some rows, whose predictors `x` are already at hand."""
        return Block(x, **{k: of_rows(v, index) for k, v in self.per_row().items()})

    @staticmethod
    def sample_of(blocks: Sequence["Block"], run: Run) -> "Block":
        """Rows that stay in memory, and whose products may use the call's threads."""
        first = replace(blocks[0], x=blocks[0].x.on_threads(run.n_jobs))
        return Block.concatenate([first, *blocks[1:]])

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        values = {
            name: np.concatenate([getattr(each, name) for each in blocks]) if np.ndim(v) else v
            for name, v in blocks[0].per_row().items()
        }
        return Block(blocks[0].x.joined([each.x for each in blocks[1:]]), **values)


_PER_ROW = tuple(each.name for each in fields(Block)[1:])
