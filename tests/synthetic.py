"""Generated data: correlated normal predictors, or strings of uneven frequency."""

import numpy as np
import pandas as pd
from statsmodels.api import families

import subsampling as ss


def responses(eta, rng):
    n = len(eta)
    return {
        "real": eta + rng.standard_normal(n),
        "binary": 1.0 * (rng.random(n) < 1 / (1 + np.exp(1 - eta))),
        "count": 1.0 * rng.poisson(np.exp(eta / 2)),
        "positive": rng.gamma(2, np.exp(eta / 2) / 2),
    }


def numeric(n, p, seed=0):
    """A frame, and its predictors' names. The coefficients do not depend on the seed."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((p, n))
    for column in range(1, p):
        x[column] += 0.5 * x[column - 1]
    eta = np.random.default_rng(p).standard_normal(p) @ x / np.sqrt(p)
    names = [f"x{column}" for column in range(p)]
    return pd.DataFrame({**dict(zip(names, x, strict=True)), **responses(eta, rng)}), names


def strings(n, levels=(3, 5, 7, 12, 18)):
    rng, columns, eta = np.random.default_rng(0), {}, np.zeros(n)
    for number, count in enumerate(levels):
        shares = 1 / np.arange(1, count + 1)
        codes = rng.choice(count, n, p=shares / shares.sum())
        columns[f"g{number}"] = np.array([f"level {k}" for k in range(count)], dtype=object)[codes]
        eta += 0.4 * rng.standard_normal(count)[codes]
    return pd.DataFrame({**columns, **responses(eta, rng)}), list(columns)


def with_factor(n, p, levels):
    """Numbers, and one factor whose levels differ about tenfold in frequency."""
    (frame, names), rng = numeric(n, p), np.random.default_rng(1)
    shares = rng.uniform(0.1, 1, levels)
    codes = rng.choice(levels, n, p=shares / shares.sum())
    eta = 0.2 * frame[names].sum(axis=1).to_numpy() + 0.5 * rng.standard_normal(levels)[codes]
    frame = frame.assign(shop=pd.Categorical(codes), **responses(eta, rng))
    return frame, ["shop", *names]


HARD_CASES = (
    "shuffled",
    "with categories",
    "overdispersed counts",
    "quantile 0.9",
    "sorted by the response",
    "heavy tails",
    "50 clusters",
    "5,000 clusters",
    "rare events",
)


def hard_case(case, n):
    """A model and its fit arguments: a logit, unless the name says otherwise."""
    rng, options = np.random.default_rng(0), {}
    x = rng.standard_t(2, (n, 6)) if case == "heavy tails" else rng.standard_normal((n, 6))
    frame, terms = pd.DataFrame(x, columns=list("abcdef")), "a + b + c + d + e + f"
    eta = x @ [0.5, -0.3, 0.2, 0.1, 0, 0] - (7.5 if case == "rare events" else 1)
    if case == "with categories":
        codes = np.minimum(rng.geometric(0.35, n), 16)
        frame["g"], terms, eta = pd.Categorical(codes), f"g + {terms}", eta + 0.3 * np.sin(codes)
    if case.endswith("clusters"):
        count = int(case.split()[0].replace(",", ""))
        frame["group"] = groups = np.arange(n) * count // n
        frame["a"] += rng.standard_normal(count)[groups]
        eta = eta + 0.5 * (frame.a - x[:, 0]) + 0.5 * rng.standard_normal(count)[groups]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    if case == "quantile 0.9":
        y = eta + rng.standard_normal(n) * np.exp(0.3 * x[:, 0])
        return ss.quantreg(f"y ~ {terms}", frame.assign(y=y)), {"q": 0.9}
    if case == "overdispersed counts":
        y, family = rng.poisson(np.exp(eta + 2) * rng.gamma(1, 1, n)), families.Poisson()
        options = {"cov_type": "HC1"}
    else:
        y, family = 1.0 * (rng.logistic(size=n) < eta), families.Binomial()
    frame = frame.assign(y=y)
    frame = frame.sort_values("y", kind="stable") if case.startswith("sorted") else frame
    return ss.glm(f"y ~ {terms}", frame, family=family), options
