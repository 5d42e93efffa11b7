"""The Taylor variance and bias, for a subsample and for the full data alike.

With s = u·x, the subsampling part is V = A⁻¹(Σ v̂·ssᵀ)A⁻¹, and the total adds A⁻¹(Σ w·w̄·ssᵀ)A⁻¹.
The full data is the case w = w̄ = 1 and v̂ = 0. An assisted fit has u − u₀ for u in V.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.matrix import Form, Gram
from subsampling._inference.covariance import Covariance, FullData, ScoreRows
from subsampling._inference.information import Information, Leverages
from subsampling._losses.base import applied
from subsampling._losses.weighted import AllRows, Counts, MovedRows, StatisticSums, Total, Weighted
from subsampling._objective import Objective
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow


class Meat(NamedTuple):
    n_rows: int
    # Σ v̂·ssᵀ, if the rows were sampled.
    subsampling: Gram | None
    # The covariance type's own sums.
    full_data: tuple[Any, ...]


@dataclass(frozen=True)
class KnownSums:
    """What a solve has already summed at its solution, which inference need not sum again."""

    information: Information | None = None
    statistics: StatisticSums | None = None
    meat: Meat | None = None


@dataclass(frozen=True)
class Sandwich:
    """Matrices are in the coordinates of `information.axes`."""

    information: Information
    subsampling: Array
    # With other weights than inverse ones, that of the weighted full-data fit.
    full_data: FullData
    statistics: dict[str, float]


def sum_meat(
    covariance: Covariance,
    axes: Axes,
    leverages: Leverages | None,
    of_effects: Callable[[Weighted], PerRow],
    total: Total,
) -> Meat:
    """`leverages` are needed for a subsample, and otherwise if the type says so."""
    power = covariance.leverage_power

    def summand(rows: Weighted) -> tuple[Any, ...]:
        weights, scores = rows.weights, ScoreRows(rows, axes.rows(rows.block.x))
        if covariance.needs_leverage or (power and weights.is_sampled):
            assert leverages is not None
            leverage = leverages(rows) * (weights.value / weights.counts)
            scores = ScoreRows(rows, scores.x, leverage, of_effects(rows), leverages.spread)
        drawn = None
        if weights.is_sampled:
            own = rows.sampled_scores[0]
            x = scores.x if own is rows.block.x else axes.rows(own)
            drawn = x.gram(weights.variance * scores.sampled_squares(power))
        return len(rows.block), drawn or False, *covariance.meat(scores, axes)

    n_rows, drawn, *own = total(summand)
    return Meat(n_rows, drawn or None, tuple(own))


def first_sums(
    objective: Objective,
    covariance: Covariance,
    rows: Weighted | AllRows | MovedRows,
    guide: Weighted,
    axes: Axes,
    *,
    is_final: bool = True,
    statistics: StatisticSums | None = None,
) -> KnownSums:
    """One pass, which for the common cases is everything. `guide` is a sample of `rows`.

    Unless the coefficients are final, the sums that a step would outdate are left for later.
    """
    kind = None if statistics else objective.report.statistics(guide)
    kind = kind if kind and (is_final or kind.survives_step) else None
    calculations: list[Callable[[Total], Any]]
    calculations = [
        functools.partial(
            covariance.bread.first_pass, objective.loss, objective.penalty, guide, axes, kind
        )
    ]
    is_ready = not covariance.has_residuals or (is_final and not covariance.needs_leverage)
    if is_ready and not isinstance(rows, Weighted):
        of_effects = objective.effects.leverage
        calculations.append(functools.partial(sum_meat, covariance, axes, None, of_effects))
    if isinstance(rows, AllRows) and axes.whitener is None:
        rows = rows.with_information()
    information, *meat = rows.together(*calculations)
    return KnownSums(information, statistics or information.sums.statistics, *meat)


def sandwich(
    objective: Objective,
    covariance: Covariance,
    rows: Weighted | AllRows,
    guide: Weighted,
    known: KnownSums,
    counts: Counts,
) -> Sandwich:
    """Further passes make only those sums that the first could not."""
    first, bread = known.information, covariance.bread
    assert first is not None
    counts = counts._replace(shrinkage=first.shrinkage)

    def statistics_from(total: Total) -> dict[str, float]:
        found = known.statistics
        if found is None:
            kind = objective.report.statistics(guide)
            (found,) = total(lambda rows: (kind.over(rows),))
        return found.kind.finish(found.sums, counts, total)

    def meat_from(total: Total) -> Meat:
        of_effects = objective.effects.leverage
        return known.meat or sum_meat(covariance, first.axes, first.leverages, of_effects, total)

    information, statistics, meat = rows.together(
        functools.partial(bread.finished, first), statistics_from, meat_from
    )
    with np.errstate(all="ignore"):
        scale = bread.classical_scale(information, statistics)
    subsampling = np.zeros(information.bread.shape)
    if meat.subsampling is not None:
        subsampling = information.wrap(meat.subsampling.matrix())
        subsampling *= covariance.subsampling_factor(meat.n_rows, counts.rank)
        if covariance.leverage_power:
            subsampling = bread.widened(information, subsampling, guide, objective.design.basis)
    statistics = objective.effects.statistics(statistics | information.statistics, counts)
    return Sandwich(
        information,
        subsampling,
        covariance.finish(meat.full_data, information, counts, scale),
        {name: float(value) for name, value in statistics.items()},
    )


def taylor_bias(information: Information, subsampling: Array, total: Total) -> Array:
    """A⁻¹ Σ x·[v̂·u′u·xᵀA⁻¹x + ½·w·u″·xᵀVx], in the coordinates of theta."""
    loss, axes = information.loss, information.axes
    bread, variance = Form(information.bread), Form(subsampling)

    def summand(rows: Weighted) -> tuple[Array]:
        x = axes.rows(rows.block.x)
        own, u = rows.sampled_scores
        if own is rows.block.x:
            moved = applied(x.quadratic(bread), u)
        else:
            steps = (
                axes.rows(own).dense() @ bread.matrix / rows.block.full(rows.block.mass)[:, None]
            )
            moved = ((x @ np.eye(len(bread.matrix))) * steps).sum(axis=-1)
        terms = applied(loss.slope(rows.y, rows.eta), moved)
        terms *= rows.weights.variance * rows.block.mass**2
        if not loss.is_quadratic:
            terms += 0.5 * rows.mass * loss.second_slope(rows.y, rows.eta, x.quadratic(variance))
        return (x.transpose_dot(terms),)

    return axes.to_theta(bread.matrix @ total(summand)[0])
