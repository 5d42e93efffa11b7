"""Encoded rows: the one thing that the statistics ever see of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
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
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}

    def __getitem__(self, rows: slice) -> "Block":
        values = {k: v[rows] if np.ndim(v) else v for k, v in self.per_row().items()}
        return Block(self.x.take(rows), **values)

    def take(self, index: Array) -> "Block":
        """A copy of some rows, which keeps nothing of a larger block alive."""
        if index.dtype == bool:
            index = np.flatnonzero(index)
        values = {k: v[index] if np.ndim(v) else v for k, v in self.per_row().items()}
        return Block(self.x.take(index), **values)

    def as_sample(self, run: Run) -> "Block":
        """Rows that stay in memory, and whose products may use the call's threads."""
        return replace(self, x=self.x.on_threads(run.n_jobs))

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        values = {
            name: np.concatenate([getattr(each, name) for each in blocks]) if np.ndim(v) else v
            for name, v in blocks[0].per_row().items()
        }
        return Block(blocks[0].x.joined([each.x for each in blocks[1:]]), **values)
