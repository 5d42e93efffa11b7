"""How often intervals cover, on simulated data whose truth is known and on the reference models."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families

import subsampling as ss
from subsampling.exceptions import SmallSampleWarning

FORMULA = "y ~ g + a + b + c"
# In the order of the formula's columns.
TRUTH = np.array([0.5, 0.3, -0.3, 0.5, -0.4, 0.2])
QUANTILE = 0.75
SEVERAL = ("multinomial", "rare-class multinomial", "negative binomial")


def _predictors(n, rng):
    g = rng.choice(3, n, p=[0.6, 0.3, 0.1])
    frame = pd.DataFrame({"g": pd.Categorical(g), "a": rng.standard_normal(n)})
    frame = frame.assign(b=rng.random(n) + 0.3 * frame.a, c=rng.standard_t(8, n))
    return frame, np.column_stack([np.ones(n), g == 1, g == 2, frame[["a", "b", "c"]]]) @ TRUTH


def _of_several(case, frame, eta, rng):
    if case == "negative binomial":
        y = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta)))
        return ss.negativebinomial(FORMULA, frame.assign(y=y)), {}, np.append(TRUTH, 0.5)
    # Each class's log odds are a multiple of eta, less a constant that can make the class rare.
    slopes, levels = np.array([0, 1, -0.5, 0.7]), np.array([0, 0, 0.5, 1.0])
    levels[2:] += 3.5 * (case == "rare-class multinomial")
    y = (np.outer(eta, slopes) - levels + rng.gumbel(size=(len(eta), 4))).argmax(axis=1)
    truth = np.outer(slopes, TRUTH) - np.outer(levels, np.eye(len(TRUTH))[0])
    return ss.mnlogit(FORMULA, frame.assign(y=y)), {}, truth[1:].ravel()


def simulated(case, n, rng):
    """A model on new data, its fit arguments, and its true coefficients."""
    (frame, eta), truth, options = _predictors(n, rng), TRUTH.copy(), {}
    if case in SEVERAL:
        return _of_several(case, frame, eta, rng)
    noise, build = rng.standard_normal(n), {}
    if case == "heteroscedastic OLS":
        y = eta + noise * np.exp(0.5 * frame.a)
    elif case == "rare-event logit":
        truth[0] -= 5
        y, build = (
            1.0 * (rng.random(n) < 1 / (1 + np.exp(5 - eta))),
            {"family": families.Binomial()},
        )
    elif case == "overdispersed Poisson":
        y, build = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)), {"family": families.Poisson()}
    elif case == "Gamma":
        y, build = rng.gamma(2, np.exp(eta) / 2), {"family": families.Gamma(families.links.Log())}
    elif case == "quantile":
        y = eta + (noise - stats.norm.ppf(QUANTILE)) * np.exp(0.3 * frame.a)
        options = {"q": QUANTILE}
    else:
        groups = rng.integers(200, size=n)
        # A predictor varies with the cluster too, or its error would hardly feel the clusters.
        shared = rng.standard_normal(200)[groups]
        frame["a"] += shared
        y = eta + TRUTH[3] * shared + noise + rng.standard_normal(200)[groups]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    make = ss.glm if build else ss.quantreg if case == "quantile" else ss.ols
    return make(FORMULA, frame.assign(y=y), **build), options, truth


CASES = (
    "heteroscedastic OLS",
    "rare-event logit",
    "overdispersed Poisson",
    "Gamma",
    "quantile",
    "clustered",
    *SEVERAL,
)


def covers(model, size, truth, estimand, **options):
    """Which intervals hold the truth, and whether the fit warned of too few rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit_subsample(size, n_jobs=1, **options)
    lower, upper = np.asarray(fit.conf_int(estimand=estimand)).T
    warned = any(each.category is SmallSampleWarning for each in caught)
    return (lower <= truth) & (truth <= upper), warned


def population(case, n, share, seeds, method="influence"):
    trials = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        model, options, truth = simulated(case, n, rng)
        trials.append(
            covers(model, int(share * n), truth, "population", method=method, rng=rng, **options)
        )
    return trials


def full_data(reference, seeds, method="influence"):
    model, size, truth = reference.model(), reference.size, reference.optimum
    return [
        covers(model, size, truth, "full_data", method=method, rng=s, **reference.options)
        for s in range(seeds)
    ]


def fast(case, n, seeds):
    trials = []
    for seed in range(seeds):
        model, options, truth = simulated(case, n, np.random.default_rng(seed))
        lower, upper = np.asarray(model.fit_fast(rng=seed, n_jobs=1, **options).conf_int()).T
        trials.append(((lower <= truth) & (truth <= upper), False))
    return trials


def summarise(trials):
    covered, warned = map(np.array, zip(*trials, strict=True))
    return {"mean": covered.mean(), "worst": covered.mean(axis=0).min(), "warned": warned.mean()}
