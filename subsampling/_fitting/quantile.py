"""The exact quantile regression of the full data, from problems of a bounded size.

As in Portnoy & Koenker (1997), rows far from the current fit keep their sign, so their loss is
linear and they can be summed. Their single band must hold every row that may change sign, and so
grows with n. Here a narrow core is kept whole, and rows beyond it are thinned and weighted, which
estimates the rest. Each round shrinks the error, until all changes of sign lie in the core; the
solution is then exact, and one more pass proves it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._fitting.outcome import MAX_PASSES, Outcome
from subsampling._inference.weighted import Weighted
from subsampling._linalg import Span, row_squares, weighted_rows
from subsampling._losses.interior_point import check_loss, minimise_check_loss
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._typing import Array

_CORE_ROWS_FOR_EACH_COLUMN = 100
_LEAST_CORE_ROWS = 1_500
_FREE_ROUNDS = 5


@dataclass(frozen=True)
class _Band:
    """A row's distance is |residual|/‖z‖. It is kept with probability min(1, radius/distance)."""

    theta: Array
    radius: float


def refine_quantile(
    design: Design, guide: Weighted, span: Span, q: float, theta: Array, cap: int | None, run: Run
) -> Outcome:
    core = max(_CORE_ROWS_FOR_EACH_COLUMN * span.rank, _LEAST_CORE_ROWS)
    n_usable = design.census(run).n_usable
    band = _Band(theta, np.inf if n_usable < 4 * core else _radius(guide, span, core))
    to_prove, best, meat = None, np.inf, np.full((span.rank, span.rank), np.nan)
    for passes in range(1, (cap or MAX_PASSES) + 1):
        kept, pull, value, missed = _summarise(design, span, q, band, to_prove, passes, run)
        if to_prove is not None and missed <= 1e-13 * value:
            return Outcome(band.theta, True, passes)
        z, residuals, mass, chance = (np.concatenate(each) for each in zip(*kept, strict=True))
        step, solved = np.zeros(span.rank), False
        if len(z) > span.rank or len(z) == n_usable:
            step, solved = minimise_check_loss(z, residuals, mass / chance, q, 1e-12, pull)
        if not solved:
            if len(z) == n_usable:
                break
            band, to_prove = _Band(band.theta, 4 * band.radius), None
            continue
        theta = band.theta + span.whitener @ step
        if len(z) == n_usable and chance.min() == 1:
            return Outcome(theta, True, passes)
        crossed = (chance < 1) & ((residuals - z @ step) * residuals <= 1e-6 * residuals**2)
        meat = (z[crossed].T * ((1 - chance) * (mass / chance) ** 2)[crossed]) @ z[crossed]
        to_prove = None if crossed.any() else band
        # Widening the core whenever progress is poor makes sure of an end.
        growth = np.clip(core / max(int(np.sum(chance == 1)), 1), 1, 8)
        growth *= 2 if value > best or passes >= _FREE_ROUNDS else 1
        band, best = _Band(theta, band.radius * growth), min(best, value)
    return Outcome(band.theta, False, passes, meat)


def _radius(guide: Weighted, span: Span, core: int) -> float:
    """Distances are about evenly spread near zero, so the subsample's nearest tenth sets a rate."""
    norms = np.sqrt(row_squares(guide.block.x @ span.whitener))
    distance = np.abs(guide.y - guide.eta) / np.maximum(norms, 1e-300)
    apart = np.flatnonzero(
        distance > 1e-9 * np.median(distance) + 1e-12 * np.abs(guide.y).mean() / norms.mean()
    )
    if not len(apart):
        return np.inf
    nearest = apart[np.argsort(distance[apart])][: max(len(apart) // 10, 1)]
    rows = guide.block.full(guide.weights.value)[nearest].sum()
    return float(distance[nearest[-1]] * core / rows)


def _summarise(
    design: Design, span: Span, q: float, band: _Band, earlier: _Band | None, number: int, run: Run
) -> Any:
    """The kept rows, the linear rest, the loss, and the loss that the earlier band overlooked."""
    product = np.column_stack([band.theta, (earlier or band).theta, span.whitener])
    stream = Stream((0,)).child("band", number)

    def sums(block: Block) -> tuple[Any, ...]:
        projected, mass = block.x @ product, block.full(block.mass)
        z, residuals = projected[:, 2:], block.y - projected[:, 0]
        norms = np.sqrt(row_squares(z))
        with np.errstate(all="ignore"):
            chance = np.fmin(band.radius * norms / np.abs(residuals), 1)
        kept = np.flatnonzero(stream.uniforms(block.positions) < chance)
        slopes = mass * (q - (residuals < 0))
        slopes[kept] *= 1 - 1 / chance[kept]
        missed = 0.0
        if earlier is not None:
            before = block.y - projected[:, 1]
            crossed = np.flatnonzero(before * residuals < 0)
            crossed = crossed[np.abs(before[crossed]) > earlier.radius * norms[crossed]]
            missed = mass[crossed] @ np.abs(residuals[crossed])
        rows = [(z[kept], residuals[kept], mass[kept], chance[kept])]
        return rows, weighted_rows(slopes, z), (mass * check_loss(residuals, q)).sum(), missed

    return design.sum("refining", sums, run)
