"""The effects of all variables, beside the exact fit that they come from."""

import numpy as np
import pandas as pd

import subsampling as ss
from benchmarks.measure import race, show


def margins(n=2_000_000, p=20):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(p)})
    eta = frame.sum(axis=1) / p
    frame = frame.assign(
        y=eta + rng.standard_normal(n),
        event=1.0 * (rng.logistic(size=n) < eta),
        **{f"d{j}": rng.integers(2, size=n) for j in range(3)},
        **{f"g{j}": pd.Categorical.from_codes(rng.integers(5, size=n), [*"abcde"]) for j in (0, 1)},
    )
    numbers = [f"x{j}" for j in range(p)]
    formulas = {
        "numbers": numbers,
        "and a square, a product": [*numbers, "I(x0**2)", "x1:x2"],
        "and 3 dummies, 2 labels": [*numbers[5:], "I(x5**2)", "x6:d0", "d0 + d1 + d2 + g0 + g1"],
    }
    rows = []
    for constructor, response in (("ols", "y"), ("logit", "event")):
        for name, terms in formulas.items():
            model = getattr(ss, constructor)(f"{response} ~ {' + '.join(terms)}", frame)
            results = model.fit_exact()
            times, _ = race(
                {
                    "fit": lambda _, model=model: model.fit_exact(),
                    "effects": lambda _, results=results: results.marginal_effects(),
                },
                rounds=3,
            )
            rows.append(
                {
                    "model": constructor,
                    "terms": name,
                    "exact fit (s)": times["fit"],
                    "effects (s)": times["effects"],
                    "in exact fits": times["effects"] / times["fit"],
                }
            )
    show(f"marginal_effects(), {n:,} rows and {p} variables", rows)
