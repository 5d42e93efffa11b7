"""Zhu's error bound for least squares."""

from dataclasses import dataclass

import numpy as np

from subsampling._linalg import row_squares
from subsampling._typing import Array


@dataclass(frozen=True)
class ErrorBound:
    """Theorem 1 of Zhu (2016), with its constants estimated from the subsample.

    Attributes
    ----------
    bound : float
        With probability 1 − `delta`, the coefficients lie within this Euclidean distance of the
        full-data fit.
    prediction_bound : float
        The same for the root-mean-square error of the fitted values.
    min_size : float
        The size from which the theorem holds; infinite if `delta` is too small for any.
    applies : bool
        Whether the subsample is that large.
    delta : float
    """

    bound: float
    prediction_bound: float
    min_size: float
    applies: bool
    delta: float


def bound_constants(
    x: Array, residuals: Array, expected: Array, counts: Array, size: int, n: int
) -> dict[str, float]:
    """From the sampled rows as given. A row's π is expected/size."""
    weights, norms = counts / expected, row_squares(x)
    singular = np.linalg.svd(x * np.sqrt(weights / n)[:, None], compute_uv=False)
    over_pi = weights * size / expected / n**2
    return {
        "smallest": singular[-1] ** 2 if len(singular) == x.shape[1] else 0.0,
        "largest": singular[0] ** 2,
        "sigma_b": np.sqrt(over_pi @ (norms * residuals**2)),
        "sigma_gram": np.sqrt(over_pi @ norms**2),
        "radius": norms.max() / n,
        "log_width": np.log(x.shape[1]),
        "size": size,
    }


def error_bound(constants: dict[str, float], delta: float) -> ErrorBound:
    smallest, size, log_width = constants["smallest"], constants["size"], constants["log_width"]
    margin = smallest / 2 - constants["radius"] * log_width / (3 * delta)
    least = np.inf
    if margin > 0:
        least = 2 * log_width * (constants["sigma_gram"] / (delta * margin)) ** 2
    bound = 3 * constants["sigma_b"] / (smallest * delta * np.sqrt(size)) if smallest else np.inf
    prediction = bound * np.sqrt(constants["largest"])
    return ErrorBound(float(bound), float(prediction), float(least), bool(size > least), delta)
