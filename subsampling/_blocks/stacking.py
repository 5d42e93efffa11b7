"""How a design's columns serve several linear predictors, and their coefficients' names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from subsampling._blocks.basis import Basis, RepeatedBasis
from subsampling._blocks.block import Block
from subsampling._blocks.matrix import BlockMatrix
from subsampling._blocks.stack import Stack
from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class Classes:
    """A response's classes, the baseline first: their `values` in a block, rows and total mass."""

    labels: tuple[str, ...]
    values: Array
    counts: Array
    masses: Array


@dataclass(frozen=True, eq=False)
class Stacking:
    """Each class but the first has all the columns. Or one predictor has, beside `constants`."""

    response: str = ""
    classes: Classes | None = None
    constants: tuple[str, ...] = ()

    @property
    def equations(self) -> int:
        return 1 if self.classes is None else len(self.classes.labels) - 1

    def terms(self, of_columns: int) -> int:
        """What a row costs: its products, and its matrix of curvatures."""
        return self.equations * of_columns + (self.equations + len(self.constants)) ** 2

    def __call__(self, block: Block) -> Block:
        stack = Stack(block.x, self.equations, len(self.constants))
        return replace(block, x=cast(BlockMatrix, stack))

    def names(self, columns: Sequence[Any]) -> tuple[Any, ...]:
        if self.classes is None:
            return *columns, *self.constants
        labels = self.classes.labels[1:]
        return tuple(f"{self.response}={label}: {name}" for label in labels for name in columns)

    def spans(self, terms: Mapping[str, tuple[int, ...]], width: int) -> dict[str, tuple[int, ...]]:
        """A term has its columns in every equation."""
        starts = range(0, self.equations * width, width)
        return {k: tuple(start + j for start in starts for j in v) for k, v in terms.items()}

    def repeated(self, values: Array) -> Array:
        """From a value for each column to one for each coefficient; the constants get zero."""
        return np.pad(np.tile(values, self.equations), (0, len(self.constants)))

    def basis(self, base: Basis) -> Basis:
        constant = None if base.constant is None else self.repeated(base.constant)
        return RepeatedBasis.of(self.repeated(base.shift), constant, self.equations)
