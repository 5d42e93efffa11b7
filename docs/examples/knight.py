"""Knight's experiment: unweighted against weighted leveraging, on the same sampled rows.

With --quick it runs a few repeats on a small design, whose numbers mean little.
With --figure it only draws knight.png, which needs matplotlib.
"""

import sys

import numpy as np
import pandas as pd

import subsampling as ss

QUICK = "--quick" in sys.argv
N, P, REPEATS = (10_000, 10, 3) if QUICK else (100_000, 100, 200)
SIZES = [200, 1_000, 5_000]
WEIGHTS = {
    "weighted": {"weighting": "inverse"},
    "unweighted": {"weighting": "count"},
    "unit": {"weighting": "unit"},
}
DESIGN = {"method": "leverage", "scheme": "replacement"}

if "--figure" in sys.argv:
    from matplotlib.figure import Figure

    data, figure = ss.datasets.knight("high", N, P, rng=0), Figure(layout="constrained")
    model, axes = ss.OLS(data.endog, data.exog), figure.subplots()
    pair = {name: WEIGHTS[name] for name in ("unweighted", "weighted")}
    study = ss.compare(model, SIZES, pair, replications=REPEATS // 4 + 2, rng=1, **DESIGN)
    errors = {key: (each**2).sum(axis=1) for key, each in study.errors.items()}
    axes.boxplot([errors["unweighted", size] / errors["weighted", size] for size in SIZES])
    axes.axhline(1, color="0.5", linestyle=":")
    axes.set(xticklabels=SIZES, xlabel="Draws", ylabel="Squared error, unweighted over weighted")
    if QUICK:
        figure.suptitle("A quick run: too noisy to show the paper's result")
    figure.savefig("knight.png", dpi=110)
    sys.exit()

rows = {}
for kind in ["high", "low"]:
    data = ss.datasets.knight(kind, N, P, rng=0)
    model = ss.OLS(data.endog, data.exog)
    # One draw picks row i with probability Hᵢᵢ/p.
    largest = model.sampling_probabilities(SIZES[0], **DESIGN).max() * N
    print(f"{kind}: the largest leverage is {largest:.2f} p/n")

    study = ss.compare(model, SIZES, WEIGHTS, replications=REPEATS, rng=1, **DESIGN)
    for size in SIZES:
        error = {name: np.sum(study.errors[name, size].to_numpy() ** 2, axis=1) for name in WEIGHTS}
        ratios = error["unweighted"] / error["weighted"]
        rows[kind, size] = {
            "lower quartile": np.quantile(ratios, 0.25),
            "median": np.median(ratios),
            "upper quartile": np.quantile(ratios, 0.75),
            "share below 1": np.mean(ratios < 1),
            "unit/unweighted": np.median(error["unit"] / error["unweighted"]),
        }

print(f"\nSquared error, unweighted over weighted: n = {N:,}, p = {P}, {REPEATS} repeats")
print(pd.DataFrame(rows).T.rename_axis(["leverage", "m"]).round(3).to_string())
