"""Two-way clusters, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampling.exceptions import DataError
from tests.support import build, make_frame

WAYS = ["cluster", "day"]


def two_way(groups=WAYS, **options):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **options}}


@pytest.fixture(scope="module")
def data():
    data, rng = make_frame(60_000), np.random.default_rng(1)
    day = rng.integers(25, size=len(data))
    shock = rng.normal(size=25)[day] + rng.normal(size=40)[data.cluster]
    return data.assign(day=day, y=data.y + shock * (1 + data.x) / 4)


@pytest.mark.parametrize("kind", ["ols", "poisson"])
@pytest.mark.parametrize("options", [{}, {"use_correction": False}])
def test_exact_errors_are_those_of_statsmodels(data, kind, options):
    model, values = build(kind, "x", data), data[WAYS].to_numpy()
    expected = build(kind, "x", data, smf).fit(**two_way(values, **options))
    for groups in (
        WAYS,
        values,
        data[WAYS],
        (data.cluster, data.day.astype(str)),
        ["day", values[:, 0]],
    ):
        fit = model.fit_exact(**two_way(groups, **options))
        assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-3)
    assert fit.df_resid_inference == expected.df_resid_inference == 24
    assert "25 and 40 groups" in str(fit.summary())


@pytest.mark.parametrize("kind", ["ols", "quantile"])
def test_every_fit_takes_them(data, kind, tmp_path):
    data.to_parquet(tmp_path / "data.parquet", row_group_size=25_000)
    model = build(kind, "x", tmp_path / "data.parquet")
    exact = model.fit_exact(**two_way())
    assert (exact.bse > 1.15 * model.fit_exact(**two_way("cluster")).bse).all()
    quick = model.fit_subsample(6_000, rng=0, **two_way())
    assert_allclose(quick.bse, exact.bse, rtol=0.25)
    assert_allclose(model.fit_fast(**two_way()).bse, exact.bse, rtol=0.1)
    # A quantile's bandwidth comes from bins, which each fit places by its own sample.
    assert_allclose(model.fit_subsample(2_000, rng=0).refine(**two_way()).bse, exact.bse, rtol=1e-4)


def test_negative_eigenvalues_are_clipped_with_a_note(data):
    small = data[:300].assign(cluster=data.cluster % 3, day=data.day % 3)
    theirs = build("ols", "x + z + g", small, smf).fit(**two_way(small[WAYS].to_numpy()))
    root = np.linalg.cholesky(theirs.normalized_cov_params)
    values, vectors = np.linalg.eigh(
        np.linalg.solve(root, np.linalg.solve(root, theirs.cov_params()).T)
    )
    assert values[0] < 0
    with pytest.warns(UserWarning, match="negative eigenvalues"):
        fit = build("ols", "x + z + g", small).fit_exact(**two_way())
    blank = np.where(np.diag(theirs.cov_params()) < 0, np.nan, 0)
    expected = (root @ vectors) * np.maximum(values, 0) @ (root @ vectors).T
    assert_allclose(fit.cov_params(), expected + blank + blank[:, None], atol=1e-10)


def test_bad_groups_are_refused(data):
    model = build("ols", "x", data.assign(one=1, gap=data.day.where(data.index != 5)))
    for groups, error, message in [
        (["cluster", "day", "g"], ValueError, "one or two"),
        (["cluster", "one"], DataError, "at least two groups"),
        (["cluster", "gap"], DataError, "row 5"),
        (["cluster", "dya"], DataError, "'dya'"),
    ]:
        with pytest.raises(error, match=message):
            model.fit_exact(**two_way(groups))
