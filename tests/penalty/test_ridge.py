"""Penalised fits, against a NumPy solution that keeps every level."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

import subsampling as ss
from subsampling._fitting import stopping
from subsampling.exceptions import AliasedWarning, DataError, SeparationWarning, SmallSampleWarning
from tests.data.containers import hold
from tests.penalty.every_level import policies, ridge

pytestmark = pytest.mark.filterwarnings("error")

FAMILIES, LOG = sm.families, sm.families.links.Log()
MODELS = {
    "ols": ("y", None),
    "poisson": ("count", FAMILIES.Poisson()),
    "logit": ("event", FAMILIES.Binomial()),
    "probit": ("event", FAMILIES.Binomial(FAMILIES.links.Probit())),
    "gamma": ("positive", FAMILIES.Gamma(LOG)),
    "tweedie": ("count", FAMILIES.Tweedie(LOG, 1.5)),
}
SMALL = policies(1_500)
TERMS = "g + h + x"


def build(kind, terms, data, penalty, **arguments):
    response, family = MODELS[kind]
    if family is None:
        return ss.ols(f"{response} ~ {terms}", data, penalty=penalty, **arguments)
    return ss.glm(f"{response} ~ {terms}", data, family=family, penalty=penalty, **arguments)


def expected(kind, data, alpha, **arguments):
    return ridge(data, MODELS[kind][0], {"Intercept": 0, **alpha}, MODELS[kind][1], **arguments)


def linear(results, terms, data):
    """The linear predictor without any offset, and its standard error."""
    x = np.asarray(patsy.dmatrix(terms, data))
    return x @ results.params.to_numpy(), errors(x, results.cov_params().to_numpy())


def errors(x, covariance):
    return np.sqrt(np.sum(x @ covariance * x, axis=1))


@pytest.fixture
def in_passes(monkeypatch):
    """Take the route of large data."""
    monkeypatch.setattr("subsampling._fitting.sizes._SMALL_VALUES", 0)
    return policies(25_000)


@pytest.mark.parametrize("kind", ["ols", "poisson", "probit", "gamma"])
def test_every_route_reaches_the_penalised_optimum(kind, in_passes):
    data, model = in_passes, build(kind, TERMS, in_passes, ss.Ridge(0.01))
    truth, exact = expected(kind, data, dict.fromkeys("ghx", 0.01)), model.fit_exact(tol=1e-5)
    assert len(exact.sample) < len(data)
    eta, error = linear(exact, TERMS, data)
    scale = 1 if kind in ("poisson", "logit", "probit") else truth.scale
    assert_allclose(eta, truth.eta, atol=1e-6)
    assert_allclose(error, errors(truth.z, scale * truth.inverse), rtol=1e-5)
    assert_allclose(exact.df_model + 1, truth.df.sum(), rtol=1e-5)
    assert_allclose(exact.df_resid, len(data) - truth.df.sum())
    usual = model.fit_exact()
    assert_allclose(usual.ssr if kind == "ols" else usual.deviance, truth.deviance, rtol=1e-6)
    assert (abs(model.fit_fast(tol=0.5).params - exact.params) < 1.5 * exact.bse).all()
    for method in ("influence", "assisted"):
        sampled = model.fit_subsample(1_500, method, rng=0)
        assert (abs(sampled.params - exact.params) < 4 * sampled.bse_subsampling).all()
    assert_allclose(sampled.refine(1e-5).params, exact.params, atol=1e-6)


def test_damped_newton_reaches_it_too(in_passes, monkeypatch):
    monkeypatch.setattr(stopping, "_SETBACKS_BEFORE_NEWTON", 0)
    results = build("poisson", TERMS, in_passes, ss.Ridge(0.01)).fit_exact(tol=1e-4)
    truth = expected("poisson", in_passes, dict.fromkeys("ghx", 0.01))
    assert_allclose(linear(results, TERMS, in_passes)[0], truth.eta, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "alpha"),
    [
        ("g * h", {"g": 0.01, "h": 0.1, "g:h": 0.003}),
        ("g + h:g", {"g": 0.01, "h:g": 0.003}),
        ("g:h", {"g:h": 0.02}),
        ("h * g", {"h": 0, "g": 0.01, "h:g": 0.003}),
        ("g * x + z", {"g": 0.01, "x": 0, "g:x": 0.02, "z": 0.1}),
        ("x:g + h:x + x:z", {"x:g": 0.01, "h:x": 0.5, "x:z": 0.1}),
        ("h:firm + g:h", {"h:firm": 0.01, "g:h": 0.002}),
        ("0 + g + h", {"g": 0.01, "h": 0.2}),
        ("0 + g + h", {"g": 0.01, "h": 0}),
    ],
)
def test_interactions_keep_every_cell(terms, alpha):
    results = build("poisson", terms, SMALL, ss.Ridge(alpha)).fit_exact()
    every = alpha if terms.startswith("0") else {"Intercept": 0, **alpha}
    truth = ridge(SMALL, "count", every, FAMILIES.Poisson())
    eta, error = linear(results, terms, SMALL)
    assert_allclose(eta, truth.eta, atol=1e-7)
    assert_allclose(error, errors(truth.z, truth.inverse), rtol=1e-6)
    for term, df in results.penalty["df"].items():
        assert_allclose(df, truth.df[truth.term_of == term].sum(), atol=1e-6)


@pytest.mark.parametrize("coding", ["C(g, Treatment(11))", "C(g, Sum)", "C(g, Helmert)"])
@pytest.mark.parametrize("alpha", [0.01, "auto"])
def test_the_coding_changes_no_prediction(coding, alpha):
    new = pd.DataFrame({"g": SMALL.g.cat.categories, "h": "v"})
    plain, other = (
        build("poisson", f"{g} * h", SMALL, ss.Ridge(alpha)).fit_exact().predict(new)
        for g in ("g", coding)
    )
    assert_allclose(other, plain, rtol=1e-3 if alpha == "auto" else 1e-7)


def test_columns_that_are_read_as_one_matrix_stay_terms():
    data = pd.DataFrame(np.random.default_rng(0).random((len(SMALL), 5)), columns=list("abcde"))
    data["y"], data["h"] = SMALL.y, SMALL.h
    alpha, terms = {"a": 0.1, "b": 0, "c": 0.02, "d": 0.5, "e": 0, "h:d": 0.1}, "a+b+c+d+e+h:d"
    results = build("ols", terms, data, ss.Ridge(alpha)).fit_exact()
    assert_allclose(results.fittedvalues, expected("ols", data, alpha).eta, atol=1e-9)


def test_an_empty_level_gets_the_mean_of_the_levels():
    params = build("poisson", "g", SMALL, ss.Ridge()).fit_exact().params
    assert_allclose(params.iloc[-1], params.iloc[1:].sum() / 12)


@pytest.mark.parametrize("argument", ["var_weights", "freq_weights", "survey_weights"])
def test_weights_and_offsets(argument):
    model = build("gamma", TERMS, SMALL, ss.Ridge(0.02), offset="z", **{argument: "f"})
    truth = expected("gamma", SMALL, dict.fromkeys("ghx", 0.02), weights=SMALL.f, offset=SMALL.z)
    assert_allclose(linear(model.fit_exact(), TERMS, SMALL)[0] + SMALL.z, truth.eta, atol=1e-7)


def test_arrays_match_statsmodels():
    exog, weights = sm.add_constant(SMALL[["x", "z"]].assign(t=1e6 + SMALL.w)), SMALL.w
    results = ss.WLS(SMALL.y, exog, weights, penalty=ss.Ridge(0.3)).fit_exact()
    theirs = sm.WLS(SMALL.y, exog - [0, 0, 0, 1e6], weights)
    params = theirs.fit_regularized(alpha=np.array([0, 0.3, 0.3, 0.3]), L1_wt=0).params
    assert_allclose(results.params.iloc[1:], np.asarray(params)[1:], rtol=1e-7)


def test_the_sandwich_has_the_penalty_in_its_bread():
    results = build("logit", TERMS, SMALL, ss.Ridge(0.01)).fit_exact(cov_type="HC0")
    truth = expected("logit", SMALL, dict.fromkeys("ghx", 0.01))
    sandwich = truth.inverse @ truth.scores.T @ truth.scores @ truth.inverse
    assert_allclose(linear(results, TERMS, SMALL)[1], errors(truth.z, sandwich), rtol=1e-6)


@pytest.mark.parametrize("kind", ["ols", "poisson", "gamma"])
@pytest.mark.parametrize("alpha", [0.02, "auto"])
@pytest.mark.parametrize("terms", ["h + x", "g + x + twice + of_firm"])
def test_absorbed_effects_are_unpenalised_dummies(kind, alpha, terms):
    data = SMALL.assign(twice=2 * SMALL.x, of_firm=np.sqrt(SMALL.firm.astype(float)))
    model = build(kind, terms, data, ss.Ridge(alpha), absorb="firm")
    results = model.fit_exact(tol=1e-6)
    truth = expected(kind, data, {"firm": 0, **results.penalty["alpha"]})
    assert_allclose(results.params["x"], truth.effects[truth.term_of == "x"], atol=1e-6)
    family = MODELS[kind][1] or FAMILIES.Gaussian()
    assert_allclose(results.predict(data), family.link.inverse(truth.eta), rtol=1e-4, atol=1e-5)
    assert_allclose(results.df_resid, len(data) - truth.df.sum(), atol=1e-3)
    dummies = build(kind, f"firm + {terms}", data, ss.Ridge(alpha, terms.split(" + "))).fit_exact()
    assert_allclose(results.predict(data), dummies.predict(data), atol=5e-3)


@pytest.mark.parametrize("alpha", [1e-11, 1e-3, 1e6])
def test_a_penalised_column_is_never_aliased(alpha):
    data = SMALL.assign(same=SMALL.x)
    params = build("ols", "x + same + z", data, ss.Ridge(alpha, ["x", "same"])).fit_exact().params
    truth = expected("ols", data, {"x": alpha / 2, "z": 0})
    assert_allclose(params[["x", "same"]], truth.effects[1] / 2, rtol=1e-4)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((20, 50)), rng.standard_normal(20)
    params = ss.OLS(y, x, penalty=ss.Ridge(0.5)).fit_exact().params
    assert_allclose(params, np.linalg.solve(x.T @ x + 10 * np.eye(50), x.T @ y))


def test_unpenalised_columns_can_still_be_aliased_or_separated():
    data = SMALL.assign(same=SMALL.x, flag=1.0 * (np.arange(len(SMALL)) < 2))
    model = build("poisson", "g + x + same + flag", data, ss.Ridge(terms="g"))
    with pytest.warns(AliasedWarning), pytest.warns(SeparationWarning):
        params = model.fit_exact().params
    assert list(params.index[params.isna()]) == ["same", "flag"]


@pytest.mark.parametrize("kind", MODELS)
def test_auto_is_the_fixed_point_of_the_update(kind):
    results = build(kind, TERMS, SMALL, ss.Ridge()).fit_exact()
    alpha = results.penalty["alpha"]
    truth = expected(kind, SMALL, alpha)
    for term in alpha.index:
        own = truth.term_of == term
        update = truth.scale * truth.df[own].sum() / np.sum(truth.effects[own] ** 2)
        assert_allclose(len(SMALL) * alpha[term], update, rtol=0.01)


def test_auto_ignores_units_and_keeps_given_strengths():
    penalty = ss.Ridge({"g": 0.01, "x": "auto", "z": "auto"})
    plain, scaled = (
        build("gamma", "g + x + z", data, penalty).fit_exact()
        for data in (SMALL, SMALL.assign(x=1e7 * SMALL.x, z=1e-7 * SMALL.z))
    )
    assert plain.penalty["alpha"]["g"] == 0.01
    assert_allclose(scaled.fittedvalues, plain.fittedvalues, rtol=1e-4)


def test_auto_stays_finite_on_perfect_fits():
    data = SMALL.assign(event=1.0 * (SMALL.x > 0), y=2 * SMALL.x)
    separated = build("logit", "x + h", data, ss.Ridge()).fit_exact()
    assert separated.converged and np.isfinite(separated.bse).all()
    assert ((separated.predict(data) > 0.5) == data.event).mean() > 0.99
    assert_allclose(build("ols", "x + h", data, ss.Ridge()).fit_exact().params["x"], 2)
    assert_allclose(build("ols", "x + h", data.assign(y=5), ss.Ridge()).fit_exact().fittedvalues, 5)


def test_auto_predicts_nearly_as_well_as_the_best_strength():
    rng, (train, test) = np.random.default_rng(1), (policies(n, n, 60) for n in (2_000, 20_000))
    for data in (train, test):
        data["count"] = rng.poisson(data.positive)

    def held_out(alpha):
        results = build("poisson", TERMS, train, ss.Ridge(alpha)).fit_exact()
        return FAMILIES.Poisson().deviance(test["count"], results.predict(test))

    deviances = [held_out(alpha) for alpha in np.logspace(-6, 0, 7)]
    assert held_out("auto") < 1.005 * min(deviances) < deviances[0]


@pytest.mark.parametrize("container", ["parquet", "dask", "stream"])
def test_sources(container, tmp_path):
    data = SMALL.astype({"g": str, "h": str, "firm": int})
    ours, theirs = (
        build("poisson", TERMS, each, ss.Ridge(), exposure="w").fit_exact()
        for each in (data, hold(container, data, tmp_path)())
    )
    assert_allclose(theirs.params, ours.params, atol=1e-6)


def test_taylor_and_compare_are_about_the_penalised_fit():
    model = build("ols", "h + x", policies(5_000), ss.Ridge(0.5))
    expansion, exact = model.taylor(300, "uniform"), model.fit_exact()
    fits = np.array([model.fit_subsample(300, "uniform", rng=k).params for k in range(100)])
    assert_allclose(expansion.center, exact.params)
    spread = np.sqrt(np.diag(expansion.cov))
    assert_allclose(fits.std(axis=0), spread, rtol=0.2)
    assert (abs(fits.mean(axis=0) - exact.params - expansion.bias) < spread / 3).all()
    table = ss.compare(model, [300], ["uniform"], replications=60, rng=0).table
    assert_allclose(table["mse"], expansion.mse, rtol=0.35)
    assert (table["coverage"] > 0.88).all()


def test_a_sample_that_misses_a_level_says_so():
    model = build("ols", TERMS, policies(20_000), ss.Ridge(1e-4))
    with pytest.warns(SmallSampleWarning) as caught:
        model.fit_subsample(1_000, "uniform", rng=0)
    assert any("identify 'g[T.g10]' without the penalty" in str(each.message) for each in caught)


def test_measured_rows_stand_for_all():
    sample = ss.draw("h + x", SMALL, 400, "uniform", rng=0)
    measured = SMALL.assign(y=SMALL.y.where(SMALL.index.isin(sample.rows)))
    whole, part = (
        build("ols", "h + x", data, ss.Ridge(0.5)).fit_subsample(sample=sample)
        for data in (SMALL, measured)
    )
    assert_allclose(part.params, whole.params)
    with pytest.raises(ValueError, match="needs the response of every row"):
        build("ols", "h + x", measured, ss.Ridge()).fit_subsample(sample=sample)


def test_the_summary_and_saved_results_keep_the_penalty():
    model = ss.poisson(f"count ~ {TERMS}", SMALL, penalty=ss.Ridge(terms="g"))
    for results, meaning in (
        (model.fit_exact(), "Bayesian"),
        (model.fit_subsample(600), "bias of"),
    ):
        loaded, text = pickle.loads(pickle.dumps(results)), str(results.summary())
        assert str(loaded.summary()) == text
        assert loaded.penalty.equals(results.penalty)
        assert f"{results.penalty['alpha']['g']:.4g}" in text
        assert meaning in " ".join(text.split())
        assert "LLR" not in text
        assert max(map(len, text.splitlines())) <= 100
    assert_allclose(pickle.loads(pickle.dumps(model)).fit_exact().params, model.fit_exact().params)


def test_invalid_tests_are_refused():
    results = build("ols", "h + x", SMALL, ss.Ridge(0.01, "h")).fit_exact()
    smaller = ss.ols("y ~ x", SMALL).fit_exact()
    for test in (results.compare_f_test, results.compare_lr_test):
        with pytest.raises(ValueError, match="not valid under a penalty"):
            test(smaller)
    with pytest.raises(ValueError, match="which the penalty shrinks"):
        results.f_test("h[T.v] = 0, x = 0")
    with pytest.warns(InvalidTestWarning, match="'h'"):
        table = results.wald_test_terms().table
    assert list(table.index[table.pvalue.isna()]) == ["h"]
    assert np.isnan(results.fvalue)
    with pytest.raises(AttributeError, match="penalty"):
        _ = ss.logit("event ~ x", SMALL, penalty=ss.Ridge()).fit_exact().llr


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit(),
        lambda model: model.fit_regularized(),
        lambda model: model.fit_projection(200),
        lambda model: model.fit_subsample(200, "leverage", weighting="count"),
        lambda model: model.taylor(200, conditional=False),
        lambda model: model.fit_subsample(200, rng=0).elemental(),
        lambda model: model.fit_subsample(200, rng=0).error_bound(),
        lambda model: ss.quantreg("y ~ x", SMALL, penalty=ss.Ridge()),
        lambda model: ss.mnlogit("h ~ x", SMALL, penalty=ss.Ridge()),
        lambda model: ss.negativebinomial("count ~ x", SMALL, penalty=ss.Ridge()),
    ],
)
def test_what_would_ignore_the_penalty_is_refused(call):
    with pytest.raises(ValueError, match="penalty"):
        call(build("ols", "h + x", SMALL, ss.Ridge(0.1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[
            ((each,), "alpha must be")
            for each in (-1, np.nan, np.inf, True, "cv", [1], {"g": None})
        ],
        (({"g": 1}, "g"), "leave terms out"),
        ((1, []), "names no term"),
        ((1, "gh"), "'gh', which is not a coefficient or a term"),
        ((1, "g"), "'g' would have no effect"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        build("ols", "g * h", SMALL, ss.Ridge(*arguments))


def test_a_number_is_no_penalty():
    with pytest.raises(TypeError, match=r"ss\.Ridge"):
        build("ols", "x", SMALL, 0.1)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("term", ["g", "C(g, Sum)"])
def test_an_unseen_level_is_predicted_as_a_declared_one(term, cov_type):
    declared, unseen = (
        build("gamma", f"{term} + h + x", data, ss.Ridge(0.01, ["g", "h"]), var_weights="w")
        for data in (SMALL, SMALL.astype({"g": str}))
    )
    declared, unseen = (each.fit_exact(cov_type=cov_type) for each in (declared, unseen))
    new = SMALL[:50].assign(g=["g11", "g01"] * 25)
    for results in (unseen, pickle.loads(pickle.dumps(unseen))):
        for call in (
            lambda fit: fit.predict(new),
            lambda fit: fit.evaluate(new),
            lambda fit: fit.get_prediction(new).summary_frame(),
        ):
            with pytest.warns(ValueWarning, match="25 of the rows .* factor's mean"):
                found = call(results)
            assert_allclose(found, call(declared), rtol=1e-4)


def test_an_unseen_level_beside_absorbed_effects():
    declared, unseen = (
        build("ols", "g + x", data, ss.Ridge(0.01), absorb="firm").fit_exact()
        for data in (SMALL, SMALL.astype({"g": str}))
    )
    new = SMALL[:50].assign(g="g11")
    with pytest.warns(ValueWarning, match="factor's mean"):
        assert_allclose(unseen.predict(new), declared.predict(new))


@pytest.mark.parametrize(
    ("terms", "call"),
    [
        ("g * h", lambda fit, new: fit.predict(new)),
        ("0 + h + g", lambda fit, new: fit.evaluate(new)),
        ("g", lambda fit, new: fit.average_predictions(data=new)),
        ("g", lambda fit, new: fit.get_prediction(new, average=True)),
    ],
)
def test_otherwise_an_unseen_level_must_be_declared(terms, call):
    results = build("ols", terms, SMALL.astype({"g": str}), ss.Ridge(0.01)).fit_exact()
    with pytest.raises(DataError, match=r"pd\.Categorical"):
        call(results, SMALL.assign(g="g11"))


def test_a_variable_names_the_terms_that_wrap_it():
    terms = "C(f) + bs(x, df=4) + z"
    results = build("ols", terms, SMALL, ss.Ridge(0.1, ["f", "x"])).fit_exact()
    assert list(results.penalty.index) == ["C(f)", "bs(x, df=4)"]
    with pytest.raises(ValueError, match="only part of"):
        build("ols", terms, SMALL, ss.Ridge(0.1, "C(f)[T.2]"))
