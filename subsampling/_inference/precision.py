"""What each row adds to a coefficient: its effective rows, and its variance at other sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import BlockMatrix, slices
from subsampling._checks import listed
from subsampling._inference.information import Information
from subsampling._losses.base import trace
from subsampling._losses.weighted import Weighted
from subsampling._sampling.sample import Origin
from subsampling._sampling.schemes import Weighting
from subsampling._solvers.span import Axes
from subsampling._typing import Array

# Loadings are written out a tile at a time. A tile of all columns and a few rows would cost more
# to set up than to fill.
_TILE_ROWS, _TILE_COLUMNS = 16_384, 64
_STEP = 2**0.25
# The curve starts at a 64th of the size.
_STEPS_DOWN = 24
# With fewer effective rows than these, 95% intervals cover under 90% of the time. Scores that read
# the response even out the rows' contributions, and so does taking every row.
_ENOUGH_ROWS = 5.0
_ENOUGH_BLIND_ROWS = 12.0


class Loadings(NamedTuple):
    """moments·(matrix·x)², for each row x and each of the user's coefficients."""

    x: BlockMatrix
    moments: Array
    # The matrix, transposed and with a column for each coefficient.
    right: Array
    axes: Axes

    @classmethod
    def of(
        cls, x: BlockMatrix, moments: Array, matrix: Array, axes: Axes, basis: Basis
    ) -> "Loadings":
        return cls(x, moments, basis.params(axes.to_theta(matrix)).T, axes)

    def sums(self, weights: Array, power: int = 1) -> Array:
        """weights @ loadings**power."""
        total = np.zeros((len(weights), self.right.shape[1]))
        for rows in slices(self.x.shape[0], _TILE_ROWS):
            x, moments = self.axes.rows(self.x.take(rows)), self.moments[..., rows]
            for columns in slices(total.shape[1], _TILE_COLUMNS):
                tile = x @ self.right[:, columns]
                if tile.ndim == 3:
                    tile = np.einsum("anj,abn,bnj->nj", tile, moments, tile)
                else:
                    tile = np.square(tile, out=tile) * moments[:, None]
                tile **= power
                total[:, columns] += weights[:, rows] @ tile
        return total


@dataclass(frozen=True)
class PrecisionCurve:
    """`variances` has a row for each of the rising `sizes`, and a column for each coefficient."""

    sizes: Array
    variances: Array

    def size_for(self, column: int, variance: float) -> float:
        known = np.minimum.accumulate(self.variances[:, column])
        if known[0] <= variance:
            return float(self.sizes[0] * known[0] / variance)
        # The variance is nearly linear in 1/size.
        return float(1 / np.interp(variance, known[::-1], 1 / self.sizes[::-1]))


def precision_curve(
    weighting: Weighting,
    rates: tuple[Array, Array],
    counts: Array,
    contributions: Loadings,
    leverage: Array,
    variance: Array,
) -> PrecisionCurve:
    """Scale the sampling rate, and follow what each sampled row then adds to the variances.

    That is its `contributions` times the variance of its weight. The information grows with the
    mean weights, in proportion to the rows' `leverage`. The curve passes through `variance`.
    `rates` are each row's expected count before clipping, and its floor.
    """
    (unclipped, floor), cap, n_usable = rates, weighting.scheme.cap, weighting.n_usable
    present = np.clip(unclipped, floor, cap)
    stands_for, size = counts / present, min(weighting.size, n_usable * cap)
    total_leverage = stands_for @ leverage

    def at(factor: float) -> tuple[float, Array]:
        expected = np.clip(factor * unclipped, min(factor, 1) * floor, cap)
        scaled = size * (stands_for @ expected) / counts.sum()
        moments = replace(weighting, size=scaled).on_average(expected)
        information = (stands_for * moments.mean) @ leverage / (total_leverage or 1.0) or 1.0
        return scaled, stands_for * moments.variance / information**2

    steps = min(int(np.log(min(cap, 16) / unclipped.min()) / np.log(_STEP)) + 2, 120)
    sizes, factors = map(
        np.array, zip(*map(at, _STEP ** np.arange(-_STEPS_DOWN, max(steps, 1))), strict=True)
    )
    variances = contributions.sums(factors)
    now = variances[_STEPS_DOWN].copy()
    variances *= np.divide(variance, now, out=np.ones_like(now), where=now > 0)
    # A variance that no sampled row accounts for falls as that of a uniform sample does.
    uniform = (n_usable / sizes - 1) / (n_usable / size - 1 or 1)
    variances += np.outer(np.maximum(uniform, 0), variance * (now <= 0))
    # Poisson sampling ends at the full data; replacement goes on for ever.
    end = n_usable if cap == 1 else 1e300
    below = sizes < min(end, sizes[-1])
    return PrecisionCurve(np.append(sizes[below], end), np.vstack([variances[below], 0 * variance]))


def uniform_curve(contributions: Loadings, weights: Array, n_usable: int) -> PrecisionCurve:
    """A uniform sample of r rows has n/r − 1 times the variance of the full data's sandwich."""
    sizes = n_usable * _STEP ** np.arange(-3 * _STEPS_DOWN, 1)
    return PrecisionCurve(
        sizes, (n_usable / sizes - 1)[:, None] * contributions.sums(weights[None])
    )


class Support(NamedTuple):
    """Effective rows for each coefficient."""

    subsample: Array
    full_data: Array


def effective_rows(rows: Weighted, found: Information, basis: Basis, worth: float) -> Support:
    """Satterthwaite's (Σa)²/Σa², where a is a row's part of a coefficient's information.

    It is m for a level on m equally weighted rows. Residuals stay out of it: rows that are few
    get fitted well, and would hide themselves. A row's share is at most its leverage, so only the
    rows of most leverage can make the count small.
    """
    block, width = rows.block, len(basis.shift)
    count, h = block.full(rows.count), block.full(rows.weight) * rows.h
    with np.errstate(all="ignore"):
        leverage = count * found.leverages(rows) * trace(np.ones(np.shape(h)))
        if not leverage.max(initial=0) > worth / _ENOUGH_BLIND_ROWS:
            return Support(np.full(width, np.inf), np.full(width, np.inf))
        top = np.argsort(-leverage)[: 4_000 + 10 * width]
        # A row that is certain to be drawn counts as often as its frequency weight says.
        alone = block.full(block.survey)[top]
        together = np.where(block.full(rows.weights.variance)[top] > 0, count[top], alone)
        weights = count[top] * np.stack([together, alone])
        shares = Loadings.of(block.x.take(top), h[..., top], found.inverse, found.axes, basis)
        total = basis.variances(found.axes.covariance(found.inverse))
        return Support(*(worth * total**2 / shares.sums(weights, power=2)))


def small_sample_note(names: Sequence[Any], support: Support, origin: Origin | None) -> str | None:
    """`origin` is that of the sample behind the errors, if there is one."""
    enough = _ENOUGH_ROWS if origin is None or origin.uses_response else _ENOUGH_BLIND_ROWS

    def named(mask: Array) -> str:
        return listed((names[j] for j in np.flatnonzero(mask).tolist()), 20)

    # Where the subsample has nearly all such rows, it is as good as the full data.
    thin = support.subsample < np.clip(0.5 * support.full_data, _ENOUGH_ROWS, enough)
    if not thin.any():
        return None
    note = (
        f"Too few effective rows (as few as {support.subsample[thin].min():.1f}) stand behind "
        f"{named(thin)} for the intervals to be trusted."
    )
    helped = thin & (support.full_data >= _ENOUGH_ROWS)
    if origin is not None and helped.any():
        wanted = origin.size * 3 * enough / support.subsample[helped].min()
        wanted = min(int(float(f"{wanted:.2g}")), origin.n_usable)
        note += f" A size of about {wanted:,} would do, as would refine()."
    if (thin & ~helped).any():
        subject = f"For {named(thin & ~helped)} the" if helped.any() else "The"
        note += (
            f" {subject} full data has too few such rows as well, so no size would do: merge rare "
            "levels, or transform extreme values."
        )
    return note
