"""The CASP experiment of Ting & Brochu: the share of uniform sampling's rows that a method needs.

Set SUBSAMPLING_DATA to the folder that holds casp.csv.gz. The data, on protein structure, is
P. Rana's, from the UCI repository (CC BY 4.0).

With --quick it runs a few repeats, whose numbers mean little.
With --figure it only draws ting.png, which needs matplotlib.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import subsampling as ss
from subsampling.methods import Influence

QUICK = "--quick" in sys.argv
REPEATS = 2 if QUICK else 250
SIZE, UNIFORM_SIZES = 1_000, [500, 1_000, 2_000, 4_000, 8_000]

folder = os.environ.get("SUBSAMPLING_DATA")
if not folder or not Path(folder, "casp.csv.gz").is_file():
    sys.exit("Set SUBSAMPLING_DATA to the folder that holds casp.csv.gz, the UCI CASP data.")
casp = pd.read_csv(Path(folder, "casp.csv.gz"))
formula = "RMSD ~ F1 + F2 + F3 + F4 + F5 + F6 + F7 + F8 + F9"

# The paper's pilot is 5% of the rows. It gives no floor: this is a tenth of the mean probability.
pilot, floor = round(0.05 * len(casp)), 0.1 * SIZE / len(casp)
paper = {"method": Influence(smoothing=0, floor=floor), "pilot": pilot}
methods = {
    "influence on coefficients": {**paper, "target": "params"},
    "influence on predictions": {**paper, "target": "prediction"},
    "default influence": "influence",
    "residual": {"method": "residual", "pilot": pilot},
    "gradient": {"method": "gradient", "pilot": pilot},
    "leverage": "leverage",
}


def share_of_rows(errors, uniform_errors):
    """SIZE over the size at which uniform sampling errs as much, interpolated on log scales."""
    curve = -np.log(uniform_errors), np.log(UNIFORM_SIZES)
    return SIZE / np.exp(np.interp(-np.log(errors), *curve, left=np.nan, right=np.nan))


if "--figure" in sys.argv:
    shown = {"uniform": "uniform", "leverage": "leverage", "residual": methods["residual"]}
    shown["influence"] = methods["influence on predictions"]
    model, repeats = ss.ols(formula, casp), REPEATS // 4 + 2
    study = ss.compare(model, [500, 1_000, 2_000, 4_000], shown, replications=repeats, rng=1)
    figure = study.plot("excess_loss")
    if QUICK:
        figure.suptitle("A quick run: too noisy to show the paper's result")
    figure.savefig("ting.png", dpi=110)
    sys.exit()

for name, build in [("Least squares", ss.ols), ("Median regression", ss.quantreg)]:
    model = build(formula, casp)
    uniform = ss.compare(model, UNIFORM_SIZES, "uniform", replications=REPEATS, rng=1).table
    study = ss.compare(model, SIZE, methods, replications=REPEATS, rng=1)
    table = study.table.set_index("method")
    for measure in ["mse", "excess_loss"]:
        table[f"share by {measure}"] = share_of_rows(table[measure], uniform[measure])
    columns = ["mse", "excess_loss", "failures"]
    print(f"{name}, {REPEATS} repeats. Uniform sampling:")
    print(uniform.set_index("size")[columns].round(1).to_string())
    print(f"\n{SIZE:,} rows, and their share of the uniform rows with the same error:")
    print(table[[*columns, "share by mse", "share by excess_loss"]].round(2).to_string())
    squares = pd.DataFrame({key: (e**2).sum(axis=1) for key, e in study.errors.items()})
    noise = (squares.sem() / squares.mean()).max()
    print(f"Each mse has a standard error of {noise:.0%} or less.\n")
