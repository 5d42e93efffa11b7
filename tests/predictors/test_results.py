"""What the results of the models of several predictors offer, against statsmodels' own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import subsampling as ss
from tests.predictors.cases import FORMULAS, MODELS, flat, make, ours, theirs

FRAME = make(2_000)


def assert_same(found, expected):
    assert type(found) is type(expected) and found.shape == expected.shape
    for mine, other in zip(getattr(found, "axes", []), getattr(expected, "axes", []), strict=True):
        assert list(mine) == list(other)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_shapes_and_names_are_statsmodels(name):
    expected = theirs(name, FRAME)
    kind, endog, exog = type(expected.model), expected.model.endog, expected.model.exog
    model, bare = ours(name, FRAME), getattr(ss, kind.__name__)(endog, exog)
    assert isinstance(model, kind) and model.exog_names == expected.model.exog_names
    of_arrays = kind(endog, exog).fit(method="newton", disp=False), exog[:5]
    for own, (other, new) in ((model, (expected, FRAME[5:9])), (bare, of_arrays)):
        for _ in ("before and", "after statsmodels' constructor has run"):
            found = own.fit_exact()
            for each in ("params", "bse", "tvalues", "pvalues"):
                assert_same(getattr(found, each), getattr(other, each))
            assert_same(found.conf_int(), other.conf_int())
            assert_same(found.cov_params(), other.cov_params())
            for which in ("mean", "linear"):
                assert_same(found.predict(new, which=which), other.predict(new, which=which))
            assert_allclose(own.fit(method="newton", disp=False).params, other.params)
        quick = own.fit_subsample(600, rng=0)
        assert quick.bias.shape == quick.bse_subsampling.shape == other.params.shape
    assert_allclose(found.fittedvalues, other.fittedvalues, atol=1e-7)
    assert_allclose(found.predict(), other.predict())


def test_the_tables_tests_and_residuals_of_classes():
    found, expected = ours("mnlogit", FRAME).fit_exact(), theirs("mnlogit", FRAME)
    assert_allclose(found.pred_table(), expected.pred_table())
    assert_allclose(found.resid_misclassified, expected.resid_misclassified)
    assert_allclose(found.resid_response, expected.model.wendog - expected.predict(), atol=1e-8)
    contrast = np.zeros(12)
    contrast[[4, 10]] = 1, -1
    sd = np.sqrt(contrast @ expected.cov_params() @ contrast)
    for hypothesis in ("y2_x = y4_x", "y=2: x = y=4: x"):
        test = found.t_test(hypothesis)
        assert_allclose([test.effect[0], test.sd[0, 0]], [contrast @ flat(expected.params), sd])
    assert found.wald_test_terms().table.df_constraint["g"] == 6
    small = ss.mnlogit("y ~ x", FRAME).fit_exact()
    assert_allclose(found.compare_lr_test(small)[::2], [2 * (expected.llf - small.llf), 8])


def test_the_predictions_of_counts():
    found = ours("negativebinomial", FRAME, exposure="years").fit_exact()
    expected, new = theirs("negativebinomial", FRAME, exposure=FRAME.years), FRAME[:5]
    for how in ({}, {"which": "var"}, {"which": "prob", "y_values": [0, 3]}):
        assert_allclose(found.predict(new, **how), expected.predict(**how)[:5], rtol=1e-6)
    errors = expected.get_prediction(new, exposure=new.years.to_numpy()).se
    assert_allclose(found.get_prediction(new).se, errors, rtol=1e-5)
    assert_allclose(found.resid_pearson, expected.resid_pearson, atol=1e-6)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-6)
    assert_allclose(found.lnalpha, np.log(expected.params["alpha"]), rtol=1e-6)
    pairs = found.t_test_pairwise("g").result_frame.iloc[:3, :2]
    assert_allclose(pairs, np.column_stack([expected.params, expected.bse])[1:4], rtol=1e-5)
    ratios = found.summary_frame(exponentiate=True).coef
    assert_allclose(ratios, [*np.exp(found.params[:-1]), found.params["alpha"]])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "how", [{}, {"at": "mean"}, {"at": "median", "method": "eydx"}, {"atexog": {5: 0.2}}]
)
def test_marginal_effects(name, how):
    found, expected = ours(name, FRAME).fit_exact().get_margeff(**how), theirs(name, FRAME)
    expected = expected.get_margeff(**how)
    assert_same(found.summary_frame(), expected.summary_frame())
    assert_same(found.margeff_se, expected.margeff_se)
    assert_same(found.conf_int(), expected.conf_int())
    assert "Marginal Effects" in found.summary().as_text()


@pytest.mark.parametrize("method", ["dydx", "eydx", "dyex", "eyex"])
def test_effects_on_classes_are_changes_in_predictions(method):
    frame = FRAME.assign(z=1.0 * (FRAME.z > 0.5), x=FRAME.x + 500)
    model, discrete = ss.mnlogit("y ~ z + children + x", frame), method.endswith("dx")
    fit = model.fit_exact()
    found, exog = fit.get_margeff(method=method, dummy=discrete, count=discrete), model.exog

    def effects(params):
        def level(column, move):
            moved = exog + np.multiply.outer(move, np.eye(4)[column])
            shares = model.predict(params.reshape(2, 4).T, moved)
            return np.log(shares) if method.startswith("ey") else shares

        def slope(j, step=1e-3):
            return (level(j, step) - level(j, -step)) / (2 * step)

        if not discrete:
            return flat([(slope(j) * exog[:, [j]]).mean(axis=0) for j in (1, 2, 3)])
        changes = level(1, 1 - exog[:, 1]) - level(1, -exog[:, 1]), slope(2, 1.0), slope(3)
        return flat(np.mean(changes, axis=1))

    params, root = flat(fit.params), 1e-3 * np.linalg.cholesky(fit.cov_params())
    changes = np.array([effects(params + d) - effects(params - d) for d in root.T]) / 2e-3
    assert_allclose(flat(found.margeff), effects(params), rtol=1e-5)
    assert_allclose(flat(found.margeff_se), np.linalg.norm(changes, axis=0), rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_saved_results_report_and_predict(name):
    model = ours(name, FRAME)
    for found in (model.fit_subsample(600, rng=0), model.fit_exact()):
        saved = pickle.dumps(found)
        loaded, text = pickle.loads(saved), found.summary().as_text()
        assert b"_results" not in saved and max(map(len, text.splitlines())) <= 100
        assert loaded.summary().as_text() == text
        assert_same(loaded.params, found.params)
        assert_same(loaded.predict(FRAME[:5]), found.predict(FRAME[:5]))


@pytest.mark.parametrize("name", MODELS)
def test_every_source_gives_the_same_sample_and_fit(name, tmp_path):
    frame = make(6_000).assign(y=lambda f: f.y.map({0: "u", 2: "v", 4: "w"})).sort_values("y")
    frame.to_parquet(tmp_path / "d.parquet", row_group_size=1_000, index=False)
    frame.to_csv(tmp_path / "d.csv", index=False)
    in_parts = pytest.importorskip("dask.dataframe").from_pandas(frame, 3, sort=False)
    how = {"rng": 0, "cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    expected = ours(name, frame).fit_subsample(800, **how)
    for data in (tmp_path / "d.parquet", tmp_path / "d.csv", in_parts):
        found = ours(name, data).fit_subsample(800, **how)
        assert_allclose(found.bse, expected.bse, rtol=1e-6)
        assert_allclose(found.refine().bse, expected.refine().bse, rtol=1e-5)
        assert_allclose(found.get_margeff().margeff, expected.get_margeff().margeff, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.parametrize("name", MODELS)
def test_elemental_diagnostics_find_a_missed_wild_row(name):
    frame = make(6_000).copy()
    model = getattr(ss, name)(FORMULAS[name][:-4], frame)
    fit = model.fit_subsample(1_000, rng=0)
    found = fit.elemental(500, rng=0)
    assert found.distances.max() < found.noise and "a row for" in found.summary().as_text()
    assert np.isfinite(found.estimates(3).to_numpy()).all()
    frame = frame.assign(v=np.random.default_rng(1).standard_normal(len(frame)) * 1e-3)
    frame.loc[1:6, "v"] = 1
    fit = getattr(ss, name)(FORMULAS[name][:-5] + "v", frame).fit_subsample(300, "uniform", rng=1)
    assert not frame.v[fit.sample.rows].eq(1).any()
    assert fit.elemental(500, rng=0).distances.idxmax().endswith("v")


@pytest.mark.parametrize("name", MODELS)
def test_plots_sizes_and_own_methods(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")

    class Length(ss.methods.Method):
        def score(self, rows):
            return np.linalg.norm(rows.exog, axis=1)

    model = ours(name, FRAME)
    fit, lengths = model.fit_subsample(600, rng=0), np.linalg.norm(model.exog, axis=1)
    assert_allclose(model.sampling_probabilities(50, Length()), 50 * lengths / lengths.sum())
    assert abs(fit.required_size(fit.bse_subsampling.to_numpy()) - 600) < 10
    labels = fit.plot_coefficients(exponentiate=True).axes[0].get_yticklabels()
    assert len(labels) == (10 if name == "mnlogit" else 5)
    assert fit.plot_sample().axes and fit.plot_precision().axes
    pyplot.close("all")
    study = ss.compare(model, 600, ["influence"], replications=8, simulate=True, rng=0)
    assert study.table.coverage[0] > 0.8
