"""Model, way to fit, source, weights, covariance and gaps, crossed against statsmodels."""

import functools
import warnings
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import subsampling as ss
from tests.accuracy import by_rounds
from tests.data.containers import hold
from tests.support import leverage, make_frame

families, links = sm.families, sm.families.links
# Each model's constructor, response and family.
MODELS = {
    "ols": ("ols", "y", None),
    "wls": ("wls", "y", None),
    "gaussian": ("glm", "y", families.Gaussian()),
    "cloglog": ("glm", "event", families.Binomial(links.CLogLog())),
    "gamma": ("glm", "positive", families.Gamma(links.Log())),
    "inverse gaussian": ("glm", "positive", families.InverseGaussian(links.Log())),
    "tweedie": ("glm", "count", families.Tweedie(var_power=1.5)),
    "known alpha": ("glm", "spread", families.NegativeBinomial(alpha=0.5)),
    "logit": ("logit", "event", families.Binomial()),
    "probit": ("probit", "event", families.Binomial(links.Probit())),
    "poisson": ("poisson", "count", families.Poisson()),
    "quantreg": ("quantreg", "y", None),
    "mnlogit": ("mnlogit", "choice", None),
    "negativebinomial": ("negativebinomial", "spread", None),
}
WAYS = {
    "exact": lambda model, options: model.fit_exact(tol=1e-6, **options),
    "fast": lambda model, options: model.fit_fast(**options),
    "subsample": lambda model, options: model.fit_subsample(1_500, rng=0, **options),
    "assisted": lambda model, options: model.fit_subsample(1_500, "assisted", rng=0, **options),
    "refined": lambda model, options: model.fit_subsample(800, rng=0, **options).refine(1e-6),
}
SOURCES = ["pandas", "polars", "lazy frame", "arrow", "parquet", "csv", "duckdb", "dask"]
WEIGHTS = {None: None, "freq_weights": "f", "var_weights": "w", "survey_weights": "people"}
GROUPS = {"cluster": ["cluster"], "two-way": ["cluster", "period"]}
COVARIANCES = ["nonrobust", "HC0", "HC1", "HC2", "HC3", *GROUPS]
TERMS, ABSORBED = "g + x + z", "shop"


class Case(NamedTuple):
    model: str
    weights: str | None
    has_gaps: bool
    absorbs: bool
    covariance: str
    way: str
    source: str
    is_large: bool


def refusals(case):
    """A pattern for each reason to refuse the case."""
    constructor, _, family = MODELS[case.model]
    reasons = {
        "freq_weights": case.weights == "freq_weights" and not family,
        "var_weights": case.weights == "var_weights" and not (family or constructor == "wls"),
        "must be a sandwich": case.weights == "survey_weights" and case.covariance == "nonrobust",
        "absorb": case.absorbs and constructor in ("quantreg", "mnlogit", "negativebinomial"),
        "fit_exact": case.absorbs and family and case.way not in ("exact", "fast"),
    }
    return [pattern for pattern, holds in reasons.items() if holds]


@functools.cache
def data(has_gaps):
    n, rng = 6_000, np.random.default_rng(1)
    frame = make_frame(n)
    frame["spread"] = rng.poisson(np.exp(0.8 - frame.z) * rng.gamma(2, 0.5, n))
    frame["choice"] = (np.outer(frame.z, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    frame["people"] = rng.uniform(100, 900, n)
    frame["period"], frame[ABSORBED] = rng.integers(30, size=n), rng.integers(12, size=n)
    for name in ["x", "g", "y", "event", "w", "people"] if has_gaps else []:
        frame[name] = frame[name].mask(rng.random(n) < 0.03)
    return frame


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    return functools.cache(lambda kind, gaps: hold(kind, data(gaps), tmp_path_factory.mktemp("d")))


def fit_ours(case, source):
    constructor, response, family = MODELS[case.model]
    arguments = {"family": family} if constructor == "glm" else {}
    if case.weights:
        is_wls = (constructor, case.weights) == ("wls", "var_weights")
        arguments["weights" if is_wls else case.weights] = WEIGHTS[case.weights]
    if case.absorbs:
        arguments["absorb"] = ABSORBED
    options = {"cov_type": case.covariance}
    if groups := GROUPS.get(case.covariance):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    with nullcontext() if not case.is_large else by_rounds():
        model = getattr(ss, constructor)(f"{response} ~ {TERMS}", source, **arguments)
        return WAYS[case.way](model, options)


class Reference(NamedTuple):
    """statsmodels' fit, on the complete rows with each repeated as often as its frequency."""

    rows: pd.DataFrame
    params: np.ndarray
    nonrobust: np.ndarray
    scores: np.ndarray
    information: np.ndarray
    leverage: np.ndarray | None = None


@functools.cache
def reference(model, weights, has_gaps, absorbs):
    constructor, response, family = MODELS[model]
    rows = data(has_gaps).dropna(subset=[response, "g", "x", WEIGHTS[weights] or "z"])
    if weights == "freq_weights":
        rows = rows.loc[rows.index.repeat(rows.f)].reset_index(drop=True)
    w = rows[WEIGHTS[weights]].to_numpy() if weights in ("var_weights", "survey_weights") else 1.0
    w = w * np.ones(len(rows))
    formula = f"{response} ~ " + f"C({ABSORBED}) + " * absorbs + TERMS
    if constructor == "quantreg":
        return median_reference(smf.quantreg(formula, rows), rows, w)
    if constructor in ("mnlogit", "negativebinomial"):
        return likelihood_reference(getattr(smf, constructor)(formula, rows), rows, w)
    model = smf.glm(formula, rows, family=family, var_weights=w)
    fit = model.fit(tol=1e-13, rtol=1e-11, tol_criterion="params")
    params, x = fit.params.to_numpy(), model.exog
    information = -model.hessian(params, scale=1.0, observed=not absorbs)
    leverages = leverage(x, model.hessian_factor(params, scale=1.0, observed=False))
    scores, nonrobust = model.score_obs(params, scale=1.0), fit.cov_params().to_numpy()
    if absorbs and isinstance(
        family, families.Binomial | families.Poisson | families.NegativeBinomial
    ):
        nonrobust = nonrobust * (len(rows) - 1) / fit.df_resid
    return Reference(rows, params, nonrobust, scores, information, leverages)


def median_reference(model, rows, w):
    x = model.exog * w[:, None]
    fit = sm.QuantReg(model.endog * w, x).fit(vcov="iid", p_tol=1e-7, max_iter=5_000)
    residuals = model.endog - model.exog @ fit.params
    information = x.T @ (norm.pdf(residuals, scale=0.15)[:, None] * model.exog)
    scores = x * np.sign(residuals)[:, None] / 2
    return Reference(rows, fit.params, fit.cov_params(), scores, information)


def likelihood_reference(model, rows, w):
    """These models take no weights in statsmodels, so Newton's method runs on their scores."""
    params = np.ravel(model.fit(disp=0).params, order="F")

    def gradient(at):
        return w @ model.score_obs(at)

    for _ in range(3):
        steps = 1e-4 * np.eye(len(params))
        information = np.array([gradient(params - s) - gradient(params + s) for s in steps]) / 2e-4
        params = params + np.linalg.solve(information, gradient(params))
    scores = w[:, None] * model.score_obs(params)
    return Reference(rows, params, np.linalg.inv(information), scores, information)


def standard_errors(case, known):
    if case.covariance == "nonrobust":
        return np.sqrt(np.diag(known.nonrobust))
    (n, p), influence = known.scores.shape, known.scores @ np.linalg.inv(known.information)
    if not (groups := GROUPS.get(case.covariance)):
        spare = 1 - (p / n if known.leverage is None else known.leverage[:, None])
        divisor = {"HC0": 1, "HC1": 1 - p / n, "HC2": spare, "HC3": spare**2}[case.covariance]
        return np.sqrt((influence**2 / divisor).sum(axis=0))
    variance, fewest = 0, known.rows[groups].nunique().min()
    for sign, keys in [(1, [name]) for name in groups] + [(-1, groups)] * (len(groups) - 1):
        sums = pd.DataFrame(influence).groupby([known.rows[k].to_numpy() for k in keys]).sum()
        count = fewest if case.absorbs else len(sums)
        variance += sign * sums.T.to_numpy() @ sums.to_numpy() * count / (count - 1)
    # Absorbed effects are not part of the matrix whose negative eigenvalues are set to zero.
    kept = slice(-4 if case.absorbs else 0, None)
    values, vectors = np.linalg.eigh(variance[kept, kept] * (n - 1) / (n - p))
    return np.sqrt(vectors**2 @ np.maximum(values, 0))


def check(case, source):
    if patterns := refusals(case):
        with pytest.raises((TypeError, ValueError, NotImplementedError), match="|".join(patterns)):
            fit_ours(case, source)
        return
    ours = fit_ours(case, source)
    with warnings.catch_warnings(action="ignore"):
        known = reference(*case[:4])
    params, bse, noise = (
        np.ravel(each, order="F") for each in (ours.params, ours.bse, ours.bse_subsampling)
    )
    assert len(params) == (4 if case.absorbs else len(known.params))
    expected, errors = known.params[-len(params) :], standard_errors(case, known)[-len(params) :]
    assert ours.nobs == len(known.rows)
    assert ours.converged
    # statsmodels only nears a median, and its density is estimated in another way.
    slack, rtol = (0.05, 0.15) if case.model == "quantreg" else (1e-4, 1e-5)
    if case.covariance in ("HC2", "HC3") and known.leverage is None:
        rtol = max(rtol, 2e-3)
    if case.way == "fast":
        slack, rtol = max(slack, 0.01), max(rtol, 1e-3)
        assert np.all(noise <= bse / 3)
    assert not (case.way in ("exact", "refined") and noise.any())
    assert np.all(abs(params - expected) <= 4.5 * noise + slack * errors)
    if noise.any():
        # A sample only estimates the full fit's errors. From 30 clusters' sums, it does so to 15%.
        rtol = 0.5 if case.covariance in GROUPS and case.way in ("subsample", "assisted") else 0.25
    assert_allclose(bse, np.hypot(errors, noise), rtol=rtol)


CHOICES = [MODELS, WEIGHTS, [False, True], [False, False, True], COVARIANCES, WAYS, SOURCES]


def draw_case(seed):
    """Most refused cases are drawn again, or they would be half of all."""
    rng = np.random.default_rng(seed)
    while True:
        picks = (list(each)[rng.integers(len(each))] for each in CHOICES)
        case = Case(*picks, is_large=rng.random() < 0.7)
        if not refusals(case) or rng.random() < 0.2:
            return case


@settings(max_examples=80)
@given(case=st.integers(0, 2**32).map(draw_case))
def test_each_combination_is_right_or_refused(held, case):
    check(case, held(case.source, case.has_gaps)())
