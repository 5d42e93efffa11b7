"""`fit_exact` and `fit_fast`, on the rounds that large data takes."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling.exceptions import AliasedWarning, SeparationWarning, SmallSampleWarning
from tests import accuracy, synthetic
from tests.reference import check_loss, linprog_quantile
from tests.support import BINOMIAL, KINDS, POISSON, build, make_frame

FAMILIES, LINKS = sm.families, sm.families.links
pytestmark = pytest.mark.usefixtures("by_rounds")


@pytest.fixture(scope="module")
def data():
    return make_frame(20_000)


def distance(found, expected):
    return np.max(np.abs(found.params - expected.params) / expected.bse)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "family", "extras", "cov_type"),
    [
        ("event", BINOMIAL, {}, "nonrobust"),
        ("event", FAMILIES.Binomial(LINKS.Probit()), {"offset": "z"}, "HC0"),
        ("count", POISSON, {"exposure": "w"}, "cluster"),
        ("count", POISSON, {"freq_weights": "f"}, "nonrobust"),
        ("count", FAMILIES.NegativeBinomial(alpha=0.5), {"offset": "z"}, "nonrobust"),
        ("positive", FAMILIES.Gamma(LINKS.Log()), {"offset": "z"}, "HC0"),
        ("positive", FAMILIES.Gamma(), {"var_weights": "w"}, "nonrobust"),
        ("positive", FAMILIES.InverseGaussian(LINKS.Log()), {}, "nonrobust"),
        ("y", FAMILIES.Gaussian(), {"var_weights": "w"}, "nonrobust"),
    ],
)
def test_fit_exact_gives_the_table_of_fit(data, response, family, extras, cov_type):
    formula, extras = f"{response} ~ x + z + g * h", {k: data[v] for k, v in extras.items()}
    how = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": data.cluster} if cov_type == "cluster" else None,
    }
    found = ss.glm(formula, data, family=family, **extras).fit_exact(**how)
    expected = smf.glm(formula, data, family=family, **extras).fit(tol=1e-12, **how)
    assert found.converged and 1 <= found.passes <= 4
    assert distance(found, expected) < 1e-3
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    for name in ("llf", "llnull", "deviance", "null_deviance", "aic", "df_resid"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, err_msg=name)
    assert_allclose(found.pearson_chi2, expected.pearson_chi2, rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_least_squares_takes_one_pass_beside_its_pilot(data, cov_type):
    found, expected = (
        getattr(lib.wls("y ~ x + z + g", data, weights=data.w), call)(cov_type=cov_type)
        for lib, call in ((ss, "fit_exact"), (smf, "fit"))
    )
    for name in ("params", "bse", "pvalues", "rsquared", "llf", "fvalue"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, err_msg=name)
    assert found._state.reads == 1 + (cov_type != "nonrobust")


def test_a_pilot_that_misses_extreme_rows_loses_no_digits(data):
    wild = data.assign(x=data.x.mask(data.index == 9, 1e9), z=data.z.mask(data.index == 9, 1e9))
    found = ss.ols("y ~ x + z", wild).fit_exact()
    # In these columns nothing cancels, and the coefficients of x are the same.
    expected = smf.ols("y ~ I(x - z) + z", wild).fit(method="qr")
    for name in ("params", "bse"):
        assert_allclose(getattr(found, name)[:2], getattr(expected, name)[:2], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")
@pytest.mark.parametrize(
    ("response", "q"), [("y", 0.5), ("y", 0.99), ("count", 0.3), ("count", 0.8)]
)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_quantiles_reach_the_optimum(data, response, q, is_sorted):
    data = data[:12_000].sort_values(response) if is_sorted else data[:12_000]
    model = ss.quantreg(f"{response} ~ x + g", data)
    found, (y, x) = model.fit_exact(q), (model.endog, model.exog)
    best = check_loss(y - x @ linprog_quantile(y, x, q), q)
    assert found.converged and found.passes <= 7 and found.cov_type == "HC3"
    assert check_loss(y - x @ found.params, q) <= best * (1 + 1e-12)


@pytest.mark.parametrize("call", ["fit_exact", "fit_fast"])
def test_aliasing_separation_and_rare_levels(data, call):
    level = data.g.mask(data.index % 2_000 == 7, "never").mask(data.index % 3_000 == 9, "rare")
    data = data.assign(g=level, event=data.event.mask(level == "never", 0))
    data.loc[[9, 3_009], "event"] = [0, 1]
    with pytest.warns((AliasedWarning, SeparationWarning, SmallSampleWarning)) as caught:
        found = getattr(build("logit", "g + x + I(2 * x)", data), call)()
    assert {AliasedWarning, SeparationWarning} <= {each.category for each in caught}
    expected = build("logit", "g + x", data[level != "never"], smf).fit()
    assert list(found.params.dropna().index) == list(expected.params.index)
    assert distance(found, expected) < (1e-3 if call == "fit_exact" else 1)


@pytest.mark.parametrize("case", synthetic.HARD_CASES)
def test_fit_fast_keeps_its_promise(case):
    found = accuracy.fast_distance(case, 60_000, seeds=10)
    assert found["worst RMS distance, SE"] < 1 / 3
    assert 0.97 < found["mean error ratio"] < 1.06
    # With so few rows, one of them sometimes carries a quantile's errors, and the fit must go on.
    assert found["one round"] >= {"shuffled": 1, "with categories": 1, "quantile 0.9": 0.8}.get(
        case, 0
    )


def test_a_smaller_tol_is_kept_too():
    model = synthetic.hard_case("shuffled", 200_000)[0]
    exact = model.fit_exact()
    for tol in (0.1, 0.02, 1e-4):
        fast = model.fit_fast(tol=tol)
        assert (fast.bse_subsampling <= 1.1 * tol * exact.bse).all()
        assert distance(fast, exact) < 4 * tol


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", ["fit_fast", "fit_exact"])
def test_fits_repeat_save_and_refine(data, kind, call):
    model = build(kind, "x + z + g", data)
    fit = getattr(model, call)(n_jobs=1, disp=False)
    assert_array_equal(getattr(model, call)(n_jobs=3).summary_frame(), fit.summary_frame())
    fit.save(file := io.BytesIO())
    loaded = ss.SubsampleResults.load(io.BytesIO(file.getvalue()))
    assert f"{call}()" in str(fit.summary()) == str(loaded.summary())
    assert_array_equal(loaded.predict(data[:5]), fit.predict(data[:5]))
    assert distance(fit.refine(), model.fit_exact()) < 0.01


def test_a_discrete_median_goes_on_to_the_exact_fit():
    rng = np.random.default_rng(0)
    grade = rng.integers(1, 13, 40_000)
    data = pd.DataFrame({"grade": grade, "mark": np.round(0.37 * grade + rng.normal(0, 2, 40_000))})
    model = ss.quantreg("mark ~ grade", data)
    for seed in range(5):
        with pytest.warns(SmallSampleWarning, match="continuous response"):
            model.fit_subsample(2_000, rng=seed)
    with pytest.warns(SmallSampleWarning, match="continuous response"):
        fast, exact = model.fit_fast(), model.fit_exact()
    assert_allclose(fast.params, exact.params, atol=1e-12)
    assert not fast.bse_subsampling.any()


@pytest.mark.parametrize("family", [BINOMIAL, POISSON])
def test_a_wild_row_is_drawn_and_costs_few_passes(family):
    rng = np.random.default_rng(1)
    dose = rng.gamma(2, 1, 15_000)
    y = 1.0 * (rng.logistic(size=15_000) < 0.02 * dose - 2.5)
    dose[40], y[40] = 25_000, 0
    model = ss.glm("y ~ dose", {"y": y, "dose": dose}, family=family)
    exact = model.fit_exact(tol=1e-6)
    assert abs(model.score(exact.params) * exact.bse).max() < 1e-4
    for seed in range(12):
        for method in ("influence", "assisted"):
            assert 40 in model.fit_subsample(1_500, method, rng=seed).sample.rows
        refined = model.fit_subsample(300, "uniform", rng=seed).refine()
        assert refined.converged and refined.passes <= 8
        assert distance(refined, exact) < 0.01


def test_levels_are_never_written_out():
    frame, names = synthetic.with_factor(60_000, 2, 600)
    model = ss.glm(f"count ~ {' + '.join(names)} + shop:x0", frame, family=POISSON)
    tracemalloc.start()
    model.fit_subsample(30_000, rng=0).summary(), model.fit_exact(cov_type="HC3").summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 30_000 * 1_200


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"maxiter": 5}, "needs no 'maxiter'"),
        ({"start_params": [0, 0]}, "own solver and start"),
        ({"q": 0.5}, "unknown argument 'q'"),
        ({"tol": 0}, "tol must be"),
        ({"cov_type": "HC9"}, "cov_type must be"),
    ],
)
@pytest.mark.parametrize("call", ["fit_fast", "fit_exact"])
def test_bad_arguments_are_named(frame, call, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        getattr(build("logit", "x", frame), call)(**arguments)


@pytest.mark.parametrize("call", ["fit_exact", "fit_fast"])
def test_complete_separation_leaves_no_coefficient(data, call):
    model = build("logit", "g + x + z", data.assign(event=1.0 * (data.x > 0)))
    with pytest.warns(SeparationWarning, match="full data is separated"):
        assert getattr(model, call)().params.isna().all()


def test_fit_fast_does_not_take_its_errors_from_a_handful_of_rows():
    """The slope is so steep that only the few rows near the boundary carry information."""
    data, rng = make_frame(200_000), np.random.default_rng(1)
    data["event"] = 1.0 * (rng.logistic(size=len(data)) < 1_000 * data.x)
    model = build("logit", "g + x + z", data)
    exact = model.fit_exact()
    for seed in range(6):
        assert_allclose(model.fit_fast(rng=seed).bse, exact.bse, rtol=0.1)


@pytest.mark.parametrize("rows", [1_500, 20_000])
def test_a_quantile_of_timestamps_has_the_errors_of_their_differences(data, rows):
    near, far = (
        ss.quantreg("y ~ g + x", data[:rows].assign(y=data.y + origin)).fit_exact(0.3)
        for origin in (0, 1.7e9)
    )
    assert_allclose(far.params[1:], near.params[1:], atol=1e-5)
    assert_allclose(far.bse, near.bse, rtol=1e-3)
