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

    def null_space(self, null: Array, slack: Array) -> "NullSpace":
        """That of the columns v of `null`, for which x̃·v is zero."""
        return NullSpace(null, -self.values[:, :-1] @ null, slack)


@dataclass(frozen=True, eq=False)
class NullSpace:
    """Ways to change the slopes and the effects together that change no fitted row.

    A new row is determined if (x − shift)·slopes + Σ levels[slot] is within the slack.
    """

    slopes: Array
    levels: Array
    slack: Array

    def joined(self, other: "NullSpace") -> "NullSpace":
        return NullSpace(*(np.hstack([own, vars(other)[name]]) for name, own in vars(self).items()))

    @property
    def has_disconnected_levels(self) -> bool:
        return not self.slopes.any(axis=0).all()
