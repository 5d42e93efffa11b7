"""Residuals, averaged predictions, and offsets that are left out or replaced."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Binomial
from statsmodels.tools.sm_exceptions import SpecificationWarning

import subsampling as ss
from tests.support import build, exactly


def test_residuals(frame):
    data = frame.assign(yes=frame["count"], no=frame.f, x=frame.x.mask(frame.index == 3))
    for make, names in (
        (lambda lib: lib.wls("y ~ x", data, weights=data.w), ["pearson"]),
        (lambda lib: build("poisson", "x", data, lib, var_weights=data.w), ["pearson", "deviance"]),
        (lambda lib: lib.glm("yes + no ~ x", data, family=Binomial()), ["pearson", "deviance"]),
    ):
        ours, theirs = exactly(make(ss)), make(smf).fit()
        for name in names:
            found, expected = (getattr(each, f"resid_{name}") for each in (ours, theirs))
            assert_allclose(found, expected, atol=1e-6)
            assert 3 not in found.index


def test_the_average_prediction(frame):
    ours = exactly(build("logit", "x + g", frame), cov_type="nonrobust")
    theirs = build("logit", "x + g", frame, smf).fit()
    for rows in (None, frame.assign(g="b")):
        for weights in (None, (frame.w / frame.w.mean()).to_numpy()):
            options = {"which": "mean", "average": True, "agg_weights": weights}
            found, expected = (f.get_prediction(rows, **options) for f in (ours, theirs))
            assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)
    found = ours.get_prediction(which="linear", average=True)
    expected = theirs.t_test(theirs.model.exog.mean(axis=0))
    assert_allclose([found.predicted, found.se], [expected.effect, expected.sd[0]], rtol=1e-5)
    with pytest.raises(ValueError, match="agg_weights"):
        ours.get_prediction(agg_weights=frame.w)


def test_an_average_warns_of_weights_that_scale_it(frame):
    results = exactly(build("logit", "x", frame, survey_weights="w"))
    with pytest.warns(SpecificationWarning, match=f"mean of {frame.w.mean():.6g} "):
        results.get_prediction(frame, average=True, agg_weights=frame.w)
    with warnings.catch_warnings(action="error"):
        found = results.get_prediction(frame, average=True, agg_weights=frame.w / frame.w.mean())
        results.get_prediction(frame, average=True, agg_weights=frame.w - frame.w.mean())
    assert_allclose(found.predicted, results.get_prediction(average=True).predicted)


def test_frequency_weights_count_in_the_average_over_the_models_rows(frame):
    results = exactly(build("poisson", "x", frame, freq_weights="f", exposure="w"))
    found = results.get_prediction(average=True).predicted
    assert_allclose(found, np.average(frame["count"], weights=frame.f), rtol=1e-6)


def test_the_models_own_rows_at_another_exposure_or_offset(frame):
    data = frame.assign(w=frame.w.mask(frame.index == 3))
    results = build("poisson", "x", data, offset="z", exposure="w").fit_subsample(500, rng=0)
    data = data.dropna()
    rate = np.exp(results.params["Intercept"] + results.params["x"] * data.x)
    assert_allclose(results.predict(exposure=1), rate * np.exp(data.z))
    assert_allclose(results.predict(offset=0), rate * data.w)
    assert_allclose(results.predict(offset=0, exposure=data.f), rate * data.f)
    average = results.get_prediction(exposure=1, offset=0, average=True)
    assert_allclose(average.predicted, rate.mean())


@pytest.mark.parametrize("name", ["exposure", "offset"])
def test_leaving_out_the_fits_exposure_is_not_silent(frame, name):
    results = build("poisson", "x", frame, **{name: frame.w}).fit_subsample(500, rng=0)
    with pytest.warns(UserWarning, match=f"{name}="):
        results.predict(frame)
    with warnings.catch_warnings(action="error"):
        assert_allclose(results.predict(frame, **{name: frame.w}), results.predict())


@pytest.mark.parametrize(("name", "neutral"), [("exposure", 1), ("offset", 0)])
def test_one_number_as_the_exposure_is_not_lost_on_other_rows(frame, name, neutral):
    results = build("poisson", "x", frame, **{name: 2.0}).fit_exact()
    for each in (results, pickle.loads(pickle.dumps(results))):
        with pytest.warns(SpecificationWarning, match=f"{name}="):
            each.predict(frame)
        with pytest.raises(ValueError, match=f"{name} was given as values"):
            each.evaluate(frame)
    plain = build("poisson", "x", frame, **{name: neutral}).fit_exact()
    assert_allclose(plain.evaluate(frame).deviance, plain.deviance, rtol=1e-6)


def test_a_size_that_looks_like_a_quantile_is_not_silent(frame):
    model = build("quantile", "x", frame)
    with pytest.warns(UserWarning, match="q=0.25"):
        model.fit_subsample(0.25, rng=0)
    with warnings.catch_warnings(action="error"):
        model.fit_subsample(0.25, q=0.5, rng=0)
