"""`logit`, `probit` and `poisson`, against statsmodels' discrete models."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import subsampling as ss
from tests.support import BINOMIAL, assert_same_params

NULL_TEST = ("prsquared", "llr", "llr_pvalue", "llnull")


@pytest.mark.parametrize(
    ("name", "y"), [("logit", "event"), ("probit", "event"), ("poisson", "count")]
)
def test_the_null_test_is_statsmodels(frame, name, y):
    extra = {"exposure": frame.w} if name == "poisson" else {}
    model = getattr(ss, name)(f"{y} ~ h + f", frame, **extra)
    expected = getattr(smf, name)(f"{y} ~ h + f", frame, **extra).fit(disp=0)
    exact = model.fit_exact()
    refined = model.fit_subsample(500, rng=0).refine(1e-6)
    assert isinstance(model, ss.GLM) and "LLR p-value" in str(exact.summary())
    for results in (exact, refined, model.fit(), *pickle.loads(pickle.dumps([exact, model.fit()]))):
        assert_same_params(results, expected.params, atol=1e-6)
        for each in NULL_TEST:
            assert_allclose(getattr(results, each), getattr(expected, each), rtol=1e-3)


@pytest.mark.parametrize("name", ["logit", "poisson"])
@pytest.mark.parametrize(
    ("recode", "label"),
    [
        (lambda y: y > 0, "True"),
        (lambda y: (y > 0).astype("boolean").mask(y.isna()), "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_the_second_label_is_modelled(frame, name, recode, label):
    data = frame.assign(late=recode(frame.event.mask(frame.index % 50 == 0)))
    data["event"] = (data.late.astype(str) == label).astype(float).mask(data.late.isna())
    expected = getattr(smf, name)("event ~ x + g", data).fit(disp=0)
    model = getattr(ss, name)("late ~ x + g", data)
    for results in (model.fit_exact(), model.fit()):
        assert_same_params(results, expected.params, atol=1e-6)
        assert results.model.endog_names == f"late[{label}]"
        assert_allclose(results.predict(frame[:5]), expected.predict(frame[:5]), atol=1e-6)


def test_glm_keeps_its_rule_and_counts_keep_theirs(frame):
    data = frame.assign(late=frame.event > 0, fails=1 + frame.f)
    ours, theirs = ss.logit("late ~ x", data), ss.glm("late ~ x", data, family=BINOMIAL)
    assert_allclose(ours.fit_exact().params, -theirs.fit_exact().params)
    assert not hasattr(theirs.fit_exact(), "llr")
    counts = ss.logit("count + fails ~ x", data)
    expected = smf.glm("count + fails ~ x", data, family=type(BINOMIAL)()).fit().params
    assert_same_params(counts.fit_exact(), expected)
    assert_same_params(counts.fit(), expected)


def test_the_formula_sees_the_callers_names(frame):
    def squash(values):
        return np.tanh(values)

    def one_frame_down():
        return ss.probit("event ~ squash(x)", frame, eval_env=1)

    models = [
        ss.logit("event ~ squash(x)", frame),
        ss.poisson("count ~ squash(x)", frame, eval_env={"squash": squash}),
        one_frame_down(),
    ]
    for model in models:
        assert_same_params(model.fit_exact(), model.fit().params, atol=1e-5)


def test_refusals(frame):
    with pytest.raises(TypeError, match="use glm"):
        ss.logit("event ~ x", frame, family=BINOMIAL)
    rough = ss.logit("event ~ h", frame).fit_subsample(300, rng=0)
    assert "LLR" not in str(rough.summary())
    with pytest.warns(InvalidTestWarning, match="llr_pvalue"):
        assert rough.llr_pvalue <= 1
