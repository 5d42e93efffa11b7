"""Fits of a measured sample, against statsmodels on all rows and against the formulas."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._measured.raking import rake
from subsampling.exceptions import DataError
from tests.labelling import STUDIES, TERMS, Study, simulated

FULL = simulated(n=12_000).assign(
    ill=lambda f: f.y == 1,
    said=lambda f: np.where(f.y == 1, "yes", "no"),
    size=lambda f: np.exp(f.level / 2),
    size_guess=lambda f: np.exp(f.level_guess / 2).where(f.index % 50 > 0),
    w=lambda f: 1 + f.noise,
    site=lambda f: f.index % 900,
)
GAMMA = sm.families.Gamma(sm.families.links.Log())
CASES = {
    "prevalence": (ss.ols, "y ~ 1", {"y": "chance"}, {}),
    "boolean": (ss.logit, "ill ~ x1", {"ill": "code"}, {}),
    "labels": (ss.probit, "said ~ x1", {"said": "chance"}, {}),
    "threshold": (ss.logit, "I(level > 1) ~ x1", {"level": "level_guess"}, {}),
    "logged": (ss.wls, "np.log(size) ~ x1", {"size": "size_guess"}, {"weights": "w"}),
    "gamma": (ss.glm, "size ~ x1", {"size": "level_guess"}, {"family": GAMMA}),
    "exposure": (ss.poisson, "count ~ x1", {"count": "count_guess"}, {"exposure": "w"}),
    "overdispersed": (ss.negativebinomial, "count ~ x2", {"count": "count_guess"}, {}),
    "classes": (ss.mnlogit, "three ~ x1", {"three": "three_guess"}, {}),
    "survey": (ss.ols, "level ~ x1", {"level": "level_guess"}, {"survey_weights": "w"}),
    "subset": (ss.quantreg, "level ~ x1", {"level": "level_guess"}, {"subset": "d1 > 0"}),
    "category": (ss.ols, "level ~ C(three, Treatment('top')) * x1", {"three": "three_guess"}, {}),
    "mixed": (ss.quantreg, "level ~ C(y) + x1", {"y": "chance"}, {}),
    "class on it": (ss.mnlogit, "three ~ level", {"level": "level_guess"}, {}),
    "both": (
        ss.poisson,
        "count ~ level * d1",
        {"count": "count_guess", "level": "level_guess"},
        {},
    ),
}


def measured(build, formula, proxies, arguments, data=FULL, size=900):
    model = build(formula, data.drop(columns=list(proxies)), proxies=proxies, **arguments)
    sample = None
    for _ in range(2):
        sample = model.draw(size // 2, after=sample, rng=0)
        sample = sample.record(data.loc[sample.rows, list(proxies)])
    return model, sample


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_model_stands_for_all_rows_and_gains(case):
    build, formula, _, arguments = CASES[case]
    model, sample = measured(*CASES[case])
    fit, exact = model.fit_subsample(sample=sample), build(formula, FULL, **arguments).fit_exact()
    assert fit.nobs == exact.nobs and fit.params.index.equals(exact.params.index)
    assert np.all(abs(fit.params - exact.params) < 4 * fit.bse_subsampling)
    assert np.all(abs(fit.bias) < 0.5 * fit.bse_subsampling)
    plain = build(formula, FULL, **arguments).fit_subsample(900, "uniform", rng=0)
    assert np.median(fit.bse_subsampling / plain.bse_subsampling) < 0.85
    assert not (found := fit.elemental(200, rng=0)).distances.max() > found.noise
    text = str(pickle.loads(pickle.dumps(fit)).summary())
    assert "plain labels" in text and "refine" not in text and "fit_fast" not in text
    assert 2 * 900 < fit.required_size(fit.bse_subsampling / 2) < 4.2 * 900


def test_the_variance_is_that_of_the_residuals_on_the_proxies_scores():
    data = FULL.assign(y=FULL.y.where(FULL.index % 10 == 0))
    sample = ss.Sample.from_data(data, "y")
    fit = ss.ols("y ~ 1", data, proxies={"y": "code"}).fit_subsample(sample=sample)
    # With a 0/1 proxy, raking is post-stratification.
    strata, shares = data.groupby("code").y, data.code.value_counts(normalize=True)
    assert fit.params.Intercept == pytest.approx((shares * strata.mean()).sum())
    variance = shares**2 * strata.var() * (1 / strata.count() - 1 / strata.size())
    assert fit.bse_subsampling.Intercept == pytest.approx(variance.sum() ** 0.5, rel=0.03)


def test_raking_meets_the_totals_that_it_can():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=(200, 2)), np.arange(200) < 2, np.zeros(200)])
    found = rake(np.full(200, 10.0), values[:, :2], np.array([90.0, -40.0]), 2_100)
    assert_allclose(found.weights.value @ np.c_[np.ones(200), values[:, :2]], [2_100, 90, -40])
    found = rake(np.full(200, 10.0), values, np.array([90.0, -40.0, -5.0, 3.0]), 2_100)
    assert found.n_met == 2 and found.weights.value.min() > 1


def test_intervals_cover_and_the_proxy_gains_what_it_should():
    study = Study(lambda: FULL, ss.logit, f"y ~ {TERMS}", {"y": "chance"}, 900)
    loss, covers = study.repeated(functools.partial(study.fit, shares=(0.35, 0.65)), range(20))
    assert covers.mean() > 0.88 and study.repeated(study.uniform, range(20))[0] > 6 * loss


def test_a_useless_proxy_is_left_out_of_a_wide_model():
    fit = STUDIES["40 columns, noise"].fit(0, method="uniform")
    assert_allclose(fit.sample.weights, 50_000 / 600)


@pytest.mark.parametrize("kind", ["parquet", "csv", "polars", "dask"])
def test_every_source_gives_the_same_study(kind, tmp_path):
    build, formula, proxies, _ = CASES["both"]
    cheap = FULL[["count_guess", "level_guess", "d1", "site"]]
    if kind == "polars":
        source = pytest.importorskip("polars").from_pandas(cheap)
    elif kind == "dask":
        source = pytest.importorskip("dask.dataframe").from_pandas(cheap, npartitions=3)
    else:
        getattr(cheap, f"to_{kind}")(source := tmp_path / f"cheap.{kind}", index=False)
    ours, sample = measured(*CASES["both"])
    model = build(formula, source, proxies=proxies)
    first = model.draw(450, rng=0)
    assert_array_equal(
        model.draw(450, after=first.record(FULL.loc[first.rows, list(proxies)])).rows, sample.rows
    )
    how = {"sample": sample, "cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    fit, expected = model.fit_subsample(**how), ours.fit_subsample(**how)
    assert_allclose(fit.summary_frame(), expected.summary_frame(), rtol=1e-5)
    assert "900 groups" in str(fit.summary())


def test_clusters_keep_the_proxys_gain():
    model, sample = measured(ss.ols, "level ~ x1", {"level": "level_guess"}, {})
    fit = model.fit_subsample(sample=sample, cov_type="cluster", cov_kwds={"groups": "site"})
    assert (fit.bse / model.fit_subsample(sample=sample).bse).between(0.6, 1.5).all()


@pytest.mark.parametrize("proxies", [None, {"level": "level_guess"}])
def test_transforms_learn_from_the_proxy_or_the_weighted_sample(proxies):
    sample = ss.draw("~ 1", FULL, 900, np.exp(FULL.level.clip(-2, 2) / 2), rng=0)
    known = FULL.level[sample.rows]
    centre = FULL.level_guess.mean() if proxies else np.average(known, weights=sample.weights)
    data, how = FULL.assign(level=known), {"measured": "level", "proxies": proxies}
    fit = ss.ols("x1 ~ center(level)", data, **how).fit_subsample(sample=sample)
    assert fit.predict({"level": [centre]})[0] == pytest.approx(fit.params.Intercept, abs=1e-3)
    curve = ss.ols("x1 ~ bs(level, df=4)", data, **how).fit_subsample(sample=sample)
    assert curve.predict(FULL.loc[sample.rows]).notna().all()


def test_a_dot_leaves_the_proxies_out():
    model, sample = measured(
        ss.ols, "x1 ~ .", {"y": "chance"}, {}, FULL[["x1", "x2", "y", "chance"]]
    )
    assert list(model.fit_subsample(sample=sample).params.index) == ["Intercept", "x2", "y"]


def test_what_needs_all_rows_is_refused_by_name():
    model, sample = measured(*CASES["boolean"])
    fit = model.fit_subsample(sample=sample)
    calls = [model.fit, model.fit_fast, model.fit_exact, model.fit_subsample, fit.refine]
    for call in [*calls, fit.model.fit_exact, fit.model.fit, lambda: model.taylor(100)]:
        with pytest.raises(ValueError, match="'ill'"):
            call()
    with pytest.raises(ValueError, match=r"'HAC' needs every .* 'ill'"):
        model.fit_subsample(sample=sample, cov_type="HAC", cov_kwds={"maxlags": 1})
    for argument in ({"absorb": "site"}, {"subset": "ill > 0"}, {"offset": "ill"}):
        with pytest.raises(ValueError, match="'ill'"):
            ss.logit("ill ~ x1", FULL, measured="ill", **argument)
    with pytest.raises(DataError, match="without the costly 'ill'"):
        ss.logit("ill ~ x1", FULL, measured="ill", subset=lambda frame: frame.ill)
    with pytest.raises(DataError, match="does not use"):
        ss.logit("ill ~ x1", FULL, measured="il")
    with pytest.raises(DataError, match="'cod'"):
        ss.logit("ill ~ x1", FULL, proxies={"ill": "cod"})


def test_the_released_route_finds_a_costly_predictor():
    sample = ss.draw("~ x2", FULL, 900, np.where(FULL.y == 1, 10.0, 1.0), rng=0)
    data = FULL.assign(x1=FULL.x1[sample.rows])
    fit = ss.logit("y ~ x1 + x2", data).fit_subsample(sample=sample)
    declared = ss.logit("y ~ x1 + x2", data, measured="x1").fit_subsample(sample=sample)
    pd.testing.assert_frame_equal(fit.summary_frame(), declared.summary_frame())
    weighted = smf.glm(
        "y ~ x1 + x2",
        data.loc[sample.rows],
        family=sm.families.Binomial(),
        var_weights=fit.sample.weights,
    )
    assert_allclose(fit.params, weighted.fit().params, rtol=1e-6)
    with pytest.raises(DataError, match="'x1'"):
        ss.logit("y ~ x1", FULL.assign(x1=FULL.x1[sample.rows[::2]])).fit_subsample(sample=sample)


def test_a_saved_sample_serves_the_rows_that_it_covers():
    gaps = FULL.assign(x1=FULL.x1.where(FULL.index % 40 > 0))
    sample = pickle.loads(pickle.dumps(ss.draw("~ x1", gaps, 900, rng=0)))
    fit = ss.ols("x1 ~ x2", gaps, subset="x2 > 0").fit_subsample(sample=sample)
    assert fit.nobs == gaps.x1[gaps.x2 > 0].count()
    with pytest.raises(DataError, match="no chance"):
        ss.ols("level ~ x2", gaps).fit_subsample(sample=sample)


def test_a_second_draw_with_the_same_seed_is_full():
    rest = ~FULL.index.isin(ss.draw("~ x1", FULL, 500, rng=0).rows)
    with pytest.warns(UserWarning, match="after=sample"):
        assert len(ss.draw("~ x1", FULL, 500, subset=rest, rng=0)) > 400


@pytest.mark.parametrize("method", ["influence", "leverage", "assisted"])
def test_a_fixed_size_is_exact(method):
    model = ss.logit("y ~ x1 + d2", FULL)
    fit = model.fit_subsample(700, method, scheme="fixed", rng=0)
    assert fit.nobs_subsample == 700
    assert (abs(fit.params - model.fit_exact().params) < 4 * fit.bse_subsampling).all()


def test_averages_count_their_own_sampling_error():
    model, sample = measured(ss.ols, "x1 ~ level", {"level": "level_guess"}, {})
    # The average prediction is the weighted mean of x1, however the coefficients err.
    found = model.fit_subsample(sample=sample).get_prediction(average=True)
    exact = ss.ols("x1 ~ level", FULL).fit_exact().get_prediction(average=True)
    assert abs(found.predicted - exact.predicted) < 4 * found.se
    plain = ss.ols("x1 ~ x2", FULL.assign(x1=FULL.x1 + 9 * FULL.x2), measured="x1")
    fit = plain.fit_subsample(sample=plain.draw(400, "uniform", rng=0))
    spread = np.hypot(1, 9) * np.sqrt(1 / 400 - 1 / len(FULL))
    assert fit.get_prediction(average=True).se == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("case", ["both", "classes"])
def test_effects_and_averages_stand_for_all_rows(case):
    model, sample = measured(*CASES[case])
    fit, exact = (
        model.fit_subsample(sample=sample),
        CASES[case][0](CASES[case][1], FULL).fit_exact(),
    )
    for call, how in (("marginal_effects", {}), ("average_predictions", {"by": "d2"})):
        ours, theirs = (getattr(each, call)(**how).summary_frame() for each in (fit, exact))
        assert ours.index.equals(theirs.index) and (ours.std_err > theirs.std_err).all()
        assert (abs(ours.iloc[:, 0] - theirs.iloc[:, 0]) < 4 * ours.std_err).all()


def test_a_codes_few_mistakes_do_not_steer_the_next_wave():
    model, sample = measured(*CASES["boolean"], size=600)
    assert_array_equal(sample.rows, model.draw(600, rng=0).rows)


BACKWARDS = FULL.index[FULL.x2 > 0][::-1]


@pytest.mark.parametrize(
    ("arguments", "groups"),
    [
        ({"subset": lambda frame: frame.x2 > 0}, "site"),
        ({"subset": BACKWARDS, "weights": FULL.w[BACKWARDS].to_numpy()}, "site"),
        ({"subset": FULL.index[::-1], "weights": FULL.w[::-1].to_numpy()}, "site"),
        ({"weights": FULL.w.rename("row {}".format)}, "site"),
        ({"subset": BACKWARDS}, FULL.site[BACKWARDS].to_numpy()),
    ],
)
def test_arguments_find_their_rows_as_if_all_were_measured(arguments, groups):
    sample = ss.draw("~ x1", FULL, 600, rng=0)
    how = {"sample": sample, "cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fit, expected = (
        ss.wls("level ~ x1", data, **arguments).fit_subsample(**how)
        for data in (FULL.assign(level=FULL.level[sample.rows]), FULL)
    )
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.bse, expected.bse)


def test_code_may_not_look_at_the_rows_that_were_not_measured():
    sample = ss.draw("~ 1", FULL, 600, np.exp(FULL.level.clip(-2, 2)), rng=0)
    data = FULL.assign(level=FULL.level[sample.rows], three=FULL.three[sample.rows])
    for code in ("I(level - level.mean())", "level.shift()", "pd.qcut(level, 3)"):
        with pytest.raises(DataError, match="other rows than its own, but 'level'"):
            ss.ols(f"x1 ~ {code}", data).fit_subsample(sample=sample)
    for codes in (
        ("I(level.clip(0) - x2.mean())", f"I(np.maximum(level, 0) - {FULL.x2.mean()})"),
        ("pd.cut(level, [-99, 0, 99])", "I(level > 0)"),
        ("three.str.endswith('p')", "I(three == 'top')"),
    ):
        fit, expected = (
            ss.ols(f"x1 ~ {code}", data).fit_subsample(sample=sample) for code in codes
        )
        assert_allclose(fit.params, expected.params)
