"""Each method's probabilities, against its dense formula."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling.methods import Influence, Leverage, NoiseOptimal, Shrinkage
from tests.support import BINOMIAL, capped, leverage, make_frame

FRAME = make_frame(3_000)
# The last column is far enough from zero to be centred inside.
X = np.column_stack([np.ones(3_000), FRAME.x, FRAME.z, 500 + FRAME.w])
PILOT = np.array([0.3, 0.4, -0.5, 0.0])
ETA = X @ PILOT
MU = 1 / (1 + np.exp(-ETA))
# The model, its fit arguments, and u, h and μ′ at the pilot.
MODELS = {
    "ols": (ss.OLS(FRAME.y, X), {}, FRAME.y - ETA, np.ones(3_000), np.ones(3_000)),
    "logit": (ss.GLM(FRAME.event, X, BINOMIAL), {}, FRAME.event - MU, MU * (1 - MU), MU * (1 - MU)),
    "quantile": (
        ss.QuantReg(FRAME.y, X),
        {"q": 0.8},
        0.8 - (FRAME.y < ETA),
        np.ones(3_000),
        np.ones(3_000),
    ),
}


def lengths(squared_form):
    return np.sqrt(np.einsum("ij,jk,ik->i", X, squared_form, X))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "method",
    ["uniform", "leverage", "root_leverage", Shrinkage(0.7), "gradient", "residual"],
    ids=str,
)
def test_named_methods(kind, method):
    model, options, u, h, _ = MODELS[kind]
    hat = leverage(X, h)
    scores = {
        "uniform": np.ones(len(X)),
        "leverage": hat,
        "root_leverage": np.sqrt(hat),
        Shrinkage(0.7): 0.7 * hat / 4 + 0.3 / len(X),
        "gradient": norm(X, axis=1) * abs(u),
        "residual": abs(u),
    }[method]
    if method in ("gradient", "residual") or (kind == "logit" and method != "uniform"):
        options = {**options, "pilot": PILOT}
    scores = np.asarray(scores)
    assert_allclose(model.sampling_probabilities(900, method, **options), capped(scores, 900))
    per_draw = model.sampling_probabilities(900, method, scheme="replacement", **options)
    assert_allclose(per_draw, scores / scores.sum())


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("target", ["loss", "params", "prediction"])
@pytest.mark.parametrize("terms", [None, [0, 2]])
def test_influence(kind, target, terms):
    model, options, u, h, mean_slope = MODELS[kind]
    chosen = terms or [0, 1, 2, 3]
    rows = inv((X.T * h) @ X)[chosen]
    middle = {
        "loss": inv(rows[:, chosen]),
        "params": np.eye(len(chosen)),
        "prediction": (X[:, chosen].T * mean_slope**2) @ X[:, chosen],
    }[target]
    length, u = lengths(rows.T @ middle @ rows), np.asarray(u)
    how = {"target": target, "terms": terms, "pilot": PILOT, **options}
    papers = model.sampling_probabilities(300, Influence(smoothing=0, floor=0.03), **how)
    assert_allclose(papers, capped(length * abs(u), 300, 0.03), rtol=1e-4)
    tuned = length * np.sqrt(u**2 + 0.1 * (u @ u) / h.sum() * h)
    expected = capped(tuned + 0.02 * tuned.mean(), 300, np.minimum(20 * leverage(X, h), 1))
    assert_allclose(model.sampling_probabilities(300, **how), expected, rtol=1e-4)


@pytest.mark.parametrize("information", ["diagonal", "ridge", "scores"])
def test_cheaper_variants_of_influence(information):
    model, _, u, h, _ = MODELS["logit"]
    full, u = (X.T * h) @ X, np.asarray(u)
    stand_in = {
        "diagonal": np.diag(np.diag(full)),
        "ridge": full + np.trace(full) / 40 * np.eye(4),
        "scores": (X.T * u**2) @ X,
    }[information]
    method = Influence(smoothing=0, floor=0, information=information)
    found = model.sampling_probabilities(300, method, target="params", pilot=PILOT)
    assert_allclose(found, capped(norm(X @ inv(stand_in), axis=1) * abs(u), 300), rtol=1e-4)


@pytest.mark.parametrize("target", ["params", "prediction"])
@pytest.mark.parametrize("terms", [None, [1, 2]])
def test_noise_optimal(target, terms):
    chosen = terms or [0, 1, 2, 3]
    columns = np.linalg.pinv(X)[chosen]
    columns = np.linalg.qr(X[:, chosen])[1] @ columns if target == "prediction" else columns
    scores = norm(columns, axis=0) * np.sqrt(norm(X, axis=1) ** 2 + 1e5)
    found = MODELS["ols"][0].sampling_probabilities(
        50, NoiseOptimal(1e5), target=target, terms=terms, scheme="replacement"
    )
    assert_allclose(found, scores / scores.sum(), rtol=1e-6)


def test_the_noise_to_signal_ratio_comes_from_the_pilot():
    data = ss.datasets.ma("T3", 4_000, 5, sigma=20, rng=0)
    model, full = ss.OLS(data.endog, data.exog), sm.OLS(data.endog, data.exog).fit()
    given = NoiseOptimal(full.scale / (full.params @ full.params))
    found = model.sampling_probabilities(100, "noise_optimal", pilot=4_000)
    assert_allclose(found, model.sampling_probabilities(100, given))


@pytest.mark.parametrize("sketch", ["sparse", "hadamard", "rademacher", "gaussian"])
def test_sketched_leverage_approaches_the_exact(sketch):
    data = ss.datasets.ma("T3", 9_000, 12, rng=0)
    model, exact = ss.OLS(data.endog, data.exog), leverage(data.exog) / 12

    def error(**sizes):
        method = Leverage(sketch=sketch, **sizes)
        return np.std(
            np.log(model.sampling_probabilities(99, method, scheme="replacement", rng=0) / exact)
        )

    # A ratio's spread is about √(2/r₁) from the first sketch, and √(2/r₂) from the second.
    assert error(r1=2_000) < 0.06 < error(r1=48) < 0.5
    assert error(r1=2_000, r2=200) < 0.15 < error(r1=2_000, r2=5)


def test_sketched_influence_costs_little_variance():
    data = ss.datasets.zhu("MG1", 8_000, 40, rng=0)
    model = ss.OLS(data.endog, data.exog)
    exact, sketched = (model.taylor(800, Influence(sketch=k), rng=0).mse for k in (None, 11))
    assert exact < sketched < 1.08 * exact
