"""The models are statsmodels' own, built lazily."""

import copy
import inspect
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from tests.support import KINDS, POISSON, assert_same_params, build, exactly, fit_all


def squared(values):
    return values**2


@pytest.mark.parametrize("kind", KINDS)
def test_the_inherited_fit_is_statsmodels(frame, kind):
    data = frame.assign(x=frame.x.mask(frame.index < 3))
    model, plain = (build(kind, "x + g + bs(z, df=4)", data, library) for library in (ss, smf))
    assert isinstance(model, type(plain))
    assert (model.exog_names, model.endog_names, model.nobs) == (
        plain.exog_names,
        plain.endog_names,
        plain.nobs,
    )
    model.fit_subsample(200, rng=0).summary()
    assert not hasattr(model, "_repr_html_")
    assert "exog" not in vars(model)
    found, expected = model.fit(), plain.fit()
    pd.testing.assert_series_equal(found.params, expected.params)
    pd.testing.assert_series_equal(found.predict(data[:9]), expected.predict(data[:9]))
    assert "g[T.b]" in str(found.summary())
    restored = pickle.loads(pickle.dumps(found))
    assert_array_equal(restored.predict(data[:9]), expected.predict(data[:9]))
    assert_array_equal(
        restored.model.fit_subsample(200, rng=0).params, model.fit_subsample(200, rng=0).params
    )


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("constant", ["first", "last", "none", "implicit"])
def test_arrays_are_named_and_labelled_as_in_statsmodels(frame, labelled, constant):
    columns = {
        "first": ["one", "x"],
        "last": ["x", "z", "one"],
        "none": ["x"],
        "implicit": ["u", "v", "x"],
    }
    x = frame.assign(one=1.0, u=1.0 * (frame.h == "u"), v=1.0 * (frame.h == "v"))[columns[constant]]
    y, x = (frame.y, x) if labelled else (frame.y.to_numpy(), x.to_numpy())
    results, expected = fit_all(ss.OLS(y, x), cov_type="nonrobust"), sm.OLS(y, x).fit()
    assert results.model.exog_names == expected.model.exog_names
    assert type(results.params) is type(expected.params)
    assert type(results.conf_int()) is type(expected.conf_int())
    assert_allclose([results.rsquared, results.fvalue], [expected.rsquared, expected.fvalue])
    assert_allclose(results.predict(x[:5]), expected.predict(x[:5]))


def test_other_inherited_methods_work(frame):
    model, plain = (
        lib.glm("count ~ x + z", frame, family=POISSON, exposure=frame.w) for lib in (ss, smf)
    )
    assert_allclose(model.fit(scale="X2").bse, plain.fit(scale="X2").bse)
    assert_allclose(
        model.fit_constrained("x = 0.3").params, plain.fit_constrained("x = 0.3").params
    )
    lasso = [lib.ols("y ~ x", frame).fit_regularized(alpha=0.01).params for lib in (ss, smf)]
    assert_allclose(*lasso)
    assert_allclose(ss.ols("y ~ x", frame).loglike([0, 1]), smf.ols("y ~ x", frame).loglike([0, 1]))


def test_formulas_see_the_callers_names(frame):
    local, knots, outside = 3.0, [0.5], frame.w.to_numpy()  # noqa: F841
    formula = "y ~ squared(x) + I(local * f) + bs(z, knots=knots) + outside"
    expected = smf.ols(formula, frame).fit().params
    for model in (ss.ols(formula, frame), ss.OLS.from_formula(formula, frame)):
        assert_same_params(fit_all(model), expected)
        assert_allclose(model.fit().params, expected)


def test_drop_cols(frame):
    data = frame.assign(z=frame.z.mask(frame.index == 5))
    dropped = ["g[T.b]", "z"]
    expected = smf.ols("y ~ g + x + z", data, drop_cols=dropped).fit().params
    assert_same_params(exactly(ss.ols("y ~ g + x + z", data, drop_cols=dropped)), expected)


def test_the_callers_frame_and_random_state_are_untouched(frame):
    data, state = frame.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    results = ss.glm("count ~ standardize(x) + g", data, family=POISSON, offset="z").fit_subsample(
        300
    )
    results.refine().summary(), results.elemental(10), results.sample.to_frame(), results.resid
    pd.testing.assert_frame_equal(data, frame)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_no_step_builds_the_design_matrix():
    data = ss.datasets.zhu("GA", 400_000, 30, rng=0)
    frame = data.frame
    tracemalloc.start()
    ss.ols(data.formula, frame).fit_subsample(2_000, rng=0, n_jobs=2).refine(n_jobs=2).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.exog.nbytes / 4


@pytest.mark.skipif(
    not hasattr(statsmodels.formula, "options"), reason="statsmodels has one engine"
)
@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_with_the_formulaic_engine(frame, monkeypatch, kind):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    model = build(kind, "C(g) + x + I(z ** 2)", frame)
    results, expected = exactly(model, cov_type="nonrobust"), model.fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(frame[:5]), expected.predict(frame[:5]))
    assert_allclose(results.f_test("x = 0.4").pvalue, expected.f_test("x = 0.4").pvalue, rtol=1e-5)
    assert len(results.wald_test_terms().table) == 4


def test_only_the_documented_names_are_public():
    assert {name for name in dir(ss) if not name.startswith("_")} == set(ss.__all__)
    for kind, base in (
        (ss.OLS, sm.OLS),
        (ss.WLS, sm.WLS),
        (ss.GLM, sm.GLM),
        (ss.QuantReg, sm.QuantReg),
    ):
        added = {name for name in set(dir(kind)) - set(dir(base)) if not name.startswith("_")}
        assert added - {"fit_projection"} == {
            "draw",
            "fit_exact",
            "fit_fast",
            "fit_subsample",
            "sampling_probabilities",
            "taylor",
        }
        assert list(inspect.signature(kind).parameters) == list(inspect.signature(base).parameters)


def test_later_changes_do_not_reach_a_model_or_its_copies(frame):
    data, knots, abs = frame.copy(), [0.5], lambda values: values**3
    model = ss.ols("y ~ abs(x) + bs(z, knots=knots)", data)
    expected = fit_all(model).params
    data["x"] = 2 * data.x
    knots.append(abs(0.9))
    for same in (copy.copy(model), copy.deepcopy(model), model):
        assert_same_params(fit_all(same), expected)
        assert_allclose(same.fit().params, expected)
    with pytest.raises(ValueError, match="'abs' could not be pickled"):
        fit_all(pickle.loads(pickle.dumps(ss.ols("y ~ abs(x)", data))))
    model.fit().remove_data()
    with pytest.raises(ValueError, match="Build it again"):
        model.fit_subsample()


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda d: ss.ols("y ~ log(w)", d), "np.log"),
        (lambda d: ss.ols("y ~ x + offset(w)", d), "offset="),
        (lambda d: ss.ols("y ~ z.10", d.rename(columns={"z": "z.10"})), r"Q\('z.10'\)"),
        (lambda d: ss.ols(d, "y ~ x"), "before the data"),
        (lambda d: ss.OLS("y ~ x", d), "ss.ols"),
        (lambda d: ss.glm("event ~ x", d, sm.families.Binomial()), "family="),
        (lambda d: ss.ols("y ~ x", d).fit_subsample(random_state=0), "Use 'rng'"),
        (lambda d: ss.quantreg("y ~ x", d).fit_subsample(tau=0.2), "Use 'q'"),
        (
            lambda d: ss.ols("y ~ x", d).fit_subsample(
                cov_type="cluster", cov_kwds={"groups": ["g", "h", "f"]}
            ),
            "one or two",
        ),
    ],
)
def test_a_habit_from_elsewhere_gets_advice(frame, mistake, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mistake(frame)
