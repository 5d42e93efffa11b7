"""Tests, predictions and marginal effects, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import subsampling as ss
from subsampling.exceptions import AliasedWarning, DataError, SeparationWarning
from tests.support import POISSON, build, exactly

TERMS = "g + center(x) + bs(z, df=4) + f"


@pytest.fixture(scope="module", params=["ols", "logit"])
def pair(request, frame):
    model = build(request.param, TERMS, frame)
    return exactly(model, cov_type="nonrobust"), build(request.param, TERMS, frame, smf).fit()


def test_hypothesis_tests(pair):
    results, expected = pair
    for hypothesis in ("g[T.b] = 0.3", "g[T.b] = g[T.c], f = 0", np.eye(9)[1:3]):
        ours, theirs = results.t_test(hypothesis), expected.t_test(hypothesis)
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5)
        assert np.shape(ours.pvalue) == np.shape(theirs.pvalue)
        assert_allclose(
            results.f_test(hypothesis).pvalue, expected.f_test(hypothesis).pvalue, rtol=1e-4
        )
    ours, theirs = (
        each.wald_test_terms(scalar=True, combine_terms=["center"]).table for each in pair
    )
    assert list(ours.index) == list(theirs.index) and list(ours) == list(theirs)
    assert_allclose(ours, theirs, rtol=1e-4)


def test_predictions(pair, frame):
    results, expected = pair
    new = frame[frame.g != "a"][:20]
    assert_allclose(
        results.get_prediction(new).summary_frame(),
        expected.get_prediction(new).summary_frame(),
        rtol=1e-6,
    )
    assert_allclose(results.get_prediction().se_mean, expected.get_prediction().se_mean, rtol=1e-6)
    assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-6, atol=1e-8)
    wanted = expected.predict(new)
    for one_row in (new.iloc[0], new.iloc[0].to_dict(), new[:1].astype({"g": "category"})):
        assert_allclose(results.predict(one_row), wanted.iloc[0], rtol=1e-6)
    holed = results.predict(new.assign(x=new.x.mask(new.index == new.index[2])))
    assert holed.index.equals(new.index) and list(holed.isna()) == [k == 2 for k in range(20)]
    assert_allclose(
        results.predict(expected.model.exog[:4], transform=False),
        expected.fittedvalues[:4],
        rtol=1e-6,
    )


def test_bad_new_data_is_named(pair, frame):
    with pytest.raises(DataError, match="'g' has the level 'new'"):
        pair[0].predict(frame[:3].assign(g="new"))
    with pytest.raises(DataError, match="no column 'z'"):
        pair[0].predict(frame[["g", "x", "f"]])
    with pytest.raises(DataError, match="outside the spline's range"):
        pair[0].predict(frame[:3].assign(z=5))


def test_the_offset_counts_in_predictions(frame):
    results = ss.glm("count ~ x", frame, family=POISSON, offset="z", exposure="w").fit_subsample(
        500, rng=0
    )
    new = frame[:10]
    rate = np.exp(results.params["Intercept"] + results.params["x"] * new.x)
    expected = rate * np.exp(new.z) * new.w
    assert_allclose(results.predict(new), expected)
    assert_allclose(results.predict()[:10], expected)
    assert_allclose(results.predict(new[["x"]], offset=0, exposure=np.full(10, 2)), 2 * rate)
    table = results.get_prediction(new).summary_frame()
    assert_allclose(table["mean"], expected)
    assert_allclose(np.sqrt(table.mean_ci_lower * table.mean_ci_upper), expected)


def test_t_tests_use_the_subsamples_degrees_of_freedom(frame):
    results = ss.ols("y ~ x", frame).fit_subsample(30, rng=0, use_t=True)
    df = results.nobs_subsample - 2
    assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), df))
    half_width = np.diff(results.conf_int(estimand="full_data")).ravel() / 2
    assert_allclose(half_width, stats.t.ppf(0.975, df) * results.bse_subsampling)
    assert len(results.resid) == results.nobs == 6_000
    assert results.refine().df_resid_inference == 5_998


@pytest.mark.parametrize("name", ["rsquared", "scale", "llf"])
def test_estimated_statistics_are_near_the_full_datas(frame, name):
    model = ss.ols("y ~ x + z + g", frame)
    assert_allclose(
        getattr(model.fit_subsample(2_000, rng=0), name), getattr(model.fit(), name), rtol=0.1
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "eyex"},
        {"method": "dyex"},
        {"method": "eydx", "dummy": True},
        {"at": "mean"},
        {"at": "median"},
        {"at": "zero"},
        {"dummy": True},
        {"count": True},
        {"atexog": {3: 1.0}},
    ],
    ids=str,
)
def test_marginal_effects(frame, options):
    data, family = frame[:1_500], sm.families.Binomial(sm.families.links.Probit())
    terms = "x + f" if "count" in options else "g + x + f"
    ours = exactly(
        ss.glm(f"event ~ {terms}", data, family=family), cov_type="nonrobust"
    ).get_margeff(**options)
    theirs = smf.probit(f"event ~ {terms}", data).fit(disp=False, cov_type="nonrobust")
    plain = smf.glm(f"event ~ {terms}", data, family=family).fit(tol=1e-13)
    assert_allclose(ours.margeff, theirs.get_margeff(**options).margeff, rtol=1e-5)
    assert_allclose(ours.margeff_se, plain.get_margeff(**options).margeff_se, rtol=1e-4)
    assert list(ours.summary_frame().index) == list(theirs.params.index[1:])
    assert "GLM Marginal Effects" in str(ours.summary())


def test_marginal_effects_carry_the_subsampling_error(frame):
    quick = build("logit", "x", frame).fit_subsample(300, rng=0)
    ratio = quick.get_margeff().margeff_se / quick.refine().get_margeff().margeff_se
    assert_allclose(ratio, quick.bse["x"] / quick.refine().bse["x"], rtol=0.15)


@pytest.mark.parametrize("term", ["g", "C(f, Sum)"])
def test_pairwise_tests_are_those_of_statsmodels_and_need_no_data(frame, term):
    ours = exactly(build("ols", f"x + {term}", frame), cov_type="nonrobust")
    theirs = build("ols", f"x + {term}", frame, smf).fit()
    ours.remove_data()
    found, expected = (
        each.t_test_pairwise(term, ["hs", "fdr_bh"]).result_frame for each in (ours, theirs)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="term_name must be one of"):
        ours.t_test_pairwise("x")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.InvalidTestWarning")
def test_estimated_statistics_are_not_used_to_compare_models(frame):
    fits = [build("ols", terms, frame).fit_subsample(500, rng=0) for terms in ("x", "x + w")]
    small, large = (build("ols", terms, frame, smf).fit() for terms in ("x", "x + w"))
    for attempt in (
        lambda: sm.stats.anova_lm(*fits),
        lambda: sm.stats.anova_lm(*(fit.refine(exact_cov=False) for fit in fits)),
        lambda: large.compare_f_test(fits[0]),
        lambda: large.compare_lr_test(fits[0]),
    ):
        with pytest.warns(InvalidTestWarning, match="too rough an estimate"):
            attempt()
    with pytest.raises(AttributeError, match="f_test or wald_test_terms"):
        fits[1].compare_f_test(fits[0])
    refined = sm.stats.anova_lm(*(fit.refine() for fit in fits))
    assert_allclose(refined.F[1], sm.stats.anova_lm(small, large).F[1], rtol=1e-6)


def test_required_size_takes_a_term_for_all_its_coefficients(frame):
    fit = build("ols", "x + g", frame).fit_subsample(500, rng=0)
    sizes = [fit.required_size({name: 0.03}) for name in ("g[T.b]", "g[T.c]")]
    assert fit.required_size({"g": 0.03}) == max(sizes) > min(sizes)


@pytest.mark.parametrize("empty", ["a", "b", "c"])
def test_pairwise_tests_leave_out_a_level_without_rows(frame, empty):
    data = frame.assign(x=frame.x.mask(frame.g == empty))
    with pytest.warns(AliasedWarning):
        ours = exactly(build("ols", "x + g", data), cov_type="nonrobust")
    found = ours.t_test_pairwise("g").result_frame.dropna()
    expected = build("ols", "x + g", data.dropna(), smf).fit().t_test_pairwise("g").result_frame
    assert list(found.index) == list(expected.index)
    assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)


@pytest.mark.parametrize("empty", ["a", "c"])
def test_the_overall_f_test_survives_an_empty_level_without_an_intercept(frame, empty):
    data = frame.assign(x=frame.x.mask(frame.g == empty))
    with pytest.warns(AliasedWarning):
        ours = exactly(build("ols", "g + x - 1", data))
    assert_allclose(
        ours.fvalue, build("ols", "g + x", data.dropna(), smf).fit(cov_type="HC3").fvalue
    )


def test_marginal_effects_at_a_point_between_separated_rows_are_unknown(frame):
    data = frame.assign(event=frame.event * (frame.g != "c"))
    with pytest.warns(SeparationWarning):
        ours = exactly(build("logit", "g + x", data), cov_type="nonrobust")
    assert np.isnan(ours.get_margeff(at="mean").margeff).all()
    theirs = smf.logit("event ~ g + x", data[data.g != "c"]).fit(disp=0).get_margeff(at="zero")
    assert_allclose(ours.get_margeff(at="zero").margeff[[0, 2]], theirs.margeff, rtol=1e-5)


def test_errors_that_rounding_spoils_are_not_reported(frame):
    data = frame.assign(time=1.7e9 + 60 * frame.z)
    raw, centred = (exactly(build("ols", f"h * {each}", data)) for each in ("time", "center(time)"))
    for rows in (data, None):
        with pytest.warns(AliasedWarning, match="lost to rounding"):
            found = raw.get_prediction(rows).se_mean
        known = ~np.isnan(found)
        assert known[data.h == "u"].all()
        assert_allclose(found[known], centred.get_prediction(data).se_mean[known], rtol=0.01)
    with pytest.warns(AliasedWarning, match="lost to rounding"):
        assert np.isnan(raw.t_test([0, 1, 0, 1.7e9]).sd)
