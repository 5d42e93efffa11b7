"""The assisted estimator."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._fitting import rounds
from subsampling._sampling.selection import Plan, select_about
from tests import accuracy, coverage
from tests.reference import REFERENCES
from tests.support import KINDS, build, make_frame


@pytest.fixture(scope="module")
def data():
    return make_frame(30_000)


@pytest.mark.parametrize("scheme", ["poisson", "replacement"])
def test_it_solves_the_difference_estimators_equation(data, scheme):
    model, pilot = build("poisson", "x + g", data, exposure=data.w), np.array([0, 0.3, 0, 0.3])
    fit = model.fit_subsample(800, "assisted", pilot=pilot, scheme=scheme, rng=0)
    rows, before, after = fit.sample.rows, model.score_obs(pilot), model.score_obs(fit.params)
    equation = before.sum(axis=0) + fit.sample.weights @ (after - before)[rows]
    assert_allclose(equation, 0, atol=1e-5)
    chances = model.sampling_probabilities(800, "assisted", pilot=pilot, scheme=scheme, rng=0)
    assert_allclose(chances[rows], fit.sample.probabilities)


@pytest.mark.parametrize("kind", KINDS)
def test_its_variance_is_that_of_monte_carlo(data, kind):
    model = build(kind, "x + z", data)
    exact, start = model.fit_exact(), model.fit_subsample(1_000, "uniform", rng=0)
    fits = [model.fit_subsample(500, "assisted", pilot=start, rng=s, n_jobs=1) for s in range(50)]
    errors = np.array([fit.params - exact.params for fit in fits])
    reported = np.mean([fit.bse_subsampling**2 for fit in fits], axis=0)
    # A mean of 150 squares errs by 12%.
    assert 0.65 < np.mean(errors**2 / reported) < 1.4
    expanded = np.diag(model.taylor(500, "assisted", pilot=start, rng=0).cov)
    assert 0.65 < np.mean(reported / expanded) < 1.4
    plain = model.fit_subsample(500, rng=0)
    assert (reported < plain.bse_subsampling**2 / 5).all()


def test_its_statistics_are_far_nearer_than_a_plain_samples(data):
    model = build("logit", "x + z + g", data)
    exact = model.fit_exact()
    for seed in range(3):
        fit = model.fit_subsample(1_000, "assisted", rng=seed)
        assert abs(fit.deviance - exact.deviance) < 40
        assert_allclose(fit.null_deviance, exact.null_deviance)


def test_clustered_errors_are_the_full_fits(data):
    model, how = (
        build("ols", "x + g", data),
        {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    )
    fit, exact = model.fit_subsample(2_000, "assisted", rng=0, **how), model.fit_exact(**how)
    assert_allclose(np.sqrt(np.diag(fit.cov_full_data)), exact.bse, rtol=0.08)


@pytest.mark.parametrize(("name", "least"), [("CASP, OLS", 120), ("bank", 120)])
def test_gain_on_the_reference_models(public_data, name, least):
    assert accuracy.gain(REFERENCES[name], 15, "assisted") > least


@pytest.mark.parametrize(("name", "least"), [("CASP, OLS", 2.7), ("bank", 6)])
def test_gain_of_the_default_method_without_assistance(public_data, name, least):
    # Over 50 seeds the gain errs by about 12%; the benchmarks measure it with 200.
    assert accuracy.gain(REFERENCES[name], 50) > least


def test_an_outer_quantiles_intervals_hold_the_full_data_fit(public_data):
    # Without the allowance for the score's roughness, this is 0.92.
    trials = coverage.full_data(REFERENCES["CASP, quantile 0.9"], 60, "assisted")
    assert 0.945 < coverage.summarise(trials)["mean"] < 0.99


def test_it_is_compared_and_diagnosed(data):
    model = build("ols", "x + z", data)
    table = ss.compare(model, [400], ["influence", "assisted"], replications=10, rng=0).table
    assert table.mse[1] < table.mse[0] / 10
    fit = model.fit_subsample(400, "assisted", rng=0)
    assert np.isfinite([*fit.bias, *fit.elemental(200, rng=0).distances]).all()
    assert fit.required_size(fit.bse_subsampling / 2) > 3 * 400


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda m: m.fit_subsample(300, "assisted", weighting="count"), "needs 'inverse'"),
        (lambda m: m.fit_subsample(300, "assisted", terms="x"), "no meaning"),
        (lambda m: m.fit_projection(300, "assisted"), "cannot be assisted"),
        (lambda m: m.fit_subsample(300, "assisted").error_bound(), "unassisted"),
        (lambda m: ss.draw("~ x", m.data.frame, 300, "assisted"), "needs a response"),
    ],
)
def test_what_cannot_go_with_it_is_refused(frame, attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt(build("ols", "x", frame))


SCREENED = {
    "logit": lambda *a, **k: ss.logit(f"event ~ {a[0]}", *a[1:], **k),
    "gamma": lambda *a, **k: ss.glm(f"positive ~ {a[0]}", *a[1:], family=sm.families.Gamma(), **k),
    "quantile": lambda *a, **k: ss.quantreg(f"y ~ {a[0]}", *a[1:], **k),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SCREENED)
@pytest.mark.parametrize("terms", ["x + z + wild", "x + wild + C(cluster)"])
def test_the_kernels_screen_loses_no_row_of_a_round(kind, terms, monkeypatch):
    frame, checked = make_frame(160_000), []
    frame["wild"] = np.random.default_rng(0).standard_t(1.5, len(frame))

    def both_ways(design, plan, *others):
        plain = Plan(plan.scorer, plan.scheme, plan.size, plan.floor_budget)
        found, expected = (select_about(design, each, *others) for each in (plan, plain))
        assert_array_equal(found.rows.positions, expected.rows.positions)
        assert_array_equal(found.rows.x.dense(), expected.rows.x.dense())
        assert_allclose(found.expected, expected.expected, rtol=1e-12)
        assert_allclose(found.total_leverage, expected.total_leverage)
        assert_allclose(found.sums[:4], expected.sums[:4])
        # Without room for its copies, the kernel only lists the rows.
        cramped = select_about(design, replace(plan, share=0.0), *others)
        assert_array_equal(cramped.rows.x.dense(), expected.rows.x.dense())
        checked.append(plan)
        return found

    monkeypatch.setattr(rounds, "select_about", both_ways)
    weights = {"survey_weights": "f"} | ({"var_weights": "w"} if kind == "gamma" else {})
    SCREENED[kind](terms, frame, **weights).fit_fast(rng=0)
    assert checked
