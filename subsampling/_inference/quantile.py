"""The bread of a quantile regression: a kernel density, widened where a tangent is too hopeful."""

from dataclasses import replace

import numpy as np
from scipy import special

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import BlockMatrix, Form, Gram, slices
from subsampling._inference.bread import Bread
from subsampling._inference.information import Information, gram_of
from subsampling._inference.precision import RowShares
from subsampling._linalg import inverse_of
from subsampling._losses.base import Loss
from subsampling._losses.histogram import Histogram, quantiles_of
from subsampling._losses.quantile import CheckLoss, hall_sheather
from subsampling._losses.weighted import FitStatistics, LossSums, Total, Weighted
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.span import Axes
from subsampling._typing import Array, PerRow

_CRITICAL = 1.96
# Stretches below this are noise.
_LEAST_STRETCH = 1.05
_MOST_STRETCH = 16.0
_HALVINGS = 6
# The same rows lie near the optimum whatever the sample, so their roughness does not average out.
# Its mean over data sets would leave half of them with intervals that are too short.
_ROUGHNESS_MARGIN = 2.0
# Moves are written out for this many values at a time.
_TILE_VALUES = 2**18
# Of the rows nearest to the fit, this share is looked at.
_NEAR = 0.25
_MOST_ROWS = 4_000
# The full data's own kernel sums differ between nearby fits, by about this share of their noise.
_KERNEL_ROUGHNESS = 0.1
_ALL_ZERO = "All residuals are zero, so there are no standard errors."
_TIED = (
    "So many residuals tie at zero that the kernel's bandwidth had to be widened. "
    "The standard errors assume a continuous response, and are rough."
)


class KernelBread(Bread):
    """The first pass gives J and the bandwidth, and a second one A."""

    in_sandwich = 4.0

    def first_pass(
        self,
        loss: Loss,
        penalty: Penalty,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        """The bandwidth is half the distance between two residual quantiles, over √3."""
        assert isinstance(loss, CheckLoss)
        histogram = Histogram.around(0.0, guide.y - guide.eta)

        def summand(rows: Weighted) -> tuple[LossSums, Gram, Array, float]:
            bins = histogram.sums(rows.y - rows.eta, rows.mass)
            return rows.loss_sums(statistics), gram_of(rows, axes), bins, rows.sum(rows.mass)

        sums, expected, bins, squares = total(summand)
        found, mass = Information.of(loss, axes, sums, expected, penalty), sums.curvature
        points, shares = histogram.points(bins)
        centre, n_rows = loss.q, mass**2 / squares
        if np.ndim(guide.control):
            # An assisted sample is dense near the fit, and gives the full data's bandwidth. Its far
            # rows are sparse, so shares are counted from the fit, which lies at the quantile.
            centre, n_rows = shares[points < 0].sum(), mass**2 / guide.sum(guide.block.mass)
        width = first = hall_sheather(n_rows, loss.q)
        negligible = 1e-9 * np.median(np.abs(points)) + 1e-13 * np.abs(guide.y).mean()
        while True:
            low, high = quantiles_of(points, shares, [centre - width, centre + width])
            if high - low > negligible or width >= 1:
                break
            width *= 1.5
        if high - low <= negligible:
            return replace(found, doubt=_ALL_ZERO)
        loss = replace(loss, bandwidth=(high - low) / (2 * np.sqrt(3)), width=width)
        return replace(found, loss=loss, doubt=_TIED if width > first else None)

    def finished(self, information: Information, total: Total) -> Information:
        loss, axes, leverages = information.loss, information.axes, information.leverages
        assert isinstance(loss, CheckLoss)

        def summand(rows: Weighted) -> tuple[Gram, float]:
            with np.errstate(all="ignore"):
                weights = rows.mass * loss.densities(rows.y - rows.eta, leverages(rows))
            return gram_of(rows, axes, weights), np.sum(weights)

        observed, density = total(summand)
        with np.errstate(all="ignore"):
            sparsity = np.float64(information.sums.curvature) / density
        statistics = {"bandwidth": loss.bandwidth, "sparsity": sparsity}
        return replace(information, bread=inverse_of(observed.matrix())[0], statistics=statistics)

    def classical_scale(self, information: Information, statistics: dict[str, float]) -> float:
        assert isinstance(information.loss, CheckLoss)
        return (
            information.loss.q * (1 - information.loss.q) * information.statistics["sparsity"] ** 2
        )

    def unit_variance(self, information: Information) -> float:
        return self.classical_scale(information, {})

    def noise(self, shares: RowShares, limit: float) -> Array:
        rows, loss = shares.rows, shares.information.loss
        return shares.kernel_noise(-loss.slope(rows.y, rows.eta), _KERNEL_ROUGHNESS)

    def is_discrete(self, information: Information, rows: Weighted, share: float) -> bool:
        variance = self.unit_variance(information) * share
        return information.doubt is not None or _is_on_lattice(rows, np.sqrt(variance))

    def widened(
        self, information: Information, subsampling: Array, rows: Weighted, basis: Basis
    ) -> Array:
        """Invert the score test: move each coefficient until its score has changed by 1.96 errors.

        The sandwich takes the smoothed score to be linear over the whole interval. With a few rows
        of extreme leverage it is not: their fitted values move by many bandwidths, and the
        curvature that they lend at the estimate is gone before the interval ends.
        """
        loss = information.loss
        assert isinstance(loss, CheckLoss)
        if not np.trace(subsampling) > 0:
            return subsampling
        x = information.axes.rows(rows.block.x)
        density = -rows.mass * loss.slope(rows.y, rows.eta)
        # A row scores the fit towards itself, and so overstates the density there, as HC2 assumes.
        leverage = density * x.quadratic(Form(inverse_of(x.gram(density).matrix())[0]))
        discount = np.sqrt(np.clip(1 - leverage, 0.05, 1))
        bread = inverse_of(x.gram(density * discount).matrix())[0]
        # This undoes the sandwich's bread, whose wider kernels would allow for extreme rows twice.
        change = bread @ inverse_of(information.bread)[0]
        variance = change @ subsampling @ change.T

        loadings = basis.params(information.axes.to_theta(np.eye(len(bread))))
        errors = np.sqrt(np.maximum(((loadings @ variance) * loadings).sum(axis=1), 0))
        loadings = loadings[errors > 0] / errors[errors > 0, None]
        directions = bread @ loadings.T
        # Each coefficient moves by one standard error, and the others so that their scores stay
        # zero.
        slopes = np.einsum("ij,ji->i", loadings, directions)
        paths, stretch = directions / slopes, np.ones(len(slopes))
        residuals, length = (rows.y - rows.eta) / loss.bandwidth, _TILE_VALUES // len(density) + 1
        for some in slices(len(slopes), length):
            along = x @ directions[:, some]
            moves = along / (slopes[some] * loss.bandwidth)
            if _is_nearly_straight(residuals, moves, density * discount):
                continue
            scores = along * (rows.mass * discount)[:, None]
            stretch[some] = np.maximum(
                *(_stretch(residuals, k * moves, k * scores) for k in (1, -1))
            )
        for column in np.argsort(-stretch)[: np.count_nonzero(stretch > _LEAST_STRETCH)]:
            missing = stretch[column] ** 2 - loadings[column] @ variance @ loadings[column]
            variance += max(missing, 0) * np.outer(paths[:, column], paths[:, column])
        if np.ndim(rows.control):
            variance += information.wrap(_roughness(x, rows, density, variance))
        return variance


def _roughness(x: BlockMatrix, rows: Weighted, density: Array, variance: Array) -> Array:
    """The variance of the full data's score about its smooth course, over an error of this size.

    The score jumps at each row that the fit crosses (the remainder in Bahadur's representation).
    An assisted fit is so near the full-data fit that only a few dozen rows lie between them.
    """
    mean_move = np.sqrt(2 / np.pi * np.abs(x.quadratic(Form(variance))))
    crossing = np.minimum(_ROUGHNESS_MARGIN * density * mean_move, rows.mass)
    return x.gram(crossing * rows.block.mass).matrix()


def _is_nearly_straight(residuals: Array, moves: Array, density: Array) -> bool:
    """Whether no column can need the least stretch, which spares computing the scores.

    Over a move m, a row's score changes by at least 1 − |r·m|/2 − m²/6 times its tangent.
    """
    reach = _CRITICAL * _LEAST_STRETCH
    with np.errstate(all="ignore"):
        squares = moves * moves
        lost = (reach / 2) * (density * np.abs(residuals)) @ (squares * np.abs(moves))
        lost += (reach**2 / 6) * density @ (squares * squares)
        return bool((lost < (1 - 1 / _LEAST_STRETCH) * (density @ squares)).all())


def _stretch(residuals: Array, moves: Array, scores: Array) -> Array:
    """For each column, how much farther than the tangent says the score needs to go."""
    at_fit = special.ndtr(-residuals) @ scores
    # A few rows may be unable to change the score that much. The interval then ends among the last.
    wanted = np.minimum(_CRITICAL, 0.9 * (np.einsum("ij,ij->j", scores, moves > 0) - at_fit))

    def falls_short(stretch: PerRow, columns: Array | slice) -> Array:
        moved = special.ndtr(_CRITICAL * stretch * moves[:, columns] - residuals[:, None])
        return np.einsum("ij,ij->j", scores[:, columns], moved) < (at_fit + wanted)[columns]

    # The score rises in steps, one at each extreme row, so only a bracket finds the right one.
    short = np.flatnonzero(falls_short(_LEAST_STRETCH, slice(None)))
    low, high = np.full(len(short), _LEAST_STRETCH), np.full(len(short), _MOST_STRETCH)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_short = falls_short(middle, short)
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    stretch = np.ones(moves.shape[1])
    stretch[short] = np.sqrt(low * high)
    return stretch


def _is_on_lattice(rows: Weighted, typical_error: float) -> bool:
    """The response's values must lie far apart beside the error of a fitted value.

    Predictors with many values smooth that out, so the residuals must show it too: by repeating
    each other, or by gathering at whole multiples of the spacing.
    """
    residuals = rows.y - rows.eta
    count = min(max(int(_NEAR * len(residuals)), 1), _MOST_ROWS)
    near = np.argpartition(np.abs(residuals), count - 1)[:count]
    values = np.unique(rows.y[near])
    if 2 * len(values) > count:
        return False
    values = values if len(values) > 2 else np.unique(rows.y)
    spacing = np.median(np.diff(values)) if len(values) > 1 else 0.0
    if not spacing > 0.5 * typical_error:
        return False
    repeated = 1 - len(np.unique(np.round(residuals[near] / spacing, 8))) / count
    gathered = abs(rows.sum(np.exp(2j * np.pi * residuals / spacing))) / rows.sum(1.0)
    return bool(repeated > 0.3 or gathered > 0.3)
