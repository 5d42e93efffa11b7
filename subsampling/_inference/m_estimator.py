"""The bread of an M-estimator, whose curvature may lie in a few rows."""

import functools
from dataclasses import replace

import numpy as np

from subsampling._blocks.matrix import Form, Gram
from subsampling._inference.bread import Bread
from subsampling._inference.information import Information, gram_of
from subsampling._linalg import inverse_of
from subsampling._losses.base import Loss
from subsampling._losses.m_estimator import MLoss
from subsampling._losses.weighted import FitStatistics, Total, Weighted
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.span import Axes

# A row counts as flat below this share of the mean curvature.
_FLAT = 1e-6


class SecantBread(Bread):
    """In a subsample, each row's curvature is its mean over the interval of its fitted value.

    Under a small Huber threshold only a few drawn rows are curved, and the fit has pulled some of
    those in. Their own A would be noisy and too large. All rows have the plain sandwich.
    """

    def first_pass(
        self,
        loss: Loss,
        penalty: Penalty,
        guide: Weighted,
        axes: Axes,
        statistics: FitStatistics | None,
        total: Total,
    ) -> Information:
        assert isinstance(loss, MLoss) and not penalty

        def first(rows: Weighted) -> tuple[object, ...]:
            sums = rows.loss_sums(statistics), gram_of(rows, axes)
            if not rows.weights.is_sampled:
                return sums
            x, u = rows.sampled_scores
            return *sums, axes.rows(x).gram(rows.weights.variance * (rows.block.mass * u) ** 2)

        def secant(variance: Form, rows: Weighted) -> tuple[Gram]:
            of_eta = np.abs(axes.rows(rows.block.x).quadratic(variance))
            h = loss.mean_curvature(rows.y, rows.eta, of_eta)
            return (gram_of(rows, axes, rows.mass * np.where((h > 0) & (h < np.inf), h, rows.h)),)

        sums, expected, *drawn = total(first)
        found = Information.of(loss, axes, sums, expected)
        if not (drawn and guide.h.min() < _FLAT * guide.h.mean()):
            return found
        # The first intervals come from the noisy bread itself.
        for _ in range(2):
            variance = Form(found.wrap(drawn[0].matrix()))
            (gram,) = total(functools.partial(secant, variance))
            found = replace(found, bread=inverse_of(gram.matrix())[0])
        return found
