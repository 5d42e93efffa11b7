"""On the reference models: precision for each row drawn, and the accuracy of refinement."""

import warnings

import numpy as np

from benchmarks.measure import show
from benchmarks.reference import REFERENCES, linprog_quantile


def median_excess(reference, fit, seeds):
    least = reference.loss(reference.optimum)
    return np.median([reference.loss(np.nan_to_num(fit(seed))) - least for seed in range(seeds)])


def gain(reference, seeds, exact_solver=False):
    """The excess loss of statsmodels on a simple random sample, over ours at the same size."""
    model, (y, x), options = reference.model(), reference.matrices, reference.options

    def uniform(seed):
        rows = np.random.default_rng(seed).choice(len(y), reference.size, replace=False)
        if exact_solver:
            return linprog_quantile(y[rows], x[rows], options["q"])
        return reference.statsmodels(rows).fit(**options).params

    def ours(seed):
        return model.fit_subsample(reference.size, rng=seed, **options).params

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return median_excess(reference, uniform, seeds) / median_excess(reference, ours, seeds)


def precision(seeds=200):
    rows = []
    for name, reference in REFERENCES.items():
        rows.append({"model": name, "size": reference.size, "gain": gain(reference, seeds)})
        if "q" in reference.options:
            rows[-1]["against linprog on that sample"] = gain(reference, seeds, exact_solver=True)
    show(f"median excess loss, uniform over ours, {seeds} seeds", rows)


def refinement(seeds=50):
    rows = []
    for name, reference in REFERENCES.items():
        model, options = reference.model(), reference.options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fits = [
                model.fit_subsample(reference.size, rng=seed, cov_type="HC0", **options).refine()
                for seed in range(seeds)
            ]
        passes = [fit.passes for fit in fits]
        row = {"model": name, "converged": sum(fit.converged for fit in fits)}
        row |= {"median passes": np.median(passes), "most": max(passes)}
        if options:
            worst = max(reference.loss(fit.params.to_numpy()) for fit in fits)
            row["loss / linprog - 1"] = worst / reference.loss(reference.optimum) - 1
        else:
            full = reference.statsmodels().fit(cov_type="HC0")
            row["distance, SE"] = max(
                np.max(np.abs(f.params - full.params) / full.bse) for f in fits
            )
            row["error of the SEs"] = max(np.max(np.abs(f.bse / full.bse - 1)) for f in fits)
        rows.append(row)
    show(f"refine(), the worst of {seeds} seeds", rows)
