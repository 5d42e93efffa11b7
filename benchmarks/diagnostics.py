"""Approximate against exact leverage, and the cost of the elemental diagnostics."""

import numpy as np

import subsampling as ss
from benchmarks import synthetic
from benchmarks.measure import race, show
from benchmarks.peers import Job
from subsampling.methods import Leverage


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
