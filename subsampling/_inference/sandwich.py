"""The Taylor variance and bias, for a subsample and for the full data alike.

With s = u·x, the subsampling part is V = A⁻¹(Σ v̂·ssᵀ)A⁻¹, and the total adds A⁻¹(Σ w·w̄·ssᵀ)A⁻¹.
The full data is the case w = w̄ = 1 and v̂ = 0. An assisted fit has u − u₀ for u in V.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.matrix import Form
from subsampling._inference.clusters import Clusters, at_least_two
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.curvature import Curvature, Leverages, information
from subsampling._linalg import inverse_root, positive_part
from subsampling._losses.base import Counts
from subsampling._losses.predictors import applied, outer
from subsampling._losses.weighted import Weighted
from subsampling._solvers.span import Axes
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow

_FULL_LEVERAGE = 1 - 1e-8


class Filling(NamedTuple):
    """The sums between the slices of bread. One that is not needed is 0."""

    n_rows: int
    # A `Gram`, for the subsampling part.
    drawn: Any
    # A `Gram` or `Clusters`, for the full data's part.
    full: Any
    # A `Gram`: what drawing rows adds to a subsample's clusters.
    within: Any


@dataclass(frozen=True)
class Sandwich:
    curvature: Curvature
    subsampling: Array
    # With inverse weights, the full-data fit's covariance.
    remainder: Array
    # One count for each way of clustering.
    n_clusters: tuple[int, ...] = ()
    is_clipped: bool = False


def squared_scores(
    rows: Weighted, leverages: Leverages | None, power: int, of_effects: PerRow = 0.0
) -> tuple[Array, Array]:
    """u² for the subsampling part and for the full data's, each over (1 − k)^power.

    k is the leverage of one draw. Where it is 1 the residual is zero whatever the error, so a
    typical u² takes its place. Absorbed effects are fitted to all rows, so their leverage counts
    in the full data's part only.
    """
    own = outer(rows.weight * rows.u)
    drawn = outer(rows.weight * (rows.u - rows.control)) if np.ndim(rows.control) else own
    if not power:
        return drawn, own
    assert leverages is not None
    typical = leverages.spread * rows.weight

    def corrected(squares: Array, k: Array) -> Array:
        if k.max() < _FULL_LEVERAGE:
            return squares / (1 - k) ** power
        inflated = squares / (1 - np.minimum(k, _FULL_LEVERAGE)) ** power
        return np.where(k < _FULL_LEVERAGE, inflated, typical * rows.h)

    k = leverages(rows) * (rows.weights.value / rows.weights.counts)
    own = corrected(own, (k + of_effects) * rows.block.survey)
    return corrected(drawn, k * rows.block.frequency) if rows.weights.is_sampled else drawn, own


def _of_effects(rows: Weighted, kind: CovarianceType) -> PerRow:
    if kind.effects is None or kind.effects.totals is None:
        return 0.0
    return rows.weight * rows.h / kind.effects.totals.take(rows.block.slots[:, 0])


def filling(kind: CovarianceType, axes: Axes, leverages: Leverages | None) -> Steps[Filling]:
    """`leverages` are needed for a subsample, and otherwise if the type `needs_leverage`."""

    def sums(rows: Weighted) -> tuple[Any, ...]:
        block, weights = rows.block, rows.weights
        x, variance = axes.rows(block.x), weights.variance * block.frequency**2
        drawn: Any = 0
        full = within = drawn
        if weights.is_sampled or kind.name.startswith("HC"):
            power = kind.leverage_power if weights.is_sampled or kind.needs_leverage else 0
            for_draws, own = squared_scores(rows, leverages, power, _of_effects(rows, kind))
            drawn = x.gram(variance * for_draws) if weights.is_sampled else 0
        if kind.is_cluster:
            spans = kind.effects.spans if kind.effects else ()
            full = Clusters.of(block.groups, x, rows.mass * rows.u, spans)
            within = x.gram(variance * outer(rows.weight * rows.u)) if weights.is_sampled else 0
        elif kind.name != "nonrobust":
            full = x.gram(rows.count * (weights.mean * block.survey) * own)
        elif np.ndim(weights.mean):
            full = information(rows, axes, rows.mass * weights.mean * rows.h)
        return len(block), drawn, full, within

    return Filling(*(yield sums))


def sandwich(
    found: Curvature,
    sums: Filling,
    kind: CovarianceType,
    counts: Counts,
    scale: float,
    n_clusters: tuple[int, ...] | None = None,
) -> Sandwich:
    """`scale` is the nonrobust φ. A subsample's clusters come with the full data's count."""
    subsampling = found.wrap(sums.drawn.matrix()) if sums.drawn else np.zeros(found.bread.shape)
    if kind.is_cluster:
        return _clustered(Sandwich(found, subsampling, subsampling), sums, kind, counts, n_clusters)
    if kind.name == "nonrobust":
        if kind.effects is not None and found.loss.fixed_scale is not None:
            scale *= counts.per_df(counts.nobs - 1)
        inverse = found.inverse if found.loss.nonrobust_is_expected else found.bread
        remainder = scale * (inverse @ sums.full.matrix() @ inverse if sums.full else inverse)
    else:
        remainder = found.wrap(sums.full.matrix())
    if kind.name == "HC1":
        subsampling = subsampling * sums.n_rows / max(sums.n_rows - counts.rank, 1)
    if kind.name == "HC1" or kind.lacks_leverage:
        remainder = remainder * counts.per_df(counts.nobs)
    return Sandwich(found, subsampling, remainder)


def _clustered(
    partial: Sandwich,
    sums: Filling,
    kind: CovarianceType,
    counts: Counts,
    n_clusters: tuple[int, ...] | None,
) -> Sandwich:
    """Two ways give V₁ + V₂ − V₁₂. Each has its own count in statsmodels, the least in fixest."""
    found, (meats, seen) = partial.curvature, zip(*(w.meat() for w in sums.full.ways), strict=True)
    n_clusters = at_least_two(n_clusters or seen)
    factors, sizes = np.array([1.0, 1.0, -1.0][: len(meats)]), np.array(n_clusters)
    if kind.effects is not None:
        counts, sizes = counts._replace(absorbed=counts.absorbed - kind.effects.nested), sizes.min()
    if kind.use_correction:
        factors *= sizes / (sizes - 1) * counts.per_df(counts.nobs - 1)
    meat: Any = sum(factor * each for factor, each in zip(factors, meats, strict=True))
    if sums.within and np.isfinite(factors).all():
        meat = _less_what_drawing_adds(meat, factors.sum() * sums.within.matrix(), found.inverse)
    remainder = found.wrap(meat)
    is_clipped = len(meats) > 1 and _is_indefinite(remainder)
    remainder = positive_part(remainder) if is_clipped else remainder
    return replace(partial, remainder=remainder, n_clusters=n_clusters[:2], is_clipped=is_clipped)


def _is_indefinite(matrix: Array) -> bool:
    """Beyond rounding, whatever the columns' units."""
    if not (matrix.size and np.isfinite(matrix).all()):
        return False
    scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-8)


def _less_what_drawing_adds(meat: Array, within: Array, inverse: Array) -> Array:
    """The clusters' sandwich estimates the total. With few clusters, the rest can be negative."""
    undo = inverse_root(inverse)
    root = inverse @ undo
    return undo @ positive_part(root.T @ (meat - within) @ root) @ undo.T


def taylor_bias(found: Sandwich) -> Steps[Array]:
    """A⁻¹ Σ x·[v̂·u′u·xᵀA⁻¹x + ½·w·u″·xᵀVx], in the coordinates of theta."""
    loss, axes = found.curvature.loss, found.curvature.axes
    bread, variance = Form(found.curvature.bread), Form(found.subsampling)

    def sums(rows: Weighted) -> tuple[Any, ...]:
        x = axes.rows(rows.block.x)
        moved = applied(x.quadratic(bread), rows.u - rows.control)
        terms = applied(loss.slope(rows.y, rows.eta), moved)
        terms *= rows.weights.variance * rows.block.mass**2
        if not loss.is_least_squares:
            terms += 0.5 * rows.mass * loss.bend(rows.y, rows.eta, x.quadratic(variance))
        return (x.transpose_dot(terms),)

    (total,) = yield sums
    return axes.to_theta(bread.matrix @ total)
