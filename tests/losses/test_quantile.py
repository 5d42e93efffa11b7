"""The quantile solver and its refinement, against linprog."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.quantile_regression import hall_sheather

import subsampling as ss
from subsampling._blocks.matrix import BlockMatrix
from subsampling._solvers import interior_point
from subsampling._solvers.interior_point import minimise_check_loss
from subsampling.exceptions import SmallSampleWarning
from tests.reference import check_loss, linprog_quantile
from tests.support import fit_all, make_frame


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.3, 0.5, 0.99]), st.booleans(), st.booleans())
def test_the_weighted_solver_reaches_the_optimum(seed, q, has_ties, is_discrete):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(200), rng.standard_t(2, (200, 3))])
    x = np.rint(x) if is_discrete else x
    y, weights = x.sum(axis=1) + rng.standard_t(1.5, 200), rng.lognormal(0, 2, 200)
    y = np.rint(y / 3) if has_ties else y
    found, converged, _ = minimise_check_loss(BlockMatrix.of(x), y, weights, q, 1e-12)
    best = linprog_quantile(y, x, q, weights)
    assert converged
    assert check_loss(weights * (y - x @ found), q) <= check_loss(weights * (y - x @ best), q) * (
        1 + 1e-9
    )


@pytest.mark.parametrize("settled", [interior_point._SETTLED, 0.45])
@pytest.mark.parametrize("q", [0.02, 0.5, 0.9])
def test_rows_that_leave_the_steps_do_not_move_the_optimum(q, settled, monkeypatch):
    """At 0.45, rows leave far too early, and the solver must notice."""
    monkeypatch.setattr(interior_point, "_SETTLED", settled)
    rng, n = np.random.default_rng(0), 6_000
    x = np.column_stack([np.ones(n), rng.standard_t(2, (n, 3)), np.arange(n) < 4])
    y, weights = x.sum(axis=1) + rng.standard_t(2, n), rng.lognormal(0, 1, n)
    found, converged, _ = minimise_check_loss(BlockMatrix.of(x), y, weights, q, 1e-12)
    assert converged
    assert_allclose(found, linprog_quantile(y, x, q, weights), atol=1e-7)


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")
@pytest.mark.filterwarnings("ignore::subsampling.exceptions.AliasedWarning")
@pytest.mark.parametrize("q", [0.01, 0.5, 0.99])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z + rare",
        "count ~ g + h",
        "count ~ x + z",
        "I(y * (y > 0.5)) ~ x + g",
        "I(y / w ** 9) ~ I(x ** 5)",
    ],
)
def test_refinement_reaches_the_optimum(formula, q):
    frame = make_frame(15_000).assign(rare=lambda d: d.index % 3_000 == 7)
    plain = smf.quantreg(formula, frame)
    y, x = plain.endog, plain.exog
    least = check_loss(y - x @ linprog_quantile(y, x, q), q)
    model = ss.quantreg(formula, frame)
    for size, method in ((1_000, "influence"), (40, "uniform")):
        results = model.fit_subsample(size, method, q=q, rng=1).refine(exact_cov=False)
        assert results.converged
        assert check_loss(y - x @ results.params, q) <= least * (1 + 1e-9)


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_refined_errors_are_the_kernel_sandwich(cov_type):
    frame, q = make_frame(30_000), 0.75
    results = (
        ss.quantreg("y ~ x + z", frame).fit_subsample(500, q=q, rng=0, cov_type=cov_type).refine()
    )
    x, e = np.column_stack([np.ones(len(frame)), frame.x, frame.z]), results.resid.to_numpy()
    width = hall_sheather(len(e), q)
    bandwidth = np.diff(np.quantile(e, [q - width, q + width]))[0] / (2 * np.sqrt(3))
    leverage = (np.linalg.qr(x)[0] ** 2).sum(axis=1)
    own_width = np.maximum(width, np.minimum(25 * leverage, hall_sheather(1 / leverage, q)))
    density = stats.norm.pdf(e, scale=bandwidth * own_width / width)
    bread = np.linalg.inv((x.T * density) @ x)
    expected = bread @ (x.T * (q - (e < -1e-9)) ** 2) @ x @ bread
    if cov_type == "nonrobust":
        expected = q * (1 - q) / density.mean() ** 2 * np.linalg.inv(x.T @ x)
    assert_allclose(results.bse, np.sqrt(np.diag(expected)), rtol=2e-3)
    assert_allclose(results.prsquared, smf.quantreg("y ~ x + z", frame).fit(q).prsquared, rtol=1e-5)


@pytest.mark.parametrize("call", ["fit_exact", "fit_fast"])
def test_a_rare_level_has_about_the_error_of_a_median_of_its_rows(call):
    rng, n, n_levels, rows = np.random.default_rng(0), 150_000, 20, 60
    level = np.pad(np.repeat(np.arange(1, n_levels + 1), rows), (0, n - n_levels * rows))
    data = {"level": rng.permutation(level), "y": rng.normal(size=n)}
    results = getattr(ss.quantreg("y ~ C(level)", data), call)()
    ratios = results.bse.iloc[1:] / np.sqrt(np.pi / 2 / rows)
    assert ratios.between(0.5, 2).all() and abs(ratios.mean() - 1) < 0.12


def test_ties_at_zero_widen_the_bandwidth_with_a_warning(frame):
    with pytest.warns(SmallSampleWarning, match="tie at zero"):
        assert (ss.quantreg("count ~ h", frame).fit_subsample(2_000, rng=0).bse > 0).all()
    with pytest.warns(SmallSampleWarning, match="All residuals are zero"):
        results = fit_all(ss.quantreg("I(2 * x) ~ x", frame))
    assert_allclose(results.params, [0, 2], atol=1e-12)
    assert results.bse.isna().all()
