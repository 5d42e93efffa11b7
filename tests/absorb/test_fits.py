"""Absorbed fits against statsmodels with a dummy for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._effects import system
from subsampling.exceptions import AliasedWarning, ConvergenceWarning, SeparationWarning
from tests.absorb.panels import FAMILIES, clustered, make_panel, model, with_singletons

SLOPES = ["x", "z"]


@pytest.fixture(scope="module")
def panel():
    return make_panel(1_500, firms=25)


def with_dummies(response, data, factors, terms="x + z", **arguments):
    formula = " + ".join([f"{response} ~ {terms}", *(f"C({name})" for name in factors)])
    if response in FAMILIES:
        arguments["family"] = FAMILIES[response]
    return (smf.glm if "family" in arguments else smf.wls)(formula, data, **arguments)


@pytest.mark.parametrize("response", ["y", "count", "event"])
def test_coefficients_effects_and_statistics(panel, response):
    glm = response in FAMILIES
    extras = {"offset": panel.z / 3, "var_weights": panel.w} if glm else {"weights": panel.w}
    fit = model(response, panel, ["year", "firm"], "x + z + shop", **extras).fit_exact()
    other = with_dummies(response, panel, ["year", "firm"], "x + z + shop", **extras).fit()
    assert_allclose(fit.params, other.params[fit.params.index], atol=1e-7)
    assert fit.df_resid == other.df_resid
    factor = np.sqrt((fit.nobs - 1) / fit.df_resid) if glm else 1
    assert_allclose(fit.bse, factor * other.bse[fit.params.index], rtol=1e-4)
    assert_allclose(fit.fittedvalues, other.fittedvalues, atol=1e-6)
    assert_allclose(fit.resid, panel[response] - other.fittedvalues, atol=1e-6)
    years, firms = fit.fixed_effects["year"], fit.fixed_effects["firm"]
    assert_allclose(firms, [0, *other.params.filter(like="firm")], atol=1e-6)
    assert_allclose(
        years - other.params.Intercept, [0, *other.params.filter(like="year")], atol=1e-6
    )
    names = ["deviance", "null_deviance"] if glm else ["rsquared", "rsquared_adj", "ssr", "ess"]
    for name in [*names, "llf", "aic"]:
        assert_allclose(getattr(fit, name), getattr(other, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.Gaussian(),
        sm.families.Tweedie(var_power=1.5),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.InverseGaussian(sm.families.links.Log()),
    ],
    ids=lambda family: type(family).__name__,
)
def test_other_families(panel, family):
    is_binomial = isinstance(family, sm.families.Binomial)
    data = panel.assign(r=panel.event if is_binomial else np.exp(panel.y / 3))
    fit = ss.glm("r ~ x + z", data, family=family, absorb=["firm", "year"]).fit_fast()
    other = with_dummies("r", data, ["firm", "year"], family=family).fit(tol=1e-12)
    assert_allclose(fit.params, other.params[SLOPES], atol=1e-3 * fit.bse.min())
    factor = np.sqrt((fit.nobs - 1) / fit.df_resid) if is_binomial else 1
    assert_allclose(fit.bse, factor * other.bse[SLOPES], rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_one_factor_has_its_exact_leverage(panel, cov_type):
    other = with_dummies("y", panel, ["firm"], weights=panel.w).fit(cov_type=cov_type)
    fit = model("y", panel, "firm", weights="w").fit_exact(cov_type=cov_type)
    assert_allclose(fit.bse, other.bse[SLOPES], rtol=1e-8)
    counts = model("count", panel, "firm").fit_exact(cov_type=cov_type)
    written = ss.glm("count ~ x + z + C(firm)", panel, family=FAMILIES["count"])
    assert_allclose(counts.bse, written.fit_exact(cov_type=cov_type).bse[SLOPES], rtol=1e-4)


def test_two_factors_take_hc1_for_hc3_and_say_so(panel):
    both = model("y", panel, ["firm", "year"])
    with pytest.warns(UserWarning, match="HC1"):
        fit = both.fit_exact(cov_type="HC3")
    assert_allclose(fit.bse, both.fit_exact(cov_type="HC1").bse)
    assert "HC1" in str(fit.summary())


def test_frequency_weights_give_the_fit_of_the_expanded_data(panel):
    data = with_singletons(panel).assign(count=panel["count"] + 1)
    data.loc[0, "f"] = 2
    fit = model("count", data, ["firm", "year"], freq_weights="f").fit_exact(**clustered("state"))
    expanded = data.loc[data.index.repeat(data.f)]
    other = model("count", expanded, ["firm", "year"]).fit_exact(**clustered("state"))
    assert fit.nobs == other.nobs == data.f.sum()
    assert_allclose([fit.params, fit.bse], [other.params, other.bse], rtol=1e-4)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_the_rows_dropped_are_those_of_a_plain_loop(seed, count, is_logit):
    rng, factors = np.random.default_rng(seed), list("abc")[:count]
    data = pd.DataFrame({name: rng.integers(60, size=300) for name in factors})
    data = data.assign(x=rng.normal(size=300), event=1.0 * (rng.random(300) < 0.5))
    # Two full levels make sure that something is left.
    data.loc[:39, factors] = np.arange(40).repeat(count).reshape(40, -1) % 2
    kept, size = data.assign(y=data.event if is_logit else data.x), None
    while size != len(kept):
        size = len(kept)
        for name in factors:
            kept = kept[kept.groupby(name).y.transform("nunique") > 1]
    built = model("event" if is_logit else "y", data.assign(y=rng.random(300)), factors, "x")
    assert built._design.usable_positions(ss._run.Run()).tolist() == kept.index.tolist()


@pytest.mark.parametrize("response", ["y", "count"])
def test_a_slope_that_the_effects_explain_is_aliased(panel, response):
    data = panel.assign(size=np.sqrt(panel.firm + 1e3), age=panel.year - 0.1 * panel.firm)
    data = data.assign(mixed=0.3 * data.x + 1e4 * data["size"], clock=1e12 + panel.z)
    with pytest.warns(AliasedWarning, match="'size', 'age', 'mixed'"):
        fit = model(response, data, ["firm", "year"], "size + x + age + mixed + clock").fit_exact()
    plain = model(response, data.assign(z=data.clock - 1e12), ["firm", "year"]).fit_exact()
    assert_allclose(fit.params.dropna(), plain.params, rtol=1e-6)
    assert_allclose(fit.bse.dropna(), plain.bse, rtol=1e-5)
    assert_allclose(fit.predict(data), plain.fittedvalues, atol=1e-6)
    with pytest.warns(AliasedWarning, match="does not determine"):
        assert fit.predict(data.assign(age=0)).isna().all()


def test_a_slope_that_separates_is_named(panel):
    data = panel.assign(rare=1.0 * ((panel["count"] == 0) & (panel.index < 20)))
    with pytest.warns(SeparationWarning, match="'rare'"):
        fit = model("count", data, ["firm", "year"], "x + rare + z").fit_exact()
    rest = model("count", data[data.rare == 0], ["firm", "year"]).fit_exact()
    assert np.isnan(fit.params.rare)
    assert_allclose(fit.params[SLOPES], rest.params, rtol=1e-6)
    assert_allclose(fit.bse[SLOPES], rest.bse, rtol=1e-3)


def test_complete_separation_and_a_design_that_is_all_aliased(panel):
    with pytest.warns(SeparationWarning, match="'x'"):
        fit = model("event", panel.assign(event=1.0 * (panel.x > 0)), ["firm", "year"]).fit_exact()
    assert np.isnan(fit.params.x)
    with pytest.warns(AliasedWarning, match="'state'"):
        assert model("y", panel, "firm", "state").fit_exact(**clustered("firm")).params.isna().all()


def test_rows_that_two_factors_separate_leave_the_slopes_alone(panel):
    # Only firms 0 to 4 are seen early, and they have no counts later.
    data = panel[(panel.firm < 5) | (panel.year > 2003)]
    is_separated = (data.firm < 5) & (data.year > 2003)
    data = data.assign(count=data["count"].where(~is_separated, 0))
    with pytest.warns(SeparationWarning, match="combination"):
        fit = model("count", data, ["firm", "year"]).fit_exact()
    rest = model("count", data[~is_separated], ["firm", "year"]).fit_exact()
    assert_allclose(fit.params, rest.params, rtol=1e-5)


def long_chain(links=4_500):
    """Each worker joins two neighbouring firms, so the effects are known from the formula."""
    rng, worker = np.random.default_rng(0), np.arange(8 * links) // 4
    firm = worker // 2 + np.arange(8 * links) % 2
    effect = np.sin(firm / 300) + rng.normal(size=2 * links)[worker]
    x = rng.normal(size=len(firm)) + effect
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": 2 * x + 5 * effect})


def limit_iterations(monkeypatch, most):
    run = system._Search.run
    monkeypatch.setattr(system._Search, "run", lambda *given: run(*given[:3], min(given[3], most)))


@pytest.mark.parametrize(
    ("fill", "iterations"), [(0, 200), (system._FILL, 8)], ids=["groups", "band"]
)
def test_many_weakly_connected_levels_are_solved(monkeypatch, fill, iterations):
    # The diagonal alone would need thousands of iterations.
    limit_iterations(monkeypatch, iterations)
    monkeypatch.setattr(system, "_FILL", fill)
    fit = ss.ols("y ~ x", long_chain(), absorb=["worker", "firm"]).fit_exact()
    firms = fit.fixed_effects["firm"]
    assert fit.converged
    assert_allclose(fit.params, 2, rtol=1e-9)
    assert_allclose(firms, 5 * np.sin(firms.index / 300), atol=1e-4)


def test_effects_that_do_not_converge_warn(monkeypatch):
    limit_iterations(monkeypatch, 2)
    with pytest.warns(ConvergenceWarning, match="absorbed effects"):
        fit = ss.ols("y ~ x", long_chain(), absorb=["worker", "firm"]).fit_exact()
    assert not fit.converged


def test_least_squares_has_every_way_to_fit():
    data = make_panel(40_000, firms=400)
    built = model("y", data, ["firm", "year"])
    exact = built.fit_exact(**clustered("state"))
    for method in ("influence", "leverage", "assisted"):
        quick = built.fit_subsample(1_500, method, rng=0, **clustered("state"))
        assert (abs(quick.params - exact.params) < 4 * quick.bse_subsampling).all()
        assert abs(quick.rsquared - exact.rsquared) < 0.05
    for other in (quick.refine(), built.fit_fast(**clustered("state"))):
        assert_allclose([other.params, other.bse], [exact.params, exact.bse], rtol=1e-6)
        assert_allclose(other.rsquared_within, exact.rsquared_within)
    assert quick.elemental(200, rng=0).distances.index.tolist() == SLOPES
    assert quick.required_size(0.01) > 0

    # The same calls on columns that were reduced by hand.
    one = model("y", data, "firm")
    columns = ["y", *SLOPES]
    reduced = data[columns] - data.groupby("firm")[columns].transform("mean")
    plain = ss.ols("y ~ x + z - 1", reduced)
    for call in (
        lambda m: m.fit_projection(500, rng=0).params,
        lambda m: m.taylor(500, "leverage", weighting="unit", rng=0).bias,
        lambda m: m.sampling_probabilities(500, "leverage"),
    ):
        assert_allclose(call(one), call(plain), rtol=1e-5, atol=1e-9)
