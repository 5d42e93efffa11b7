"""A block of the design matrix. Numbers stay where they lie, and categories stay codes."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from subsampling._blocks.layout import Layout
from subsampling._blocks.memo import Memo
from subsampling._kernel import kernel
from subsampling._kernel.columns import (
    Category,
    Columns,
    Link,
    Screen,
    gram_size,
    unpack_gram,
    unpack_slots,
)
from subsampling._linalg import row_squares, times_transpose
from subsampling._run import map_briefly, merge_all
from subsampling._typing import Array, PerRow

# Up to this many slots, dense sums are faster than any that spare the zeros.
_DENSE_SUMS = 256
# Work is counted so that a row's part of a Gram matrix is terms². This is about 0.5 ms.
_WORK_WORTH_A_THREAD = 12_000_000
# That of reading one value, and of a row's loss and score.
_READ_COST, _LINK_COST = 8, 500
_MOST_PARTS = 8

# A category costs one look-up for each column of Lᵀ, but only one for each term in xᵀ(LᵀL)x.
_FEW_COLUMNS = 4


T = TypeVar("T")


class NotFiniteError(Exception):
    """A block that was taken on trust holds NaN or inf."""


def native(values: Any) -> Array:
    """The values in a type that the kernel reads; without a copy if they have one."""
    values = np.asarray(values)
    is_readable = values.dtype.isnative and values.dtype.char in "df?bBhHiIlLqQ"
    return values if is_readable else values.astype(float)


def slices(count: int, length: int) -> Iterator[slice]:
    """`count` rows or columns, `length` at a time."""
    return (slice(start, start + length) for start in range(0, count, length))


def _packed(values: Array) -> Array:
    return np.require(values, float, ["C", "A"])


def of_rows(values: PerRow, rows: Array | slice) -> PerRow:
    """One value may stand for all rows."""
    return values[rows] if getattr(values, "ndim", 0) else values


@dataclass(frozen=True, eq=False)
class Gram:
    """Σ w·xxᵀ as the kernel's tables of sums, which are small however many levels there are."""

    sums: Array
    sides: tuple[int, ...]
    layout: Layout

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.sums + other.sums, self.sides, self.layout)

    def keep(self, columns: Array) -> "Gram":
        return Gram(self.sums, self.sides, self.layout.keep(columns))

    def matrix(self) -> Array:
        layout = self.layout
        if layout.slots is None or layout.n_slots <= _DENSE_SUMS:
            return layout.contract_square(unpack_gram(self.sums, self.sides))
        return unpack_slots(self.sums, self.sides, layout.slots)


class Form:
    """A symmetric matrix M, made ready once for xᵀMx in any number of blocks."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._ready: tuple[Layout | None, tuple[Array, Array]] = None, (matrix, np.zeros(0))
        # A `Stack` keeps here the forms that it cuts this one into.
        self.parts: Any = None

    def in_slots(self, layout: Layout) -> tuple[Array, Array]:
        """The form and its places, as the kernel's `quadratic` takes them."""
        known, ready = self._ready
        if known is not layout:
            matrix, places = layout.expand_square(self.matrix)
            matrix = _packed(matrix.T if matrix.flags.f_contiguous else matrix)
            ready = matrix, places.astype(np.int64)
            self._ready = layout, ready
        return ready


def _in_parts(task: Callable[[slice], T], count: int, work: int, n_jobs: int | None) -> T:
    """The task's sum over `count` items. The parts depend on the work alone, not on the threads."""
    parts = min(work // _WORK_WORTH_A_THREAD, _MOST_PARTS)
    if n_jobs is None or parts < 2:
        return task(slice(None))
    length = -(-count // (parts - parts % 2))
    return cast(T, merge_all(map_briefly(task, list(slices(count, length)), n_jobs), operator.add))


class Screened(NamedTuple):
    """What the kernel's `screen` finds. `candidates` is a copy of the rows that are `kept`."""

    rows: Array
    gradient: Array
    totals: Array
    kept: Array
    candidates: "BlockMatrix"


@dataclass(eq=False)
class BlockMatrix:
    columns: Columns
    layout: Layout
    # Looking for NaN would cost one more read, but NaN and inf survive any product. So a block
    # may be taken on trust, and its first use raises `NotFiniteError` if that was wrong.
    on_trust: bool = False
    # Set on a sample, whose heavy products have no pass to share them among threads.
    n_jobs: int | None = None
    # Set in a pass that several fits share.
    memo: Memo | None = None

    @classmethod
    def of(cls, dense: Array) -> "BlockMatrix":
        count, width = dense.shape
        return cls(Columns(count, (native(dense),), np.zeros(width)), Layout.plain(width))

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.n_rows, self.layout.width

    @property
    def has_categories(self) -> bool:
        return bool(self.columns.categories)

    @property
    def terms(self) -> int:
        """The values that one row holds, which is what its products cost."""
        return len(self.columns.shift) + len(self.columns.categories)

    @property
    def gram_cost(self) -> float:
        """What making and factoring a Gram matrix costs, in products for each value read."""
        count, width = self.shape
        return self.terms + width**3 / (8 * self.terms * max(count, 1))

    def verify(self, product: Array | None = None) -> None:
        """Check a block that was taken on trust. A finite `product` of it saves the read."""
        if not self.on_trust:
            return
        with np.errstate(all="ignore"):
            if product is None or not np.isfinite(product.sum()):
                sums = np.empty((1, self.columns.n_rows))
                kernel.project(self.columns, np.full((1, self.layout.n_slots), 1e-10), sums)
                if not np.isfinite(sums.sum()):
                    raise NotFiniteError
        self.on_trust = False

    def _in_slots(self, right: Array) -> Array:
        return _packed(self.layout.expand(right).T).reshape(-1, self.layout.n_slots)

    def __matmul__(self, right: Array) -> Array:
        """X·right, for a vector or a matrix."""
        count = self.columns.n_rows
        if not right.size or not count:
            return np.zeros((count, *right.shape[1:]))
        factors = self._in_slots(right)
        product = np.empty((len(factors), count))

        def of_part(rows: slice) -> None:
            kernel.project(self.columns.part(rows), factors, product[:, rows])

        self._shared(of_part, (_READ_COST + 2 * len(factors)) * self.terms)
        self.verify(product[0])
        return product[0] if right.ndim == 1 else product.T

    def transpose_dot(self, vector: PerRow) -> Array:
        """Xᵀ·vector."""
        vector = native(vector)

        def of_part(rows: slice) -> Array:
            sums = np.zeros(self.layout.n_slots)
            kernel.transposed(self.columns.part(rows), of_rows(vector, rows), sums)
            return sums

        sums = self._shared(of_part, _READ_COST * self.terms)
        self.verify(sums)
        return self.layout.contract(sums)

    def _no_gram(self) -> Gram:
        sides = self.columns.sides
        return Gram(np.zeros(gram_size(sides)), sides, self.layout)

    def _shared(self, task: Callable[[slice], T], work_for_each: int) -> T:
        count = self.columns.n_rows
        return _in_parts(task, count, count * work_for_each, self.n_jobs)

    def gram(self, weights: PerRow) -> Gram:
        """Xᵀ·diag(weights)·X."""
        weights = native(weights)

        def of_part(rows: slice) -> Gram:
            found = self._no_gram()
            kernel.gram(self.columns.part(rows), of_rows(weights, rows), found.sums)
            return found

        found = self._shared(of_part, self.terms**2)
        self.verify(found.sums)
        return found

    def transpose_dots(self, vectors: Array) -> Array:
        """`transpose_dot` of each row of `vectors`, in one read."""
        sums = np.zeros((len(vectors), self.layout.n_slots))
        kernel.transposed_each(self.columns, tuple(native(vectors)), sums)
        self.verify(sums)
        return self.layout.contract(sums.T).T

    def grams(self, weights: Sequence[Array]) -> list[Gram]:
        """`gram` of each of `weights`, in one read."""
        sides = self.columns.sides

        def of_part(rows: slice) -> Array:
            sums = np.zeros((len(weights), gram_size(sides)))
            kernel.gram_each(self.columns.part(rows), tuple(native(w)[rows] for w in weights), sums)
            return sums

        found = self._shared(of_part, len(weights) * self.terms**2)
        self.verify(found)
        return [Gram(sums, sides, self.layout) for sums in found]

    def quadratic(self, form: Form) -> Array:
        """xᵀMx for each row."""
        values = np.zeros(self.columns.n_rows)
        if form.matrix.size:
            matrix, places = form.in_slots(self.layout)

            def of_part(rows: slice) -> None:
                kernel.quadratic(self.columns.part(rows), matrix, places, values[rows])

            self._shared(of_part, self.terms**2)
            self.verify(values)
        return values

    def sweep(
        self, right: Array, link: Link, given: tuple[PerRow, PerRow, PerRow], with_gram: bool
    ) -> tuple[Array, Array, Gram | None]:
        """The kernel's `sweep`: its values for each row, the gradient and the information."""
        factors, width, sides = self._in_slots(right), self.layout.n_slots, self.columns.sides
        values = np.empty((4 + (len(factors) > 1), self.columns.n_rows))
        y, offset, mass = map(native, given)

        def of_part(rows: slice) -> Array:
            sums = np.zeros(width + with_gram * gram_size(sides))
            own = of_rows(y, rows), of_rows(offset, rows), of_rows(mass, rows)
            out = values[:, rows], sums[:width], sums[width:] if with_gram else None
            kernel.sweep(self.columns.part(rows), factors, link, own, *out)
            return sums

        for_each_value = _READ_COST + 2 * len(factors) + 2 + with_gram * self.terms
        sums = self._shared(of_part, _LINK_COST + for_each_value * self.terms)
        self.verify(sums[:width])
        gram = Gram(sums[width:], sides, self.layout) if with_gram else None
        return values, self.layout.contract(sums[:width].copy()), gram

    def screen(
        self, right: Array, link: Link, given: tuple[PerRow, ...], rule: Screen, share: float
    ) -> Screened:
        """The kernel's `screen`, which is expected to leave about this share of the rows."""
        count, gradient, totals = self.columns.n_rows, np.zeros(self.layout.n_slots), np.zeros(5)
        rows, index = np.empty((5, count)), np.empty(count, np.int64)
        numbers = np.empty((len(self.columns.shift), int(1.5 * share * count) + 100))
        out = rows, gradient, totals, index, numbers
        given = tuple(map(native, given))
        index = index[: kernel.screen(self.columns, self._in_slots(right), link, given, rule, out)]
        self.verify(gradient)
        numbers = (
            numbers[:, : len(index)] if len(index) <= numbers.shape[1] else self._numbers(index)
        )
        candidates = self._of_copies(numbers, self.columns.categories_at(index))
        return Screened(rows, self.layout.contract(gradient), totals, index, candidates)

    def sums_by(self, groups: Array, count: int, weights: PerRow) -> Any:
        """Σ weights·x for each of `count` groups: a row each, sparse if there are many levels."""
        if self.has_categories and self.layout.n_slots > _DENSE_SUMS:
            n_rows = self.columns.n_rows
            entries = np.broadcast_to(weights, n_rows), (groups, np.arange(n_rows))
            sums = sparse.csr_array(entries, (count, n_rows)) @ self._sparse()
        else:
            sums = np.zeros((count, self.layout.n_slots))
            kernel.grouped(self.columns, native(weights), groups, count, sums)
        self.verify(sums)
        return self.layout.contract(sums.T).T

    def _numbers(self, index: Array | None = None) -> Array:
        """The numeric columns less their shifts, one in each row of the result."""
        columns = self.columns
        numbers = np.empty((len(columns.shift), columns.n_rows if index is None else len(index)))
        kernel.gather(
            columns, None if index is None else np.require(index, np.int64, ["C", "A"]), numbers
        )
        return numbers

    def _sparse(self) -> Any:
        """The slots, written out."""
        count, starts = self.columns.n_rows, np.cumsum(self.columns.sides)
        values, slots = list(self._numbers()), list(np.arange(starts[0])[:, None].repeat(count, 1))
        for (codes, _, times), start in zip(self.columns.categories, starts, strict=False):
            values.append(np.ones(count) if times is None else times)
            slots.append(codes + np.full(count, start))
        rows = np.arange(count + 1) * len(values)
        entries = np.stack(values, 1, dtype=float).ravel(), np.column_stack(slots).ravel(), rows
        return sparse.csr_array(entries, (count, self.layout.n_slots))

    def dense(self, row_scale: Array | None = None) -> Array:
        """The matrix written out, with its rows multiplied by `row_scale`. It may be a view."""
        self.verify()
        panels = self.columns.panels
        if self.has_categories:
            matrix = self.layout.contract(self._sparse().T).toarray(order="C").T
        elif len(panels) == 1 and panels[0].dtype == float and not self.columns.shift.any():
            matrix = self.layout.contract(panels[0].T).T
        else:
            matrix = self.layout.contract(self._numbers()).T
        return matrix if row_scale is None else matrix * row_scale[:, None]

    def rooted(self, weights: PerRow) -> Array:
        """Dense rows whose Gram matrix is `gram(weights)`."""
        return self.dense(np.sqrt(np.broadcast_to(weights, self.columns.n_rows), dtype=float))

    def total_weight(self, weights: PerRow) -> float:
        return float(np.sum(weights) * (1 if np.ndim(weights) else self.columns.n_rows))

    def written_out(self, right: Array) -> "BlockMatrix":
        """X·right, as a block."""
        return replace(BlockMatrix.of(self @ right), n_jobs=self.n_jobs)

    def on_threads(self, n_jobs: int) -> "BlockMatrix":
        return replace(self, n_jobs=n_jobs)

    def keep(self, columns: Array) -> "BlockMatrix":
        """Some columns, without a copy."""
        return replace(self, layout=self.layout.keep(columns))

    def take(self, index: Array | slice) -> "BlockMatrix":
        """Some rows: a view for a slice, and otherwise a copy."""
        self.verify()
        if isinstance(index, slice):
            return BlockMatrix(self.columns.part(index), self.layout, n_jobs=self.n_jobs)
        return self._of_copies(self._numbers(index), self.columns.categories_at(index))

    def _of_copies(self, numbers: Array, categories: tuple[Category, ...]) -> "BlockMatrix":
        width, count = numbers.shape
        columns = Columns(count, (numbers.T,), np.zeros(width), categories)
        return BlockMatrix(columns, self.layout, n_jobs=self.n_jobs)

    def joined(self, others: Sequence["BlockMatrix"]) -> "BlockMatrix":
        """These rows, and then those of other blocks of the same design."""
        parts = [self, *others]
        ends = np.cumsum([each.shape[0] for each in parts])
        numbers = np.empty((len(self.columns.shift), ends[-1]))

        def copy(chosen: slice) -> None:
            for part, end in zip(parts[chosen], ends[chosen], strict=True):
                part.verify()
                kernel.gather(part.columns, None, numbers[:, end - part.shape[0] : end])

        _in_parts(copy, len(parts), 4 * _READ_COST * numbers.size, self.n_jobs)
        categories = tuple(
            Category(
                np.concatenate([each.codes for each in same]),
                same[0].levels,
                None if same[0].times is None else np.concatenate([each.times for each in same]),
            )
            for same in zip(*(part.columns.categories for part in parts), strict=True)
        )
        return self._of_copies(numbers, categories)


class Metric:
    """Squared lengths ‖Lx‖² of rows, by whichever product is cheaper. `root` is Lᵀ."""

    def __init__(self, root: Array) -> None:
        self.root = root

    @staticmethod
    def like(x: BlockMatrix, root: Array) -> "Metric":
        """For rows like these alone. With thousands of levels, every p × p matrix counts."""
        metric = Metric(root)
        return metric if metric.prefers_root(x) else _FormMetric(metric._form)

    @property
    def key(self) -> Array:
        """Metrics are the same if this is."""
        return self.root

    @functools.cached_property
    def _form(self) -> Form:
        return Form(times_transpose(self.root))

    def prefers_root(self, x: BlockMatrix) -> bool:
        if not isinstance(x, BlockMatrix):
            return False
        return not x.has_categories or self.root.shape[1] <= _FEW_COLUMNS

    def __call__(self, x: BlockMatrix, *, rough: bool = False) -> Array:
        # The form takes half the products of a full root, but loses digits beside a light ridge.
        if self.prefers_root(x) and not rough:
            return row_squares(x @ self.root)
        # Rounding can take a form just below zero. Several predictors have a matrix for each row.
        values = x.quadratic(self._form)
        return np.abs(values) if isinstance(x, BlockMatrix) else values


class _FormMetric(Metric):
    """It keeps LᵀL alone."""

    def __init__(self, form: Form) -> None:
        self._form = form

    @property
    def key(self) -> Array:
        return self._form.matrix

    def prefers_root(self, x: BlockMatrix) -> bool:
        return False
