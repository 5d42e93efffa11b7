"""Chen's subsampled projection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._run import Run
from subsampling.methods import NoiseOptimal


@pytest.mark.parametrize("terms", [None, [0, 2]])
def test_the_estimate_is_the_corrected_equation(terms):
    data = ss.datasets.ma("T3", 300, 4, rng=0)
    results = ss.OLS(data.endog, data.exog).fit_projection(200, terms=terms, rng=0)
    sample = results.sample
    weighted = sample.counts / (200 * sample.probabilities) * data.endog[sample.rows]
    assert sample.counts.max() > 1
    assert_allclose(
        results.params, np.linalg.pinv(data.exog)[terms or slice(None)][:, sample.rows] @ weighted
    )
    assert "MSE bound" in str(results.summary())


def test_errors_and_bounds_match_monte_carlo():
    """With one column the bound is attained, and with r = n the missing term is half of it."""
    n, rng = 400, np.random.default_rng(0)
    x = rng.uniform(0.5, 1.5, (n, 1))
    fits = [
        ss.OLS(0.5 * x[:, 0] + 3 * rng.standard_normal(n), x).fit_projection(
            n, NoiseOptimal(36), rng=rng
        )
        for _ in range(500)
    ]
    errors = np.array([fit.params[0] - 0.5 for fit in fits])
    mse, bound = np.mean(errors**2), np.mean([fit.mse_bound for fit in fits])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(500)
    assert_allclose([bound, np.mean([fit.bse[0] ** 2 for fit in fits])], mse, rtol=0.15)
    assert bound - 9 / np.sum(x**2) < 0.65 * mse
    assert_allclose(fits[0].prediction_mse_bound, fits[0].mse_bound * np.sum(x**2))


def test_the_factorisation_is_reused(frame, monkeypatch):
    labels, original = [], Run.next_pass
    monkeypatch.setattr(
        Run, "next_pass", lambda run, label, n: labels.append(label) or original(run, label, n)
    )
    model = ss.ols("y ~ x + g", frame)
    assert list(model.fit_projection(300, terms="g").params.index) == ["g[T.b]", "g[T.c]"]
    model.fit_projection(500, "leverage", terms="x")
    assert labels.count("factoring the design") == 1


def test_a_drawn_sample_needs_only_its_own_responses(frame):
    sample = ss.draw("~ x", frame, 500, scheme="replacement", rng=0)
    measured = frame.assign(y=frame.y.where(frame.index.isin(sample.rows)))
    found = ss.ols("y ~ x", measured).fit_projection(sample=sample)
    expected = ss.ols("y ~ x", frame).fit_projection(500, "root_leverage", rng=0)
    assert_allclose(found.conf_int(), expected.conf_int())
    assert_allclose(found.mse_bound, expected.mse_bound, rtol=0.2)
