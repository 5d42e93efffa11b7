"""The experiments of Chen and others: five sampling scores for the subsampled projection.

With --quick it runs a few repeats, whose numbers mean little.
With --figure it only draws chen.png, which needs matplotlib.
"""

import sys

import numpy as np
import pandas as pd

import subsampling as ss
from subsampling.methods import NoiseOptimal

QUICK = "--quick" in sys.argv
SIZE, REPEATS = 200, 2 if QUICK else 500
# The paper stops at 100. With this X it takes 625 to give the noise as large a share.
SIGMAS = [0, 5, 25, 50, 75, 100, 625]

rng = np.random.default_rng(0)
data = ss.datasets.ma("T1", n=1_000, p=20, rng=rng)
beta = rng.uniform(size=20)
tasks = {"full": np.arange(20), "targeted": np.sort(rng.choice(20, 5, replace=False))}
# Each repeat replaces this response with its own.
model = ss.OLS(data.endog, data.exog)


def study(terms, sigma, sizes=SIZE):
    optimal = NoiseOptimal(nsr=sigma**2 / (beta @ beta))
    methods = {
        "uniform": "uniform",
        "leverage": "leverage",
        "root leverage": "root_leverage",
        "opt-Est": {"method": optimal, "target": "params"},
        "opt-Pred": {"method": optimal, "target": "prediction"},
    }
    options = {"simulate": beta, "sigma": sigma, "replications": REPEATS, "rng": 1}
    return ss.compare(model, sizes, methods, estimator="projection", terms=terms, **options)


def scores(found, matrix, truth, optimal):
    """Each score's mean of ‖matrix·error‖/‖matrix·truth‖, and the optimal one's lead."""
    norms = {k: np.linalg.norm(e @ matrix.T, axis=1) for (k, _), e in found.errors.items()}
    errors = pd.DataFrame(norms) / np.linalg.norm(matrix @ truth)
    lead = errors[errors.mean().drop(optimal).idxmin()] - errors[optimal]
    return {**errors.mean().round(3), "lead": f"{lead.mean():.3f} ± {lead.sem():.3f}"}


if "--figure" in sys.argv:
    figure = study(tasks["full"], 25, [50, 100, 200, 400]).plot()
    if QUICK:
        figure.suptitle("A quick run: too noisy to show the paper's result")
    figure.savefig("chen.png", dpi=110)
    sys.exit()

signal = np.mean((data.exog @ beta) ** 2)
shares = ", ".join(f"{sigma**2 / (sigma**2 + signal):.1%} at {sigma}" for sigma in SIGMAS)
print(f"The noise's share of the response's sum of squares, by sigma: {shares}\n")

for task, terms in tasks.items():
    studies = {sigma: study(terms, sigma) for sigma in SIGMAS}
    for measure, matrix, optimal in [
        ("estimation", np.eye(len(terms)), "opt-Est"),
        ("prediction", data.exog[:, terms], "opt-Pred"),
    ]:
        rows = {s: scores(found, matrix, beta[terms], optimal) for s, found in studies.items()}
        print(f"Relative error of {task} {measure}, r = {SIZE}, {REPEATS} repeats")
        print(pd.DataFrame(rows).T.rename_axis(columns="sigma").to_string(), "\n")
