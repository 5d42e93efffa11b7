"""The stacked matrix against dense algebra, and the losses against their own derivatives."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from subsampling._blocks.matrix import BlockMatrix, Form
from subsampling._blocks.row_matrices import Proportional, RowMatrices
from subsampling._blocks.stack import Classes, Stack
from subsampling._losses import base
from subsampling._losses.base import outer
from subsampling._losses.multinomial import MultinomialLoss, class_covariance
from subsampling._losses.negative_binomial import NegativeBinomialLoss, rising_sum


@settings(max_examples=25)
@given(st.integers(1, 3), st.integers(0, 1), st.sampled_from(["all", "some", "dense"]))
def test_a_stack_is_its_dense_rows(equations, constants, form):
    rng, n, m = np.random.default_rng(0), 30, equations + constants
    x = rng.standard_normal((n, 3))
    rows = np.zeros((m, n, 3 * equations + constants))
    rows[equations:, :, -1] = 1
    for a in range(equations):
        rows[a, :, 3 * a : 3 * a + 3] = x
    stack = Stack(BlockMatrix.of(x), equations, constants)
    if form == "some":
        kept = rng.permutation(rows.shape[2])[1:]
        stack, rows = stack.keep(kept), rows[..., kept]
    elif form == "dense":
        right = rng.standard_normal((rows.shape[2], 2))
        stack, rows = stack.written_out(right), rows @ right
    width, u, groups = rows.shape[2], rng.standard_normal((m, n)), rng.integers(4, size=n)
    matrix = np.cov(rng.standard_normal((width, 20)))
    assert_allclose(stack @ matrix, rows @ matrix, atol=1e-12)
    assert_allclose(stack @ matrix[0], rows @ matrix[0], atol=1e-12)
    assert_allclose(stack.transpose_dot(u), np.einsum("an,anj->j", u, rows))
    expected = np.einsum("anj,jk,bnk->abn", rows, matrix, rows)
    assert_allclose(stack.quadratic(Form(matrix)), expected, atol=1e-12)
    expected = np.einsum("gn,an,anj->gj", np.eye(4)[:, groups], u, rows)
    assert_allclose(stack.sums_by(groups, 4, u), expected, atol=1e-12)
    for weights, full in ((u[:, None] * u,) * 2, (u[0] ** 2, np.eye(m)[..., None] * u[0] ** 2)):
        expected = np.einsum("anj,abn,bnk->jk", rows, full, rows)
        assert_allclose(stack.gram(weights).matrix(), expected, atol=1e-10)
        assert_allclose(stack.rooted(weights).T @ stack.rooted(weights), expected, atol=1e-10)


@pytest.mark.parametrize(("m", "columns"), [(7, 2), (13, 15)])
def test_row_matrices_are_their_arrays(m, columns):
    rng, n = np.random.default_rng(0), 40
    shares, u, mass = rng.dirichlet(np.ones(m + 1), n).T[1:], rng.normal(size=(m, n)), rng.random(n)
    between, index = np.cov(rng.normal(size=(m, 30))), np.arange(3, 9)
    h, dense = class_covariance(shares), np.eye(m)[..., None] * shares - shares[:, None] * shares
    changed = dense.copy()
    changed[..., index] = (u[:, None] * u)[..., index]
    pairs = [
        (h, dense),
        (-(mass * h) / 3, -mass * dense / 3),
        (np.nan_to_num(outer(u)), u[:, None] * u),
        (base.with_rows(h, index, outer(u[:, index])), changed),
        (Proportional(between, mass) * mass, between[..., None] * mass**2),
    ]
    stack = Stack(BlockMatrix.of(rng.normal(size=(n, columns))), m).keep(np.arange(1, m * columns))
    rows = stack @ np.eye(stack.shape[1])
    for held, array in pairs:
        assert isinstance(held, RowMatrices)
        for function in (
            np.asarray,
            base.trace,
            lambda each: base.along(each, u),
            lambda each: base.applied(each, u),
            lambda each: base.inner(each, h),
            lambda each: each @ mass,
            lambda each: each + h,
            lambda each: each[..., index],
            lambda each: each[1:, :],
            lambda each: np.where(mass < 0.5, each, h),
        ):
            assert_allclose(np.asarray(function(held)), function(array), atol=1e-12)
        expected = np.einsum("anj,abn,bnk->jk", rows, array, rows, optimize=True)
        # Blocks of one pass may hold their weights in either way.
        for total in (stack.gram(held) + stack.gram(array), stack.gram(array) + stack.gram(held)):
            assert_allclose(total.matrix(), 2 * expected, atol=1e-10)


@pytest.mark.parametrize("alpha", [0, 1e-9, 1e-4, 0.0099, 0.0101, 0.7, 40])
def test_the_rising_sum_is_its_terms(alpha):
    for y in (0, 1, 2, 17, 3_000):
        j = np.arange(y)
        terms = np.log1p(j * alpha), j / (1 + j * alpha), -((j / (1 + j * alpha)) ** 2)
        found = np.ravel(rising_sum(np.array([float(y)]), alpha, (0, 1, 2)))
        assert_allclose(found, [math.fsum(each) for each in terms], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("alpha", [None, 5e-3, 0.5, 8])
def test_each_derivative_is_that_of_the_one_before(alpha):
    rng, n = np.random.default_rng(0), 50
    eta = rng.standard_normal((2, n))
    if alpha is None:
        loss = MultinomialLoss(Classes(("a", "b", "c"), np.arange(3), *np.full((2, 3), 99)), 1)
        y = rng.integers(3, size=n)
    else:
        loss, y, eta[1] = NegativeBinomialLoss(), rng.poisson(3, n).astype(float), alpha
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(eta[0])))
        factorials = [math.lgamma(each + 1) for each in y]
        assert_allclose(loss.value(y, eta) + factorials, -law.logpmf(y))

    if alpha == 0.5:
        eta[0, :2] = 400, -900

    def derivative(function):
        steps = 1e-5 * np.eye(2)[..., None]
        return np.array([(function(y, eta + d) - function(y, eta - d)) / 2e-5 for d in steps])

    along = np.cov(eta + rng.random((2, n)))[..., None] * np.ones(n)
    close = {"rtol": 1e-4, "atol": 1e-5}
    assert_allclose(loss.score(y, eta)[0], -derivative(loss.value), **close)
    assert_allclose(loss.slope(y, eta), derivative(lambda *at: loss.score(*at)[0]), **close)
    expected = np.einsum("cabn,bcn->an", derivative(loss.slope), along)
    assert_allclose(loss.second_slope(y, eta, along), expected, **close)
