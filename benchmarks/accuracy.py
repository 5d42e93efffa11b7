"""On the reference models: precision for each row drawn, and the accuracy of refinement."""

import warnings
from unittest import mock

import numpy as np

from benchmarks.measure import show
from benchmarks.reference import REFERENCES, linprog_quantile
from benchmarks.synthetic import HARD_CASES, hard_case
from subsampling._fitting import sizes


def excess(reference, fit, seeds):
    least = reference.loss(reference.optimum)
    return np.array([reference.loss(np.nan_to_num(fit(seed))) - least for seed in range(seeds)])


def uniform_excess(reference, seeds):
    """The median for a simple random sample of the same size, solved exactly."""
    (y, x), options = reference.matrices, reference.options

    def uniform(seed):
        rows = np.random.default_rng(seed).choice(len(y), reference.size, replace=False)
        if options:
            return linprog_quantile(y[rows], x[rows], options["q"])
        return reference.statsmodels(rows).fit().params

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.median(excess(reference, uniform, seeds))


def own_excess(reference, seeds, method="influence"):
    model, size, options = reference.model(), reference.size, reference.options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return excess(
            reference,
            lambda seed: model.fit_subsample(size, method, rng=seed, **options).params,
            seeds,
        )


def gain(reference, seeds, method="influence"):
    """The median excess loss of a simple random sample, over ours at the same size."""
    return uniform_excess(reference, seeds) / np.median(own_excess(reference, seeds, method))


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


def by_rounds():
    return mock.patch.multiple(sizes, _SMALL_VALUES=0, _SMALL_SIZES=0)


def fast_distance(case, n, seeds):
    """How far `fit_fast` is from the exact fit, over seeds, and what it took."""
    model, options = hard_case(case, n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exact = model.fit_exact(**options)
        fits = [model.fit_fast(rng=seed, **options) for seed in range(seeds)]
    distances = np.array([(fit.params - exact.params) / exact.bse for fit in fits])
    ratios = np.array([fit.bse / exact.bse for fit in fits])
    return {
        "worst RMS distance, SE": np.sqrt((distances**2).mean(axis=0)).max(),
        "one round": np.mean([fit.passes == 0 for fit in fits]),
        "mean error ratio": ratios.mean(),
        "least": ratios.min(),
        "most": ratios.max(),
    }


def fast(seeds=40):
    rows = [{"data": case, **fast_distance(case, 500_000, seeds)} for case in HARD_CASES]
    show(f"fit_fast on 500,000 rows, {seeds} seeds", rows)
