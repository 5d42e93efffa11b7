"""What the kernel works on: numeric columns and category codes, as they lie in memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from subsampling._typing import Array

IDENTITY, LOGIT, LOG, CHECK, PROBIT, CLOGLOG, LOGLOG, NEGATIVE_BINOMIAL, POWER = range(9)


class Link(NamedTuple):
    """A loss that the kernel knows. Under `LOG` the variance is the mean to the `power`.

    So it is under `POWER`, where the mean is η to the `exponent`, and NaN unless η is positive.
    Under `CHECK` a residual above −`slack` counts as positive. `NEGATIVE_BINOMIAL` has the log
    link, and the variance μ + `alpha`·μ².
    """

    code: int
    power: float = 0.0
    quantile: float = 0.0
    slack: float = 0.0
    alpha: float = 0.0
    exponent: float = 0.0


class Screen(NamedTuple):
    """A bound on a round's probabilities: the larger of rate·(score + uniform) and floor·F.

    With the norms N, let H = mass·h·N and I = mass·weight·u²·N·inverse_phi. The score is
    √(H² + residual_share·frequency·I), and F is the larger of H and I. The bound is 1 where N is
    above `limit`, which is times η² if it `is_relative`.

    Under `CHECK` the score is √H·[(1 + r²/(spread·N))^(−3/2) + far_share] for the residual r, and
    F is H·max(3u²/(q − q²) − 2, 1). The bound is 1 for a tie.
    """

    rate: float = 1.0
    uniform: float = 0.0
    floor: float = 0.0
    inverse_phi: float = 0.0
    residual_share: float = 0.0
    limit: float = np.inf
    is_relative: bool = False
    spread: float = 0.0
    far_share: float = 0.0


class Pieces(NamedTuple):
    """Functions that are polynomials between `edges`. A point on an edge is in the later piece.

    With t the share of piece i that lies below x, function j is Σ table[i, j, k]·tᵏ(1 − t)^(d − k),
    for the `degree` d. A B-spline has no negative term in this form, so its zeros are exact.
    If `is_banded`, that is function i + j instead, and the others are zero in the piece.
    """

    edges: Array
    table: Array
    degree: int
    is_banded: bool = False

    @property
    def width(self) -> int:
        count, band, _ = self.table.shape
        return band + self.is_banded * (count - 1)


class Category(NamedTuple):
    """It stands for `levels` columns: `times` (or 1) in the row's own, and 0 in the others."""

    codes: Array
    levels: int
    times: Array | None = None


class Columns(NamedTuple):
    """A matrix: the `panels` side by side less `shift`, and then each category's columns."""

    n_rows: int
    panels: tuple[Array, ...]
    shift: Array
    categories: tuple[Category, ...] = ()

    @property
    def width(self) -> int:
        return len(self.shift) + sum(each.levels for each in self.categories)

    @property
    def sides(self) -> tuple[int, ...]:
        """The number of numeric columns, and then each category's levels."""
        return len(self.shift), *(each.levels for each in self.categories)

    def categories_at(self, rows: Array | slice) -> tuple[Category, ...]:
        return tuple(
            Category(codes[rows], levels, None if times is None else times[rows])
            for codes, levels, times in self.categories
        )

    def part(self, rows: slice) -> "Columns":
        if rows == slice(None):
            return self
        panels = tuple(panel[rows] for panel in self.panels)
        return Columns(len(range(self.n_rows)[rows]), panels, self.shift, self.categories_at(rows))


def gram_size(sides: tuple[int, ...]) -> int:
    numeric, *levels = sides
    size, before = numeric**2, numeric
    for count in levels:
        size, before = size + count * (before + 1), before + count
    return size


def gram_tables(sums: Array, sides: tuple[int, ...]) -> Iterator[tuple[int, int, Array]]:
    """Views of a packed Gram matrix, each with the two `sides` that it joins.

    Only the upper triangle of the numeric table counts. A category's own table is a diagonal.
    """
    start = 0
    for row, height in enumerate(sides):
        for column, width in enumerate(sides[: row + 1]):
            shape = (height,) if 0 < row == column else (height, width)
            stop = start + (height if len(shape) == 1 else height * width)
            yield row, column, sums[start:stop].reshape(shape)
            start = stop


def unpack_gram(sums: Array, sides: tuple[int, ...]) -> Array:
    edges = np.cumsum([0, *sides])
    matrix = np.zeros((edges[-1], edges[-1]))
    for row, column, table in gram_tables(sums, sides):
        down, across = slice(*edges[row : row + 2]), slice(*edges[column : column + 2])
        if row != column:
            matrix[down, across], matrix[across, down] = table, table.T
        elif row:
            np.fill_diagonal(matrix[down, across], table)
        else:
            matrix[down, across] = np.where(np.tri(len(table), dtype=bool), table.T, table)
    return matrix


def unpack_slots(sums: Array, sides: tuple[int, ...], slots: Array) -> Array:
    """Some rows and columns of `unpack_gram`, without making the whole."""
    edges, matrix = np.cumsum([0, *sides]), np.zeros((len(slots), len(slots)))
    places = [np.flatnonzero((low <= slots) & (slots < high)) for low, high in pairwise(edges)]
    for row, column, table in gram_tables(sums, sides):
        down, across = places[row], places[column]
        own = slots[down] - edges[row]
        if table.ndim == 1:
            matrix[down, down] = table[own]
            continue
        table = table if row else unpack_gram(table.ravel(), sides[:1])
        part = table[np.ix_(own, slots[across] - edges[column])]
        matrix[np.ix_(down, across)], matrix[np.ix_(across, down)] = part, part.T
    return matrix
