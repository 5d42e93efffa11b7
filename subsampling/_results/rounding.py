"""The variance of a combination of nearly collinear coefficients can cancel to rounding error."""

import numpy as np

from subsampling._checks import warn
from subsampling._linalg import EPS
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning

_ALLOWED_ERROR = 0.02


def is_lost(x: Array, covariance: Array, variances: Array) -> Array:
    """For each row of x, whether its variance xᵀΣx is too small beside the terms of that sum."""
    terms = (np.abs(x) @ np.sqrt(np.abs(np.diag(covariance)))) ** 2
    return EPS * terms > _ALLOWED_ERROR * variances


def warn_of_lost(lost: Array) -> None:
    if lost.any():
        warn(
            f"{lost.sum():,} standard errors are lost to rounding, and so NaN: the columns are "
            "nearly collinear. Centre values that are far from zero, such as timestamps, before "
            "they enter a power or an interaction: center(x).",
            AliasedWarning,
        )
