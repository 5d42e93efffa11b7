"""How near the full-data fit a subsample, or `fit_fast`, comes over many seeds."""

import warnings
from unittest import mock

import numpy as np

from subsampling._fitting import sizes
from tests.reference import linprog_quantile
from tests.synthetic import hard_case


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
