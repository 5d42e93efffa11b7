"""Weighted rows at a fit, and sums over them: over a subsample, or over the full data."""

from collections.abc import Callable
from dataclasses import dataclass

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.base import Fitted
from subsampling._run import Run
from subsampling._sampling.weighting import Weights
from subsampling._steps import Total
from subsampling._typing import Array


@dataclass(frozen=True)
class Weighted(Fitted):
    block: Block
    weights: Weights

    @classmethod
    def at(cls, block: Block, theta: Array, weights: Weights) -> "Weighted":
        count = block.full(block.frequency * weights.value).copy()
        eta = block.linear_predictor(theta)
        return cls(block.y, eta, block.offset, block.weight, block.trials, count, block, weights)

    def total(self, summand: Callable[["Weighted"], tuple]) -> tuple:
        return summand(self)


def over_all_rows(
    design: Design,
    theta: Array,
    label: str,
    run: Run,
    weights: Callable[[Block], Weights] = lambda block: Weights(),
) -> Total:
    return lambda summand: design.sum(
        label, lambda block: summand(Weighted.at(block, theta, weights(block))), run
    )
