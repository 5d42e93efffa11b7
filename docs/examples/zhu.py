"""Zhu's experiments: gradient sampling against uniform and leverage sampling, under both schemes.

With --quick it runs a few repeats on small designs, whose numbers mean little.
With --figure it only draws zhu.png, which needs matplotlib.
"""

import sys

import numpy as np
import pandas as pd

import subsampling as ss

QUICK = "--quick" in sys.argv
N, P, REPEATS = (5_000, 5, 2) if QUICK else (50_000, 100, 100)
PAIRS = [("GRAD", "UNIF"), ("GRAD", "LEV"), ("LEV", "UNIF")]


def methods(size):
    """The paper's pilot is a uniform sample as large as the subsample."""
    return {"UNIF": "uniform", "LEV": "leverage", "GRAD": {"method": "gradient", "pilot": size}}


def ratio(study, top, bottom, size):
    """The ratio of two mean squared errors, with its standard error, where both fits exist."""
    a, b = ((study.errors[name, size] ** 2).sum(axis=1, skipna=False) for name in (top, bottom))
    a, b = a[b.notna()], b[a.notna()]
    value = a.mean() / b.mean()
    return f"{value:.2f} ± {(a - value * b).sem() / b.mean():.2f}"


if "--figure" in sys.argv:
    data = ss.datasets.zhu("MG2", N, min(P, 20), rng=0)
    model, sizes = ss.OLS(data.endog, data.exog), [N // 100, N // 50, N // 20]
    figure = ss.compare(model, sizes, methods(sizes[1]), replications=REPEATS, rng=1).plot()
    if QUICK:
        figure.suptitle("A quick run: too noisy to show the paper's result")
    figure.savefig("zhu.png", dpi=110)
    sys.exit()

print(f"MSE ratios about the full-data fit, p = {P}, {REPEATS} repeats")
rows = {}
settings = [(kind, N, share) for share in (0.01, 0.05) for kind in ("GA", "MG1", "MG2")]
for kind, n, share in [*settings, ("GA", 4 * N, 0.01)]:
    data, size = ss.datasets.zhu(kind, n, P, rng=0), round(share * n)
    arms = methods(size)
    arms["GRAD replacement"] = {**arms["GRAD"], "scheme": "replacement"}
    study = ss.compare(ss.OLS(data.endog, data.exog), size, arms, replications=REPEATS, rng=1)
    rows[kind, n, share] = {f"{a}/{b}": ratio(study, a, b, size) for a, b in PAIRS}
    rows[kind, n, share]["Poisson/replacement"] = ratio(study, "GRAD", "GRAD replacement", size)
print(pd.DataFrame(rows).T.rename_axis(["data", "n", "r/n"]).to_string(sparsify=False))

repeats = 2 if QUICK else 500
print(f"\nTable 5 with a correct model: MG1, n = {N:,}, p = 10, r = 200, {repeats} repeats")
data = ss.datasets.zhu("MG1", N, 10, rng=0)
model = ss.OLS(data.endog, data.exog)
ideal = {"method": "gradient", "pilot": model.fit().params}
study = ss.compare(model, 200, {**methods(200), "ideal GRAD": ideal}, replications=repeats, rng=1)
for a, b in [*PAIRS, ("ideal GRAD", "UNIF")]:
    print(f"{a}/{b}: {ratio(study, a, b, 200)}")
limit = np.trace(model.taylor(200, **ideal).cov) / np.trace(model.taylor(200, "uniform").cov)
print(f"ideal GRAD/UNIF by the Taylor variance: {limit:.2f}")

print("\nThe scale of X, which the paper leaves open, moves the errors but not their ratios")
model = ss.OLS(data.endog, 10 * data.exog)
scaled = ss.compare(model, 200, methods(200), replications=repeats, rng=1)
for label, found in [("X", study), ("10 X", scaled)]:
    mse = found.table.set_index("method").mse
    print(f"{label}: UNIF {mse['UNIF']:.3g}, GRAD/UNIF {ratio(found, 'GRAD', 'UNIF', 200)}")
