"""The λ at which clip(λ·score, floor, 1) sums to the size, from summaries that merge."""

from dataclasses import dataclass

import numpy as np

from subsampling._typing import Array, PerRow

# Floors count while floor/(λ·score) is above this at the guessed λ; a final λ lower by more than
# this factor voids the tally.
LOWEST_RATIO = 0.125
_HIGHEST_RATIO = 4096.0
# Dropping all but ten bits of a double's mantissa leaves 1,024 bins for each power of two.
_DROPPED_BITS = 42
_FIRST_BIN = np.float64(LOWEST_RATIO).view(np.int64) >> _DROPPED_BITS


@dataclass(frozen=True)
class Tally:
    """Rows far from the cap, pooled by floor/score. Each pool then acts as one large row."""

    scores: Array
    floors: Array

    @classmethod
    def of(cls, score: Array, floor: PerRow, ratio: PerRow) -> "Tally":
        """`ratio` is floor/(λ·score) at the guessed λ."""
        total_score, total_floor = score.sum(), np.broadcast_to(floor, len(score)).sum()
        near = np.flatnonzero(ratio >= LOWEST_RATIO)
        if not len(near):
            return cls(np.array([total_score]), np.array([total_floor]))
        bins = (
            (np.minimum(ratio[near], _HIGHEST_RATIO).view(np.int64) >> _DROPPED_BITS)
            - _FIRST_BIN
            + 1
        )
        scores = np.bincount(bins, score[near])
        floors = np.bincount(bins, np.broadcast_to(floor, len(score))[near])
        scores[0], floors[0] = total_score - scores.sum(), total_floor - floors.sum()
        return cls(scores, floors)

    def __add__(self, other: "Tally") -> "Tally":
        short, long = sorted([self, other], key=lambda each: len(each.scores))
        scores, floors = long.scores.copy(), long.floors.copy()
        scores[: len(short.scores)] += short.scores
        floors[: len(short.floors)] += short.floors
        return Tally(scores, floors)


def solve_rate(size: float, score: Array, floor: Array, cap: PerRow) -> float:
    """λ with Σ clip(λ·score, floor, cap) = size, or the least λ that caps all if none exists.

    The sum is piecewise linear in λ, so Newton's method, kept inside a bracket, ends exactly.
    """
    cap = np.broadcast_to(cap, len(score))
    if cap.sum() <= size:
        return float((cap / score).max())
    low, high, rate = 0.0, np.inf, size / score.sum()
    for _ in range(500):
        raw = rate * score
        excess = np.clip(raw, floor, cap).sum() - size
        if abs(excess) <= 1e-13 * size:
            break
        low, high = (low, rate) if excess > 0 else (rate, high)
        slope = score @ ((raw > floor) & (raw < cap))
        rate = rate - excess / slope if slope else -1.0
        if not low < rate < high:
            rate = 16 * low if high == np.inf else np.sqrt(max(low, high / 256) * high)
    return float(rate)
