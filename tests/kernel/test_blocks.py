"""A block's products equal those of patsy's dense matrix, whatever the coding."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import subsampling as ss
from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Form
from subsampling._run import Run
from tests.support import make_frame

TERMS = [
    "x + z",
    "k + x",
    "0 + k + g",
    "k * x + z",
    "x:k + z:k + m",
    "k * m",
    "C(k, Sum) * x + C(m, Poly)",
    "bs(z, df=4):k + h",
    "k:x:m + C(k, Treatment('c'))",
    "many + x:many",
]


@pytest.mark.parametrize("terms", TERMS)
def test_products(terms):
    rng = np.random.default_rng(0)
    data = make_frame(900).assign(k=rng.choice(list("abcde"), 900), m=rng.choice(list("pqrs"), 900))
    data["many"] = rng.permutation(900).astype(str)
    data["many"] = data.many.str[-2:] + data.h
    dense = np.asarray(patsy.dmatrix(terms, data))
    design = ss.ols(f"y ~ {terms}", data)._design
    halves = [design.take(rows, Run()) for rows in (np.arange(400), np.arange(400, 900))]
    x, p = Block.concatenate(halves).x, dense.shape[1]
    right, weights, groups = (
        rng.normal(size=(p, 3)),
        rng.normal(size=900),
        rng.integers(7, size=900),
    )
    sums, kept = x.sums_by(groups, 7, weights), np.arange(p)[::-2]
    for found, expected in [
        (x.dense(), dense),
        (x @ right, dense @ right),
        (x.transpose_dot(weights), weights @ dense),
        (x.gram(weights).matrix(), (dense.T * weights) @ dense),
        (x.quadratic(Form(right @ right.T)), ((dense @ right) ** 2).sum(axis=1)),
        (sums.toarray() if sparse.issparse(sums) else sums, np.eye(7)[groups].T * weights @ dense),
        (x.take(np.arange(5, 900, 9)).keep(kept).dense(), dense[5::9, kept]),
    ]:
        assert_allclose(found, expected, atol=1e-10)
