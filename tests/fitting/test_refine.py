"""Refinement of the smooth losses, and what it reports."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.special import log_ndtr

import subsampling as ss
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning
from tests.reference import REFERENCES, load
from tests.support import BINOMIAL, POISSON, THREE_MODELS, build, make_frame

LINKS = sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture(autouse=True, params=["in memory", "by rounds"])
def route(request):
    if request.param == "by rounds":
        request.getfixturevalue("by_rounds")


def distance(results, expected):
    return np.max(np.abs(results.params - expected.params) / expected.bse)


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.SeparationWarning")
@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from(["gaussian", "logit", "probit", "poisson", "gamma"]),
    st.sampled_from(["influence", "uniform", "gradient", "leverage"]),
    st.sampled_from([35, 150, 2_000]),
)
def test_any_subsample_leads_within_tol_of_the_optimum(seed, name, method, size):
    rng, n = np.random.default_rng(seed), 6_000
    rare = rng.choice(5, n, p=[0.97, 0.015, 0.005, 0.005, 0.005])
    x = np.column_stack([np.ones(n), rng.standard_t(3, (n, 25)), np.eye(5)[rare, 1:]])
    eta, offset = np.clip(x[:, 1:4].sum(axis=1) / 3, -3, 3), rng.normal(0, 0.3, n)
    event = 1.0 * (rng.logistic(size=n) < eta)
    y, family = {
        "gaussian": (eta + rng.standard_t(3, n), sm.families.Gaussian()),
        "logit": (event, BINOMIAL),
        "probit": (event, sm.families.Binomial(sm.families.links.Probit())),
        "poisson": (rng.poisson(np.exp(eta)), POISSON),
        "gamma": (rng.gamma(2, np.exp(eta)), sm.families.Gamma(sm.families.links.Log())),
    }[name]
    results = (
        ss.GLM(y, x, family, offset=offset)
        .fit_subsample(size, method, rng=seed)
        .refine(cov_type="HC0")
    )
    # statsmodels' iteration diverges on some of these, so one Newton step of its own is the judge.
    plain = sm.GLM(y, x, family, offset=offset)
    bread = np.linalg.inv(plain.hessian(results.params, scale=1))
    scores = plain.score_obs(results.params, scale=1)
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert results.converged
    assert np.max(np.abs(bread @ scores.sum(axis=0)) / errors) < 0.01
    assert_allclose(results.bse, errors, rtol=1e-5)


@pytest.mark.parametrize("kind", THREE_MODELS)
def test_one_step_reports_the_error_that_is_left(kind):
    model = build(kind, "x + z", make_frame(30_000))
    optimum = model.fit_subsample(rng=0).refine(1e-7).params
    quick = [model.fit_subsample(300, rng=seed, n_jobs=1) for seed in range(60)]
    steps = [each.refine(passes=1, exact_cov=False, n_jobs=1) for each in quick]

    def size(errors):
        return np.sqrt(np.mean(np.square(errors)))

    left = size([step.params - optimum for step in steps])
    assert left < 0.3 * size([each.params - optimum for each in quick])
    assert 0.6 < size([step.bse_subsampling for step in steps]) / left < 1.6
    assert all(step.passes == 1 for step in steps)
    assert "not converged" in str(steps[0].summary())


def test_results_are_left_as_they_are_and_can_be_refined_further(frame):
    quick = build("logit", "x + g", frame).fit_subsample(300, rng=0)
    before = quick.summary_frame()
    step = quick.refine(passes=1, exact_cov=False)
    final = step.refine()
    assert_array_equal(quick.summary_frame(), before)
    assert_array_equal(step.cov_full_data, quick.cov_full_data)
    assert not step.converged and final.converged
    assert "marked (est.) are estimated" in str(step.summary())
    assert "(est.)" not in str(final.summary())
    assert distance(final, quick.model.fit()) < 0.01


def test_an_optimum_on_the_edge_is_not_called_converged():
    rng = np.random.default_rng(0)
    x = rng.random(5_000)
    y = rng.poisson(np.maximum(8 * x - 3, 0))
    model = ss.glm(
        "y ~ x", {"y": y, "x": x}, family=sm.families.Poisson(sm.families.links.Identity())
    )
    with pytest.warns(ConvergenceWarning):
        results = model.fit_subsample(500, rng=0).refine()
    assert not results.converged


def test_flights_as_a_logit_with_carrier():
    formula = "I(1 * (arr_delay > 15)) ~ dep_delay + distance + carrier + origin + hour"
    model = ss.glm(formula, load("flights").dropna()[::4], family=BINOMIAL)
    expected = model.fit()
    for method in ("influence", "uniform"):
        results = model.fit_subsample(1_000, method, rng=0).refine()
        assert results.converged and distance(results, expected) < 0.01


@pytest.mark.parametrize("name", ["CASP, OLS", "bank", "bike"])
def test_reference_models_refine(public_data, name):
    reference = REFERENCES[name]
    results = reference.model().fit_subsample(reference.size, rng=0, cov_type="HC0").refine()
    expected = reference.statsmodels().fit(cov_type="HC0")
    assert distance(results, expected) < 0.01
    assert_allclose(results.bse, expected.bse, rtol=5e-3)


def with_outlier(x):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=20_000)}
    data["event"] = 1.0 * (rng.logistic(size=20_000) < data["x"])
    data["count"] = rng.poisson(np.exp(0.5 * data["x"]))
    data["positive"] = rng.gamma(2, np.exp(0.5 * data["x"]))
    data["x"][0], data["event"][0], data["count"][0] = x, 0, 1
    return data


@pytest.mark.parametrize("method", ["influence", "uniform"])
@pytest.mark.parametrize("x", [30, 999])
@pytest.mark.parametrize(
    ("response", "family", "loss"),
    [
        (
            "event",
            sm.families.Binomial(LINKS.Probit()),
            lambda y, eta: -log_ndtr((2 * y - 1) * eta),
        ),
        (
            "event",
            sm.families.Binomial(LINKS.CLogLog()),
            lambda y, eta: np.where(y == 1, -np.log(-np.expm1(-np.exp(eta))), np.exp(eta)),
        ),
        ("count", POISSON, lambda y, eta: np.exp(eta) - y * eta),
        (
            "count",
            sm.families.NegativeBinomial(alpha=1),
            lambda y, eta: (y + 1) * np.logaddexp(0, eta) - y * eta,
        ),
        ("positive", sm.families.Gamma(LINKS.Log()), lambda y, eta: eta + y * np.exp(-eta)),
    ],
)
def test_a_wild_outlier_does_not_hide_the_optimum(response, family, loss, x, method):
    """statsmodels clips the mean in such a row, so a general optimiser is the judge."""
    data = with_outlier(x)
    quick = ss.glm(f"{response} ~ x", data, family=family).fit_subsample(1_000, method, rng=0)
    results = quick.refine(cov_type="nonrobust")
    best = optimize.minimize(
        lambda b: loss(data[response], b[0] + b[1] * data["x"]).sum(),
        [0, 0],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-8},
    )
    assert results.converged and quick.bse.notna().all()
    assert np.max(np.abs(results.params - best.x) / results.bse) < 0.01


def test_a_subsample_that_alone_fits_perfectly(frame):
    model = ss.ols("y ~ x", frame.assign(y=1.0 * (frame.index == 77)))
    with pytest.warns(SmallSampleWarning, match="fitted perfectly but the full data is not"):
        results = model.fit_subsample(200, "uniform", rng=0).refine()
    assert results.converged and distance(results, model.fit()) < 0.01
