"""M-estimators, against RLM, reweighted least squares, GLMs and their own optimality."""

import copy
import io
import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import Model

import subsampling as ss
from subsampling.exceptions import SeparationWarning, SmallSampleWarning
from subsampling.losses import Expectile, Huber, Loss
from tests.support import make_frame

FRAME = make_frame(16_000)
FRAME["y"] += np.random.default_rng(1).standard_t(2, len(FRAME))
FORMULA = "y ~ x + z + g"
X = smf.ols(FORMULA, FRAME).exog


def loss_of(value, score, curvature):
    methods = {"value": value, "score": score, "curvature": curvature}
    return type("Own", (Loss,), {k: staticmethod(v) for k, v in methods.items()})()


def of_residual(*functions):
    return loss_of(*(lambda y, eta, f=f: f(y - eta) for f in functions))


LOGISTIC = loss_of(
    lambda y, eta: np.logaddexp(0, eta) - y * eta,
    lambda y, eta: y - special.expit(eta),
    lambda y, eta: special.expit(eta) * special.expit(-eta),
)
POISSON = loss_of(
    lambda y, eta: np.exp(eta) - y * eta, lambda y, eta: y - np.exp(eta), lambda y, eta: np.exp(eta)
)
POISSON_DEVIANCE = loss_of(
    lambda y, eta: special.kl_div(y, np.exp(eta)), POISSON.score, POISSON.curvature
)
GAMMA = loss_of(
    lambda y, eta: y * eta - np.log(eta), lambda y, eta: 1 / eta - y, lambda y, eta: eta**-2.0
)
SQUARED = (lambda r: r * r / 2, lambda r: r, lambda r: 1.0)


@pytest.fixture(params=["in memory", "by rounds"])
def route(request):
    if request.param == "by rounds":
        request.getfixturevalue("by_rounds")


def sandwich(loss, y, params):
    """The HC0 covariance, and the Newton step in its standard errors."""
    u, h = loss.score(y, X @ params), loss.curvature(y, X @ params)
    bread = np.linalg.inv((X.T * h) @ X)
    covariance = bread @ (X.T * u**2) @ X @ bread
    return covariance, bread @ (X.T @ u) / np.sqrt(covariance.diagonal())


def test_huber_is_rlm_at_a_fixed_scale(route):
    model = smf.rlm(FORMULA, FRAME, M=sm.robust.norms.HuberT(1.5))
    expected = model.fit(update_scale=False, conv="coefs", tol=1e-12)
    found = ss.mestimator(FORMULA, FRAME, loss=Huber(1.5 * expected.scale)).fit_exact(tol=1e-6)
    assert_allclose(found.params, expected.params, rtol=1e-8)


@pytest.mark.parametrize(("unit", "level"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
@pytest.mark.parametrize("make", [Huber, lambda s: Huber(0.02 * s), lambda s: Expectile(0.98)])
def test_the_optimum_and_its_sandwich_in_any_units(route, make, unit, level):
    loss, frame = make(unit), FRAME.assign(y=FRAME.y * unit + level)
    model = ss.mestimator(FORMULA, frame, loss=loss)
    found = model.fit_exact(cov_type="HC0")
    covariance, step = sandwich(loss, frame.y.to_numpy(), found.params.to_numpy())
    assert found.converged and np.abs(step).max() < 0.01
    assert_allclose(found.bse, np.sqrt(covariance.diagonal()), rtol=1e-6)
    assert_allclose(found.total_loss, loss.value(frame.y, X @ found.params).sum(), rtol=1e-6)
    fast = model.fit_fast(cov_type="HC0")
    assert (abs(fast.params - found.params) < 1.2 * found.bse).all()
    assert_allclose(fast.bse, found.bse, rtol=0.2)


def test_a_start_at_which_no_row_has_curvature(route):
    frame = FRAME.assign(y=FRAME.y + 1e6 * FRAME.x)
    frame.loc[::1_000, "y"] = 1e14
    model, loss = ss.mestimator(FORMULA, frame, loss=Huber(0.1)), Huber(0.1)
    for found in (model.fit_exact(), model.fit_subsample(2_000, pilot=np.zeros(5), rng=0).refine()):
        assert np.abs(sandwich(loss, frame.y.to_numpy(), found.params.to_numpy())[1]).max() < 0.01


@pytest.mark.parametrize(
    ("loss", "response", "family"),
    [
        (LOGISTIC, "event", sm.families.Binomial()),
        (POISSON, "I(1000 * count)", sm.families.Poisson()),
        (GAMMA, "positive", sm.families.Gamma()),
        (of_residual(*SQUARED), "y", sm.families.Gaussian()),
    ],
)
@pytest.mark.filterwarnings("ignore:The InversePower")
def test_a_likelihood_as_ones_own_loss(route, loss, response, family):
    formula = f"{response} ~ x + z + g"
    found = ss.mestimator(formula, FRAME, loss=loss).fit_exact(tol=1e-6, cov_type="HC0")
    expected = smf.glm(formula, FRAME, family=family).fit(tol=1e-12, cov_type="HC0")
    assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_the_middle_expectile_is_least_squares(cov_type):
    found = ss.MEstimator(FRAME.y, X, Expectile(0.5)).fit(cov_type=cov_type)
    assert_allclose(found.bse, sm.OLS(FRAME.y, X).fit(cov_type=cov_type).bse, rtol=1e-8)


def test_separation_is_named(route):
    frame = FRAME.assign(event=FRAME.event.where(FRAME.g != "c", 0))
    with pytest.warns(SeparationWarning):
        found = ss.mestimator("event ~ x + g", frame, loss=LOGISTIC).fit_exact()
    expected = smf.logit("event ~ x + g", frame[frame.g != "c"]).fit(disp=0).params
    assert np.isnan(found.params["g[T.c]"])
    assert_allclose(found.params[expected.index], expected, atol=1e-3)


def test_complete_separation_leaves_nothing():
    with pytest.warns(SeparationWarning):
        found = ss.mestimator("I(1.0 * (x > 0)) ~ x", FRAME[:500], loss=LOGISTIC).fit_exact()
    assert found.params.isna().all()


def test_a_level_without_curvature_warns_and_spares_the_others(route):
    frame = FRAME.copy()
    frame.loc[[5, 9], ["g", "y"]] = [["d", -50.0], ["d", 50.0]]
    with pytest.warns(SmallSampleWarning, match=r"g\[T.d\]"):
        found = ss.mestimator(FORMULA, frame, loss=Huber(1)).fit_exact()
    expected = ss.mestimator(FORMULA, frame.drop([5, 9]), loss=Huber(1)).fit_exact()
    assert found.converged
    assert_allclose(found.bse[expected.bse.index], expected.bse, rtol=0.01)


def test_a_perfect_fit():
    found = ss.mestimator("I(1 + 2 * x) ~ x", FRAME, loss=Huber(1)).fit_exact()
    assert found.converged
    assert_allclose(found.params, [1, 2])


@pytest.mark.parametrize(
    ("loss", "method"),
    [(Huber(1), "assisted"), (Huber(0.01), "uniform"), (Expectile(0.8), "influence")],
)
@pytest.mark.filterwarnings("ignore:Too few effective rows")
def test_subsample_intervals_cover(loss, method):
    model = ss.mestimator(FORMULA, FRAME[:12_000], loss=loss)
    full = model.fit_exact().params
    fits = (model.fit_subsample(600, method, rng=k, n_jobs=1) for k in range(60))
    covered = np.mean([abs(fit.params - full) < 1.96 * fit.bse_subsampling for fit in fits])
    # Three Monte Carlo errors, for 300 intervals that are worth about 220 independent ones.
    assert abs(covered - 0.95) < 0.044


def test_the_taylor_variance_is_a_subsamples():
    model = ss.mestimator(FORMULA, FRAME, loss=Huber(1))
    expected = model.fit_subsample(4_000, "uniform", rng=0).bse_subsampling
    assert_allclose(np.diag(model.taylor(4_000, "uniform").cov), expected**2, rtol=0.25)


def test_the_taylor_bias_is_that_of_the_same_glm():
    given = {"size": 1_000, "method": "uniform", "rng": 0}
    found = ss.mestimator("count ~ x + z", FRAME, loss=POISSON).fit_subsample(**given)
    expected = ss.poisson("count ~ x + z", FRAME).fit_subsample(**given)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_allclose(found.bias, expected.bias, rtol=0.01, atol=1e-6)


@pytest.mark.parametrize(
    "method", ["gradient", "residual", "leverage", "shrinkage", "root_leverage", "uniform"]
)
def test_every_method_and_the_elemental_diagnostics(method):
    model = ss.mestimator(FORMULA, FRAME, loss=Huber(1))
    found = model.fit_subsample(2_000, method, rng=0)
    assert (abs(found.params - model.fit_exact().params) < 4 * found.bse_subsampling).all()
    if method == "uniform":
        diagnostics = found.elemental(rng=0)
        assert diagnostics.distances.max() < diagnostics.noise


def test_the_source_does_not_change_the_sample():
    fits = [
        ss.mestimator(FORMULA, data, loss=Huber(1)).fit_subsample(1_000, rng=0)
        for data in (FRAME, dd.from_pandas(FRAME, npartitions=3))
    ]
    assert_allclose(*(fit.params for fit in fits), rtol=1e-7)


def test_a_saved_fit_needs_no_class():
    found = ss.mestimator(FORMULA, FRAME, loss=of_residual(*SQUARED)).fit_subsample(500, rng=0)
    file = io.BytesIO()
    found.save(file)
    loaded = ss.SubsampleResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(found.summary())
    assert "Own" in str(loaded.summary()) and "MEstimator" in str(loaded.summary())
    assert_allclose(loaded.predict(FRAME[:5]), X[:5] @ found.params)
    errors = np.sqrt(np.diag(X[:5] @ found.cov_params().to_numpy() @ X[:5].T))
    assert_allclose(loaded.get_prediction(FRAME[:5]).se_mean, errors)


def test_the_model_is_a_statsmodels_model():
    model = ss.mestimator(FORMULA, FRAME, loss=Huber(1))
    params = model.fit().params
    assert isinstance(model, Model)
    assert_allclose(model.predict(params), X @ params)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other.loss == Huber(1)
        assert_allclose(other.fit().params, params)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("factor", [-1, 1.1, 0])
@pytest.mark.parametrize("method", ["value", "score", "curvature"])
def test_the_wrong_method_is_named(method, factor, unit):
    right = Huber(unit)
    methods = {name: getattr(right, name) for name in ("value", "score", "curvature")}
    methods[method] = lambda y, eta: factor * getattr(right, method)(y, eta)
    with pytest.raises(ValueError, match=f"Own.{method} is wrong"):
        ss.MEstimator(unit * FRAME.y, X, loss_of(**methods))


@pytest.mark.filterwarnings("ignore:Too few effective rows")
@pytest.mark.parametrize("unit", [1e-6, 1])
@pytest.mark.parametrize(
    "functions",
    [
        (lambda r: np.log(np.cosh(r)), np.tanh, lambda r: 1 - np.tanh(r) ** 2),
        (
            lambda r: np.sqrt(1 + r * r) - 1,
            lambda r: r / np.hypot(1, r),
            lambda r: (1 + r * r) ** -1.5,
        ),
        (lambda r: r**4, lambda r: 4 * r**3, lambda r: 12 * r**2),
        (
            lambda r: abs(r) ** 1.5,
            lambda r: 1.5 * np.sign(r) * abs(r) ** 0.5,
            lambda r: 0.75 / abs(r) ** 0.5,
        ),
    ],
)
def test_sound_losses_pass_in_spite_of_rounding(functions, unit):
    model = ss.MEstimator(unit * FRAME.y, X, of_residual(*functions))
    found = model.fit_exact()
    u = functions[1](model.endog - X @ found.params)
    assert (abs(u @ X) < 1e-3 * np.sqrt(u**2 @ X**2)).all()


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        (
            (
                lambda r: np.log1p(r * r) / 2,
                lambda r: r / (1 + r * r),
                lambda r: (1 - r * r) / (1 + r * r) ** 2,
            ),
            "not convex",
        ),
        ((np.abs, np.sign, np.zeros_like), "not smooth"),
        (
            (
                lambda r: np.where(abs(r) < 1, r * r / 2, abs(r)),
                lambda r: np.clip(r, -1, 1),
                lambda r: abs(r) < 1,
            ),
            "value is wrong: it jumps",
        ),
        ((lambda r: abs(r) + r * r / 2, lambda r: np.sign(r) + r, np.ones_like), "not smooth"),
        ((lambda r: r[:, None], *SQUARED[1:]), "value must give a value for each row"),
    ],
)
def test_unsound_losses_are_refused(functions, message):
    with pytest.raises(ValueError, match=message):
        ss.mestimator(FORMULA, FRAME, loss=of_residual(*functions))


def test_bad_arguments():
    for arguments in ({}, {"loss": Huber}, {"loss": "huber"}):
        with pytest.raises(TypeError, match="must be an instance of"):
            ss.mestimator(FORMULA, FRAME, **arguments)
    with pytest.raises(ValueError, match="cannot take absorb"):
        ss.mestimator(FORMULA, FRAME, loss=Huber(1), absorb="h")
    with pytest.raises(ValueError, match="threshold must be"):
        Huber(0)
    with pytest.raises(ValueError, match="q must be"):
        Expectile(1)


@pytest.mark.parametrize(
    ("loss", "response", "family"),
    [
        (POISSON_DEVIANCE, "I(1e6 * count)", sm.families.Poisson()),
        (POISSON_DEVIANCE, "I(100 * count)", sm.families.Poisson()),
        (LOGISTIC, "event", sm.families.Binomial()),
        (of_residual(*SQUARED), "I(1e-6 * y + 1)", sm.families.Gaussian()),
    ],
)
def test_evaluate_finds_the_null_model_whatever_the_scale_of_eta(loss, response, family):
    rows = FRAME[2_000:4_000]
    found = ss.mestimator(f"{response} ~ x", FRAME[:2_000], loss=loss).fit_exact().evaluate(rows)
    null = smf.glm(f"{response} ~ 1", rows, family=family).fit().deviance
    assert_allclose(found.explained, 1 - found.deviance / null, rtol=1e-6)
