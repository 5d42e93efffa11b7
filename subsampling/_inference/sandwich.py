"""The Taylor variance and bias, for a subsample and for the full data alike.

With s = u·x, the subsampling part is V = A⁻¹(Σ v̂·ssᵀ)A⁻¹, and the total adds A⁻¹(Σ w·w̄·ssᵀ)A⁻¹.
The full data is the case w = w̄ = 1 and v̂ = 0. Matrices here are in whitened coordinates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._inference.clusters import ClusterSums
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.weighted import Weighted
from subsampling._linalg import Span, inverse_root, positive_part, quadratic_forms, row_squares
from subsampling._losses.base import Counts, Loss
from subsampling._solvers.estimate import gram
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow

_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class Curvature:
    """The expected information J, as `root` with root·rootᵀ = J⁻¹, and the observed, A.

    `bread` is A⁻¹.
    """

    loss: Loss
    span: Span
    root: Array
    observed: Array
    bread: Array
    # The nonrobust φ, and Σu²/Σh, which says how large the scores really are.
    scale: float
    spread: float

    def wrap(self, meat: Array) -> Array:
        return self.bread @ meat @ self.bread

    def to_theta(self, matrix: Array) -> Array:
        full = self.span.whitener @ matrix @ self.span.whitener.T
        return (full + full.T) / 2

    def leverage(self, rows: Weighted, h: PerRow) -> Array:
        """The leverage of one observation in the full data."""
        return rows.weight * h * row_squares(rows.block.x @ (self.span.whitener @ self.root))

    def squared_scores(self, rows: Weighted, power: int) -> tuple[Array, Array]:
        """u² for the subsampling part and for the full data's, each over (1 − k)^power.

        k is the leverage of one draw. Where it is 1 the residual is zero whatever the error, so
        a typical u² takes its place.
        """
        u, h = self.loss.score(rows.y, rows.eta)
        squares = (rows.weight * u) ** 2
        if not power:
            return squares, squares

        def corrected(k: Array) -> Array:
            if k.max() < _FULL_LEVERAGE:
                return squares / (1 - k) ** power
            inflated = squares / (1 - np.minimum(k, _FULL_LEVERAGE)) ** power
            return np.where(k < _FULL_LEVERAGE, inflated, self.spread * rows.weight * h)

        k = self.leverage(rows, h) * (rows.weights.value / rows.weights.counts)
        own = corrected(k)
        return corrected(k * rows.block.frequency) if np.ndim(rows.block.frequency) else own, own


@dataclass(frozen=True)
class Sandwich:
    curvature: Curvature
    subsampling: Array
    # With inverse weights, the full-data fit's covariance.
    remainder: Array


def curvature(loss: Loss, guide: Weighted, span: Span, counts: Counts) -> Steps[Curvature]:
    tuned = yield from loss.calibrate(guide)

    def sums(rows: Weighted) -> tuple[Any, ...]:
        x, mass = rows.block.x, rows.mass
        u, h = tuned.score(rows.y, rows.eta)
        is_unweighted = not (np.ndim(h) or np.ndim(rows.weights.value) or np.ndim(rows.block.mass))
        expected = gram(x, h if is_unweighted else mass * h, span)
        observed = 0 if tuned.is_canonical else gram(x, -mass * tuned.slope(rows.y, rows.eta), span)
        sizes = (mass * rows.weight) @ u**2, (mass * h).sum()
        return expected, observed, *sizes, *tuned.dispersion(rows)

    expected, observed, squares, total_h, *dispersion = yield sums
    root = inverse_root(expected)
    bread = root @ root.T
    if not tuned.is_canonical:
        bread = root @ _symmetric_inverse(root.T @ observed @ root) @ root.T
    with np.errstate(all="ignore"):
        scale, spread = tuned.scale_from(tuple(dispersion), counts), squares / total_h
    observed = expected if tuned.is_canonical else observed
    return Curvature(tuned, span, root, observed, bread, scale, spread)


def _symmetric_inverse(matrix: Array) -> Array:
    if not (np.isfinite(matrix).all() and len(matrix)):
        return np.full(matrix.shape, np.nan)
    values, vectors = np.linalg.eigh(matrix)
    # A direction without curvature gets a huge variance, never a zero one.
    least = 1e-14 * np.abs(values).max() + 1e-300
    return (vectors / np.where(np.abs(values) < least, least, values)) @ vectors.T


def sandwich(
    loss: Loss,
    guide: Weighted,
    span: Span,
    counts: Counts,
    kind: CovarianceType,
    n_clusters: int | None = None,
) -> Steps[Sandwich]:
    found = yield from curvature(loss, guide, span, counts)

    def meats(rows: Weighted) -> tuple[Any, ...]:
        block, weights = rows.block, rows.weights
        is_sampled = bool(np.any(weights.variance))
        is_corrected = is_sampled or kind.name.startswith("HC")
        for_draws, own = found.squared_scores(rows, kind.leverage_power if is_corrected else 0)
        variance = weights.variance * block.frequency**2
        drawn = gram(block.x, variance * for_draws, span) if is_sampled else 0
        if kind.is_cluster:
            u = found.loss.score(rows.y, rows.eta)[0]
            scores = (block.x @ span.whitener) * (rows.mass * u)[:, None]
            within = gram(block.x, variance * (rows.weight * u) ** 2, span) if is_sampled else 0
            return drawn, len(block), ClusterSums.of(block.groups, scores), within
        if kind.name != "nonrobust":
            return drawn, len(block), gram(block.x, rows.count * weights.mean * own, span)
        if not np.ndim(weights.mean):
            return drawn, len(block)
        h = found.loss.score(rows.y, rows.eta)[1]
        return drawn, len(block), gram(block.x, rows.mass * weights.mean * h, span)

    drawn, n_rows, *rest = yield meats
    subsampling = found.wrap(drawn + np.zeros_like(found.bread))
    if kind.is_cluster:
        remainder = _cluster_part(found, counts, kind, n_clusters, *rest)
    elif kind.name == "nonrobust":
        inverse = found.root @ found.root.T
        remainder = found.scale * (inverse @ rest[0] @ inverse if rest else inverse)
    else:
        remainder = found.wrap(rest[0])
    if kind.name == "HC1":
        subsampling = subsampling * n_rows / max(n_rows - counts.rank, 1)
        remainder = remainder * counts.per_df(counts.nobs)
    return Sandwich(found, subsampling, remainder)


def _cluster_part(
    found: Curvature,
    counts: Counts,
    kind: CovarianceType,
    n_clusters: int | None,
    sums: ClusterSums,
    within: Any,
) -> Array:
    """The clusters' sandwich estimates the total, so what subsampling adds is taken off again."""
    totals = sums.merged()[1]
    meat = found.root.T @ (totals.T @ totals - within) @ found.root
    undo = np.linalg.inv(found.root)
    meat = undo.T @ positive_part(meat) @ undo
    assert n_clusters is not None
    factor = n_clusters / (n_clusters - 1) * counts.per_df(counts.nobs - 1)
    return found.wrap(meat) * (factor if kind.use_correction else 1.0)


def taylor_bias(found: Sandwich) -> Steps[Array]:
    """A⁻¹ Σ x·[v̂·u′u·xᵀA⁻¹x + ½·w·u″·xᵀVx], in the coordinates of theta."""
    loss, whitener, bread = (
        found.curvature.loss,
        found.curvature.span.whitener,
        found.curvature.bread,
    )

    def sums(rows: Weighted) -> tuple[Any, ...]:
        z = rows.block.x @ whitener
        u, bend = loss.score(rows.y, rows.eta)[0], loss.bend(rows.y, rows.eta)
        first = rows.weights.variance * rows.block.mass**2 * loss.slope(rows.y, rows.eta) * u
        terms = first * quadratic_forms(z, bread)
        if np.ndim(bend):
            terms += 0.5 * rows.mass * bend * quadratic_forms(z, found.subsampling)
        return (terms @ z,)

    (total,) = yield sums
    return whitener @ (bread @ total)


def with_kernel(statistics: dict[str, float], found: Sandwich) -> dict[str, float]:
    extra = found.curvature.loss.kernel_statistics(found.curvature.scale)
    return {name: float(value) for name, value in {**statistics, **extra}.items()}
