"""Effects, averages and deviances, against statsmodels' predictions on changed data."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import subsampling as ss
from subsampling._sources.view import View
from subsampling.exceptions import AliasedWarning, DataError, SeparationWarning
from tests.support import BINOMIAL, POISSON, make_frame

DATA = make_frame(1_500).assign(
    d=lambda t: 1 * (t.cluster % 3 == 0),
    flag=lambda t: t.cluster > 25,
    age=lambda t: 20 + t.cluster,
    three=lambda t: np.digitize(t.y, [0, 1]),
    visits=lambda t: np.random.default_rng(1).negative_binomial(2, 1 / (1 + np.exp(t.z) / 2)),
)
TERMS = "x * g + I(x**2) + np.log(w):d + wave(z) + flag"
MODELS = {
    "ols": ("ols", "y", {}),
    "quantile": ("quantreg", "y", {}),
    "logit": ("glm", "event", {"family": BINOMIAL}),
    "probit": ("glm", "event", {"family": sm.families.Binomial(sm.families.links.Probit())}),
    "poisson": ("glm", "count", {"family": POISSON}),
    "mnlogit": ("mnlogit", "three", {}),
    "negativebinomial": ("negativebinomial", "visits", {}),
}


def wave(x):
    return np.sin(3 * x)


def fitted(name, terms=TERMS, data=DATA, **arguments):
    constructor, response, fixed = MODELS[name]
    return getattr(ss, constructor)(f"{response} ~ {terms}", data, **fixed, **arguments).fit_exact()


class Brute:
    """Averages of statsmodels' predictions at a fit's coefficients, and their covariance."""

    def __init__(self, name, fit, terms=TERMS):
        constructor, response, fixed = MODELS[name]
        self.model = getattr(smf, constructor)(f"{response} ~ {terms}", DATA, **fixed)
        self.info, self.fit = patsy.dmatrix(terms, DATA).design_info, fit

    def mean(self, rows):
        x, shape = np.asarray(patsy.dmatrix(self.info, rows)), np.shape(self.fit.params)
        return lambda b: self.model.predict(b.reshape(shape, order="F"), x).mean(axis=0)

    def change(self, high, low, width=1.0):
        high, low = self.mean(high), self.mean(low)
        return lambda b: (high(b) - low(b)) / width

    def slope(self, rows, name):
        return self.change(*(rows.assign(**{name: rows[name] + h}) for h in (1e-4, -1e-4)), 2e-4)

    def check(self, found, functions):
        def values(b):
            return np.array([function(b) for function in functions]).T.ravel()

        b = np.ravel(self.fit.params, "F")
        jacobian = np.array([values(b + h) - values(b - h) for h in 1e-4 * np.eye(len(b))]).T / 2e-4
        assert_allclose(found.params, values(b), rtol=1e-5, atol=1e-8)
        covariance = jacobian @ np.asarray(self.fit.cov_params()) @ jacobian.T
        assert_allclose(found.cov_params(), covariance, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_effects_follow_the_formula(name):
    fit = fitted(name)
    found, brute = fit.marginal_effects(["x", "g", "w", "d", "z", "flag"]), Brute(name, fit)

    def change(column, level, baseline):
        return brute.change(DATA.assign(**{column: level}), DATA.assign(**{column: baseline}))

    slopes = {column: brute.slope(DATA, column) for column in "xwz"}
    expected = [slopes["x"], change("g", "b", "a"), change("g", "c", "a"), slopes["w"]]
    brute.check(found, [*expected, change("d", 1, 0), slopes["z"], change("flag", True, False)])
    labels = ["x", "g[T.b]", "g[T.c]", "w", "d", "z", "flag[T.True]"]
    assert list(found.params.index.unique("variable")) == labels


@pytest.mark.parametrize("name", ["ols", "logit", "mnlogit"])
def test_at_by_and_data(name):
    terms, rows = "x * g + z", DATA[:400]
    fit = fitted(name, terms)
    brute, how = Brute(name, fit, terms), {"by": "h", "at": {"x": [-1, 2], "g": "c"}}
    for data, own in ((None, DATA), (rows, rows)):
        cells = [own[own.h == h].assign(x=x, g="c") for x in (-1, 2) for h in "uv"]
        brute.check(fit.average_predictions(data=data, **how), list(map(brute.mean, cells)))
        slopes = [brute.slope(cell, column) for column in "xz" for cell in cells]
        brute.check(fit.marginal_effects(["x", "z"], data=data, **how), slopes)


def test_a_spline_has_a_slope_at_the_ends_of_its_range():
    fit = ss.ols("I(z**3 + 1e-9 * y) ~ bs(z, df=5)", DATA).fit_exact()
    assert_allclose(fit.marginal_effects().params, 3 * (DATA.z**2).mean(), rtol=1e-6)
    top = DATA.z.max()
    assert_allclose(fit.marginal_effects(at={"z": top}).params, 3 * top**2, rtol=1e-5)
    with pytest.raises(DataError, match=r"at=.*outside the spline's range"):
        fit.average_predictions(at={"z": 2})


def test_slopes_at_jumps_kinks_and_extreme_scales():
    data = DATA.assign(wide=np.exp(6 * DATA.x.clip(-4, 4)), time=1.7e9 + 1e4 * DATA.z)
    terms = "age + I(1 * (age >= 40)) + np.maximum(age, 50) + np.log(wide) + I(center(time)**2)"
    fit = fitted("ols", terms, data)
    b = fit.params.to_numpy()
    expected = [
        b[1] + b[3] * np.heaviside(data.age - 50, 0.5).mean(),
        b[4] * (1 / data.wide).mean(),
    ]
    assert_allclose(fit.marginal_effects(["age", "wide"]).params, expected, rtol=1e-5)
    found = fit.marginal_effects("time", at={"time": 1.7e9}).params
    assert_allclose(found, 2 * b[5] * (1.7e9 - data.time.mean()), rtol=1e-6)
    with pytest.raises(DataError, match="no finite slope"):
        fitted("ols", "np.sqrt(cluster)").marginal_effects()
    with pytest.warns(SpecificationWarning, match="in steps"):
        fitted("ols", "I(1 * (age >= 40))").marginal_effects()


def test_levels_are_named_as_their_coefficients():
    fit = fitted("ols", "C(g, Treatment('b')) + C(f) + pd.cut(age, [0, 30, 99]) + d")
    assert_allclose(fit.marginal_effects().summary_frame(), fit.summary_frame().iloc[1:, :6])
    assert list(fit.marginal_effects().params.index) == list(fit.params.index[1:])
    inside = fitted("ols", "I(g == 'c'):x + I(g == 'b')").marginal_effects("g")
    assert list(inside.params.index) == ["g[T.b]", "g[T.c]"]


def test_weights_and_trials_count_as_the_rows_that_they_stand_for():
    terms, long = "x * g", DATA.loc[DATA.index.repeat(DATA.f)]
    counted = DATA.assign(yes=DATA.event * DATA.f, no=(1 - DATA.event) * DATA.f)
    plain = fitted("logit", terms, long)
    for fit in (
        fitted("logit", terms, freq_weights="f"),
        ss.glm(f"yes + no ~ {terms}", counted, family=BINOMIAL).fit_exact(),
    ):
        for data in (None, counted):
            for call in ("marginal_effects", "average_predictions"):
                ours = getattr(fit, call)(by="h", data=data).summary_frame()
                theirs = getattr(plain, call)(by="h").summary_frame()
                assert_allclose(ours.iloc[:, 0], theirs.iloc[:, 0], rtol=1e-3)
            assert_allclose(ours.observed, long.groupby("h").event.mean())
    assert fitted("logit", terms, freq_weights="f").average_predictions().nobs == len(long)


def test_other_rows_may_lack_their_response():
    fit = ss.logit("I(y > 0) ~ x", DATA).fit_exact()
    rows = DATA.assign(y=DATA.y.mask(DATA.z > 0.5))
    found = fit.average_predictions(data=rows).summary_frame().iloc[0]
    expected = [fit.predict(DATA).mean(), len(DATA), (rows.y.dropna() > 0).mean()]
    assert_allclose(found[["predicted", "rows", "observed"]], expected)
    assert "observed" not in fit.average_predictions(data=DATA[["x"]]).summary_frame()


def test_exposure_counts_and_can_be_set():
    fit = fitted("poisson", "w + g", exposure="w")
    rates = fit.predict(DATA.assign(w=1)).mean()
    assert_allclose(fit.average_predictions(at={"w": 1}).params, rates)
    table = fit.average_predictions(by="g").summary_frame()
    assert_allclose(table.predicted, table.observed, rtol=1e-3)
    slope = (fit.predict(DATA) * (fit.params["w"] + 1 / DATA.w)).mean()
    assert_allclose(fit.marginal_effects("w").params, slope)
    with pytest.raises(DataError, match="exposure was given as values"):
        fitted("poisson", "g", exposure=DATA.w).average_predictions(data=DATA)


def test_groups_keep_their_order_and_their_missing_values():
    data = DATA.assign(band=pd.Categorical(DATA.g.where(DATA.z < 0.9), ["c", "a", "b"]))
    fit = fitted("ols", "x", data.assign(x=data.x.mask(data.index < 9)))
    table = fit.average_predictions(by=["band", DATA.z > 0.5]).summary_frame()
    expected = data[9:].groupby(["band", DATA.z > 0.5], dropna=False, observed=True).y
    assert_allclose(table[["observed", "rows"]], expected.agg(["mean", "size"]))


def test_all_variables_share_their_passes_on_any_source(tmp_path, monkeypatch):
    DATA.to_parquet(path := tmp_path / "data.parquet", row_group_size=400)
    terms, labels = "x * g + I(z**2) + d + w", []
    expected, reduce = fitted("logit", terms).marginal_effects(by="h").summary_frame(), View.reduce
    for data in (path, dd.from_pandas(DATA, npartitions=3)):
        fit = fitted("logit", terms, data)
        assert_allclose(fit.marginal_effects(by="h").summary_frame(), expected, atol=1e-3)
        assert_allclose(fit.evaluate(data).deviance, fit.deviance, rtol=1e-6)

    def counted(view, work, run):
        labels.extend([work.label] * (work.rows is None))
        return reduce(view, work, run)

    monkeypatch.setattr(View, "reduce", counted)
    fit.marginal_effects(at={"w": [1, 2]})
    assert labels == ["describing the variables", "averaging"]


def test_arrays_and_fused_columns_are_variables_too():
    x = pd.DataFrame(DATA[["x", "z", "w", "positive"]].to_numpy(), columns=list("abce"))
    arrays = ss.GLM(DATA.event, sm.add_constant(x), family=BINOMIAL).fit_exact()
    formula = ss.logit("event ~ a + b + c + e", x.assign(event=DATA.event)).fit_exact()
    for fit in (arrays, formula):
        assert_allclose(fit.marginal_effects().params, fit.get_margeff().margeff)
    found, expected = (fit.average_predictions(at={"b": 3}).params for fit in (arrays, formula))
    assert_allclose(found, expected, rtol=1e-4)
    assert_allclose(arrays.evaluate(sm.add_constant(x).join(DATA.event)).deviance, arrays.deviance)


def test_absorbed_effects_serve_a_linear_mean_only():
    fit = ss.ols("y ~ x * g + I(x**2)", DATA, absorb="cluster").fit_exact(cov_type="nonrobust")
    dummies = ss.ols("y ~ x * g + I(x**2) + C(cluster)", DATA).fit_exact(cov_type="nonrobust")
    expected = dummies.marginal_effects(["g", "x"], by="h").summary_frame()
    for data in (None, DATA):
        assert_allclose(
            fit.marginal_effects(["g", "x"], by="h", data=data).summary_frame(), expected
        )
    counts = ss.poisson("count ~ x", DATA, absorb="cluster").fit_exact()
    for call in (fit.average_predictions, counts.marginal_effects):
        with pytest.raises(ValueError, match="uncertainty of the absorbed effects"):
            call()
    with pytest.warns(AliasedWarning):
        within = ss.ols("y ~ x * age", DATA, absorb="cluster").fit_exact().marginal_effects()
    assert list(within.params.isna()) == [False, True]


def test_what_the_fit_does_not_determine_is_nan():
    with pytest.warns(AliasedWarning):
        fit = fitted("logit", "g * h + x", DATA[(DATA.g != "c") | (DATA.h != "v")])
    with pytest.warns(AliasedWarning, match="does not determine 1 of"):
        assert list(fit.marginal_effects(["g", "x"]).params.isna()) == [False, True, False]
    with pytest.warns(SeparationWarning):
        fit = fitted("logit", "g + x", DATA.assign(event=DATA.event.where(DATA.g != "c", 1)))
    with pytest.warns(AliasedWarning):
        assert list(fit.marginal_effects().bse.isna()) == [False, True, False]
    assert list(fit.average_predictions(by="g").bse.isna()) == [False, False, True]


def test_refusals_name_their_cause():
    fit = fitted("ols", "x + pd.qcut(z, 3) + g")
    assert_allclose(fit.marginal_effects("x", at={"g": "b"}).params, fit.params["x"])
    for how in ({}, {"variables": "x", "at": {"z": 0.5}}, {"variables": "x", "data": DATA[:99]}):
        with pytest.raises(DataError, match=r"'pd.qcut\(z, 3\)' depends on other rows"):
            fit.marginal_effects(**how)
    for how, words in (
        ({"at": {"w": 1}}, "not a variable of the model"),
        ({"at": {"g": "new"}}, "has not seen"),
        ({"at": {"x": []}}, "one or more values"),
        ({"by": "nothing"}, "by names the column"),
    ):
        with pytest.raises(ValueError, match=words):
            fit.average_predictions(**how)
    with pytest.raises(ValueError, match="marginal_effects"):
        fit.get_margeff()


def test_a_column_of_the_constant_cannot_change_alone():
    fit = fitted("ols", "0 + d + e + t", DATA.assign(e=1 - DATA.d, t=1.7e9 + 1e4 * DATA.z))
    assert_allclose(fit.marginal_effects("t").params, fit.params["t"])
    with pytest.raises(ValueError, match="add up to the constant"):
        fit.marginal_effects()


def test_averages_are_tested_by_their_names():
    found = fitted("logit", "x * h").marginal_effects("x", by="h")
    test, gap = found.t_test("x (h=v) - x (h=u)"), np.array([-1, 1])
    assert_allclose(test.effect, gap @ found.params)
    assert_allclose(test.sd**2, gap @ found.cov_params() @ gap)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_every_average_over_own_rows_offers_their_contributions(monkeypatch):
    fit, asked = fitted("poisson", "x + g", freq_weights="f"), []

    def record(jacobian, contributions):
        asked.append(contributions)
        return np.eye(len(jacobian))

    monkeypatch.setattr(fit, "_covariance_of_averages", record)
    mean, weights = fit.predict(DATA), DATA.f / DATA.f.sum()
    centred = weights * (mean - weights @ mean)
    fit.get_prediction(average=True), fit.get_margeff(), fit.marginal_effects("x")
    for contributions, times in zip(asked, [1, fit.params["x"], fit.params["x"]], strict=True):
        positions, matrix = contributions()
        assert_allclose(matrix[:, -1], times * centred[positions], atol=1e-12)
    fit.average_predictions(by="h"), fit.average_predictions(data=DATA)
    shares = pd.get_dummies(DATA.h).mul(DATA.f, axis=0).pipe(lambda t: t / t.sum()).to_numpy()
    gaps = mean.to_numpy()[:, None] - mean.to_numpy() @ shares
    assert_allclose(asked[3]()[1], shares * gaps, atol=1e-12)
    assert asked[4] is None


def deviance_of(name, fit, y, mu):
    if name == "quantile":
        return np.abs(y - mu).sum()
    if name == "negativebinomial":
        size = 1 / fit.params["alpha"]
        own, saturated = (stats.nbinom.logpmf(y, size, size / (size + m)) for m in (mu, y))
        return 2 * (saturated - own).sum()
    if name == "mnlogit":
        return -2 * np.log(np.broadcast_to(mu, (len(y), 3))[np.arange(len(y)), y]).sum()
    return MODELS[name][2].get("family", sm.families.Gaussian()).deviance(y, mu + 0 * y)


@pytest.mark.parametrize("name", MODELS)
def test_evaluate_gives_the_deviance_of_other_rows(name):
    is_count, rows = name in ("poisson", "negativebinomial"), DATA[1_000:]
    fit = fitted(name, "x + g", DATA[:1_000], **({"exposure": "w"} if is_count else {}))
    y = rows[MODELS[name][1]].to_numpy()
    deviance = deviance_of(name, fit, y, fit.predict(rows).to_numpy())
    if is_count:
        null = optimize.minimize_scalar(lambda b: deviance_of(name, fit, y, np.exp(b) * rows.w)).fun
    else:
        level = np.bincount(y) / len(y) if name == "mnlogit" else y.mean()
        null = deviance_of(name, fit, y, np.median(y) if name == "quantile" else level)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.evaluate(rows), [500, deviance, 1 - deviance / null], rtol=1e-6)


def test_evaluate_agrees_with_the_fit_on_its_own_rows():
    gamma = sm.families.Gamma()
    for model in (
        ss.glm("wave(z / 2) ~ x", DATA, family=gamma, var_weights="w", freq_weights="f"),
        ss.logit("h ~ x", DATA, survey_weights="w"),
        ss.poisson("count ~ x", DATA, absorb="cluster:h", exposure="w"),
    ):
        fit = model.fit_exact()
        expected = [fit.nobs, fit.deviance, 1 - fit.deviance / fit.null_deviance]
        assert_allclose(fit.evaluate(DATA), expected, rtol=1e-4, atol=1e-7)
    with pytest.warns(ValueWarning, match="5 of the rows are left out"):
        assert fit.evaluate(DATA.assign(h=DATA.h.mask(DATA.index < 5, "new"))).nobs == len(DATA) - 5
    with pytest.raises(DataError, match="must not be negative"):
        fit.evaluate(DATA.assign(count=-1))


def test_invalid_rows_are_named_or_scored_as_nan():
    fit, rows = fitted("poisson", "g + bs(z, df=4)", exposure="w"), DATA[:8].copy()
    rows.loc[[3, 4], "g"], rows.loc[5, "z"], rows.loc[[2, 4], "w"] = "new", 7, [0, -1]
    rows.loc[7, "z"] = np.nan
    for first, words in (
        (0, "exposure must be .* row 2"),
        (3, "'new' in row 0"),
        (5, "row 0.*clip"),
    ):
        with pytest.raises(DataError, match=f"{words}.*invalid='nan'"):
            fit.predict(rows[first:])
    with pytest.warns(
        ValueWarning, match="4 of the 8 .* 2 with a level .* 1 with a value .* 2 with"
    ):
        found = fit.predict(rows, invalid="nan")
    assert_allclose(found, fit.predict(DATA[:8]).mask(rows.index.isin([2, 3, 4, 5, 7])))
