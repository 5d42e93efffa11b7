"""Sources, predictions, saving, summaries and refusals with absorbed effects."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import subsampling as ss
from subsampling.exceptions import AliasedWarning, DataError, LimitError
from tests.absorb.panels import FAMILIES, clustered, make_panel, model, with_singletons


@pytest.fixture(scope="module")
def panel():
    panel = with_singletons(make_panel(2_000, firms=40))
    panel.loc[[10, 1_900], "shop"] = None
    panel.loc[20, "x"] = np.nan
    panel.loc[panel.firm == 7, "count"] = 0
    return panel


@pytest.mark.parametrize("response", ["y", "count"])
def test_every_source_gives_the_same_fit(panel, response, tmp_path):
    panel = panel.assign(year=panel.year.where(panel.index != 1_950))
    panel.to_parquet(tmp_path / "a.parquet", row_group_size=300)
    panel.to_csv(tmp_path / "a.csv", index=False)
    sources = [tmp_path / "a.parquet", tmp_path / "a.csv", dd.from_pandas(panel, npartitions=3)]
    sources.append(pl.read_parquet(tmp_path / "a.parquet"))

    def fit(data):
        built = model(response, data, ["firm", "shop:year"], subset="z < 0.95")
        return built.fit_exact(**clustered(["state", "shop"]))

    expected = fit(panel[panel.z < 0.95].dropna())
    for found in map(fit, [panel, *sources]):
        assert (found.nobs, found.df_resid) == (expected.nobs, expected.df_resid)
        assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
        for name, effects in expected.fixed_effects.items():
            assert found.fixed_effects[name].index.tolist() == effects.index.tolist()
            assert_allclose(found.fixed_effects[name], effects, atol=1e-7)


def test_factors_may_be_values_and_a_dot_leaves_them_out(panel):
    data = panel.dropna()
    expected = model("y", data, ["firm", "year"]).fit_exact()
    for built in (
        ss.ols("y ~ .", data[["y", "x", "firm", "z", "year"]], absorb=["firm", "year"]),
        ss.ols("y ~ x + z", data, absorb=[data.firm, "year"]),
        ss.OLS(data.y, data[["x", "z"]], absorb=data[["firm", "year"]]),
    ):
        fit = built.fit_exact()
        pd.testing.assert_series_equal(fit.params, expected.params)
        assert_allclose(fit.predict(data[5:]), expected.predict(data[5:]))
    arrays = ss.OLS(data.y.values, data[["x", "z"]].values, absorb=data[["firm", "year"]].values)
    assert_allclose(pickle.loads(pickle.dumps(arrays)).fit_exact().params, expected.params)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda k: 2**60 + 1_000 * k,
        lambda k: k / 4,
        lambda k: pd.Categorical(k.astype(str), [str(j) for j in range(20_000)]),
        lambda k: pd.to_datetime(k, unit="D"),
        lambda k: pd.to_datetime(k, unit="D").dt.tz_localize("Asia/Tokyo"),
        lambda k: pd.to_datetime(k, unit="D").dt.to_period("D"),
        lambda k: pd.to_datetime(k, unit="D").dt.date,
        lambda k: k.map(lambda j: (j, "tuple")),
        lambda k: k.map(lambda j: pd.Interval(j, j + 1)),
    ],
)
def test_any_kind_of_level_is_fitted_saved_and_predicted(panel, relabel):
    plain = panel[3:].dropna()
    data = plain.assign(firm=relabel(plain.firm))
    fit = model("y", data, ["firm", "year"]).fit_exact()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.predict(data), model("y", plain, ["firm", "year"]).fit_exact().predict())
    assert set(fit.fixed_effects["firm"].index) == set(data.firm)
    assert_allclose(loaded.fixed_effects["firm"], fit.fixed_effects["firm"])
    assert str(loaded.summary()) == str(fit.summary())


def test_predictions_are_nan_where_the_fit_knows_nothing(panel):
    fit = model("count", panel, ["firm", "shop:year"], exposure="w").fit_exact()
    new = panel.loc[fit.fittedvalues.index[:4]].reset_index(drop=True)
    new.loc[1:, "firm"] = [12_345, 7, new.firm[3]]
    new.loc[3, "shop"] = None
    with pytest.warns(ValueWarning, match="2 of the rows.*'firm', such as 12345"):
        found = fit.predict(new)
    assert_allclose(found, [fit.fittedvalues.iloc[0], np.nan, np.nan, np.nan])
    assert_allclose(fit.predict(exposure=1) * panel.w[fit.fittedvalues.index], fit.fittedvalues)

    islands = model("y", panel[3:], ["firm", "island"]).fit_exact()
    new = pd.DataFrame({"x": 0, "z": 0, "firm": [4, 4], "island": [1, 5]})
    with pytest.warns(AliasedWarning, match="does not connect"):
        assert islands.predict(new).isna().tolist() == [False, True]
    assert "not all connected" in str(islands.summary())


def test_the_summary_counts_the_dropped_rows(panel):
    text = " ".join(str(model("count", panel, ["firm", "year"]).fit_exact().summary()).split())
    for line in (
        "Absorbed: firm (39 levels)",
        "Absorbed: year (8 levels)",
        "Dropped as Missing: 1 ",
        "Dropped as Singletons: 3 ",
        f"Dropped for Separation: {(panel.firm == 7).sum()} ",
    ):
        assert line in text
    assert "Within R-squared" in str(model("y", panel, "firm").fit_exact().summary())


def test_what_cannot_be_done_rightly_is_refused(panel):
    linear, counts = model("y", panel, "firm"), model("count", panel, "firm")
    sample = ss.draw("~ x + z", panel, 200, rng=0)
    for call, reason in [
        (lambda: counts.fit_subsample(500), "fit_exact"),
        (lambda: counts.taylor(500), "fit_exact"),
        (lambda: counts.sampling_probabilities(500), "fit_exact"),
        (lambda: ss.compare(counts, 500, ["uniform"]), "fit_exact"),
        (lambda: ss.quantreg("y ~ x", panel, absorb="firm"), "QuantReg cannot take absorb"),
        (linear.fit, "leave the effects"),
        (counts.fit_regularized, "leave the effects"),
        (lambda: linear.exog, "leave the effects"),
        (lambda: linear.fit_subsample(sample=sample), "response of every row"),
        (lambda: linear.fit_exact().get_prediction(panel), "uncertainty of the absorbed"),
        (lambda: counts.fit_exact().get_margeff(), "uncertainty of the absorbed"),
        (lambda: model("y", panel, "firm", hasconst=True), "hasconst"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    assert ss.glm("count ~ x", panel, family=FAMILIES["count"], absorb=None).fit().converged


def test_bad_factors_are_named(panel):
    for absorb, options, message in [
        ("frim", {}, "Did you mean 'firm'"),
        ("firm + year", {}, "List the factors"),
        (["firm", "firm"], {}, "twice"),
        ("z", {}, "singleton"),
        ("shop", {"missing": "raise"}, "'shop' has a missing value .* row 10"),
        (np.arange(5), {}, "5 values"),
        ("firm", {"terms": "1"}, "needs a predictor"),
    ]:
        with pytest.raises(DataError, match=message):
            model("y", panel, absorb, **options)
    with pytest.raises(LimitError, match="absorb="):
        ss.ols("y ~ C(y)", {"y": np.arange(6_000)})
