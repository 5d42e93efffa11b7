"""What each row adds to a coefficient: its effective rows, and its variance at other sizes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import BlockMatrix, slices
from subsampling._checks import listed
from subsampling._inference.information import Information
from subsampling._linalg import inverse_of
from subsampling._losses.base import outer, trace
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

_DENSE_ROWS = 1_000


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


@dataclass(frozen=True, eq=False)
class RowShares:
    """Each weighted row's share of each coefficient's information or variance.

    A share is at most the row's leverage, so only the rows of most leverage need be written out.
    """

    rows: Weighted
    information: Information
    basis: Basis
    # What one row counts for.
    worth: float

    @functools.cached_property
    def leverage(self) -> Array:
        """Of one observation, summed over its predictors."""
        return self.information.leverages(self.rows) * trace(np.ones(np.shape(self._curvature)))

    @property
    def _curvature(self) -> Array:
        return self.rows.block.full(self.rows.weight) * self.rows.h

    def _variances(self, matrix: Array) -> Array:
        return self.basis.variances(self.information.axes.covariance(matrix))

    def _loadings(self, moments: Array, matrix: Array, among: Array) -> Loadings:
        x, axes = self.rows.block.x.take(among), self.information.axes
        return Loadings.of(x, moments[..., among], matrix, axes, self.basis)

    @functools.cached_property
    def support(self) -> Support:
        """Satterthwaite's (Σa)²/Σa², where a is a row's part of a coefficient's information.

        It is m for a level on m equally weighted rows. Residuals stay out of it: rows that are few
        get fitted well, and would hide themselves.
        """
        rows, block, width = self.rows, self.rows.block, len(self.basis.shift)
        count, inverse = block.full(rows.count), self.information.inverse
        with np.errstate(all="ignore"):
            leverage = count * self.leverage
            if not leverage.max(initial=0) > self.worth / _ENOUGH_BLIND_ROWS:
                return Support(np.full(width, np.inf), np.full(width, np.inf))
            top = np.argsort(-leverage)[: 4_000 + 10 * width]
            # A row that is certain to be drawn counts as often as its frequency weight says.
            alone = block.full(block.survey)[top]
            together = np.where(block.full(rows.weights.variance)[top] > 0, count[top], alone)
            weights = count[top] * np.stack([together, alone])
            squares = self._loadings(self._curvature, inverse, top).sums(weights, power=2)
            return Support(*(self.worth * self._variances(inverse) ** 2 / squares))

    def bread_noise(self, limit: float) -> Array:
        """The relative variance, over samples, of each coefficient's entry of J⁻¹."""
        inverse = self.information.inverse
        return self._noise(self._curvature, inverse, self._variances(inverse), self.leverage, limit)

    def anisotropy(self, covariance: Array) -> Array:
        """(A⁻¹)ⱼⱼ·(VAV)ⱼⱼ/Vⱼⱼ², which is 1 if V is a multiple of A⁻¹.

        Beyond that, the noise of A mixes the large variances of some directions into the others.
        """
        bread = self.information.bread
        mixed = self._variances(covariance @ inverse_of(bread)[0] @ covariance)
        with np.errstate(all="ignore"):
            return np.fmax(self._variances(bread) * mixed / self._variances(covariance) ** 2, 1)

    def meat_noise(self, covariance: Array, limit: float) -> Array:
        """The same for the sandwich `covariance`, through its meat."""
        found, rows = self.information, self.rows
        moments = outer(rows.weight * rows.u) * rows.block.survey
        variances = self._variances(covariance)
        with np.errstate(all="ignore"):
            # By Cauchy and Schwarz, as for leverage.
            most = np.nanmax(
                self._variances(found.bread) ** 2 / self._variances(found.inverse) / variances,
                initial=0,
            )
            bound = (
                most * self.leverage * trace(moments) / np.maximum(trace(self._curvature), 1e-300)
            )
        return self._noise(moments, found.bread, variances, bound, limit)

    def kernel_noise(self, densities: Array, roughness: float) -> Array:
        """The same for A⁻¹, if `densities` give it. Each row also adds `roughness` of its own."""
        rows, bread = self.rows, self.information.bread
        weights = rows.block.frequency**2 * (rows.weights.variance + roughness * rows.weights.value)
        near = np.flatnonzero(densities > 1e-3 * densities.mean())
        loadings = self._loadings(rows.weight * densities, bread, near)
        return loadings.sums(weights[None, near], power=2)[0] / self._variances(bread) ** 2

    def _noise(
        self, moments: Array, matrix: Array, totals: Array, bound: Array, limit: float
    ) -> Array:
        """Σ v̂·share². `bound` is above a row's shares. It is sharp only where it nears `limit`."""
        rows = self.rows
        count, variance = (
            rows.block.full(rows.count),
            rows.weights.variance * rows.block.frequency**2,
        )
        with np.errstate(all="ignore"):
            # The shares sum to 1, so rows below any level of this add at most that level.
            level = np.nan_to_num(variance / count * bound, nan=np.inf)
            top = np.flatnonzero(level > limit / 3)
            rest, stands_for = level.max(initial=0, where=level <= limit / 3), np.ones(len(top))
            if (step := len(top) // _DENSE_ROWS) > 1 and not rows.block.x.has_categories:
                # Many dense rows that are alike need not all be written out.
                is_apart = level[top] >= np.quantile(level[top], 1 - 1 / step)
                stands_for = np.where(is_apart, 1, step * (np.arange(len(top)) % step == 0))
                top, stands_for = top[stands_for > 0], stands_for[stands_for > 0]
            if not len(top):
                return np.full(len(totals), rest)
            loadings = self._loadings(moments, matrix, top)
            others = np.clip(1 - loadings.sums((stands_for * count[top])[None])[0] / totals, 0, 1)
            return (
                rest * others
                + loadings.sums((stands_for * variance[top])[None], power=2)[0] / totals**2
            )


def small_sample_note(
    names: Sequence[Any], support: Support, origin: Origin | None, *, can_refine: bool
) -> str | None:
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
        note += f" A size of about {wanted:,} would do{', as would refine()' * can_refine}."
    if (thin & ~helped).any():
        subject = f"For {named(thin & ~helped)} the" if helped.any() else "The"
        note += (
            f" {subject} full data has too few such rows as well, so no size would do: merge rare "
            "levels, or transform extreme values."
        )
    return note
