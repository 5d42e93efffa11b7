"""The experiments of Ma, Mahoney & Yu: uniform, leverage, shrinkage and unweighted sampling.

With --quick it runs a few repeats, whose numbers mean little.
With --figure it only draws ma.png, which needs matplotlib.
"""

import sys

import numpy as np
import pandas as pd

import subsampling as ss
from subsampling.methods import Leverage, Shrinkage

QUICK = "--quick" in sys.argv
REPEATS = 2 if QUICK else 300
OPTIONS = {"scheme": "replacement", "replications": REPEATS, "rng": 1}


def estimators(**sketch):
    return {
        "LEV": {"method": Leverage(**sketch)},
        "SLEV": {"method": Shrinkage(alpha=0.9, **sketch)},
        "LEVUNW": {"method": Leverage(**sketch), "weighting": "count"},
    }


def ratio(study, top, bottom, size):
    """The ratio of two mean squared errors, with its standard error, where both fits exist."""
    a, b = ((study.errors[name, size] ** 2).sum(axis=1, skipna=False) for name in (top, bottom))
    a, b = a[b.notna()], b[a.notna()]
    value = a.mean() / b.mean()
    return f"{value:.3f} ± {(a - value * b).sem() / b.mean():.3f}"


methods = {"UNIF": {"method": "uniform"}, **estimators()}
pairs = [("LEV", "UNIF"), ("SLEV", "LEV"), ("LEVUNW", "LEV")]

if "--figure" in sys.argv:
    data = ss.datasets.ma("T1", p=50, rng=0)
    model, truth = ss.OLS(data.endog, data.exog), {"simulate": data.params, "sigma": data.sigma}
    figure = ss.compare(model, [100, 200, 500, 1_000], methods, **truth, **OPTIONS).plot()
    if QUICK:
        figure.suptitle("A quick run: too noisy to show the paper's result")
    figure.savefig("ma.png", dpi=110)
    sys.exit()

print(f"MSE ratios about the true coefficients, n = 1,000, {REPEATS} repeats")
rows = {}
for kind, p in [("GA", 50), ("T3", 50), ("T1", 50), ("T1", 10)]:
    data = ss.datasets.ma(kind, p=p, rng=0)
    model, sizes = ss.OLS(data.endog, data.exog), [2 * p, 4 * p, 10 * p]
    study = ss.compare(model, sizes, methods, simulate=data.params, sigma=data.sigma, **OPTIONS)
    for size in sizes:
        rows[kind, p, size] = {f"{a}/{b}": ratio(study, a, b, size) for a, b in pairs}
        rows[kind, p, size]["failures"] = study.table.failures[study.table["size"] == size].sum()
print(pd.DataFrame(rows).T.rename_axis(["data", "p", "r"]).to_string())

data = ss.datasets.ma("T1", p=50, rng=0)
model = ss.OLS(data.endog, data.exog)

print(f"\nGiven the data: T1, p = 50, r = 200, {REPEATS} repeats")
table = ss.compare(model, 200, methods, **OPTIONS).table.set_index("method")
# The mean of the repeats has a variance of its own, which inflates the squared bias by this much.
table["noise"] = table.variance / (REPEATS - 1)
for name, arguments in methods.items():
    expansion = model.taylor(200, scheme="replacement", **arguments)
    table.loc[name, "taylor_squared_bias"] = np.sum(expansion.bias**2)
    table.loc[name, "taylor_variance"] = np.trace(expansion.cov)
columns = ["squared_bias", "noise", "taylor_squared_bias", "variance", "taylor_variance"]
print(table[columns].to_string(float_format="{:.4f}".format))

OPTIONS["replications"] = 2 if QUICK else 150
print(f"\nMSE with sketched over exact leverage: the same data, {OPTIONS['replications']} repeats")
sketches, methods = ["rademacher", "gaussian", "hadamard", "sparse"], estimators()
for sketch in sketches:
    methods |= {f"{k} {sketch}": v for k, v in estimators(sketch=sketch, r1=250, r2=32).items()}
study = ss.compare(model, 200, methods, **OPTIONS)
rows = {s: {k: ratio(study, f"{k} {s}", k, 200) for k in estimators()} for s in sketches}
print(pd.DataFrame(rows).T.to_string())
