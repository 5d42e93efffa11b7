"""Data for the models of several predictors, and statsmodels' fits of it."""

import functools

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import subsampling as ss

FORMULAS = {"mnlogit": "y ~ x + z + g", "negativebinomial": "visits ~ x + z + g"}
MODELS = list(FORMULAS)
# Enough rows for the exact fit to go by rounds.
MANY = 70_000


@functools.cache
def make(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.standard_normal(n), rng.random(n), rng.choice(list("abcd"), n)
    eta = np.column_stack([0 * x, 0.5 * x - 0.3, 0.4 * (g == "b") - z])
    years = rng.uniform(0.5, 2, n)
    mean = years * np.exp(0.5 + 0.3 * x - 0.4 * z)
    columns = {
        "y": 2 * (eta + rng.gumbel(size=eta.shape)).argmax(axis=1),
        "visits": rng.poisson(mean * rng.gamma(2, 0.5, n)),
        "cluster": rng.integers(40, size=n),
        "children": rng.integers(4, size=n),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "years": years, **columns})


def ours(name, data, **arguments):
    return getattr(ss, name)(FORMULAS[name], data, **arguments)


def theirs(name, data, fit=None, formula=None, **arguments):
    model = getattr(smf, name)(formula or FORMULAS[name], data, **arguments)
    return model.fit(method="newton", disp=False, **(fit or {}))


def flat(values):
    return np.ravel(values, "F")


def distance(found, expected):
    """The largest difference of two fits' coefficients, in standard errors."""
    return np.abs((flat(found.params) - flat(expected.params)) / flat(expected.bse)).max()
