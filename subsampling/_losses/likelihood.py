"""A GLM's log-likelihood from its deviance and a few sums that do not depend on the fit."""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from subsampling._losses.base import Counts
from subsampling._losses.weighted import Weighted
from subsampling._typing import Array, PerRow

_LOG_TWO_PI = np.log(2 * np.pi)
# Counts are mostly small, and a look-up is ten times faster than gammaln.
_LOG_FACTORIALS = special.gammaln(np.arange(1_024) + 1.0)


def is_binary(y: Array) -> bool:
    return not (y * (1 - y)).any()


def log_factorial(y: Array) -> Array:
    if y.max() < len(_LOG_FACTORIALS) and ((whole := y.astype(np.intp)) == y).all():
        return _LOG_FACTORIALS.take(whole)
    return special.gammaln(y + 1)


def follows_from_deviance(family: Any, weight: PerRow) -> bool:
    """Otherwise the scale enters each row's term, and the likelihood needs a pass of its own."""
    kinds = (
        families.Poisson,
        families.NegativeBinomial,
        families.Gaussian,
        families.InverseGaussian,
    )
    is_plain_gamma = type(family) is families.Gamma and not np.ndim(weight)
    return isinstance(family, families.Binomial) or type(family) in kinds or is_plain_gamma


def fixed_part(family: Any, rows: Weighted, least_value: PerRow) -> float:
    """The sum of the terms in y and the weights alone. `least_value` is the loss at μ = y."""
    y = rows.y
    if isinstance(family, families.Binomial):
        trials = rows.block.trials
        if not np.ndim(trials) and is_binary(y):
            return 0.0
        ways = special.gammaln(trials + 1) - special.gammaln(trials * y + 1)
        ways -= special.gammaln(trials * (1 - y) + 1)
        return rows.sum(ways / trials - special.entr(y) - special.entr(1 - y))
    if isinstance(family, families.Poisson):
        saturated = -least_value if np.ndim(least_value) else special.xlogy(y, y) - y
        return rows.sum(saturated - log_factorial(y))
    if isinstance(family, families.NegativeBinomial):
        return rows.sum(family.loglike_obs(y, np.maximum(y, 1e-300)))
    if isinstance(family, families.Gamma):
        return -rows.sum(np.log(y))
    powers = 3 * np.log(y) if isinstance(family, families.InverseGaussian) else 0.0
    return 0.5 * rows.sum(np.log(rows.weight) - powers - _LOG_TWO_PI, rows.count)


def from_deviance(family: Any, fixed: float, deviance: float, scale: float, nobs: float) -> float:
    """As statsmodels has it, whose Binomial family ignores the scale."""
    scale = np.float64(scale)
    if isinstance(family, families.Binomial):
        return fixed - deviance / 2
    if isinstance(family, families.Poisson | families.NegativeBinomial):
        return (fixed - deviance / 2) / scale
    each = -0.5 * np.log(scale)
    if isinstance(family, families.Gamma):
        each = -(np.log(scale) + 1) / scale - special.gammaln(1 / scale)
    return fixed + nobs * each - deviance / (2 * scale)


def of_likelihood(llf: float, llnull: float, counts: Counts) -> dict[str, float]:
    """The statistics of a model that has no scale."""
    criteria = {
        "aic": 2 * counts.rank - 2 * llf,
        "bic": np.log(counts.nobs) * counts.rank - 2 * llf,
    }
    return {"scale": 1.0, "llf": llf, "llnull": llnull, **criteria}
