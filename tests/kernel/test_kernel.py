"""Every variant of the kernel that this machine runs, against its twin and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from subsampling._kernel import available, twin
from subsampling._kernel.columns import (
    CHECK,
    CLOGLOG,
    IDENTITY,
    LOG,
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
    gram_size,
    unpack_gram,
)

VARIANTS = available()
COMPILED = [name for name in VARIANTS if name != "numpy"]
LINKS = [
    Link(IDENTITY),
    *map(Link, (LOGIT, PROBIT, CLOGLOG, LOGLOG)),
    Link(NEGATIVE_BINOMIAL, alpha=0.7),
    Link(CHECK, quantile=0.3, slack=0.01),
    *(Link(LOG, power) for power in (0, 1, 1.5, 2, 3)),
    *(Link(POWER, power, exponent=k) for power, k in [(1, 1), (1.5, 2), (2, -1), (3, -0.5)]),
]
TYPES = ["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "?"]
LENGTHS = st.sampled_from([0, 1, 2, 7, 31, 33, 127, 129, 511, 512, 513, 1_031])
every_variant = pytest.mark.parametrize("name", VARIANTS)
every_compiled = pytest.mark.parametrize("name", COMPILED)


def stored(values, rng):
    """The same values in memory that is misaligned, strided, reversed or in either order."""
    how = rng.integers(5)
    if how == 0:
        raw = np.zeros(values.nbytes + 1, np.uint8)[1:].view(values.dtype).reshape(values.shape)
        raw[...] = values
        return raw
    if how == 1:
        return np.repeat(values, 3, axis=0)[::3]
    if how == 2:
        return values[::-1].copy()[::-1]
    return np.array(values, order="CF"[how - 3])


def random_matrix(seed, n, spoilt=False):
    """`Columns`, and the dense matrix that they stand for."""
    rng, panels, shifts, parts = np.random.default_rng(seed), [], [], []
    for _ in range(rng.integers(1, 4)):
        kind, width = (
            np.dtype(rng.choice(TYPES)),
            rng.choice([1, 1, 2, 5, 6, 11, 140 * (n < 200) + 3]),
        )
        far = 1e12 if kind == "f8" and rng.random() < 0.3 else 0.0
        values = (rng.uniform(-2 * (kind.kind in "fi"), 3, (n, width)) + far).astype(kind)
        if spoilt and kind.kind == "f" and n:
            values[rng.integers(n), 0] = rng.choice([np.nan, np.inf, -np.inf])
        panels.append(stored(values, rng))
        shifts += [far] * width
        parts.append(values.astype(float) - far)
    categories = []
    for _ in range(rng.integers(4)):
        levels = int(rng.choice([1, 2, 9, 100]))
        codes = rng.integers(levels, size=n).astype(rng.choice(TYPES[3:-1]))
        times = rng.normal(size=n).astype(rng.choice(["f4", "f8"])) if rng.random() < 0.5 else None
        categories.append(
            Category(stored(codes, rng), levels, None if times is None else stored(times, rng))
        )
        parts.append(np.eye(levels)[codes] * (1 if times is None else times[:, None]))
    return Columns(n, tuple(panels), np.array(shifts), tuple(categories)), np.hstack(parts), rng


def call(function, *arguments, shape):
    out = np.zeros(shape)
    function(*arguments, out)
    return out


def sweep(kernel, x, right, link, given):
    rows = np.zeros((4 + (len(right) > 1), x.n_rows))
    gradient, sums = np.zeros(x.width), np.zeros(gram_size(x.sides))
    kernel.sweep(x, right, link, given, rows, gradient, sums)
    return rows, gradient, unpack_gram(sums, x.sides)


def screen(kernel, x, right, link, given, rule, room):
    rows, index = np.zeros((5, x.n_rows)), np.zeros(x.n_rows, np.int64)
    out = rows, np.zeros(x.width), np.zeros(5), index, np.zeros((len(x.shift), room))
    return index[: kernel.screen(x, right, link, given, rule, out)], out


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-10, atol=1e-10 * np.abs(expected).max(initial=1))


@every_variant
@settings(max_examples=60)
@given(st.integers(0, 10**6), LENGTHS)
def test_products_are_those_of_the_dense_matrix(name, seed, n):
    kernel, (x, dense, rng) = VARIANTS[name], random_matrix(seed, n)
    p, weights = x.width, stored(rng.normal(size=n), rng)
    right = rng.normal(size=(rng.integers(1, 11), p))
    form, groups = right.T @ right, stored(rng.integers(5, size=n), rng)
    close(call(kernel.project, x, right, shape=(len(right), n)), right @ dense.T)
    places = rng.integers(-1, p, size=p)
    placed = dense @ np.eye(p + 1, p)[places]
    close(call(kernel.quadratic, x, form, places, shape=n), ((placed @ form) * placed).sum(axis=1))
    close(call(kernel.transposed, x, weights, shape=p), weights @ dense)
    for each in (weights, np.abs(weights), np.array(2.0)):
        sums = call(kernel.gram, x, each, shape=gram_size(x.sides))
        close(unpack_gram(sums, x.sides), (dense.T * each) @ dense)
    several = weights, np.array(2.0), weights[::-1]
    for many, one, size in (
        (kernel.transposed_each, kernel.transposed, p),
        (kernel.gram_each, kernel.gram, gram_size(x.sides)),
    ):
        expected = np.array([call(one, x, each, shape=size) for each in several])
        close(call(many, x, several, shape=(3, size)), expected)
    close(
        call(kernel.grouped, x, weights, groups, 5, shape=(5, p)),
        np.eye(5)[groups].T * weights @ dense,
    )
    index, numeric = rng.integers(max(n, 1), size=2 * n), len(x.shift)
    assert_array_equal(
        call(kernel.gather, x, index, shape=(numeric, 2 * n)), dense[index, :numeric].T
    )
    assert_array_equal(call(kernel.gather, x, None, shape=(numeric, n)), dense[:, :numeric].T)


@every_variant
@pytest.mark.parametrize("width", [258, 1_031])
def test_the_gram_matrix_of_a_tile_that_outgrows_the_cache(name, width):
    dense = np.random.default_rng(0).normal(size=(150, width))
    x = Columns(150, (dense,), np.zeros(width))
    sums = call(VARIANTS[name].gram, x, np.array(2.0), shape=width**2)
    close(unpack_gram(sums, x.sides), 2 * dense.T @ dense)


@every_compiled
@pytest.mark.parametrize("link", LINKS)
@settings(max_examples=10)
@given(st.integers(0, 10**6), LENGTHS, st.booleans())
def test_a_sweep_agrees_with_the_twin(name, link, seed, n, spoilt):
    x, _, rng = random_matrix(seed, n, spoilt)
    right = rng.normal(size=(rng.choice([1, 2, 6, 13]), x.width)) / x.width
    offset, mass = (
        stored(rng.random(n), rng) if rng.random() < 0.5 else np.array(0.5) for _ in "om"
    )
    given = (
        stored(rng.random(n), rng),
        np.asarray(offset + 20) if link.code == POWER else offset,
        mass,
    )
    (rows, *sums), (expected, *expected_sums) = (
        sweep(k, x, right, link, given) for k in (VARIANTS[name], twin)
    )
    is_finite = np.isfinite(expected[0])
    assert_array_equal(np.isfinite(rows[0]), is_finite)
    close(rows[:, is_finite], expected[:, is_finite])
    if is_finite.all():
        for found, wanted in zip(sums, expected_sums, strict=True):
            close(found, wanted)
    else:
        # A block that was taken on trust is found out by its gradient.
        assert not np.isfinite(sums[0]).all() and not np.isfinite(expected_sums[0]).all()


@every_compiled
@settings(max_examples=60)
@given(st.integers(0, 10**6), LENGTHS, st.sampled_from(LINKS + 8 * LINKS[6:7]), st.booleans())
def test_a_screen_agrees_with_the_twin(name, seed, n, link, spoilt):
    x, dense, rng = random_matrix(seed, n, spoilt)
    right = rng.normal(size=(rng.choice([1, 2, 6, 13]), x.width)) / x.width
    # A triangle's zeros are skipped.
    right[1:] = np.tril(right[1:], rng.choice([0, x.width]))
    mass, weight, added = (
        stored(rng.random(n), rng) if rng.random() < 0.5 else np.array(0.5) for _ in range(3)
    )
    offset, room = np.array(20.0 * (link.code == POWER)), rng.integers(2 * n + 1)
    given = stored(rng.random(n), rng), offset, mass, weight, added, stored(rng.random(n), rng)
    rule = Screen(*0.3 * rng.random(5), 3 * rng.random(), rng.random() < 0.5, *rng.random(2))
    (kept, found), (expected_kept, expected) = (
        screen(k, x, right, link, given, rule, room) for k in (VARIANTS[name], twin)
    )
    if not np.isfinite(dense).all():
        assert not np.isfinite(found[1]).all() and not np.isfinite(expected[1]).all()
        return
    assert_array_equal(kept, expected_kept)
    for own, wanted in zip(found[:3], expected[:3], strict=True):
        close(own, wanted)
    if len(kept) <= room:
        assert_array_equal(found[4][:, : len(kept)], dense[kept, : len(x.shift)].T)


@every_variant
def test_the_links_are_accurate_far_into_the_tails(name):
    eta = np.concatenate([np.linspace(-690, 290, 2_001), np.geomspace(1e-18, 1, 200), [0.0]])
    x, zeros = Columns(len(eta), (eta[:, None],), np.zeros(1)), np.array(0.0)
    given = np.zeros(len(eta)), zeros, zeros
    _, u, h, value = sweep(VARIANTS[name], x, np.ones((1, 1)), Link(LOGIT), given)[0]
    assert_allclose(u, -special.expit(eta), rtol=1e-14)
    assert_allclose(h, special.expit(eta) * special.expit(-eta), rtol=1e-14)
    assert_allclose(value, np.logaddexp(0, eta), rtol=1e-14, atol=1e-13 * (name == "numpy"))
    mean = sweep(VARIANTS[name], x, np.ones((1, 1)), Link(LOG, 1), given)[0][2]
    assert_allclose(mean, np.exp(eta), rtol=1e-15)


def scores(name, link, y, eta):
    x = Columns(len(eta), (np.broadcast_to(y, len(eta))[:, None], eta[:, None]), np.zeros(2))
    return call(VARIANTS[name].scores, x, link, shape=(3, len(eta)))


@every_variant
@pytest.mark.parametrize(
    ("code", "law", "low", "high"),
    [
        (PROBIT, stats.norm, -37, 37),
        (CLOGLOG, stats.gumbel_l, -690, 6.5),
        (LOGLOG, stats.gumbel_r, -6.5, 690),
    ],
)
def test_binomial_links_are_accurate_far_into_the_tails(name, code, law, low, high):
    eta = np.r_[np.linspace(low, high, 2_001), np.linspace(-4, 4, 2_001)]
    a, b = law.pdf(eta) / law.cdf(eta), law.pdf(eta) / law.sf(eta)
    for y, u, value in ((1.0, a, -law.logcdf(eta)), (0.0, -b, -law.logsf(eta))):
        found = scores(name, Link(code), y, eta)
        assert_allclose(found[:2], [u, a * b], rtol=1e-12)
        assert_allclose(found[2], value, rtol=1e-14, atol=3e-16)


@every_compiled
@pytest.mark.parametrize("link", LINKS)
def test_scores_agree_with_the_twin_at_any_predictor(name, link):
    size = np.geomspace(1e-9, 1e9, 501)
    eta = np.r_[-size, 0, size, np.nan]
    for y in (0.0, 0.3, 1.0):
        found, expected = (scores(each, link, y, eta) for each in (name, "numpy"))
        assert_allclose(found[:, :-1], expected[:, :-1], rtol=1e-12, atol=1e-13)
        assert np.isnan(found[2, -1])


@every_variant
@settings(max_examples=30)
@given(st.integers(0, 10**6), LENGTHS, st.sampled_from([1, 2, 59]), st.sampled_from([1, 30, 1e4]))
def test_softmax_is_scipys(name, seed, n, count, spread):
    rng = np.random.default_rng(seed)
    eta = spread * rng.normal(size=(n, count))
    eta[5::50, 0], eta[6::50, -1] = np.nan, -np.inf
    x, full = Columns(n, (stored(eta, rng),), np.zeros(count)), np.c_[np.zeros(n), eta].T
    found = call(VARIANTS[name].softmax, x, shape=(count + 2, n))
    assert_allclose(found[:-1], special.softmax(full, axis=0), rtol=1e-13, atol=1e-300)
    with np.errstate(invalid="ignore"):
        assert_allclose(found[-1], np.logaddexp.reduce(full), rtol=1e-13, atol=1e-15)


@every_variant
@settings(max_examples=60)
@given(st.integers(0, 10**6), LENGTHS, st.integers(1, 40), st.integers(0, 7), st.booleans())
def test_pieces_are_the_polynomials_of_their_table(name, seed, n, count, degree, is_banded):
    rng, k = np.random.default_rng(seed), np.arange(degree + 1)
    edges, band = np.cumsum(rng.integers(1, 4, count + 1)) / 2, rng.integers(1, 10)
    pieces = Pieces(edges, rng.normal(size=(count, band, degree + 1)), degree, is_banded)
    x = np.round(rng.uniform(edges[0] - 1, edges[-1] + 1, n), 1).astype(rng.choice(["f8", "f4"]))
    own = (x[:, None] >= edges[1:-1]).sum(axis=1)
    t = ((x - edges[own]) / np.diff(edges)[own])[:, None]
    expected = np.zeros((pieces.width, n))
    values = np.einsum("njk,nk->jn", pieces.table[own], t**k * (1 - t) ** (degree - k))
    expected[np.arange(band)[:, None] + is_banded * own, np.arange(n)] = values
    x[::50] = rng.choice([np.nan, np.inf, -np.inf])
    found = np.full(expected.shape, np.nan)
    VARIANTS[name].piecewise(Columns(n, (stored(x, rng)[:, None],), np.zeros(1)), pieces, found)
    close(found[:, np.isfinite(x)], expected[:, np.isfinite(x)])


@every_compiled
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 700), st.sampled_from(LINKS))
def test_a_rows_result_does_not_depend_on_its_place(name, seed, start, link):
    kernel, (x, _, rng) = VARIANTS[name], random_matrix(seed, 1_031)
    right, y, one = rng.normal(size=(6, x.width)) / x.width, rng.random(1_031), np.array(1.0)
    found = []
    for rows in (slice(None), slice(start, None)):
        part = x.part(rows)
        forms = call(kernel.quadratic, part, right.T @ right, np.arange(x.width), shape=part.n_rows)
        found.append(np.vstack([sweep(kernel, part, right, link, (y[rows], one, one))[0], forms]))
    assert_array_equal(found[0][:, start:], found[1])


def plain(**changes):
    return Columns(4, (np.ones((4, 2)),), np.zeros(2))._replace(**changes)


def coded(codes, levels=3, times=None):
    return plain(categories=(Category(np.array(codes), levels, times),))


@every_compiled
@pytest.mark.parametrize(
    "x",
    [
        None,
        (4,),
        plain(n_rows=5),
        plain(n_rows=-1),
        plain(n_rows=2**62),
        plain(shift=np.zeros(1)),
        plain(shift=np.zeros(3)),
        plain(shift=np.zeros(2, "f4")),
        plain(shift=np.zeros(4)[::2]),
        plain(panels=[np.ones((4, 2))]),
        plain(panels=(np.ones(4), np.ones(4))),
        plain(panels=("text",)),
        *(plain(panels=(np.ones((4, 2), kind),)) for kind in (">f8", "f2", "c8", "g", "O")),
        plain(categories=([0],)),
        coded([0, 1, 2, 3]),
        coded([0, 1, 2, -1]),
        coded([0, 1, 2, 2**40]),
        coded([0, 1, 2]),
        coded([0.0, 1, 2, 2]),
        coded([0, 1, 2, 2], times=np.ones(3)),
        *(coded([0, 0, 0, 0], levels) for levels in (0, -3, 2**62)),
    ],
)
def test_a_bad_matrix_is_refused(name, x):
    kernel = VARIANTS[name]
    width = 5 if getattr(x, "categories", ()) else 2
    for attempt in (
        lambda: kernel.project(x, np.ones((1, width)), np.zeros((1, 4))),
        lambda: kernel.quadratic(x, np.ones((width, width)), np.arange(width), np.zeros(4)),
        lambda: kernel.gram(x, np.ones(4), np.zeros(13 if width == 5 else 4)),
    ):
        with pytest.raises((ValueError, TypeError, BufferError)):
            attempt()


@every_compiled
def test_bad_arguments_are_refused(name):
    kernel, x, ones, link = VARIANTS[name], plain(), np.ones(4), Link(LOGIT)
    frozen, given = np.broadcast_to(np.zeros(2), 2), (ones, ones, ones)
    one = plain(panels=(np.ones((4, 1)),), shift=np.zeros(1))
    pieces = Pieces(np.arange(3.0), np.ones((2, 2, 4)), 3)
    room = np.zeros((5, 4)), np.zeros(2), np.zeros(5), np.zeros(4, np.int64), np.zeros((2, 4))
    assert kernel.screen(x, np.ones(2), link, (ones,) * 6, Screen(), room) == 0
    for attempt in (
        lambda: kernel.softmax(x, np.zeros(12)),
        lambda: kernel.scores(one, link, np.zeros(12)),
        lambda: kernel.scores(x, link, np.zeros(11)),
        lambda: kernel.scores(x, Link(-1), np.zeros(12)),
        lambda: kernel.piecewise(x, pieces, np.zeros(8)),
        lambda: kernel.piecewise(one, pieces._replace(is_banded=True), np.zeros(8)),
        lambda: kernel.piecewise(one, pieces._replace(edges=np.zeros(1)), np.zeros(8)),
        lambda: kernel.piecewise(one, pieces._replace(edges=np.zeros(4)), np.zeros(8)),
        lambda: kernel.piecewise(one, pieces._replace(table=np.zeros(0)), np.zeros(0)),
        lambda: kernel.piecewise(one, pieces._replace(degree=-1), np.zeros(8)),
        lambda: kernel.piecewise(one, pieces._replace(degree=2**62), np.zeros(8)),
        lambda: kernel.project(x, np.ones(3), np.zeros((1, 4))),
        lambda: kernel.project(x, np.ones(4), np.zeros((1, 4))),
        lambda: kernel.project(x, np.zeros(17, "u1")[1:].view("f8"), np.zeros((1, 4))),
        lambda: kernel.project(x, np.ones(2), np.zeros((1, 8))[:, ::2]),
        lambda: kernel.quadratic(x, np.ones(3), np.arange(2), np.zeros(4)),
        lambda: kernel.quadratic(x, np.ones(0), np.full(2, -1), np.zeros(4)),
        lambda: kernel.quadratic(x, np.ones(4), np.arange(3), np.zeros(4)),
        lambda: kernel.quadratic(x, np.ones(4), np.array([0, 2]), np.zeros(4)),
        lambda: screen(kernel, x, np.ones((1, 2)), link, (ones,) * 5 + (ones[1:],), Screen(), 4),
        *(
            lambda wrong=wrong: kernel.screen(x, np.ones(2), link, (ones,) * 6, Screen(), wrong)
            for k in range(4)
            for wrong in [(*room[:k], room[k][1:], *room[k + 1 :])]
        ),
        lambda: kernel.transposed(x, np.ones(3), np.zeros(2)),
        lambda: kernel.transposed(x, ones, frozen),
        lambda: kernel.gram(x, ones, np.zeros(3)),
        lambda: kernel.grouped(x, ones, np.arange(4), 3, np.zeros(6)),
        lambda: kernel.grouped(x, ones, np.arange(4), 4, np.zeros(6)),
        lambda: kernel.gather(x, np.array([4]), np.zeros((2, 1))),
        lambda: kernel.gather(x, np.array([-1]), np.zeros((2, 1))),
        lambda: kernel.gather(x, np.array([0, 1]), np.zeros((2, 1))),
        lambda: kernel.sweep(x, np.ones(2), link, given, np.zeros((4, 3)), np.zeros(2), None),
        lambda: kernel.sweep(x, np.ones(0), link, given, np.zeros((4, 4)), np.zeros(2), None),
        lambda: kernel.sweep(x, np.ones(2), Link(9), given, np.zeros((4, 4)), np.zeros(2), None),
        lambda: kernel.sweep(
            x, np.ones(2), link, given, np.zeros((4, 4)), np.zeros(2), np.zeros(3)
        ),
    ):
        with pytest.raises((ValueError, BufferError)):
            attempt()
