"""With many classes a row's curvature is not written out. The fits must not show it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._blocks import row_matrices

pytestmark = pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")


@pytest.fixture(scope="module")
def model():
    rng, n = np.random.default_rng(0), 6_000
    x = rng.normal(size=(n, 2))
    y = (x @ rng.normal(0, 0.5, (2, 9)) + rng.gumbel(size=(n, 9))).argmax(axis=1)
    return ss.mnlogit("y ~ a + b", pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}))


def test_the_exact_fit_is_statsmodels(model, by_rounds):
    found, expected = model.fit_exact(tol=1e-6), model.fit(disp=False)
    assert_allclose(found.params, expected.params, atol=1e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_allclose(found.llf, expected.llf, rtol=1e-10)


@pytest.mark.parametrize(
    "numbers",
    [
        lambda model: model.fit_exact(cov_type="HC3").bse,
        lambda model: model.fit_fast(rng=0, cov_type="HC1").bse,
        lambda model: model.fit_subsample(1_500, rng=0).bse,
        lambda model: model.fit_subsample(1_500, "leverage", rng=0).params,
        lambda model: model.fit_exact().get_margeff().margeff_se,
    ],
)
def test_written_out_curvatures_give_the_same(model, by_rounds, monkeypatch, numbers):
    found = numbers(model)
    monkeypatch.setattr(row_matrices, "_LEAST_SIDE", 99)
    assert_allclose(found, numbers(model), rtol=1e-7)
