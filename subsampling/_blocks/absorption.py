"""Look-up tables of the absorbed levels, and what they do to a block."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import BlockMatrix
from subsampling._kernel import kernel
from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class Tables:
    """With x̃ = x − shift − Σ values[slot, :-1], the predictor is x̃·θ + Σ values[slot, -1].

    The sums run over a row's levels. The shift keeps large columns from losing digits. The columns
    that are `aliased` are set to zero.
    """

    shift: Array
    values: Array
    aliased: Array
    # The effects join the offset or, for least squares, are taken off the response.
    is_offset: bool = True

    def __call__(self, block: Block) -> Block:
        x = block.x
        if x.has_categories or not x.layout.is_plain:
            x = BlockMatrix.of(x.dense())
        out, slots = np.empty((len(self.shift) + 1, len(block))), np.ascontiguousarray(block.slots)
        columns = x.columns._replace(shift=self.shift)
        if not kernel.subtract_levels(columns, slots, self.values, out):
            x.verify()
        x.on_trust, out[self.aliased] = False, 0
        block = replace(block, x=BlockMatrix.of(out[:-1].T))
        if not self.is_offset:
            return replace(block, y=block.y + out[-1])
        return replace(block, offset=block.offset - out[-1], given_offset=block.offset)

    def freedom(self, null: Array, slack: Array) -> "Freedom":
        """That of the columns v of `null`, for which x̃·v is zero."""
        return Freedom(null, -self.values[:, :-1] @ null, slack)


@dataclass(frozen=True, eq=False)
class Freedom:
    """Ways to change the slopes and the effects together that change no fitted row.

    A new row is determined if (x − shift)·slopes + Σ levels[slot] is within the slack.
    """

    slopes: Array
    levels: Array
    slack: Array

    def joined(self, other: "Freedom") -> "Freedom":
        return Freedom(*(np.hstack([own, vars(other)[name]]) for name, own in vars(self).items()))

    @property
    def has_disconnected_levels(self) -> bool:
        return not self.slopes.any(axis=0).all()


@dataclass(frozen=True, eq=False)
class Absorption:
    """What is known of a design's absorbed effects. A GLM has tables only once it is fitted."""

    n_singletons: int
    n_separated: int
    # The mean response of each level, and of all rows.
    level_means: Array
    mean: float
    # The rows' total weight.
    mass: float
    tables: Tables | None = None
    freedom: Freedom | None = None
    # Each level's total weight in the fit.
    totals: Array | None = None
    converged: bool = True
    # For least squares, the response's sum of squares about its mean.
    total_squares: float = np.nan
    # And its slopes, unless the design is too nearly aliased for them to be accurate.
    theta: Array | None = None

    def with_tables(self, **changes: object) -> "Absorption":
        assert self.tables is not None
        return replace(self, tables=replace(self.tables, **changes))  # type: ignore[arg-type]

    def for_reduced_response(self) -> "Absorption":
        """For a response that holds no effects, such as one simulated from the slopes."""
        assert self.tables is not None
        values = self.tables.values.copy()
        values[:, -1] = 0
        return self.with_tables(values=values)
