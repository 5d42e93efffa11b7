"""Solve DᵀWD·T = B, where D holds the dummies of all absorbed levels.

That matrix has the levels' total weights on its diagonal, and the sparse cross-table elsewhere.
The largest factor's block is diagonal, so it is eliminated exactly. What is left, S, is singular
wherever effects can be traded against each other. Conjugate gradients find one of its solutions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from subsampling._kernel import kernel
from subsampling._typing import Array

# A preconditioner must be definite. This share of the totals makes it so, without magnifying the
# rounding error along the singular directions beyond the tolerances.
_RIDGE = 1e-6
# A chain of k levels has an eigenvalue near 1/k², which a ridge must stay below; down to this.
_LEAST_RIDGE = 1e-11
# The most levels for which S is written out and factored: two matrices of 128 MB.
_MOST_DENSE = 4_000
# More levels are merged into about this many groups, if the diagonal alone proves too slow.
_GROUPS = 1_500
# A sparse factor may have so many entries for each link, and take so many products for each.
_FILL, _PRODUCTS = 10, 500
# A well-connected system takes about this many iterations, and a weak one far more than the second.
_FEW_ITERATIONS, _MANY_ITERATIONS = 6, 40

Operator = Callable[[Array], Array]


class Effort(NamedTuple):
    """A column is done when its residual r has √(Σr²/totals) below either of two bounds."""

    # A share of the column's length, and one of the first residual.
    precision: float
    shrink: float
    iterations: int


# The slopes' error is about the square of the tables'.
FULL = Effort(1e-10, 0.0, 3_000)


class Reduced:
    """S = diag(totals) + among − linksᵀ·diag(shares)·links, for all factors but the first."""

    def __init__(self, totals: Array, among: Any, links: Any, shares: Array) -> None:
        self.totals, self.among, self.links, self.shares = totals, among, links, shares
        indices = (each.astype(np.int32, copy=False) for each in (links.indices, links.indptr))
        self._parts: Any = links.data, *indices

    def times(self, values: Array) -> Array:
        values = np.ascontiguousarray(values)
        product = np.ascontiguousarray(self.totals[:, None] * values + self.among @ values)
        kernel.eliminate(self._parts, self.shares, values.shape, (None, values), (None, product))
        return product

    def right_side(self, right: Array) -> Array:
        """That of S, from the whole system's."""
        first, rest = right[: len(self.shares)], -right[len(self.shares) :]
        kernel.eliminate(self._parts, self.shares, rest.shape, (first, None), (None, rest))
        return -rest

    def completed(self, right: Array, rest: Array) -> Array:
        """The whole system's solution, from that of S."""
        solution, count = np.empty_like(right), len(self.shares)
        solution[count:] = rest
        given, out = (right[:count], solution[count:]), (solution[:count], None)
        kernel.eliminate(self._parts, self.shares, rest.shape, given, out)
        return solution

    def diagonal(self) -> Array:
        links = self.links
        squares = sparse.csr_array((links.data**2, links.indices, links.indptr), links.shape)
        return np.maximum(self.totals - squares.T @ self.shares, 0) + _RIDGE * self.totals

    def dense(self) -> Array:
        side = len(self.totals)
        half = np.zeros((side, side))
        kernel.pair_products(self._parts, -self.shares, side, half)
        matrix, among = half + half.T, self.among.tocoo()
        matrix[among.row, among.col] += among.data
        matrix.flat[:: side + 1] += self.totals
        return matrix

    def inverse(self, matrix: Array) -> Operator:
        """Nearly that of the dense S."""
        ridged = matrix.copy()
        ridged.flat[:: len(matrix) + 1] += _RIDGE * self.totals
        factor = linalg.cho_factor(ridged.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda values: linalg.cho_solve(factor, values, check_finite=False)

    def banded_order(self, spans: Sequence[slice]) -> Array | None:
        """An order of the levels in which S has a sparse factor, as along a chain; if one is found.

        A factor fills each row from its first entry on, at most. A small factor such as the year
        links all levels, so its own come last.
        """
        links, side = self.links, len(self.totals)
        large = np.flatnonzero(
            np.concatenate([np.full(s.stop - s.start, _is_large(s)) for s in spans])
        )
        if not len(large):
            return None
        graph = _neighbours(links[:, large], self.shares) + self.among[large][:, large]
        band = large[csgraph.reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)]
        order = np.append(band, np.setdiff1d(np.arange(side), large, assume_unique=True))
        place, among = np.argsort(order), self.among.tocoo()
        first, places, degrees = np.arange(side), place[links.indices], np.diff(links.indptr)
        earliest = np.minimum.reduceat(places, links.indptr[:-1][degrees > 0])
        np.minimum.at(first, places, earliest.repeat(degrees[degrees > 0]))
        np.minimum.at(first, place[among.row], place[among.col])
        widths, entries = np.arange(side) - first, links.nnz + among.nnz
        products = ((widths[: len(band)] + float(side - len(band))) ** 2).sum()
        is_sparse = widths.sum() <= min(_FILL * entries, side**2 / 16)
        return order if is_sparse and products <= _PRODUCTS * entries else None

    def sparse_operators(self, order: Array) -> tuple[Operator, Operator]:
        """S, and nearly its inverse from a factor in this order."""
        through = self.links.T @ (sparse.diags_array(self.shares) @ self.links)
        matrix = sparse.csr_array(sparse.diags_array(self.totals) + self.among - through)
        ridge = np.clip(0.1 / len(order) ** 2, _LEAST_RIDGE, _RIDGE)
        ridged = (matrix + sparse.diags_array(ridge * self.totals))[order][:, order]
        factor = splu(sparse.csc_matrix(ridged), "NATURAL", 0.0, options={"SymmetricMode": True})
        place = np.argsort(order)
        return matrix.__matmul__, lambda values: factor.solve(values[order])[place]

    def in_groups(self, members: Any) -> "Reduced":
        """The system in which the levels of a group share one effect."""
        among = members.T @ self.among @ members
        return Reduced(members.T @ self.totals, among, self.links @ members, self.shares)

    def iterations_to_factor(self, width: int) -> float:
        """What a factorisation costs, in iterations for `width` columns. The units are about ns."""
        side, degrees = len(self.totals), np.diff(self.links.indptr).astype(float)
        if side > _MOST_DENSE:
            return _MANY_ITERATIONS
        factoring = 1.7 * degrees @ degrees + side**3 / 60 + 15 * side**2
        return factoring / ((self.links.nnz + self.among.nnz + 10 * side) * (2 + 0.3 * width))


class System:
    """If an earlier system of these levels proved `is_weak`, the diagonal is not tried again."""

    def __init__(
        self, totals: Array, cross: Any, spans: Sequence[slice], is_weak: bool = False
    ) -> None:
        # A level's weight can underflow on the way to a separated fit.
        self.totals = np.maximum(totals, 1e-250)
        self.is_weak, self.converged = is_weak, True
        self._first = first = spans[0].stop
        self._shares = 1 / self.totals[:first]
        self._spans = [slice(span.start - first, span.stop - first) for span in spans[1:]]
        self._operators: tuple[Operator, Operator] | None = None
        if self._spans:
            end, side = cross.indptr[first], len(totals) - first
            parts = cross.data[:end], cross.indices[:end] - first, cross.indptr[: first + 1]
            links, upper = sparse.csr_array(parts, (first, side)), cross[first:, first:]
            self._reduced = Reduced(self.totals[first:], upper + upper.T, links, self._shares)

    def solve(self, right: Array, lengths: Array, effort: Effort) -> Array:
        """Solve for the leading columns, which are the level sums of vectors of these `lengths`."""
        width = len(lengths)
        if not self._spans:
            return right[:, :width] * self._shares[:, None]
        # The kernel takes columns four at a time. Any further ones are left unsolved.
        if right.shape[1] % 4:
            right = np.pad(right[:, :width], [(0, 0), (0, -width % 4)])
        lengths = np.append(lengths, np.full(right.shape[1] - width, np.inf))
        rest = self._solve_rest(self._reduced.right_side(right), lengths, effort)
        return self._reduced.completed(right, rest)[:, :width]

    def null_space(self) -> Array:
        """Random effects, of about unit size, that add up to zero in every row."""
        if not self._spans:
            return np.zeros(self._first)
        reduced, drawn = self._reduced, np.zeros((len(self._reduced.totals), 4))
        drawn[:, 0] = np.random.default_rng(0).normal(size=len(drawn))
        lengths = np.full(4, np.sqrt(reduced.totals.sum()))
        rest = drawn - self._solve_rest(reduced.times(drawn), lengths, FULL)
        return reduced.completed(np.zeros((len(self.totals), 4)), rest)[:, 0]

    def _solve_rest(self, right: Array, lengths: Array, effort: Effort) -> Array:
        reduced = self._reduced
        search = _Search(right, reduced.totals, effort.precision * lengths, effort.shrink)
        budget = int(reduced.iterations_to_factor(right.shape[1]))
        if not self.is_weak and self._operators is None and budget > _FEW_ITERATIONS:
            diagonal = reduced.diagonal()[:, None]
            run = functools.partial(search.run, reduced.times, lambda r: r / diagonal)
            # The budget is the price of a dense factor. A sparse one costs far less.
            first = min(budget, _MANY_ITERATIONS)
            if run(first) or (self._banded_order is None and run(budget - first)):
                return search.solution
            self.is_weak = True
        self._operators = self._operators or self._factored()
        self.converged &= search.run(*self._operators, effort.iterations)
        return search.solution

    @functools.cached_property
    def _banded_order(self) -> Array | None:
        return self._reduced.banded_order(self._spans)

    def _factored(self) -> tuple[Operator, Operator]:
        """S, and a preconditioner that also serves weakly connected levels."""
        reduced = self._reduced
        if self._banded_order is not None:
            return reduced.sparse_operators(self._banded_order)
        if len(reduced.totals) <= _MOST_DENSE:
            matrix = reduced.dense()
            return matrix.__matmul__, reduced.inverse(matrix)
        room = _GROUPS // sum(map(_is_large, self._spans))
        parts = [_merged_levels(reduced.links[:, span], self._shares, room) for span in self._spans]
        members = sparse.csr_array(sparse.block_diag(parts))
        coarse, diagonal = reduced.in_groups(members), reduced.diagonal()[:, None]
        if not members.shape[1]:
            return reduced.times, lambda r: r / diagonal
        inverse = coarse.inverse(coarse.dense())
        return reduced.times, lambda r: r / diagonal + members @ inverse(members.T @ r)


class _Search:
    """Preconditioned conjugate gradients for many columns at once. Each stops when it is done."""

    def __init__(self, right: Array, totals: Array, slack: Array, shrink: float) -> None:
        self.solution, self._residual = np.zeros_like(right), right.copy()
        self._weights = 1 / totals
        self._goal = np.maximum(slack**2, shrink**2 * (self._weights @ right**2))

    def run(self, times: Operator, precondition: Operator, iterations: int) -> bool:
        """Go on from the last run. Returns whether every column is done."""
        residual, direction = self._residual, np.zeros_like(self.solution)
        previous = np.ones(len(self._goal))
        for _ in range(iterations):
            is_open = self._weights @ residual**2 > self._goal
            if not is_open.any():
                return True
            steered = precondition(residual)
            size = np.einsum("ij,ij->j", residual, steered)
            direction = steered + direction * _ratio(size, previous, is_open)
            image, previous = times(direction), size
            length = _ratio(size, np.einsum("ij,ij->j", direction, image), is_open)
            self.solution += direction * length
            residual -= image * length
        return bool((self._weights @ residual**2 <= self._goal).all())


def _is_large(span: slice) -> bool:
    return span.stop - span.start > _GROUPS // 8


def _ratio(top: Array, bottom: Array, where: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=where & (bottom > 0))


def _merged_levels(links: Any, shares: Array, most: int) -> Any:
    """A sparse matrix with a row for each level, and a 1 in its group's column.

    Between weakly connected levels, an iteration passes information one link at a time. A direct
    solve for whole groups of closely linked levels carries it across the data at once.

    `links` has the weight that each level shares with each level of the eliminated factor, and
    `shares` the inverse of the latter's totals. A group that is cut off from all others is left
    out, as its effect is arbitrary.
    """
    members = sparse.eye_array(links.shape[1], format="csr")
    graph = _neighbours(links, shares)
    while members.shape[1] > most:
        step = _with_nearest(graph)
        members, merged = members @ step, (step.T @ graph @ step).tocoo()
        apart = merged.row != merged.col
        graph = _symmetric(merged.data[apart], merged.row[apart], merged.col[apart], step.shape[1])
    return members


def _symmetric(weights: Array, left: Array, right: Array, side: int) -> Any:
    graph = sparse.csr_array((weights, (left, right)), (side, side))
    return graph + graph.T


def _neighbours(links: Any, shares: Array) -> Any:
    """Each row of `links` joins its levels in a chain, far sparser than all their pairs."""
    rows = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
    at = np.flatnonzero(rows[1:] == rows[:-1])
    weights = links.data[at] * links.data[at + 1] * shares[rows[at]]
    return _symmetric(weights, links.indices[at], links.indices[at + 1], links.shape[1])


def _with_nearest(graph: Any) -> Any:
    """The groups that form when each node joins its strongest neighbour."""
    side, degrees = graph.shape[0], np.diff(graph.indptr)
    linked = np.flatnonzero(degrees)
    # Ties would join a whole chain into one group, so they are broken at random.
    jitter = np.random.default_rng(0).uniform(1, 1.5, graph.nnz)
    order = np.lexsort((graph.data * jitter, np.repeat(np.arange(side), degrees)))
    nearest = graph.indices[order[graph.indptr[linked + 1] - 1]]
    joins = sparse.csr_matrix((np.ones(len(linked)), (linked, nearest)), (side, side))
    labels = csgraph.connected_components(joins, directed=False)[1]
    found, groups = np.unique(labels[linked], return_inverse=True)
    return sparse.csr_array((np.ones(len(linked)), (linked, groups)), (side, len(found)))
