"""The design of several linear predictors, with the interface of `BlockMatrix`.

A row is now a matrix X of m rows, one for each predictor. So products have a leading axis of m,
and weights are m × m × n. Weights with one value for each row stand for that times the identity.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from subsampling._blocks.basis import Basis, RepeatedBasis
from subsampling._blocks.block import Block
from subsampling._blocks.matrix import BlockMatrix, Form, Gram, slices
from subsampling._blocks.row_matrices import RankOne
from subsampling._typing import Array, PerRow

# A pivot this far below its diagonal entry is the rounding error of a zero.
_NO_PIVOT = 1e-14
# The most pairs of equations whose weights are held at once.
_PAIRS_AT_ONCE = 64
# A Gram matrix of k columns costs about k² and this much more for each row.
_GRAM_OVERHEAD = 100


def row_roots(weights: Array) -> Array:
    """Each row's lower triangle L with LLᵀ = weights, which may be singular."""
    roots = np.zeros(weights.shape)
    for a in range(len(weights)):
        rest = weights[a:, a] - np.einsum("bcn,cn->bn", roots[a:, :a], roots[a, :a])
        has_pivot = rest[0] > _NO_PIVOT * weights[a, a]
        roots[a:, a] = rest * has_pivot / np.sqrt(np.where(has_pivot, rest[0], 1))
    return roots


class _Rows:
    """What follows from products alone."""

    shape: Any
    predictors: Any

    def __matmul__(self, right: Array) -> Array:
        raise NotImplementedError

    def rooted(self, weights: PerRow) -> Array:
        """m dense rows for each row, whose Gram matrix is `gram(weights)`."""
        count, width = self.shape
        rows = self @ np.eye(width)
        if np.ndim(weights) == 3:
            return np.einsum("ban,bnj->naj", row_roots(np.asarray(weights)), rows).reshape(
                -1, width
            )
        scale = np.sqrt(np.broadcast_to(weights, count), dtype=float)
        return (rows * scale[:, None]).transpose(1, 0, 2).reshape(-1, width)

    def total_weight(self, weights: PerRow) -> float:
        if np.ndim(weights) == 3:
            return float(np.einsum("aan->", weights)) / self.predictors
        return float(np.broadcast_to(weights, self.shape[0]).sum())


@dataclass(frozen=True, eq=False)
class StackGram:
    """The sums for each pair of predictors that have columns, and the constants' whole rows."""

    pairs: dict[tuple[int, int], Gram]
    border: Array
    kept: Array | None

    def __add__(self, other: "StackGram | DenseGram") -> "StackGram | DenseGram":
        if isinstance(other, DenseGram):
            return other + self
        pairs = {key: each + other.pairs[key] for key, each in self.pairs.items()}
        return StackGram(pairs, self.border + other.border, self.kept)

    def keep(self, columns: Array) -> "StackGram":
        return replace(self, kept=columns if self.kept is None else self.kept[columns])

    def matrix(self) -> Array:
        constants, width = self.border.shape
        matrix = np.zeros((width, width))
        for (a, b), gram in self.pairs.items():
            part = gram.matrix()
            down, across = (slice(k * len(part), (k + 1) * len(part)) for k in (a, b))
            matrix[down, across] = matrix[across, down] = part
        matrix[width - constants :], matrix[:, width - constants :] = self.border, self.border.T
        return matrix if self.kept is None else matrix[np.ix_(self.kept, self.kept)]


@dataclass(frozen=True, eq=False)
class Stack(_Rows):
    """Each of `equations` predictors has the columns of `base`; each of `constants` has only a 1.

    The coefficients lie end to end in that order. Nothing is written out.
    """

    base: BlockMatrix
    equations: int
    constants: int = 0
    kept: Array | None = None

    @property
    def predictors(self) -> int:
        return self.equations + self.constants

    @property
    def _split(self) -> int:
        """Where the constants' coefficients start."""
        return self.equations * self.base.shape[1]

    @property
    def _width(self) -> int:
        return self._split + self.constants

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], self._width if self.kept is None else len(self.kept)

    @property
    def has_categories(self) -> bool:
        return self.base.has_categories

    @property
    def terms(self) -> int:
        return self.base.terms * self.equations + self.constants

    @property
    def gram_cost(self) -> float:
        """Each pair of equations has a Gram matrix of the columns, where a read has one product."""
        count, width = self.shape
        return self.base.terms * (self.equations + 1) / 2 + width**3 / (8 * self.terms * count or 1)

    def on_threads(self, n_jobs: int) -> "Stack":
        return replace(self, base=self.base.on_threads(n_jobs))

    def verify(self) -> None:
        self.base.verify()

    def _expanded(self, values: Array) -> Array:
        if self.kept is None:
            return values
        expanded = np.zeros((self._width, *values.shape[1:]))
        expanded[self.kept] = values
        return expanded

    def __matmul__(self, right: Array) -> Array:
        """m × n for a vector, and m × n × k for a matrix."""
        (count, columns), full = self.base.shape, self._expanded(right)
        if not (right.size and count):
            return np.zeros((self.predictors, count, *right.shape[1:]))
        sides = full[: self._split].reshape(self.equations, columns, -1).transpose(1, 0, 2)
        product = (self.base @ sides.reshape(columns, -1)).T.reshape(*sides.shape[1:], count)
        if self.constants:
            levels = full[self._split :].reshape(self.constants, -1, 1)
            product = np.concatenate([product, levels.repeat(count, axis=2)])
        return product[:, 0] if right.ndim == 1 else product.transpose(0, 2, 1)

    def transpose_dot(self, vectors: Array) -> Array:
        parts = self.base.transpose_dots(vectors[: self.equations])
        sums = np.concatenate([*parts, vectors[self.equations :].sum(axis=1)])
        return sums if self.kept is None else sums[self.kept]

    def gram(self, weights: PerRow) -> "StackGram | DenseGram":
        if isinstance(weights, RankOne) and self._has_few_columns:
            return self._gram_by_columns(weights)
        border, equations = np.zeros((self.constants, self._width)), range(self.equations)
        if np.ndim(weights) == 3:
            keys = list(itertools.combinations_with_replacement(equations, 2))
            pairs: dict[tuple[int, int], Gram] = {}
            for some in (keys[part] for part in slices(len(keys), _PAIRS_AT_ONCE)):
                pairs.update(
                    zip(some, self.base.grams([weights[key] for key in some]), strict=True)
                )
            for a, row in enumerate(border, self.equations):
                own = weights[a]
                if own[: self.equations].any():
                    row[: self._split] = self.base.transpose_dots(own[: self.equations]).ravel()
                row[self._split :] = own[self.equations :].sum(axis=1)
        else:
            pairs = dict.fromkeys(((a, a) for a in equations), self.base.gram(weights))
            np.fill_diagonal(border[:, self._split :], self.total_weight(weights))
        return StackGram(pairs, border, self.kept)

    @property
    def _has_few_columns(self) -> bool:
        """Whether a Gram matrix for each pair of columns costs less than for each of equations."""
        by_columns = self.base.shape[1] ** 2 * (self.equations**2 + _GRAM_OVERHEAD)
        by_equations = self.equations**2 * (self.base.terms**2 + _GRAM_OVERHEAD)
        return by_columns < by_equations and not self.constants

    def _gram_by_columns(self, weights: RankOne) -> "DenseGram":
        """In Σ vₐ·v_b·xⱼ·xₖ the two kinds of factor can change roles."""
        columns, own = self.base.dense().T, np.arange(self.equations)
        vectors = replace(BlockMatrix.of(weights.vectors.T), n_jobs=self.base.n_jobs)
        sums = np.empty((len(columns), len(columns), self.equations, self.equations))
        for j, column in enumerate(columns):
            products = column * columns[j:]
            sums[j, j:] = [each.matrix() for each in vectors.grams(list(products * weights.scale))]
            sums[j, j:][:, own, own] = products @ weights.diagonals.T
            sums[j:, j] = sums[j, j:]
        gram = DenseGram(sums.transpose(2, 0, 3, 1).reshape(self._width, self._width))
        return gram if self.kept is None else gram.keep(self.kept)

    def quadratic(self, form: Form) -> Array:
        """XMXᵀ for each row."""
        pairs, border = _parts(form, self)
        values = np.empty((self.predictors, self.predictors, self.shape[0]))
        for (a, b), part in pairs.items():
            values[a, b] = values[b, a] = self.base.quadratic(part)
        for a, row in enumerate(border, self.equations):
            values[a] = values[:, a] = replace(self, kept=None) @ row
        return values

    def sums_by(self, groups: Array, count: int, weights: Array) -> Any:
        parts = [self.base.sums_by(groups, count, each) for each in weights[: self.equations]]
        parts += [np.bincount(groups, each, count)[:, None] for each in weights[self.equations :]]
        if sparse.issparse(parts[0]):
            sums = sparse.hstack([sparse.csr_array(each) for each in parts], format="csr")
        else:
            sums = np.hstack(parts)
        return sums if self.kept is None else sums[:, self.kept]

    def written_out(self, right: Array) -> "DenseStack":
        return DenseStack(self @ right, self.equations)

    def keep(self, columns: Array) -> "Stack":
        return replace(self, kept=columns if self.kept is None else self.kept[columns])

    def take(self, index: Array | slice) -> "Stack":
        return replace(self, base=self.base.take(index))

    def joined(self, others: Sequence["Stack"]) -> "Stack":
        return replace(self, base=self.base.joined([each.base for each in others]))


def _parts(form: Form, stack: Stack) -> tuple[dict[tuple[int, int], Form], Array]:
    """A form for each pair of equations, and the constants' rows. A form serves one design."""
    if form.parts is None:
        matrix, columns = stack._expanded(stack._expanded(form.matrix).T), stack.base.shape[1]
        pairs = {}
        for a, b in itertools.combinations_with_replacement(range(stack.equations), 2):
            part = matrix[a * columns : (a + 1) * columns, b * columns : (b + 1) * columns]
            pairs[a, b] = Form((part + part.T) / 2)
        form.parts = pairs, matrix[stack._split :]
    return form.parts


@dataclass(frozen=True, eq=False)
class DenseGram:
    sums: Array

    def __add__(self, other: "StackGram | DenseGram") -> "DenseGram":
        return DenseGram(
            self.sums + (other.sums if isinstance(other, DenseGram) else other.matrix())
        )

    def keep(self, columns: Array) -> "DenseGram":
        return DenseGram(self.sums[np.ix_(columns, columns)])

    def matrix(self) -> Array:
        return (self.sums + self.sums.T) / 2


@dataclass(frozen=True, eq=False)
class DenseStack(_Rows):
    """m × n × k values: an ill-conditioned stack, in coordinates that lose no digits."""

    values: Array
    equations: int

    @property
    def predictors(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def gram_cost(self) -> float:
        return self.shape[1]

    def __matmul__(self, right: Array) -> Array:
        return self.values @ right

    def transpose_dot(self, vectors: Array) -> Array:
        return np.einsum("an,anj->j", vectors, self.values)

    def gram(self, weights: PerRow) -> DenseGram:
        if np.ndim(weights) == 3:
            weighted = np.einsum("abn,bnj->anj", weights, self.values)
        else:
            weighted = self.values * np.reshape(weights, (-1, 1))
        return DenseGram((self.values.transpose(0, 2, 1) @ weighted).sum(axis=0))

    def quadratic(self, form: Form) -> Array:
        return np.einsum("anj,bnj->abn", self.values @ form.matrix, self.values)

    def take(self, index: Array | slice) -> "DenseStack":
        return replace(self, values=self.values[:, index])

    def sums_by(self, groups: Array, count: int, weights: Array) -> Any:
        rows = np.einsum("an,anj->nj", weights, self.values)
        return BlockMatrix.of(rows).sums_by(groups, count, 1.0)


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
