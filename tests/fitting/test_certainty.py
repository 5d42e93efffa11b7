"""No number looks sure unless the data supports it."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import subsampling as ss
from subsampling._fitting import solve
from subsampling._solvers.loop import minimise
from subsampling.exceptions import (
    AliasedWarning,
    ConvergenceWarning,
    DataError,
    SeparationWarning,
    SmallSampleWarning,
)
from tests import awkward
from tests.support import build, make_frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def normals(n, width=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize("seed", range(8))
def test_the_promises_hold_on_awkward_data(seed):
    assert "broken" not in awkward.outcomes(seed).values()


def hard_for_fast(kind):
    rng, data = normals(160_000, 130 if kind == "wide" else 3, 1)
    if kind in ("count", "wide"):
        data["y"] = rng.poisson(np.exp(0.3 * data.x0))
        data.loc[777, "y"] = 50_000
        return (ss.ols if kind == "wide" else ss.poisson)("y ~ .", data), {"cov_type": "HC1"}
    y = rng.lognormal(0, 1.5, len(data))
    if kind == "outer quantile":
        return ss.quantreg("y ~ .", data.assign(y=y + data.x0)), {"q": 0.997}
    return ss.quantreg("y ~ .", data.assign(y=y * (rng.random(len(y)) > 0.6))), {"q": 0.61}


@pytest.mark.parametrize("kind", ["count", "wide", "outer quantile", "beside zeros"])
def test_fit_fast_has_the_errors_of_the_exact_fit(kind):
    model, options = hard_for_fast(kind)
    exact = model.fit_exact(**options)
    for seed in range(2):
        assert (model.fit_fast(rng=seed, **options).bse / exact.bse).between(0.85, 1.2).all()


@pytest.mark.parametrize("kind", ["logit", "poisson", "quantile"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_ordinary_data_takes_one_round(kind, cov_type):
    model = build(kind, "x.clip(-4, 4) + z + g", make_frame(400_000))
    text = str(model.fit_fast(cov_type=cov_type).summary())
    assert re.search(r"Passes over Data: +1 ", text) and "Subsample:" in text


def nearly_collinear():
    """Two columns differ by rounding, but for one row."""
    rng, data = normals(60_000, 12, 2)
    data["twin"] = (data.x0 + 1e-10 * rng.normal(size=len(data))).mask(data.index == 9, 3.0)
    return data.assign(y=np.ceil(np.exp(6 + 0.2 * data.x1 + rng.normal(size=len(data)))))


def test_the_loop_descends_to_the_optimum_without_holding_all_rows(monkeypatch):
    data, losses = nearly_collinear(), []

    def watched(iterate, next_step, *others):
        def step(now):
            losses.append(now.best.sums.value if now.best else np.inf)
            return next_step(now)

        return minimise(iterate, step, *others)

    monkeypatch.setattr(solve, "minimise", watched)
    monkeypatch.setattr(solve, "_VALUES_AS_LAST_RESORT", 0)
    fit = ss.poisson("y ~ .", data).fit_exact()
    theirs = sm.GLM(data.y, sm.add_constant(data.drop(columns="y")), sm.families.Poisson()).fit()
    assert fit.converged and losses == sorted(losses, reverse=True)
    assert_allclose(fit.params, theirs.params, atol=1e-5)


def test_a_fit_that_stops_short_is_its_best_point_and_prints(monkeypatch):
    monkeypatch.setattr("subsampling._solvers.loop.MAX_PASSES", 3)
    monkeypatch.setattr(solve, "_VALUES_AS_LAST_RESORT", 0)
    with pytest.warns(ConvergenceWarning, match="best point"):
        fit = build("logit", "x + z + g", make_frame(200_000)).fit_exact(tol=1e-300)
    assert "not converged" in str(fit.summary()) and fit.deviance < fit.null_deviance


def test_the_news_data_converges(public_data):
    data = pd.read_csv(public_data / "news.csv.gz").drop(columns="weekday_is_sunday")
    fit = ss.poisson("shares ~ .", data).fit_exact()
    x = sm.add_constant(data.drop(columns="shares"))
    assert fit.converged and fit.deviance == pytest.approx(
        sm.GLM(data.shares, x, sm.families.Poisson()).fit(maxiter=10).deviance
    )


@pytest.mark.parametrize("q", [2e-5, 0.99999])
def test_a_quantile_with_few_rows_beyond_it_is_optimal(q):
    found = awkward.case(5)._replace(options={"q": q})
    fit = found.model.fit_exact(q)
    assert fit.converged and awkward.is_optimal(found, fit) and "Too few" in str(fit.summary())


@pytest.mark.parametrize("kind", ["poisson", "logit"])
def test_a_slope_that_only_separated_rows_inform_is_as_with_dummies(kind):
    rng, data = normals(3_000, 2)
    side, is_link = rng.integers(2, size=3_000), data.index < 150
    data["i"] = rng.integers(6, size=3_000) + 6 * np.where(is_link, 0, side)
    data["j"] = rng.integers(6, size=3_000) + 6 * np.where(is_link, 1, side)
    data = data.assign(y=1 * (rng.logistic(size=3_000) < data.x0) * ~is_link, x1=data.x1 * is_link)
    with pytest.warns(SeparationWarning, match="'x1'"):
        fit = getattr(ss, kind)("y ~ x0 + x1", data, absorb=["i", "j"]).fit_exact()
    dummies = getattr(ss, kind)("y ~ x0 + x1 + C(i) + C(j)", data).fit_exact()
    assert_allclose(fit.params, dummies.params[["x0", "x1"]], rtol=1e-4)


def test_a_separated_cell_is_named_and_has_no_interval(frame):
    data = frame.assign(count=frame["count"] * ((frame.g != "a") | (frame.h != "u")))
    with pytest.warns(SeparationWarning, match="'g = a and h = u'.*another baseline"):
        fit = ss.poisson("count ~ g * h + x", data).fit_exact()
    with pytest.warns(SeparationWarning, match="1 of the rows"):
        table = fit.get_prediction({"g": ["a", "b"], "h": "u", "x": 0}).summary_frame()
    assert (
        table.iloc[0, 0] < 1e-6 and table.iloc[0, 1:].isna().all() and table.iloc[1].notna().all()
    )


@pytest.mark.parametrize("absorb", [["unit", "region"], ["unit", "region:year", "year"]])
@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_absorbed_effects_count_by_their_rank(kind, absorb):
    rng, data = normals(600, 1)
    data = data.assign(
        unit=data.index // 4, year=data.index % 4, region=data.index // 40, y=rng.poisson(9, 600)
    )
    dummies = [pd.get_dummies(data.groupby(each.split(":")).ngroup()) for each in absorb]
    fit = getattr(ss, kind)("y ~ x0", data, absorb=absorb).fit_exact()
    assert fit.df_resid == 600 - np.linalg.matrix_rank(
        np.hstack([data[["x0"]], *dummies]).astype(float)
    )


def test_an_event_study_says_which_baseline_it_has():
    _, data = normals(500, 1)
    data = data.assign(unit=data.index // 5, year=data.index % 5, treated=data.index // 250)
    with pytest.warns(AliasedWarning, match=r"write treated \+ treated:C\(year, .* treated\*C\("):
        fit = ss.ols(
            "x0 ~ treated:C(year, Treatment(1))", data, absorb=["unit", "year"]
        ).fit_exact()
    gaps = data.pivot_table("x0", "year", "treated").diff(axis=1)[1]
    assert_allclose(fit.params[:4], (gaps - gaps[4])[:4])


@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_clusters_that_leave_no_variance_give_nan(frame, kind):
    with pytest.warns(SmallSampleWarning, match="zero by construction"):
        fit = build(kind, "C(cluster)", frame).fit_exact(**clustered("cluster"))
    assert (
        fit.bse.isna().all()
        and fit.params.notna().all()
        and np.isnan(fit.t_test(np.eye(40)[1]).pvalue)
    )
    assert np.isnan(pickle.loads(pickle.dumps(fit)).get_prediction(frame[:2]).var_pred).all()


def test_uneven_noise_is_not_taken_for_a_lack_of_clusters(frame):
    data = frame.assign(y=frame.y * np.where(frame.g == "a", 1e-4, 1))
    fit = build("ols", "g", data).fit_exact(**clustered("cluster"))
    assert_allclose(fit.bse, smf.ols("y ~ g", data).fit(**clustered(data.cluster)).bse)
    assert "Notes" not in str(fit.summary())


def test_a_negative_two_way_variance_is_nan_and_the_repair_has_no_units():
    seen = 0
    for seed in range(12):
        rng, data = normals(300, 3, seed)
        groups = rng.integers(4, size=(300, 2))
        theirs = smf.ols("x0 ~ x1 + x2", data).fit(**clustered(groups))
        fit, scaled = (
            ss.ols("x0 ~ x1 + x2", each).fit_exact(**clustered(groups))
            for each in (data, data * [1, 1e3, 1])
        )
        assert list(fit.bse.isna()) == list(np.diag(theirs.cov_params()) < 0)
        assert_allclose(scaled.bse * [1, 1e3, 1], fit.bse)
        seen += fit.bse.isna().sum()
    assert seen > 2


def test_a_joint_test_beyond_the_rank_is_nan(frame):
    fit = build("ols", "C(cluster % 9) + g", frame).fit_exact(**clustered(frame.index % 5))
    with pytest.warns(ValueWarning, match="8 constraints.*rank 4"):
        table = fit.wald_test_terms().table
    assert np.isnan(table.pvalue["C(cluster % 9)"]) and 0 < table.pvalue["g"] < 1
    twice = fit.wald_test("g[T.b] = 0, 2 * g[T.b] = 0")
    assert twice.pvalue == pytest.approx(fit.pvalues["g[T.b]"])


def test_probit_has_the_observed_information_and_its_glm_the_expected(frame):
    data, family = frame.assign(x=np.exp(frame.x.clip(-3, 3))), sm.families.Binomial(links.Probit())
    assert_allclose(
        ss.probit("event ~ x", data).fit_exact().bse,
        smf.probit("event ~ x", data).fit(disp=0).bse,
        rtol=1e-5,
    )
    assert_allclose(
        ss.glm("event ~ x", data, family=family).fit_exact().bse,
        smf.glm("event ~ x", data, family=family).fit().bse,
        rtol=1e-4,
    )


@pytest.mark.parametrize("argument", ["offset", "exposure", "var_weights"])
def test_nested_tests_need_the_same_offsets_and_weights(frame, argument):
    large = build("poisson", "x + z", frame, **{argument: "w"}).fit_exact()
    same, other = (
        build("poisson", "x", frame, **{argument: v}) for v in (frame.w, frame.w[::-1].to_numpy())
    )
    assert large.compare_lr_test(same.fit_exact()) == pytest.approx(
        large.compare_lr_test(same.fit())
    )
    plain = pickle.loads(pickle.dumps(build("poisson", "x", frame).fit_exact()))
    for small in (other.fit_exact(), other.fit(), plain):
        with pytest.raises(ValueError, match=r"same (offset|variance)"):
            large.compare_lr_test(small)


@pytest.mark.parametrize("term", ["C(pd.qcut(x, 4, labels=False))", "I(x - x.mean())", "x.rank()"])
def test_code_that_looks_across_rows_predicts_only_the_fits_own(frame, term):
    fit = ss.ols(f"y ~ {term}", frame).fit_exact()
    assert_allclose(fit.predict(frame), fit.fittedvalues)
    for count in (1, 50):
        with pytest.raises(DataError, match=re.escape(term)):
            fit.predict(frame[:count])


def test_an_exposure_beside_a_fitted_offset_warns(frame):
    fit = build("poisson", "x", frame, offset="z").fit_exact()
    with pytest.warns(SpecificationWarning, match="offset=0"):
        counts = fit.predict(frame[:3], exposure=1)
    assert_allclose(counts, fit.predict(frame[:3], exposure=1, offset=0) * np.exp(frame.z[:3]))


@pytest.mark.parametrize("terms", ["z + I(z**2)", "bs(z, df=4)", "z * h"])
def test_margins_by_column_name_a_variable_that_is_in_several(frame, terms):
    with pytest.warns(SpecificationWarning, match="'z'"):
        found = build("logit", terms, frame).fit_exact().get_margeff()
    assert_allclose(
        found.margeff,
        smf.logit(f"event ~ {terms}", frame).fit(disp=0).get_margeff().margeff,
        rtol=1e-5,
    )


def test_the_taylor_expansion_says_where_it_fails():
    data = ss.datasets.ma("T1", n=2_000, p=5, rng=0)
    model = ss.OLS(data.endog, data.exog)
    with pytest.warns(SmallSampleWarning, match="compare"):
        model.taylor(100, "uniform")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.taylor(100, "shrinkage")


def test_the_guard_for_wild_rows_costs_rare_events_little():
    rng, data = normals(26_000, 1)
    data = data.assign(x1=rng.lognormal(0, 1.3, 26_000))
    data["y"] = 1 * (rng.logistic(size=26_000) < data.x1 - 12)
    model = ss.logit("y ~ x0 + x1", data)
    study = ss.compare(model, 1_500, {"default": "influence"}, replications=20, rng=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("subsampling._solvers.newton._HARMLESS_REACH", np.inf)
        unguarded = ss.compare(model, 1_500, {"default": "influence"}, replications=20, rng=0)
    assert study.table.excess_loss[0] < 1.15 * unguarded.table.excess_loss[0]
