"""Multinomial and negative binomial fits, against statsmodels and Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import subsampling as ss
from subsampling.exceptions import (
    AliasedWarning,
    ConvergenceWarning,
    DataError,
    LimitError,
    SeparationWarning,
    SmallSampleWarning,
)
from tests.predictors.cases import FORMULAS, MANY, MODELS, distance, flat, make, ours, theirs

STATISTICS = ("llf", "llnull", "aic", "bic", "prsquared", "llr", "df_model", "df_resid", "nobs")


@pytest.mark.parametrize("n", [2_000, MANY])
@pytest.mark.parametrize("name", [*MODELS, "exposure"])
def test_every_route_reaches_statsmodels(name, n):
    frame = make(n)
    arguments = {"exposure": frame.years, "offset": 0.1 * frame.z} if name == "exposure" else {}
    name = "negativebinomial" if arguments else name
    model, expected = ours(name, frame, **arguments), theirs(name, frame, **arguments)
    quick = model.fit_subsample(1_000, cov_type="nonrobust", rng=0)
    for found in (model.fit_exact(), quick.refine()):
        assert distance(found, expected) < 1e-3
        assert_allclose(found.bse, expected.bse, rtol=1e-3)
        for each in STATISTICS:
            assert_allclose(getattr(found, each), getattr(expected, each), 1e-6, err_msg=each)
    fast = model.fit_fast()
    assert distance(fast, expected) < 1
    assert_allclose(fast.bse, expected.bse, rtol=0.1)
    assert abs(fast.llnull - expected.llnull) < 5


@pytest.mark.parametrize("name", MODELS)
def test_robust_and_clustered_errors(name):
    frame = make(MANY)
    for fit in (
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": frame.cluster}},
    ):
        expected = theirs(name, frame, fit)
        assert_allclose(ours(name, frame).fit_exact(**fit).bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_survey_weights_give_the_coefficients_of_repeated_rows(name):
    frame = make(2_000)
    found = ours(name, frame, survey_weights=frame.children).fit_exact()
    assert distance(found, theirs(name, frame.loc[frame.index.repeat(frame.children)])) < 1e-5


@pytest.mark.parametrize("name", MODELS)
def test_the_taylor_variance_is_that_of_repeated_samples(name):
    model, method = getattr(ss, name)(FORMULAS[name][:-8], make(6_000)), "uniform"
    expansion = model.taylor(400, method)
    errors = ss.compare(model, 400, [method], replications=120, rng=0).errors[method, 400]
    spread = np.sqrt(np.diag(expansion.cov))
    assert_allclose(errors.std(), spread, rtol=0.2)
    assert_allclose(flat(model.fit_subsample(400, method, rng=0).bse_subsampling), spread, rtol=0.3)
    assert (np.abs(errors.mean() - flat(expansion.bias)) < 3.5 * spread / np.sqrt(120)).all()


@pytest.mark.parametrize("name", MODELS)
def test_every_method_and_target(name):
    model = ours(name, make(6_000))
    exact = model.fit_exact()
    methods = ["assisted", "gradient", "residual", "leverage", "shrinkage", "root_leverage"]
    methods += [ss.methods.Influence(information=each) for each in ("scores", "diagonal")]
    calls = [{"method": each} for each in [*methods, ss.methods.Influence(sketch=4)]]
    calls += [{"target": "params"}, {"target": "prediction"}, {"terms": "x"}, {"pilot": exact}]
    for arguments in [*calls, {"scheme": "replacement"}]:
        found = model.fit_subsample(1_500, rng=0, **arguments)
        assert np.abs(flat((found.params - exact.params) / found.bse_subsampling)).max() < 4.5
    for arguments in (
        {"method": "noise_optimal"},
        {"method": ss.methods.Leverage(sketch="sparse")},
        {"weighting": "conditional"},
    ):
        with pytest.raises(ValueError, match=r"least squares|one linear predictor|Binomial"):
            model.fit_subsample(500, **arguments)
    with pytest.raises(ValueError, match="cannot take absorb"):
        ours(name, make(6_000), absorb="cluster")


@pytest.mark.parametrize("n", [2_000, MANY])
@pytest.mark.parametrize("name", MODELS)
def test_aliased_far_and_nearly_collinear_columns(name, n):
    frame, response = make(n), FORMULAS[name].split()[0]
    expected = theirs(name, frame, formula=f"{response} ~ x + z")
    make_model = getattr(ss, name)
    with pytest.warns(AliasedWarning, match="twice"):
        found = make_model(
            f"{response} ~ x + z + twice", frame.assign(twice=2 * frame.x)
        ).fit_exact()
    assert_allclose(found.params.drop("twice"), expected.params, atol=1e-4)
    found = make_model(f"{response} ~ x + z", frame.assign(x=frame.x + 1e6)).fit_exact()
    assert_allclose(found.bse.loc[["x", "z"]], expected.bse.loc[["x", "z"]], rtol=1e-3)
    intercepts = expected.params.loc["Intercept"] - 1e6 * expected.params.loc["x"]
    assert_allclose(found.params.loc["Intercept"], intercepts, rtol=1e-4)
    assert_allclose(found.t_test(np.eye(found.params.size)).sd, flat(found.bse))
    found = make_model(f"{response} ~ x + z", frame.assign(z=frame.x + 1e-6 * frame.z)).fit_exact()
    assert_allclose(found.llf, expected.llf, rtol=1e-9)
    assert_allclose(found.bse.loc["z"], 1e6 * expected.bse.loc["z"], rtol=1e-3)


def test_a_class_of_ten_rows():
    frame = make(MANY).copy()
    rare = np.random.default_rng(0).choice(MANY, 10, replace=False)
    frame.loc[rare, "y"] = 7
    model, expected = ss.mnlogit("y ~ x + z", frame), theirs("mnlogit", frame, formula="y ~ x + z")
    with pytest.warns(SmallSampleWarning, match=r"as few as 10\) are in the class '7'"):
        assert distance(model.fit_exact(), expected) < 0.01
        assert distance(model.fit_fast(), expected) < 1
        for seed in range(3):
            found = model.fit_subsample(1_000, rng=seed)
            assert np.isin(rare, found.sample.rows).sum() >= 9
            assert np.abs((found.params - expected.params) / expected.bse)[2].max() < 1


def test_rare_classes_gain_over_a_uniform_sample():
    frame = make(MANY)
    chance = np.random.default_rng(0).random(MANY) / np.exp(0.5 * frame.x)
    model = ss.mnlogit("y ~ x + z", frame.assign(y=np.where(chance < 0.005, 9, frame.y)))
    assert model.taylor(2_000, "uniform").mse > 5 * model.taylor(2_000, rng=0).mse


@pytest.mark.parametrize("n", [2_000, MANY])
def test_a_separated_class_is_named_and_the_others_are_right(n):
    frame = make(n)
    model = ss.mnlogit("y ~ x + z", frame.assign(y=frame.y.mask(frame.x > 1.5, 9)))
    expected = theirs("mnlogit", frame[frame.x <= 1.5], formula="y ~ x + z")
    for fit in (model.fit_exact, model.fit_fast, lambda: model.fit_subsample(900, rng=0).refine()):
        with pytest.warns(SeparationWarning, match="full data is separated.*'y=9: x'"):
            found = fit()
        assert found.converged and found.params[2].isna().all()
        limit = 1 if fit == model.fit_fast else 0.01
        assert np.abs((found.params[[0, 1]] - expected.params) / expected.bse).max().max() < limit


def test_a_separated_baseline_leaves_only_contrasts_of_the_others():
    frame = make(MANY)
    with pytest.warns(SeparationWarning, match="full data is separated"):
        found = ss.mnlogit("y ~ x + z", frame.assign(y=frame.y.mask(frame.x > 1.5, -1))).fit_exact()
    expected = theirs("mnlogit", frame[frame.x <= 1.5], formula="y ~ x + z")
    assert found.converged and found.params.isna().all(axis=None)
    assert_allclose(found.t_test("y2_x - y0_x").effect, expected.params.loc["x", 0], rtol=1e-4)


@pytest.mark.parametrize("n", [2_000, MANY])
@pytest.mark.parametrize("name", MODELS)
def test_a_level_that_lacks_an_outcome(name, n):
    frame = make(n)
    is_lacking = frame.g == "d"
    frame = frame.assign(y=frame.y.mask(is_lacking & (frame.y == 4), 0))
    frame = frame.assign(visits=frame.visits.mask(is_lacking, 0))
    with pytest.warns(SeparationWarning, match=r"g\[T.d\]"):
        found = ours(name, frame).fit_exact()
    expected = getattr(smf, name)(FORMULAS[name], frame).fit(
        method="bfgs", maxiter=500, gtol=1e-8, disp=False
    )
    gaps = flat((found.params - expected.params) / found.bse)
    assert found.converged and np.isnan(gaps).sum() == 1 and np.nanmax(np.abs(gaps)) < 0.01


def test_text_ordered_and_indicator_responses():
    frame = make(2_000)
    expected, text = theirs("mnlogit", frame), frame.y.map({0: "low", 2: "mid", 4: "high"})
    ordered = pd.Categorical(text, ["low", "mid", "high"], ordered=True)
    model = ours("mnlogit", frame.assign(y=ordered))
    assert distance(model.fit_exact(), expected) < 1e-6
    assert distance(model.fit(disp=False), expected) < 1e-6
    assert model.fit(disp=False).cov_params().index.equals(model.fit_exact().cov_params().index)
    by_name = ours("mnlogit", frame.assign(y=text)).fit_exact()
    assert_allclose(by_name.params[0], -expected.params[1], atol=1e-7)
    assert "Baseline Class: high" in " ".join(by_name.summary().as_text().split())
    with pytest.warns(AliasedWarning, match="no usable rows at 'none'.*baseline class is 'low'"):
        model = ours(
            "mnlogit", frame.assign(y=ordered.set_categories(["none", *ordered.categories]))
        )
    assert distance(model.fit_exact(), expected) < 1e-6
    exog = expected.model.exog
    for endog in (
        frame.y.to_numpy(),
        text,
        text.to_numpy(str),
        pd.get_dummies(frame.y, dtype=float),
    ):
        model = ss.MNLogit(endog, exog)
        assert distance(model.fit_exact(), sm.MNLogit(endog, exog).fit(disp=False)) < 1e-6
        assert distance(model.fit_exact(), model.fit(disp=False)) < 1e-6


def test_a_class_whose_rows_all_lack_a_predictor_is_no_class():
    frame = make(2_000)
    frame = frame.assign(x=frame.x.mask((frame.y == 0) | (frame.index < 9)))
    assert distance(ours("mnlogit", frame).fit_exact(), theirs("mnlogit", frame)) < 1e-6


def test_responses_that_are_refused():
    frame = make(2_000)
    with pytest.raises(LimitError, match="'x' has more than the limit of 64 classes"):
        ss.mnlogit("x ~ z", frame)
    with pytest.raises(DataError, match="only the class '2'"):
        ss.mnlogit("y ~ z", frame, subset="y == 2")
    with pytest.raises(DataError, match="To choose the baseline"):
        ss.mnlogit("C(y, Treatment(2)) ~ z", frame)
    with pytest.raises(DataError, match="row 0"):
        ss.MNLogit(frame[["x", "z"]], frame[["years"]])
    with pytest.raises(DataError, match="'x' must not be negative"):
        ss.negativebinomial("x ~ z", frame).fit_exact()
    with pytest.raises(ValueError, match="must be 'nb2'"):
        ours("negativebinomial", frame, loglike_method="nb1")
    for fit in (
        lambda: ss.glm("g ~ x", frame, family=sm.families.Binomial()),
        lambda: ss.GLM(frame.g, frame[["x"]], sm.families.Binomial()),
        lambda: ss.logit("g ~ x", frame),
        lambda: ss.logit("y ~ x", frame).fit_exact(),
    ):
        with pytest.raises(DataError, match=r"ss\.mnlogit"):
            fit()


@pytest.mark.parametrize("n", [2_000, MANY])
def test_counts_without_overdispersion_give_the_poisson_fit(n):
    frame = make(n)
    frame = frame.assign(visits=np.random.default_rng(0).binomial(6, 0.2 + 0.3 * frame.z))
    model, expected = ours("negativebinomial", frame), smf.poisson("visits ~ x + z + g", frame)
    expected = expected.fit(disp=False)
    for fit in (
        model.fit_exact,
        lambda: model.fit_subsample(900, cov_type="nonrobust", rng=0).refine(),
    ):
        with pytest.warns(ConvergenceWarning, match="alpha is 0"):
            found = fit()
        assert found.converged and found.params["alpha"] == 0
        assert_allclose(found.params[:-1], expected.params, atol=1e-5)
        assert_allclose(found.bse[:-1], expected.bse, rtol=1e-3)
        assert_allclose([found.llf, found.llnull], [expected.llf, expected.llnull])
        assert_allclose(found.predict(), expected.predict(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:alpha is 0")
@pytest.mark.parametrize("seed", range(3))
def test_poisson_counts_get_the_right_alpha_on_either_side_of_zero(seed):
    frame = make(MANY)
    frame = frame.assign(visits=np.random.default_rng(seed).poisson(np.exp(1 + 0.3 * frame.x)))
    mu = smf.poisson("visits ~ x + z + g", frame).fit(disp=False).predict()
    # So near zero, one scoring step from the Poisson fit is as good as exact.
    alpha = max(((frame.visits - mu) ** 2 - frame.visits).sum() / (mu @ mu), 0)
    model = ours("negativebinomial", frame)
    exact, fast = model.fit_exact(), model.fit_fast()
    assert exact.converged and abs(exact.params["alpha"] - alpha) < 0.05 * exact.bse["alpha"]
    assert distance(fast, exact) < 1


@pytest.mark.parametrize(("level", "alpha"), [(-3, 5), (-6, 300), (9, 0.02), (4, 20), (1, None)])
def test_counts_that_are_rare_huge_very_dispersed_or_fractional(level, alpha):
    frame, rng = make(MANY), np.random.default_rng(0)
    mean = np.exp(level + 0.3 * frame.x) * rng.gamma(1 / (alpha or 1), alpha or 1, MANY)
    frame = frame.assign(visits=rng.poisson(mean) if alpha else mean * 3)
    found = ss.negativebinomial("visits ~ x", frame).fit_exact()
    expected = theirs("negativebinomial", frame, {"start_params": found.params}, "visits ~ x")
    assert found.converged and distance(found, expected) < 0.01
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    null = ss.negativebinomial("visits ~ 1", frame).fit_exact()
    assert_allclose([found.llf, found.llnull], [expected.llf, null.llf], atol=0.01, rtol=0)


def test_wild_rows_whose_mean_overflows():
    frame = make(2_000).copy()
    frame.loc[:1, "x"] *= 3_000
    found = ss.negativebinomial("visits ~ x + z", frame).fit_exact()
    x, y = np.column_stack([np.ones(2_000), frame.x, frame.z]), frame.visits.to_numpy()

    def likelihood(params):
        size, log_odds = 1 / params[-1], x @ params[:-1] + np.log(params[-1])
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return np.sum(ways + y * log_odds - (y + size) * np.logaddexp(0, log_odds))

    params, steps = flat(found.params), 0.01 * np.diag(found.bse)
    assert found.converged and np.isclose(found.llf, likelihood(params), rtol=1e-10)
    assert max(likelihood(params + step) for step in [*steps, *-steps]) < found.llf


def test_the_default_method_draws_the_few_counts_that_are_not_zero():
    rng = np.random.default_rng(0)
    visits = (rng.random(MANY) < 5e-4) * rng.integers(1, 4, MANY)
    model = ss.negativebinomial("visits ~ x", make(MANY).assign(visits=visits))
    rows = model.fit_subsample(1_500, rng=0).sample.rows
    assert np.count_nonzero(visits[rows]) > 0.9 * np.count_nonzero(visits)
