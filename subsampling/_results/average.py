"""The mean of many predictions, with its error by the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsBase
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import warn
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._results.new_data import NewData
from subsampling._results.prediction import Linear, for_each_row
from subsampling._run import Run, add_each
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError

# The number of rows, the sums of their weights and predictions, and the last's derivative in theta.
Sums = tuple[Any, ...]
Summand = Callable[[BlockMatrix, Array, Array, PerRow], Sums]


def summand(state: FitState, link: Any) -> Summand:
    """`link` is `None` for the linear predictor. A row counts `count` times, at weight `weight`."""
    null, slack = state.null, state.slack

    def sums(x: BlockMatrix, eta: Array, count: Array, weight: PerRow) -> Sums:
        with np.errstate(all="ignore"):
            mean = eta if link is None else link.inverse(eta)
            slope = 1.0 if link is None else 1 / link.deriv(mean)
        if null.size:
            mean = np.where(is_determined(x, null, slack), mean, np.nan)
        pull = np.nan_to_num(count * weight * slope)
        return count.sum(), np.sum(count * weight), (count * weight) @ mean, x.transpose_dot(pull)

    return sums


def over_new_rows(
    sums: Summand, state: FitState, data: NewData, eta: Array, agg_weights: Any
) -> Sums:
    """As in statsmodels, rows with a missing predictor are left out."""
    weights = for_each_row("agg_weights", 1.0 if agg_weights is None else agg_weights, data.n_rows)
    total = None
    for rows, x in data.blocks(state.shift):
        part = sums(x, eta[rows], np.ones(len(rows)), weights[rows])
        total = part if total is None else add_each(total, part)
    if total is None:
        raise DataError("exog has no row without a missing value, so there is nothing to average.")
    return total


def over_own_rows(sums: Summand, design: Design, theta: Array, run: Run) -> Sums:
    def of_block(block: Block) -> Sums:
        return sums(block.x, block.linear_predictor(theta), block.full(block.frequency), 1.0)

    return design.sum("averaging predictions", of_block, run)


def over_adjusted_rows(
    sums: Summand, design: Design, linear: Linear, agg_weights: Any, run: Run
) -> Sums:
    """The model's own rows, where the caller has given a value for each of them."""
    assert linear.positions is not None
    order = np.argsort(linear.positions)
    weights = for_each_row("agg_weights", 1.0 if agg_weights is None else agg_weights, len(order))
    positions, eta, weights = linear.positions[order], linear.eta[order], weights[order]

    def of_block(block: Block) -> Sums:
        rows = np.searchsorted(positions, block.positions)
        return sums(block.x, eta[rows], block.full(block.frequency), weights[rows])

    return design.sum("averaging predictions", of_block, run)


def averaged(state: FitState, total: Sums, **options: Any) -> PredictionResultsBase:
    count, weight, value, gradient = total
    # Weights with a mean of 0 are a contrast of two groups.
    if round(weight / count, 3) not in (0, 1):
        warn(
            f"agg_weights have a mean of {weight / count:.6g} in the rows used. As in statsmodels "
            "they are not rescaled, so the result is that many times the weighted average. Divide "
            "them by their mean.",
            SpecificationWarning,
        )
    variance = gradient @ state.cov_total @ gradient / count**2 + 0 * value
    return PredictionResultsBase(np.array([value / count]), np.array([variance]), **options)
