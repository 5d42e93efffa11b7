"""The bases of patsy's splines, as piecewise polynomials that the kernel evaluates."""

import numpy as np
from scipy import linalg

from subsampling._kernel import evaluate_pieces
from subsampling._kernel.columns import Pieces
from subsampling._typing import Array


def b_splines(edges: Array, degree: int) -> Pieces:
    """All the B-splines whose knots are `edges`, by Cox and de Boor's recursion in each piece."""
    knots, ends = np.pad(edges, degree, "edge"), np.stack([edges[:-1], edges[1:]])[..., None]
    piece, table = np.arange(len(edges) - 1)[:, None], np.ones((len(edges) - 1, 1, 1))
    for d in range(1, degree + 1):
        last = piece + degree + 1 + np.arange(d)
        low, high = knots[last - d], knots[last]
        # As in SciPy, repeated knots give a zero.
        span = np.where(high > low, high - low, np.inf)
        lower, table = table, np.zeros((len(table), d + 1, d + 1))
        # A linear factor is (1 − t) times its value at the piece's start, plus t times its last.
        for k, end in enumerate(ends):
            table[:, :-1, k : k + d] += lower * ((high - end) / span)[..., None]
            table[:, 1:, k : k + d] += lower * ((end - low) / span)[..., None]
    return Pieces(edges, table, degree, is_banded=True)


class CubicSplines:
    """Each is 1 at one knot and 0 at the others (Wood 2017, section 5.3), before `constraints`.

    Beyond the ends they repeat if `is_cyclic`, and otherwise go on as straight lines.
    """

    def __init__(self, knots: Array, is_cyclic: bool, constraints: Array | None = None) -> None:
        knots, self._is_cyclic = np.array(knots, dtype=float), is_cyclic
        count, lengths = len(knots) - is_cyclic, np.diff(knots)[:, None]
        at_knots = np.eye(count)[np.arange(len(knots)) % count]
        start, end = at_knots[:-1], at_knots[1:]
        # The second derivatives at the knots are those that make the first ones continuous.
        coupling = (
            start.T @ (lengths * (2 * start + end)) + end.T @ (lengths * (start + 2 * end))
        ) / 6
        jumps = (start - end).T @ ((end - start) / lengths)
        free, second = slice(None) if is_cyclic else slice(1, -1), np.zeros((count, count))
        second[free] = np.linalg.solve(coupling[free, free], jumps[free])
        early, late = (lengths**2 / 6 * (each @ second) for each in (start, end))
        inner = 2 * start + end - 2 * early - late, start + 2 * end - early - 2 * late
        table = np.stack([start, *inner, end], axis=1)
        if constraints is not None:
            table = table @ null_space(constraints)
        first, last = table[0], table[-1]
        self._slopes = (first[1] - 3 * first[0]) / lengths[0], (3 * last[3] - last[2]) / lengths[-1]
        self._pieces = Pieces(knots, np.ascontiguousarray(table.transpose(0, 2, 1)), 3)

    def __call__(self, x: Array) -> Array:
        """A column for each spline."""
        low, high = self._pieces.edges[[0, -1]]
        if low <= x.min(initial=low) and x.max(initial=high) <= high:
            return evaluate_pieces(self._pieces, x).T
        if self._is_cyclic:
            wrapped = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
            return evaluate_pieces(self._pieces, wrapped).T
        basis = evaluate_pieces(self._pieces, np.clip(x, low, high)).T
        for slope, end, is_beyond in zip(
            self._slopes, (low, high), (x < low, x > high), strict=True
        ):
            basis[is_beyond] += np.outer(x[is_beyond] - end, slope)
        return basis


def null_space(constraints: Array) -> Array:
    """The combinations of a basis that meet the constraints: the same ones as patsy's."""
    return linalg.qr(constraints.T)[0][:, len(constraints) :]


def tensor_product(bases: list[Array]) -> Array:
    """Each row's products of one column from every basis, the last varying fastest."""
    product = bases[0].T
    for basis in bases[1:]:
        count = len(product) * basis.shape[1]
        product = np.multiply(product[:, None], basis.T, order="C").reshape(count, len(basis))
    return product.T
