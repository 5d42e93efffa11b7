"""The elemental diagnostics, against the enumeration of all subsets."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import subsampling as ss
from subsampling._inference import elemental
from subsampling._inference.volume import volume_sample
from tests.support import build

pytestmark = pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")


def small_fit(seed, weighting, size=12):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(14), rng.standard_t(3, (14, 2))])
    model = ss.OLS(rng.standard_normal(14), x)
    return x, model.fit_subsample(
        size, "leverage", scheme="replacement", weighting=weighting, rng=seed
    )


def enumerated(x, sample):
    subsets = np.array(list(itertools.combinations(range(len(x)), x.shape[1])))
    p = np.linalg.det(x[subsets]) ** 2 / np.linalg.det(x.T @ x)
    weights = np.zeros(len(x))
    weights[sample.rows] = sample.weights
    q = p * weights[subsets].prod(axis=1)
    return p, q / q.sum(), q > 0


@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from(["inverse", "count", "unit", 0.5]),
    st.sampled_from([12, 30]),
)
def test_every_number_equals_enumeration(seed, weighting, size):
    x, results = small_fit(seed, weighting, size)
    found, (p, q, inside) = results.elemental(), enumerated(x, results.sample)
    gamma, distance = p[inside].sum(), np.abs(p - q).sum() / 2
    left_out = np.delete(x, results.sample.rows, axis=0)
    hat = left_out @ np.linalg.inv(x.T @ x) @ left_out.T
    assert_allclose(
        [
            found.log_gamma,
            found.tv_lower_bound,
            found.tv_distance,
            found.tv_within,
            found.effective_size,
            found.log_gamma_approx,
        ],
        [
            np.log(gamma),
            1 - gamma,
            distance,
            np.abs(p * inside / gamma - q).sum() / 2,
            14 * gamma ** (1 / 3),
            -np.trace(hat) - np.sum(hat**2) / 2,
        ],
        atol=1e-9,
    )
    assert found.attains_bound == (q[inside] >= p[inside] * (1 - 1e-9)).all()


def test_monte_carlo_agrees_with_enumeration(monkeypatch):
    _, results = small_fit(0, "inverse", 30)
    exact = results.elemental()
    monkeypatch.setattr(elemental, "_ENUMERATED_VALUES", 0)
    drawn = results.elemental(4_000, rng=0)
    assert 0 < drawn.tv_distance_se < 0.01
    assert abs(drawn.tv_distance - exact.tv_distance) < 3 * drawn.tv_distance_se


def test_volume_sampling_has_the_determinantal_law():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6, 3))
    subsets, seen = np.unique(np.sort(volume_sample(x, 20_000, rng)), axis=0, return_counts=True)
    chances = np.linalg.det(x[subsets]) ** 2
    assert stats.chisquare(seen, chances / chances.sum() * 20_000).pvalue > 0.01


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_elemental_estimates_average_to_the_fit(frame, kind):
    results = build(kind, "x + z", frame).fit_subsample(40, rng=0)
    estimates = results.elemental(10).estimates(20_000, rng=0)
    assert (abs(estimates.mean() - results.params) < 4 * estimates.sem()).all()


def test_a_glm_uses_the_weighted_design_and_the_summary_follows(frame):
    results = build("poisson", "x + g", frame).fit_subsample(500, rng=0)
    x = results.model.exog * np.sqrt(results.fittedvalues.to_numpy())[:, None]
    drawn = x[results.sample.rows]
    assert "Elemental diagnostics (estimated)" in str(results.summary())
    found = results.elemental(100, rng=0)
    assert_allclose(
        found.log_gamma, np.linalg.slogdet(drawn.T @ drawn)[1] - np.linalg.slogdet(x.T @ x)[1]
    )
    for text in (str(results.summary()), str(found.summary())):
        assert "(estimated)" not in text and f"{found.tv_within:.4f}" in text
