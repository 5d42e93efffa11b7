"""Zhu's error bound for least squares."""

from dataclasses import dataclass

import numpy as np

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
    root: Array, norms: Array, residuals: Array, draws: tuple[Array, Array], size: int, n: int
) -> dict[str, float]:
    """`root` factors the weighted Gram matrix of the rows as given, and `norms` are their ‖x‖².

    `draws` are their expected and actual counts. A row's π is expected/size.
    """
    expected, counts = draws
    weights, singular = counts / expected, np.linalg.svd(root, compute_uv=False) / np.sqrt(n)
    over_pi = weights * size / expected / n**2
    return {
        "smallest": singular[-1] ** 2 if len(norms) >= len(singular) else 0.0,
        "largest": singular[0] ** 2,
        "sigma_b": np.sqrt(over_pi @ (norms * residuals**2)),
        "sigma_gram": np.sqrt(over_pi @ norms**2),
        "radius": norms.max() / n,
        "log_width": np.log(len(singular)),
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
