"""Each variant of the kernel's functions for absorbed effects, against dense dummies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from subsampling._kernel import available
from subsampling._kernel.columns import Category, Columns

VARIANTS = available()
each_variant = pytest.mark.parametrize("kernel", VARIANTS.values(), ids=list(VARIANTS))
compiled = pytest.mark.parametrize("name", [name for name in VARIANTS if name != "numpy"])
shapes = given(st.sampled_from([1, 3, 4, 17, 511, 1_030]), st.integers(1, 14), st.integers(1, 3))
LEVELS = 7


def draw(n, width, factors):
    rng = np.random.default_rng([n, width, factors])
    slots = rng.integers(LEVELS, size=(n, factors)) + LEVELS * np.arange(factors)
    dummies = np.eye(LEVELS * factors)[slots].sum(axis=1)
    x = rng.normal(size=(n, width)).astype(np.float32 if width % 2 else float)
    return rng, Columns(n, (x,), rng.normal(size=width)), slots.astype(np.int32), dummies


@each_variant
@settings(max_examples=25)
@shapes
def test_tables_are_subtracted_and_rows_are_added(kernel, n, width, factors):
    rng, columns, slots, dummies = draw(n, width, factors)
    x, table = columns.panels[0] - columns.shift, rng.normal(size=(LEVELS * factors, width + 1))
    out = np.empty((width + 1, n))
    assert kernel.subtract_levels(columns, slots, table, out)
    assert_allclose(out.T, np.column_stack([x, np.zeros(n)]) - dummies @ table, atol=1e-12)

    weights, sums = rng.random(n), np.ones((LEVELS * factors, width))
    kernel.add_to_levels(columns, weights, width // 2, slots, sums)
    x[:, : width // 2] *= weights[:, None]
    assert_allclose(sums, 1 + dummies.T @ x, atol=1e-10)

    columns.panels[0][-1, -1] = np.inf
    assert not kernel.subtract_levels(columns, slots, table, out)


@each_variant
@settings(max_examples=25)
@shapes
def test_cross_tables_and_their_products(kernel, n, width, factors):
    rng, _, slots, dummies = draw(n, width, factors)
    side, room, weights = dummies.shape[1], n * factors * (factors - 1) // 2, rng.random(n)
    out = np.empty(room), np.empty(room, np.int32), np.empty(side + 1, np.int32)
    kernel.cross_levels(slots, weights, out)
    table, expected = sparse.csr_array(out, (side, side)), np.triu(dummies.T * weights @ dummies, 1)
    assert_allclose(table.toarray(), expected, atol=1e-10)
    assert table.nnz == np.count_nonzero(expected)

    parts, shares, half = (table.data, table.indices, table.indptr), rng.random(side), 0 * expected
    kernel.pair_products(parts, shares, side, half)
    assert_allclose(half + half.T, expected.T * shares @ expected, atol=1e-9)

    base, values = rng.normal(size=(2, side, 4 * width))
    first, rest = np.empty_like(base), np.ones_like(base)
    kernel.eliminate(parts, shares, base.shape, (base, values), (first, None))
    kernel.eliminate(parts, shares, base.shape, (None, values), (None, rest))
    assert_allclose(first, shares[:, None] * (base - expected @ values), atol=1e-9)
    assert_allclose(rest, 1 - expected.T * shares @ expected @ values, atol=1e-8)


@compiled
def test_what_would_reach_outside_an_array_is_refused(name):
    kernel, (_, x, slots, _) = VARIANTS[name], draw(5, 3, 2)
    table, out, ones = np.zeros((14, 4)), np.empty((4, 5)), np.ones(5)
    room = np.empty(5), np.empty(5, np.int32), np.empty(15, np.int32)
    matrix = np.ones(2), np.array([0, 2], np.int32), np.array([0, 1, 2], np.int32)
    coded = x._replace(categories=(Category(np.zeros(5, int), 1),))
    for function, *arguments in [
        (kernel.subtract_levels, x, slots + 14, table, out),
        (kernel.subtract_levels, x, slots - 14, table, out),
        (kernel.subtract_levels, x, slots.astype(np.int64), table, out),
        (kernel.subtract_levels, x, slots[:4], table, out),
        (kernel.subtract_levels, x, slots, table, out[:3]),
        (kernel.subtract_levels, coded, slots, table, out),
        (kernel.add_to_levels, x, ones, 4, slots, np.zeros((14, 3))),
        (kernel.add_to_levels, x, ones, 3, slots, np.zeros((7, 3))),
        (kernel.cross_levels, slots, ones, (room[0][:4], room[1][:4], room[2])),
        (kernel.cross_levels, slots, ones, (*room[:2], room[2][:7])),
        (kernel.cross_levels, slots, ones, (*room[:2], room[2][:0])),
        (kernel.pair_products, matrix, ones[:2], 2, np.zeros(4)),
        (kernel.pair_products, (*matrix[:2], matrix[2] + 1), ones[:2], 3, np.zeros(9)),
        (kernel.eliminate, matrix, ones[:2], (3, 3), (None, None), (None, None)),
        (kernel.eliminate, matrix, ones[:2], (3, 4), (None, table[:2]), (None, None)),
        (kernel.eliminate, matrix, ones[:2], (3, 4), (None, None), (table[:1], None)),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
