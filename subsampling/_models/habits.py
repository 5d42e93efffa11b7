"""Arguments that people leave out, or give as they would in another package."""

import secrets
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import is_number, warn
from subsampling._typing import Seed

# Smaller fractions are common as sizes, and rare as quantiles.
_LEAST_LIKELY_QUANTILE = 0.05
# Short enough to type, and too long to come up twice in a simulation.
_SEED_BITS = 48


def warn_if_meant_as_quantile(size: Any) -> None:
    """statsmodels' `fit` takes the quantile first, where `fit_subsample` takes the size."""
    if is_number(size) and _LEAST_LIKELY_QUANTILE <= size < 1:
        warn(
            f"The first argument is the size, so this fits the median to {100 * size:g}% of the "
            f"rows. For that quantile, write q={size:g}. If you meant the median, add q=0.5.",
            SpecificationWarning,
        )


def repeatable(rng: Seed) -> Seed:
    """Without a seed, make one up, so that the summary can say how to repeat the fit."""
    return secrets.randbits(_SEED_BITS) if rng is None else rng
