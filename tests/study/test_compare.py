"""Monte Carlo studies, and the papers' designs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import subsampling as ss
from subsampling._sampling.leverage import Leverage
from tests.reference import check_loss
from tests.support import THREE_MODELS, build, leverage


@pytest.mark.parametrize("kind", THREE_MODELS)
def test_the_table_follows_from_the_errors(frame, kind):
    model = build(kind, "x", frame[:2_000])
    study = ss.compare(model, [200, 0.3], ["uniform", "influence"], replications=12, rng=0)
    best = model.fit_subsample(2_000).params.to_numpy()

    def loss(params):
        if kind == "logit":
            return -model.loglike(params)
        residuals = model.endog - model.exog @ params
        return residuals @ residuals / 2 if kind == "ols" else check_loss(residuals, 0.5)

    assert list(study.table["size"]) == [200, 600, 200, 600]
    for row in study.table.itertuples():
        errors = study.errors[row.method, row.size].to_numpy()
        assert_allclose(
            [row.mse, row.squared_bias + row.variance], np.mean(np.sum(errors**2, axis=1))
        )
        assert_allclose(
            row.excess_loss, np.mean([loss(best + e) - loss(best) for e in errors]), rtol=1e-5
        )
    assert "influence" in str(study.summary()) and "12 repeats" in repr(study)
    assert study.plot().axes[0].get_ylabel() == "Mean squared error"
    axes = study.plot("mse_se").axes[0]
    assert axes.get_ylabel() == "Monte Carlo error of the mean squared error"
    assert set(axes.lines[0].get_ydata()) <= set(study.table.mse_se)
    plt.close("all")


def test_simulation_scores_against_the_truth():
    data = ss.datasets.ma("GA", 600, 3, rng=0)
    model = ss.OLS(data.endog, data.exog)
    methods = {
        "all": {"method": "uniform"},
        "projection": {"estimator": "projection", "terms": [1]},
    }
    study = ss.compare(model, 600, methods, replications=300, simulate=data.params, sigma=3, rng=0)
    expected = 9 * np.trace(np.linalg.inv(data.exog.T @ data.exog))
    assert_allclose(study.table.mse[0], expected, rtol=0.15)
    assert_allclose(study.table.coverage, 0.95, atol=0.035)
    assert list(study.errors["projection", 600]) == ["x2"]
    noiseless = ss.compare(
        model,
        50,
        "leverage",
        replications=2,
        simulate=lambda rng: data.exog @ [1, 2, 3],
        params=[1, 2, 3],
    )
    assert noiseless.table.mse[0] < 1e-20


def test_failures_are_counted_and_left_out(frame):
    model = ss.ols("y ~ rare", frame.assign(rare=frame.index < 10))
    table = ss.compare(model, 300, ["uniform", "influence"], replications=60, rng=0).table
    assert stats.binomtest(int(table.failures[0]), 60, 0.95**10).pvalue > 0.01
    assert table.failures[1] == 0 and table.mse.notna().all()


def test_scores_are_computed_once_for_all_repeats(frame, monkeypatch):
    calls, original = [], Leverage._scorer
    monkeypatch.setattr(Leverage, "_scorer", lambda *a: calls.append(1) or original(*a))
    methods = {"LEV": "leverage", "LEVUNW": {"method": "leverage", "weighting": "count"}}
    ss.compare(ss.ols("y ~ x", frame), [100, 200], methods, replications=3, scheme="replacement")
    assert len(calls) == 1


def test_bad_arguments_are_refused(frame):
    model = ss.ols("y ~ x", frame)
    with pytest.raises(TypeError, match="unknown argument 'q'"):
        ss.compare(model, 100, "uniform", q=0.5)
    with pytest.raises(TypeError, match="got 'wieghting'"):
        ss.compare(model, 100, {"a": {"wieghting": "unit"}})
    with pytest.raises(ValueError, match="needs params="):
        ss.compare(model, 100, "uniform", simulate=lambda rng: frame.y)


def test_mas_designs():
    data = ss.datasets.ma("GA", 50_000, 22, rng=0)
    assert_allclose(np.cov(data.exog.T)[0, :3], [2, 1, 0.5], atol=0.05)
    assert_allclose(
        [data.exog.mean(), np.std(data.endog - data.exog @ data.params)], [1, 3], atol=0.03
    )
    assert list(data.params[9:13]) == [1, 0.1, 0.1, 1]
    for df in (1, 3):
        column = ss.datasets.ma(f"T{df}", 5_000, 2, rng=0).exog[:, 0]
        assert stats.kstest(column / np.sqrt(2), stats.t(df).cdf).pvalue > 0.01


@pytest.mark.parametrize(("kind", "variance"), [("GA", 1), ("MG1", 2.5), ("MG2", 13), ("MG3", 26)])
def test_zhus_designs(kind, variance):
    assert_allclose(ss.datasets.zhu(kind, 20_000, 5, rng=0).exog.var(), variance, rtol=0.03)


@pytest.mark.parametrize(("kind", "ratio"), [("high", 40), ("low", 1.7)])
def test_knights_designs(kind, ratio):
    assert_allclose(leverage(ss.datasets.knight(kind, rng=0).exog).max() * 1_000, ratio, rtol=0.25)
