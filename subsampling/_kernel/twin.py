"""The kernel in NumPy: the reference in tests, and what runs where no compiler was found.

X is the matrix that `Columns` stands for. Results for rows are written to `out`; sums are added.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from subsampling._kernel.columns import (
    CHECK,
    CLOGLOG,
    IDENTITY,
    LOGIT,
    LOGLOG,
    NEGATIVE_BINOMIAL,
    POWER,
    PROBIT,
    Category,
    Columns,
    Link,
    Pieces,
    Screen,
    gram_tables,
)
from subsampling._kernel.twin_effects import add_to_levels as add_to_levels
from subsampling._kernel.twin_effects import cross_levels as cross_levels
from subsampling._kernel.twin_effects import eliminate as eliminate
from subsampling._kernel.twin_effects import pair_products as pair_products
from subsampling._kernel.twin_effects import subtract_levels as subtract_levels
from subsampling._typing import Array, PerRow

# A tile of this many values stays in the last cache, and is long enough to hide Python's cost.
_TILE_VALUES = 2**19
_LEAST_TILE_ROWS = 2_048


def _tiles(x: Columns) -> Iterator[tuple[slice, Array, tuple[Category, ...]]]:
    """Some rows, their numeric columns (one in each row of the array) and their categories."""
    length = max(_TILE_VALUES // max(len(x.shift), 16), _LEAST_TILE_ROWS)
    buffer = np.empty((len(x.shift), min(length, x.n_rows)))
    for start in range(0, x.n_rows, length):
        rows = slice(start, min(start + length, x.n_rows))
        numbers = buffer[:, : rows.stop - start]
        _write(x, rows, numbers)
        yield rows, numbers, x.categories_at(rows)


def _write(x: Columns, rows: Array | slice, out: Array) -> None:
    if x.panels:
        np.concatenate([panel.T[:, rows] for panel in x.panels], out=out, casting="unsafe")
    shifted = np.flatnonzero(x.shift)
    out[shifted] -= x.shift[shifted, None]


def _slots(numbers: Array, categories: tuple[Category, ...]) -> Iterator[tuple[slice, Array, Any]]:
    start = len(numbers)
    for codes, levels, times in categories:
        yield slice(start, start + levels), codes.astype(np.intp), 1.0 if times is None else times
        start += levels


def _at(values: Array, rows: slice) -> Array:
    return values[rows] if values.ndim else np.full(rows.stop - rows.start, values)


def _product(numbers: Array, categories: tuple[Category, ...], right: Array) -> Array:
    total = np.dot(right[:, : len(numbers)], numbers)
    for slots, codes, times in _slots(numbers, categories):
        looked_up = right[:, slots].take(codes, axis=1)
        total += looked_up * times if np.ndim(times) else looked_up
    return total


def _add_rows(numbers: Array, categories: tuple[Category, ...], weights: Array, out: Array) -> None:
    out[: len(numbers)] += np.dot(numbers, weights)
    for slots, codes, times in _slots(numbers, categories):
        out[slots] += np.bincount(codes, weights * times, slots.stop - slots.start)


def _add_gram(numbers: Array, categories: tuple[Category, ...], weights: Array, out: Array) -> None:
    """It overwrites `numbers`."""
    coded = [(None, None, None), *_slots(numbers, categories)]
    sides = len(numbers), *(each.levels for each in categories)
    (_, _, square), *tables = gram_tables(out, sides)
    for row, column, table in tables:
        (_, codes, times), (_, others, other_times) = coded[row], coded[column]
        weighted = weights * times
        if not column:
            for j, values in enumerate(numbers):
                table[:, j] += np.bincount(codes, weighted * values, len(table))  # type: ignore[arg-type]
        else:
            cells: Any = codes if row == column else codes * sides[column] + others  # type: ignore[operator]
            table += np.bincount(cells, weighted * other_times, table.size).reshape(table.shape)
    if weights.min() >= 0:
        # BLAS does half the work on a matrix times its own transpose.
        numbers *= np.sqrt(weights)
        square += np.dot(numbers, numbers.T)
    else:
        square += np.dot(numbers * weights, numbers.T)


def project(x: Columns, right: Array, out: Array) -> None:
    """right·Xᵀ."""
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            out[:, rows] = _product(numbers, categories, right)


def quadratic(x: Columns, form: Array, places: Array, out: Array) -> None:
    """xᵀMx for each row x. M is the symmetric `form` at the slots' `places`, and 0 at −1."""
    side = len(x.shift)

    def entries(slots: Array, others: Array) -> Array:
        down, across = places[slots], places[others]
        return np.where((down < 0) | (across < 0), 0, form[down, across])

    every = np.arange(len(places))
    border, diagonal = entries(every[:, None], every[:side]), entries(every, every)
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            total = np.einsum("ji,ji->i", np.dot(border[:side], numbers), numbers)
            earlier: list[tuple[Array, Any]] = []
            for slots, codes, times in _slots(numbers, categories):
                own = codes + slots.start
                across = np.einsum("ij,ji->i", border[own], numbers)
                for other, other_times in earlier:
                    across += entries(own, other) * other_times
                total += times * (2 * across + diagonal[own] * times)
                earlier.append((own, times))
            out[rows] = total


def transposed(x: Columns, weights: Array, out: Array) -> None:
    """Xᵀ·weights."""
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            _add_rows(numbers, categories, _at(weights, rows), out)


def gram(x: Columns, weights: Array, out: Array) -> None:
    """Xᵀ·diag(weights)·X, packed as `gram_tables` reads it."""
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            _add_gram(numbers, categories, _at(weights, rows), out)


def transposed_each(x: Columns, weights: tuple[Array, ...], out: Array) -> None:
    """`transposed` for each of `weights`, into a row of `out`."""
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            for own, sums in zip(weights, out, strict=True):
                _add_rows(numbers, categories, _at(own, rows), sums)


def gram_each(x: Columns, weights: tuple[Array, ...], out: Array) -> None:
    """`gram` for each of `weights`, into a row of `out`."""
    for own, sums in zip(weights, out, strict=True):
        gram(x, own, sums)


def grouped(x: Columns, weights: Array, groups: Array, count: int, out: Array) -> None:
    """Xᵀ·weights for each of `count` groups of rows."""
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            own, weighted = groups[rows].astype(np.intp), _at(weights, rows)
            for j, values in enumerate(numbers):
                out[:, j] += np.bincount(own, weighted * values, count)
            for slots, codes, times in _slots(numbers, categories):
                np.add.at(out[:, slots], (own, codes), weighted * times)


def gather(x: Columns, index: Array | None, out: Array) -> None:
    """The numeric columns at some rows, or at all; one column in each row of `out`."""
    _write(x, slice(None) if index is None else index, out)


def piecewise(x: Columns, pieces: Pieces, out: Array) -> None:
    """The functions at the one column of X, each in a row of `out`. The end pieces run on."""
    edges, table, degree, is_banded = pieces
    with np.errstate(all="ignore"):
        for rows, (values,), _ in _tiles(x):
            found = np.searchsorted(edges[1:-1], values, side="right")
            low, high = edges.take(found), edges[1:].take(found)
            length = np.where(high > low, high - low, 1.0)
            after, before = (values - low) / length, (high - values) / length
            band, power = table[:, :, 0].T.take(found, axis=1), after
            for k in range(1, degree + 1):
                band = band * before + table[:, :, k].T.take(found, axis=1) * power
                power = power * after
            if is_banded:
                out[:, rows] = 0
                np.put_along_axis(out[:, rows], found + np.arange(len(band))[:, None], band, 0)
            else:
                out[:, rows] = band


def clipped_exp(values: Array) -> Array:
    """The square of the result is still finite."""
    return np.exp(np.clip(values, -700, 300))


def _tails(code: int, eta: Array) -> tuple[Array, ...]:
    """log μ, log(1 − μ), μ′/μ and μ′/(1 − μ)."""
    if code == PROBIT:
        a, b = (np.sqrt(2 / np.pi) / special.erfcx(side * eta / np.sqrt(2)) for side in (-1, 1))
        return special.log_ndtr(eta), special.log_ndtr(-eta), a, b
    if code == LOGLOG:
        log_failure, log_success, b, a = _tails(CLOGLOG, -eta)
        return log_success, log_failure, a, b
    hazard = clipped_exp(eta)
    mu = -np.expm1(-hazard)
    return np.log(mu) + np.minimum(eta + 700, 0), -hazard, hazard * np.exp(-hazard) / mu, hazard


def binomial(y: PerRow, tails: tuple[Array, ...]) -> tuple[Array, PerRow, Array]:
    """`score` for any link of the binomial family, from log μ, log(1 − μ), μ′/μ and μ′/(1 − μ)."""
    log_success, log_failure, a, b = tails
    return y * a - (1 - y) * b, a * b, -y * log_success - (1 - y) * log_failure


def score(link: Link, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
    """The score u, the expected curvature h, and the loss up to a term in `y` alone."""
    if link.code == IDENTITY:
        residuals = y - eta
        return residuals, 1.0, 0.5 * residuals**2
    if link.code == CHECK:
        residuals = y - eta
        u = link.quantile - (residuals < -link.slack)
        return u, 1.0, residuals * u
    if link.code == LOGIT:
        capped = np.maximum(eta, -700)
        odds_against = np.exp(-capped)
        mu = 1 / (1 + odds_against)
        return y - mu, odds_against * mu * mu, np.log1p(odds_against) + (capped - y * eta)
    if link.code in (PROBIT, CLOGLOG, LOGLOG):
        return binomial(y, _tails(link.code, eta))
    if link.code == NEGATIVE_BINOMIAL:
        size, log_odds = 1 / link.alpha, eta + np.log(link.alpha)
        share, value = special.expit(log_odds), (y + size) * np.logaddexp(0, log_odds) - y * eta
        return y - (y + size) * share, size * share, value
    if link.code == POWER:
        eta = np.where((eta > 0) & (eta < np.inf), eta, np.nan)
        u, h, value = _power_variance(link.power, y, link.exponent * np.log(eta))
        rate = link.exponent / eta
        return u * rate, h * rate * rate, value
    return _power_variance(link.power, y, eta)


def _power_variance(power: float, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
    first, second = (clipped_exp(k * eta) if k else 1.0 for k in (1 - power, 2 - power))
    gain = eta if power == 1 else first / (1 - power)
    cost = eta if power == 2 else second / (2 - power)
    return y * first - second, np.broadcast_to(second, eta.shape), cost - y * gain


def scores(x: Columns, link: Link, out: Array) -> None:
    """`score` into the three rows of `out`, where the columns of X are y and η."""
    with np.errstate(all="ignore"):
        for rows, (y, eta), _ in _tiles(x):
            out[0, rows], out[1, rows], out[2, rows] = score(link, y, eta)


def softmax(x: Columns, out: Array) -> None:
    """With η a 0 and then X's columns, `out` gets each exp η / Σ exp η, and last log Σ exp η."""
    shares = out[:-1]
    shares[0] = 0
    gather(x, None, shares[1:])
    with np.errstate(all="ignore"):
        highest = shares.max(axis=0)
        shares -= highest
        total = np.exp(shares, out=shares).sum(axis=0)
        shares *= 1 / total
        out[-1] = np.log(total) + highest


def sweep(
    x: Columns,
    right: Array,
    link: Link,
    given: tuple[Array, Array, Array],
    out: Array,
    gradient: Array,
    information: Array | None,
) -> None:
    """All that a round needs, in one read. `given` holds y, the offset and each row's mass.

    The first row of `right` is the coefficients. `out` gets η, u, h and the loss; and, if `right`
    has more rows, the sum of the squared products with those. The sums are Σ mass·u·x and
    Σ mass·h·xxᵀ.
    """
    with np.errstate(all="ignore"):
        for rows, numbers, categories in _tiles(x):
            y, offset, mass = (each[rows] if each.ndim else each for each in given)
            products = _product(numbers, categories, right)
            out[0, rows] = products[0] + offset
            out[1, rows], out[2, rows], out[3, rows] = score(link, y, out[0, rows])
            if len(right) > 1:
                out[4, rows] = np.einsum("ji,ji->i", products[1:], products[1:])
            _add_rows(numbers, categories, mass * out[1, rows], gradient)
            if information is not None:
                _add_gram(numbers, categories, mass * out[2, rows], information)


def screen(
    x: Columns,
    right: Array,
    link: Link,
    given: tuple[Array, ...],
    rule: Screen,
    out: tuple[Array, Array, Array, Array, Array],
) -> int:
    """`sweep`, and the count of the rows whose uniform number is not above the rule's bound.

    `given` goes on with the variance weights, what to add to the norms, and the uniform numbers.
    `out` gets the five values for each row; the gradient; Σ mass times the loss, its size,
    weight·u² and h, and last Σ min(H, 1); those rows' indices; and, if it has room for all of
    them, their numeric columns.
    """
    (y, offset, mass, weight, added, uniforms), (rows, gradient, totals, index, numbers) = (
        given,
        out,
    )
    rows[4] = 0
    sweep(x, right, link, (y, offset, mass), rows[: 4 + (len(right) > 1)], gradient, None)
    eta, u, h, value, norms = rows
    with np.errstate(all="ignore"):
        norms += added
        value, h = (mass * value, mass * h) if mass.ndim or mass != 1 else (value, h)
        squares, leverage = (mass * weight) * (u * u), norms * h
        if link.code == CHECK:
            nearness = 1 / (1 + (y - eta) ** 2 / (rule.spread * norms + 1e-300))
            scores = np.sqrt(leverage) * (nearness * np.sqrt(nearness) + rule.far_share)
            floor = leverage * np.maximum(3 / (link.quantile * (1 - link.quantile)) * u * u - 2, 1)
            is_sure = np.abs(y - eta) <= link.slack
        else:
            influence = norms * squares * rule.inverse_phi
            scores = np.sqrt(
                leverage * leverage + (rule.residual_share * mass / weight) * influence
            )
            floor = np.maximum(leverage, influence)
            is_sure = norms > rule.limit * (eta * eta if rule.is_relative else 1)
        chance = np.maximum(rule.rate * (scores + rule.uniform), rule.floor * floor)
        kept = np.flatnonzero(is_sure | ~(uniforms >= (1 + 1e-9) * chance))
        totals += [each.sum() for each in (value, abs(value), squares, h, np.minimum(leverage, 1))]
    index[: len(kept)] = kept
    if len(kept) <= numbers.shape[1]:
        gather(x, kept, numbers[:, : len(kept)])
    return len(kept)
