"""Survey weights, against statsmodels' weighted sandwich and against repeated surveys."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from tests.support import BINOMIAL, KINDS, build, make_frame


@pytest.fixture(scope="module")
def survey():
    frame = make_frame(120_000)
    frame["s"] = 300 * np.exp(frame.z + frame.event) * frame.w
    return frame


@pytest.fixture(scope="module")
def small(survey):
    return survey[:3_000]


@pytest.mark.parametrize("cov_type", [None, "HC0", "HC2", "HC3", "cluster"])
def test_least_squares_has_the_weighted_sandwich(small, cov_type):
    options = {"cov_kwds": {"groups": small.cluster}} if cov_type == "cluster" else {}
    gappy = small.assign(s=small.s.mask(small.index < 5))
    kept = {"cov_kwds": {"groups": small.cluster[5:]}} if options else {}
    expected = smf.wls("y ~ x + g", small[5:], weights=small.s[5:]).fit(
        cov_type=cov_type or "HC1", **kept
    )
    model = ss.ols("y ~ x + g", gappy, survey_weights="s")
    results = model.fit_exact(cov_type=cov_type, **options)
    assert results.nobs == model.nobs == 2_995
    for name in ("params", "bse", "rsquared"):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-7)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_every_way_to_fit_a_glm(survey, kind):
    terms = "x + z + g + h + f"
    expected = build(kind, terms, survey, smf, var_weights=survey.s).fit(cov_type="HC0")
    model = build(kind, terms, survey, survey_weights="s")
    quick, fast = model.fit_subsample(4_000, cov_type="HC1", rng=0), model.fit_fast()
    for exact in (model.fit_exact(), quick.refine()):
        assert (abs(exact.params - expected.params) < 0.02 * expected.bse).all()
        assert_allclose(exact.bse, expected.bse, rtol=2e-3)
    assert fast.cov_type == "HC1" and fast.bse_subsampling.all()
    for rough in (quick, fast):
        assert (abs(rough.params - expected.params) < 4 * rough.bse_subsampling).all()
        assert_allclose(np.sqrt(np.diag(rough.cov_full_data)), expected.bse, rtol=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_of_the_weights_never_matters(small, kind):
    def numbers(unit):
        model = build(kind, "x + g", small, survey_weights=unit * small.s.to_numpy())
        fits = model.fit_exact(), model.fit_subsample(600, rng=0)
        return [np.r_[r.params, r.bse, list(r._state.statistics.values())] for r in fits]

    assert_allclose(numbers(1e-9), numbers(1e6), rtol=1e-6)


@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_absorbed_effects_agree_with_dummies(small, kind):
    data = small.assign(
        cluster=small.cluster.mask(small.index == 0, 99), s=small.s.mask(small.index == 0, 1e4)
    )
    absorbed = build(kind, "x + z", data, survey_weights="s", absorb="cluster")
    dummies = build(kind, "x + z + C(cluster)", small[1:], survey_weights="s")
    for cov_type in ("HC1", "HC3"):
        ours, expected = (each.fit_exact(cov_type=cov_type) for each in (absorbed, dummies))
        assert ours.nobs == expected.nobs
        assert_allclose(ours.params, expected.params[-2:], rtol=1e-4)
        assert_allclose(ours.bse, expected.bse[-2:], rtol=1e-3)


@pytest.mark.parametrize("name", ["mnlogit", "negativebinomial"])
def test_a_row_counts_as_one_cluster_of_its_copies(small, name):
    classes = np.searchsorted([-0.3, 0.8], small.y)
    data = small.assign(k=classes if name == "mnlogit" else small["count"] ** 2, row=small.index)
    copies = data.loc[data.index.repeat(data.f)].reset_index(drop=True)
    expected = getattr(ss, name)("k ~ x + z", copies).fit_exact(
        cov_type="cluster", cov_kwds={"groups": "row", "use_correction": False}
    )
    results = getattr(ss, name)("k ~ x + z", data, survey_weights="f").fit_exact(cov_type="HC0")
    assert_allclose(results.bse, expected.bse, rtol=1e-5)
    assert_allclose(results.get_margeff().margeff, expected.get_margeff().margeff, rtol=1e-5)


def test_a_medians_intervals_cover_over_repeated_surveys(survey):
    rng, chance = np.random.default_rng(0), np.where(survey.y > 0.5, 0.002, 0.016)
    truth = ss.quantreg("y ~ z", survey).fit_exact().params
    ratios = []
    for _ in range(60):
        drawn = rng.random(len(survey)) < chance
        fit = ss.quantreg("y ~ z", survey[drawn], survey_weights=1 / chance[drawn]).fit_exact()
        ratios.append((fit.params - truth) / fit.bse)
    # The root mean square of 60 standard normals has an error of 0.09.
    assert_allclose(np.sqrt(np.mean(np.square(ratios), axis=0)), 1, atol=0.28)


def test_averages_are_weighted(small):
    results = ss.logit("event ~ x + z", small, survey_weights="s").fit_exact()
    mean, slopes = results.predict(small), results.params.to_numpy()[1:]
    rate = np.average(mean * (1 - mean), weights=small.s)
    assert_allclose(results.get_margeff().margeff, rate * slopes)
    centre = results.predict({k: [np.average(small[k], weights=small.s)] for k in "xz"})
    assert_allclose(results.get_margeff("mean").margeff, np.ravel(centre * (1 - centre)) * slopes)
    average = results.get_prediction(average=True).predicted
    assert_allclose(average, np.average(small.event, weights=small.s), rtol=1e-6)


def test_files_dots_and_saving(small, tmp_path):
    small[["y", "x", "s"]].to_parquet(tmp_path / "s.parquet")
    results = ss.ols("y ~ .", tmp_path / "s.parquet", survey_weights="s").fit_exact()
    assert_allclose(results.bse, smf.wls("y ~ x", small, weights=small.s).fit(cov_type="HC1").bse)
    text = str(pickle.loads(pickle.dumps(results)).summary())
    assert "Survey Weights:" in text and "strata" in text


def test_planning_and_projection_use_the_sandwich(small):
    model = ss.ols("y ~ x", small, survey_weights="s")
    expected = model.fit_exact().bse
    projection = model.fit_projection(20_000, "leverage", rng=0)
    full_data = np.sqrt(projection.bse**2 - projection.bse_subsampling**2)
    assert_allclose(full_data, expected, rtol=0.05)
    planned = model.taylor(3_000, "uniform", conditional=False)
    assert_allclose(planned.mse, expected @ expected, rtol=0.01)
    assert_allclose(model.sampling_probabilities(300, "uniform"), 0.1)


def test_what_would_be_wrong_is_refused(small):
    model = ss.logit("event ~ x", small, survey_weights="s")
    exact = model.fit_exact()
    calls = [
        model.fit,
        model.fit_regularized,
        lambda: model.loglike(exact.params),
        lambda: model.fit_fast(cov_type="nonrobust"),
        lambda: model.fit_subsample(500, cov_type="nonrobust"),
        lambda: model.fit_subsample(500, rng=0).refine(cov_type="nonrobust"),
        lambda: exact.compare_lr_test(ss.logit("event ~ 1", small, survey_weights="s").fit_exact()),
        lambda: ss.glm("event ~ x", small, family=BINOMIAL, survey_weights="s", freq_weights="f"),
        lambda: ss.ols("y ~ x", small, survey_weights=-small.s),
        lambda: ss.ols("y ~ x", small, survey_weights=2.0),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="survey_weights"):
            call()
    assert not hasattr(exact, "llr_pvalue")
    assert ss.ols("y ~ x", small, survey_weights=None).fit().nobs == len(small)


def test_they_are_offered_to_one_who_writes_weights(frame):
    with pytest.raises(TypeError, match=r"It takes .*'survey_weights'"):
        ss.logit("event ~ x", frame, weights="w")
