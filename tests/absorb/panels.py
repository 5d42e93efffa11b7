"""A panel with singletons, separated levels, and nested, disconnected and chained factors."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import subsampling as ss

FAMILIES = {"count": sm.families.Poisson(), "event": sm.families.Binomial()}


def make_panel(n=3_000, firms=150, seed=0):
    rng = np.random.default_rng(seed)
    firm = (firms * rng.random(n) ** 1.5).astype(int)
    year = rng.integers(2001, 2009, n)
    effect = rng.normal(0, 0.4, firms)[firm] + 0.05 * (year - 2004)
    x, z = rng.normal(size=n) + effect, rng.random(n)
    eta = 0.4 * x - 0.5 * z + effect
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "firm": firm,
            "year": year,
            "shop": np.array([f"s{k}" for k in rng.integers(12, size=n)], dtype=object),
            "state": firm // 10,
            "island": 3 * (firm % 4) + rng.integers(3, size=n),
            "chain": firm // 5 + (rng.random(n) < 0.1),
            "w": rng.uniform(0.5, 2, n),
            "f": rng.integers(1, 4, n),
            "y": eta + rng.normal(size=n) * (0.5 + z),
            "count": rng.poisson(np.exp(eta)),
            "event": 1.0 * (rng.random(n) < 1 / (1 + np.exp(-eta))),
        }
    )


def with_singletons(panel):
    """Row 0 is alone in its firm. Without it, row 1 is alone in its year, and then row 2."""
    panel = panel.copy()
    panel.loc[[0, 1, 2], "firm"] = [9_000, 9_001, 9_001]
    panel.loc[[0, 1], "year"] = 1990
    return panel


def model(response, data, absorb, terms="x + z", **arguments):
    if response in FAMILIES:
        arguments["family"] = FAMILIES[response]
    build = ss.glm if response in FAMILIES else ss.wls if "weights" in arguments else ss.ols
    return build(f"{response} ~ {terms}", data, absorb=absorb, **arguments)


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
