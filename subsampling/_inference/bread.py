"""How the sandwich's bread is found, and how far a sample can be trusted with it."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.matrix import Gram
from subsampling._inference.information import Information, gram_of
from subsampling._inference.precision import RowShares
from subsampling._linalg import inverse_of
from subsampling._losses.base import Loss
from subsampling._losses.weighted import FitStatistics, LossSums, Total, Weighted
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.span import Axes
from subsampling._typing import Array


class Bread:
    """How A is found. This one takes J for it, which is exact under a canonical link."""

    # Its noise enters a sandwich four times over, less the part that it shares with the meat's.
    in_sandwich = 1.0

    def first_pass(
        self,
        loss: Loss,
        penalty: Penalty,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        """What one pass can give. `guide` is a sample of the rows, or all of them."""
        sums, expected = total(lambda rows: (rows.loss_sums(statistics), gram_of(rows, axes)))
        return Information.of(loss, axes, sums, expected, penalty)

    def finished(self, information: Information, total: Total) -> Information:
        """With any sums that had to wait for the first pass."""
        return information

    def classical_scale(self, information: Information, statistics: dict[str, float]) -> float:
        """The φ of the nonrobust covariance φJ⁻¹."""
        return statistics["scale"]

    def unit_variance(self, information: Information) -> float:
        """The φ that the scores themselves show."""
        return information.sums.spread

    def noise(self, shares: RowShares, limit: float) -> Array:
        """The relative variance of each coefficient's entry of A⁻¹, if a sample has given it."""
        return shares.bread_noise(limit)

    def widened(
        self, information: Information, subsampling: Array, rows: Weighted, basis: Basis
    ) -> Array:
        """The subsampling variance, where the score is not linear over an interval."""
        return subsampling

    def is_discrete(self, information: Information, rows: Weighted, share: float) -> bool:
        """Whether the fit jumps between values, as no variance describes.

        A fitted value's variance is on average `share` times φ.
        """
        return False


class ObservedBread(Bread):
    def first_pass(
        self,
        loss: Loss,
        penalty: Penalty,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        def summand(rows: Weighted) -> tuple[LossSums, Gram, Gram]:
            with np.errstate(all="ignore"):
                weights = -rows.mass * loss.slope(rows.y, rows.eta)
            return rows.loss_sums(statistics), gram_of(rows, axes), gram_of(rows, axes, weights)

        sums, expected, observed = total(summand)
        found = Information.of(loss, axes, sums, expected, penalty)
        return replace(
            found, bread=inverse_of(penalty.in_axes(axes).added_to(observed.matrix()))[0]
        )
