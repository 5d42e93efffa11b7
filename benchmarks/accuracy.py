"""On the reference models: precision for each row drawn, and the accuracy of refinement."""

import warnings

import numpy as np

from benchmarks.measure import show
from tests.accuracy import by_rounds, fast_distance, own_excess, uniform_excess
from tests.reference import REFERENCES
from tests.synthetic import HARD_CASES


def precision(seeds=200):
    rows = []
    for name, reference in REFERENCES.items():
        uniform = uniform_excess(reference, seeds)
        plain, assisted = (own_excess(reference, seeds, m) for m in ("influence", "assisted"))
        rows.append(
            {
                "model": name,
                "size": reference.size,
                "influence": uniform / np.median(plain),
                "assisted": uniform / np.median(assisted),
                "its worst seed": uniform / assisted.max(),
            }
        )
    show(f"median excess loss, uniform over ours, {seeds} seeds", rows)


def refinement(seeds=30):
    """Most reference models are small enough to be solved in memory, so that is switched off."""
    rows = []
    for name, reference in REFERENCES.items():
        model, options = reference.model(), {"cov_type": "HC0", **reference.options}
        with warnings.catch_warnings(), by_rounds():
            warnings.simplefilter("ignore")
            starts = {
                "fit_exact": [model.fit_exact(**options)],
                **{
                    f"{method}, {size:,} rows": [
                        model.fit_subsample(size, method, rng=seed, **options).refine()
                        for seed in range(seeds)
                    ]
                    for method, size in (("influence", reference.size), ("uniform", 300))
                },
            }
        full = None if reference.options else reference.statsmodels().fit(cov_type="HC0")
        for start, fits in starts.items():
            passes = [fit.passes for fit in fits]
            row = {"model": name, "from": start, "converged": np.mean([f.converged for f in fits])}
            row |= {"median passes": np.median(passes), "most": max(passes)}
            if full is None:
                worst = max(reference.loss(fit.params.to_numpy()) for fit in fits)
                row["loss / linprog - 1"] = worst / reference.loss(reference.optimum) - 1
            else:
                row["distance, SE"] = max(
                    np.max(abs(f.params - full.params) / full.bse) for f in fits
                )
                row["error of the SEs"] = max(np.max(np.abs(f.bse / full.bse - 1)) for f in fits)
            rows.append(row)
    show(f"the exact fit by rounds, the worst of {seeds} seeds", rows)


def fast(seeds=40):
    rows = [{"data": case, **fast_distance(case, 500_000, seeds)} for case in HARD_CASES]
    show(f"fit_fast on 500,000 rows, {seeds} seeds", rows)
