"""A symmetric m × m matrix for each row, held as the few numbers that it is made of.

With 60 classes, writing out each row's curvature costs more than all that is done with it. These
objects stand for m × m × n arrays. Scaling, selecting rows and their own methods keep them small;
any other use by NumPy writes them out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from subsampling._blocks.matrix import BlockMatrix, Form
from subsampling._typing import Array, PerRow

# Smaller matrices are faster written out.
_LEAST_SIDE = 6


class RowMatrices(NDArrayOperatorsMixin, ABC):
    ndim = 3

    @property
    @abstractmethod
    def diagonals(self) -> Array:
        """m × n."""

    @abstractmethod
    def off_diagonal(self, vectors: Array) -> Array:
        """vᵀMv for each row, without the diagonal's terms."""

    @abstractmethod
    def _scaled(self, factor: PerRow) -> Self: ...

    @abstractmethod
    def _written_out(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.diagonals), *self.diagonals.shape

    def __len__(self) -> int:
        return self.shape[0]

    def or_array(self) -> PerRow:
        """Whichever is faster to work with."""
        return self if len(self) >= _LEAST_SIDE else self._written_out()

    def along(self, vectors: Array) -> Array:
        """vᵀMv for each row."""
        return np.einsum("an,an,an->n", self.diagonals, vectors, vectors) + self.off_diagonal(
            vectors
        )

    def __getitem__(self, key: Any) -> Any:
        is_slices = type(key) is tuple and all(type(each) is slice for each in key)
        is_all = is_slices and all(
            range(n)[k] == range(n) for k, n in zip(key, self.shape, strict=False)
        )
        return self if is_all else self._written_out()[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._written_out(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        other = inputs[inputs[0] is self] if len(inputs) == 2 else 1
        if method == "__call__" and not options and np.ndim(other) <= 1:
            if ufunc is np.multiply:
                return self._scaled(other)
            if ufunc is np.divide and inputs[0] is self:
                return self._scaled(np.divide(1, other))
            if ufunc is np.negative:
                return self._scaled(-1.0)
        # Augmented assignment then gives its name a new array.
        if any(isinstance(each, RowMatrices) for each in options.get("out", ())):
            del options["out"]
        return getattr(ufunc, method)(*map(_as_array, inputs), **options)


def _as_array(values: Any) -> Any:
    return np.asarray(values) if isinstance(values, RowMatrices) else values


@dataclass(frozen=True, eq=False)
class RankOne(RowMatrices):
    """scale·vvᵀ, but with a diagonal of its own: π(1 − π) must not be a difference of sums."""

    own_diagonals: Array
    vectors: Array
    scale: Array

    @classmethod
    def of(cls, diagonals: Array, vectors: Array, scale: float) -> PerRow:
        return cls(diagonals, vectors, np.full(vectors.shape[1], scale)).or_array()

    @property
    def diagonals(self) -> Array:
        return self.own_diagonals

    def off_diagonal(self, vectors: Array) -> Array:
        terms = self.vectors * vectors
        return self.scale * (terms.sum(axis=0) ** 2 - np.einsum("an,an->n", terms, terms))

    def inner(self, other: RowMatrices) -> Array:
        """tr(self·other) for each row."""
        on_diagonal = np.einsum("an,an->n", self.diagonals, other.diagonals)
        return on_diagonal + self.scale * other.off_diagonal(self.vectors)

    def applied(self, vectors: Array) -> Array:
        terms = self.vectors * vectors
        return self.diagonals * vectors + self.scale * self.vectors * (terms.sum(axis=0) - terms)

    def _scaled(self, factor: PerRow) -> "RankOne":
        return RankOne(self.diagonals * factor, self.vectors, self.scale * factor)

    def _written_out(self) -> Array:
        matrices = self.vectors[:, None] * (self.scale * self.vectors)
        np.einsum("aan->an", matrices)[:] = self.diagonals
        return matrices

    def _each(self, function: Callable[[Array], Array]) -> "RankOne":
        return RankOne(*map(function, (self.diagonals, self.vectors, self.scale)))

    def __matmul__(self, weights: Array) -> Array:
        """The weighted sum over the rows."""
        total = (self.vectors * (self.scale * weights)) @ self.vectors.T
        np.fill_diagonal(total, self.diagonals @ weights)
        return total

    def __getitem__(self, key: Any) -> Any:
        match key:
            case (int(a), int(b)):
                return (
                    self.diagonals[a] if a == b else self.scale * self.vectors[a] * self.vectors[b]
                )
            case (first, slice() | np.ndarray()) if first is Ellipsis:
                return self._each(lambda part: part[key])
        return super().__getitem__(key)

    def with_rows(self, index: Array, other: "RankOne") -> "RankOne":
        found = self._each(np.array)
        found.diagonals[:, index], found.vectors[:, index] = other.diagonals, other.vectors
        found.scale[index] = other.scale
        return found

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.nan_to_num:
            return self._each(lambda part: function(part, *args[1:], **kwargs))
        if function in (np.ndim, np.shape):
            return getattr(self, function.__name__)
        return function(*map(_as_array, args), **{k: _as_array(v) for k, v in kwargs.items()})


@dataclass(frozen=True, eq=False)
class Proportional(RowMatrices):
    """One matrix, times each row's scale."""

    matrix: Array
    scale: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.matrix.shape, len(self.scale)

    @property
    def diagonals(self) -> Array:
        return np.outer(self.matrix.diagonal(), self.scale)

    def off_diagonal(self, vectors: Array) -> Array:
        return Proportional(self.matrix - np.diag(self.matrix.diagonal()), self.scale).along(
            vectors
        )

    def along(self, vectors: Array) -> Array:
        return self.scale * BlockMatrix.of(vectors.T).quadratic(Form(self.matrix))

    def _scaled(self, factor: PerRow) -> "Proportional":
        return Proportional(self.matrix, self.scale * factor)

    def _written_out(self) -> Array:
        return self.matrix[:, :, None] * self.scale
