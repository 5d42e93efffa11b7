"""Tests between nested models, and contrasts under separation."""

import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from subsampling.exceptions import SeparationWarning
from tests.support import build, exactly


def classical(kind, terms, data):
    return exactly(build(kind, terms, data), cov_type="nonrobust")


@pytest.mark.parametrize("test", ["compare_f_test", "compare_lr_test"])
def test_least_squares_as_in_statsmodels(frame, test):
    small, large = (build("ols", terms, frame, smf).fit() for terms in ("x", "x + h + w"))
    ours = getattr(classical("ols", "x + h + w", frame), test)
    for restricted in (small, classical("ols", "x", frame)):
        assert_allclose(ours(restricted), getattr(large, test)(small), rtol=1e-6)
    with pytest.warns(InvalidTestWarning, match="robust"):
        ours(exactly(build("ols", "x", frame)))


def test_a_logits_likelihood_ratio(frame):
    small, large = (smf.logit(f"event ~ {each}", frame).fit(disp=0) for each in ("x", "x + h"))
    found = classical("logit", "x + h", frame).compare_lr_test(classical("logit", "x", frame))
    statistic = 2 * (large.llf - small.llf)
    assert_allclose(found, [statistic, stats.chi2.sf(statistic, 1), 1], rtol=1e-5)


def test_fits_that_cannot_be_compared_are_refused(frame):
    large = classical("ols", "z + w", frame)
    for other, reason in (
        (classical("ols", "z", frame[1:]), "same rows"),
        (classical("ols", "z + w + h", frame), "on the larger model"),
        (classical("ols", "x", frame), "not nested"),
        (classical("logit", "z", frame), "same kind"),
        (smf.ols("x ~ z", frame).fit(), "one response"),
        (build("ols", "z", frame).fit_subsample(500, rng=0), "too rough"),
    ):
        with pytest.raises(ValueError, match=reason):
            large.compare_lr_test(other)


def test_an_estimate_never_enters_an_anova_in_silence(frame):
    quick = build("ols", "x", frame).fit_subsample(500, cov_type="nonrobust", rng=0)
    with pytest.warns(InvalidTestWarning, match="too rough"):
        sm.stats.anova_lm(quick, build("ols", "x + w", frame, smf).fit())


def test_estimates_are_ordinary_numbers_otherwise(frame):
    quick, logit = (build(k, "x", frame).fit_subsample(500, rng=0) for k in ("ols", "logit"))
    exact = quick.refine()
    assert abs((quick.llf - exact.llf) / exact.llf) < 0.1
    assert 2 * (logit.llf - logit.llnull) > 0 and -2 * quick.llf + 4 == pytest.approx(quick.aic)
    assert_allclose((quick.resid**2 / quick.scale).mean(), 1, rtol=0.2)
    values = [quick.llf, quick.scale]
    assert json.loads(json.dumps(values)) == pickle.loads(pickle.dumps(values)) == values


def test_a_contrast_survives_separation_in_another_cell(frame):
    data = frame.assign(event=frame.event * ((frame.g != "a") | (frame.h != "u")), x=frame.x + 1e3)
    with pytest.warns(SeparationWarning):
        ours = classical("logit", "g * h + x", data)
    ours = pickle.loads(pickle.dumps(ours))
    rest = data[(data.g != "a") | (data.h != "u")].assign(cell=lambda d: d.g + d.h)
    expected = smf.logit("event ~ cell + x", rest).fit(disp=0).t_test("cell[T.cv] = cell[T.cu]")
    contrast = "h[T.v] + g[T.c]:h[T.v]"
    assert_allclose(ours.t_test(contrast).summary_frame(), expected.summary_frame(), rtol=1e-4)
    assert_allclose(ours.wald_test(contrast).pvalue, expected.pvalue, rtol=1e-4)
    assert np.isnan(ours.t_test("h[T.v]").effect).all()
    with pytest.raises(ValueError, match="does not identify"):
        ours.wald_test("h[T.v]")
