"""Approximate against exact leverage, and the cost and flag rates of the elemental diagnostics."""

import warnings

import numpy as np
import pandas as pd

import subsampling as ss
from benchmarks.measure import race, show
from benchmarks.peers import Job
from subsampling.methods import Leverage
from tests import synthetic
from tests.reference import REFERENCES

# Missed rows dominate if they hold three quarters of the information on some coefficient.
DOMINANT_SHARE = 0.75


def _cases():
    for name in ("flights", "CASP, OLS", "CASP, quantile 0.5", "bank", "bike"):
        reference = REFERENCES[name]
        yield name, reference.model(), reference.size, reference.options
    frame = ss.datasets.zhu("GA", 50_000, 5, rng=0).frame
    formula = "y ~ x1 + x2 + x3 + x4 + x5"
    yield "normal", ss.ols(formula, frame), 500, {}
    # With this one value, its row has a leverage of about 0.8.
    wild = frame.assign(x1=frame.x1.mask(frame.index == 0, 2 * np.linalg.norm(frame.x1)))
    yield "normal, one wild row", ss.ols(formula, wild), 500, {}


def _missed_dominant_rows(x, sample):
    """Judged from the design matrix alone. `x` has a row for each position in the data."""
    drawn, usable = x[sample.rows], x[np.isfinite(x).all(axis=1)]
    if np.linalg.matrix_rank(drawn / np.abs(usable).max(axis=0)) < x.shape[1]:
        return True
    full, own = (
        (np.linalg.inv(np.linalg.qr(each, mode="r")) ** 2).sum(axis=1)
        for each in (usable, drawn * np.sqrt(sample.weights)[:, None])
    )
    return (full / own).min() < 1 - DOMINANT_SHARE


def flag_rates(seeds=20):
    """Samples by influence or leverage count as sound, and so do uniform ones of normal data."""
    rows = []
    for name, model, size, options in _cases():
        x = pd.DataFrame(model.exog, model.data.row_labels)
        x = x.reindex(range(x.index.max() + 1)).to_numpy()
        for method in ("influence", "leverage", "uniform"):
            found = {"sound": [], "poor": []}
            for seed in range(seeds):
                with warnings.catch_warnings(action="ignore"):
                    fit = model.fit_subsample(size, method, rng=seed, progress=False, **options)
                if method != "uniform" or name == "normal":
                    kind = "sound"
                elif _missed_dominant_rows(x, fit.sample):
                    kind = "poor"
                else:
                    continue
                check = fit.elemental(rng=seed, progress=False)
                found[kind].append((check.distances.max(), check.noise))
            for kind, pairs in found.items():
                if pairs:
                    largest, noise = np.array(pairs).T
                    counts = {"samples": len(pairs), "flagged": (largest > noise).sum()}
                    sizes = {"least": largest.min(), "most": largest.max(), "noise": noise.mean()}
                    rows.append({"model": name, "method": method, "kind": kind, **counts, **sizes})
    show("samples that elemental() flags, and their largest distances", rows)


def diagnostics():
    data = ss.datasets.ma("T3", 500_000, 400, rng=0)

    def leverage(method):
        # A new model each time, as a model keeps its exact factorisation.
        return lambda seed: ss.OLS(data.endog, data.exog).sampling_probabilities(
            2_000, method, scheme="replacement", rng=seed, progress=False
        )

    times, found = race(
        {"exact": leverage(Leverage()), "sparse": leverage(Leverage(sketch="sparse"))}
    )
    exact, sparse = found["exact"], found["sparse"]
    row = {
        **times,
        "ratio": times["exact"] / times["sparse"],
        "correlation": np.corrcoef(exact, sparse)[0, 1],
        "of the logarithms": np.corrcoef(np.log(exact), np.log(sparse))[0, 1],
    }
    show("leverage, T3, 500,000 x 400 (seconds)", [row])

    rows = []
    for n in (200_000, 2_000_000):
        fit = Job("logit", *synthetic.numeric(n, 50)).subsample(20_000, 0)
        times, _ = race(
            {"elemental": lambda seed, fit=fit: fit.elemental(rng=seed, progress=False)}, 3
        )
        rows.append({"rows": f"{n:,}", "seconds": times["elemental"]})
    show("elemental(), r = 20,000, p = 50", rows)
    flag_rates()
