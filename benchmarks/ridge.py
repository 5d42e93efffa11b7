"""Ridge Poisson on five factors, beside glum: at one strength, and with the strengths chosen."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import subsampling as ss
from benchmarks.measure import race, show

LEVELS = {"a": 10, "b": 20, "c": 50, "d": 100, "e": 300}
ROWS, ALPHA, STRENGTHS = 1_000_000, 1e-4, np.logspace(-2, -6.5, 10)


def policies(rows, seed):
    """Levels of uneven sizes, with effects whose spread differs between the factors."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    columns, eta = {}, -2.0
    for (name, count), spread in zip(LEVELS.items(), (0.3, 0.2, 0.05, 0.3, 0.15), strict=True):
        shares = 1 / np.arange(1, count + 1)
        codes = rng.choice(count, rows, p=shares / shares.sum())
        columns[name] = pd.Categorical.from_codes(codes, range(count))
        eta = eta + fixed.normal(0, spread, count)[codes]
    return pd.DataFrame({**columns, "claims": rng.poisson(np.exp(eta))})


def ours(data, alpha):
    formula = "claims ~ " + " + ".join(LEVELS)
    model = ss.poisson(formula, data, penalty=ss.Ridge(alpha), progress=False)
    return model.fit_exact(progress=False)


def ridge():
    try:
        from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
    except ImportError:
        print("\nridge is skipped: glum is not installed.")
        return
    data, held_out = policies(ROWS, 1), policies(ROWS, 2)
    x, y, new = data[list(LEVELS)], data.claims, held_out[list(LEVELS)]
    options = {"family": "poisson", "l1_ratio": 0, "drop_first": False}
    # glum is timed without standard errors, and we with them.
    cases = {
        "one strength": (ALPHA, GeneralizedLinearRegressor(alpha=ALPHA, **options)),
        "chosen strengths": (
            "auto",
            GeneralizedLinearRegressorCV(alphas=STRENGTHS, cv=5, **options),
        ),
    }
    rows = []
    for name, (alpha, peer) in cases.items():
        times, fits = race(
            {
                "ours": lambda _, alpha=alpha: ours(data, alpha),
                "glum": lambda _, peer=peer: peer.fit(x, y),
            }
        )
        means = [np.asarray(fit.predict(new)) for fit in fits.values()]
        deviances = [sm.families.Poisson().deviance(held_out.claims, each) for each in means]
        rows.append(
            {
                "case": name,
                "fit_exact, s": times["ours"],
                "glum, s": times["glum"],
                "ratio": times["glum"] / times["ours"],
                "largest gap in log mean": np.abs(np.log(means[0] / means[1])).max(),
                "held-out deviance over glum's, %": 100 * (deviances[0] / deviances[1] - 1),
            }
        )
    show(f"Ridge Poisson, {ROWS:,} rows, {sum(LEVELS.values())} levels", rows)


if __name__ == "__main__":
    ridge()
