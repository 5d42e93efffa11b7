"""Every route from a model to its results, and the plain values that pin each."""

import functools
import itertools
import warnings

import numpy as np
import statsmodels.api as sm

import subsampling as ss
from tests.support import make_frame

# Enough for `fit_exact` and `fit_fast` to sample, and not to hold all rows.
N_ROWS = 130_000
TERMS = "x + z + w + g + h"
MODELS = {
    "ols": (ss.ols, "y", {}),
    "wls": (ss.wls, "y", {"weights": "f"}),
    "logit": (ss.logit, "event", {}),
    "cloglog": (ss.glm, "event", {"family": sm.families.Binomial(sm.families.links.CLogLog())}),
    "poisson": (ss.poisson, "count", {"exposure": "w"}),
    "gamma": (ss.glm, "positive", {"family": sm.families.Gamma(sm.families.links.Log())}),
    "quantile": (ss.quantreg, "y", {}),
    "mnlogit": (ss.mnlogit, "three", {}),
    "negativebinomial": (ss.negativebinomial, "visits", {}),
}
COVARIANCES = {
    "nonrobust": {"cov_type": "nonrobust"},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["cluster", "period"]}},
}
EFFECTS = {"none": None, "one": ["cluster"], "two": ["cluster", "period"]}


def _drawn(model, how, method="gradient", **more):
    return model.fit_subsample(1_500, method, rng=3, **how, **more)


WAYS = {
    "subsample": _drawn,
    "count weights": lambda m, how: _drawn(m, how, "leverage", weighting="count"),
    "influence": lambda m, how: _drawn(m, how, "influence"),
    "assisted": lambda m, how: _drawn(m, how, "assisted"),
    "fast": lambda m, how: m.fit_fast(**how),
    "exact": lambda m, how: m.fit_exact(**how),
    "refined": lambda m, how: _drawn(m, how).refine(),
    "one step": lambda m, how: _drawn(m, how).refine(passes=1, exact_cov=False),
}
STATISTICS = (
    *("nobs", "df_resid", "df_resid_inference", "llf", "llnull", "aic", "scale"),
    *("rsquared", "rsquared_within", "deviance", "pearson_chi2", "prsquared", "sparsity"),
)


def _exists(model, way, covariance, effects):
    is_squares = model in ("ols", "wls")
    takes_effects = is_squares or (way in ("fast", "exact") and model in list(MODELS)[:6])
    return effects == "none" or takes_effects


ROUTES = [
    "/".join(route)
    for route in itertools.product(MODELS, WAYS, COVARIANCES, EFFECTS)
    if _exists(*route)
]


@functools.cache
def _data():
    frame, rng = make_frame(N_ROWS), np.random.default_rng(1)
    return frame.assign(
        three=np.digitize(frame.y, [0, 1]),
        visits=rng.poisson(rng.gamma(2, np.exp(0.5 * frame.z) / 2)),
        period=rng.integers(25, size=N_ROWS),
    )


@functools.cache
def _model(name, effects):
    build, response, arguments = MODELS[name]
    absorb = {"absorb": EFFECTS[effects]} if EFFECTS[effects] else {}
    return build(f"{response} ~ {TERMS}", _data(), **arguments, **absorb)


def pinned(route):
    model, way, covariance, effects = route.split("/")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = WAYS[way](_model(model, effects), COVARIANCES[covariance])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        statistics = {name: float(getattr(fit, name)) for name in STATISTICS if hasattr(fit, name)}
    frame = fit.summary_frame()
    return {
        **{name: frame[name].tolist() for name in ("coef", "std_err", "std_err_subsampling")},
        "statistics": statistics,
        "passes": fit.passes,
        "rows": [len(fit.sample), int(fit.sample.rows.sum())],
        "warnings": sorted(each.category.__name__ for each in said),
    }
