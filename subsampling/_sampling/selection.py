"""Score every row and draw the sample, in one pass and in bounded memory.

The probabilities depend on a rate λ that is known only after the pass. So the pass keeps the rows
that a guessed λ would draw, with some slack, and tallies the others. If the guess proves too far
off, the pass is repeated with a better one; the sample never depends on the guess.
"""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.memo import once
from subsampling._losses.weighted import LossSums
from subsampling._run import Run
from subsampling._sampling.pilot import Pilot
from subsampling._sampling.schemes import Scheme
from subsampling._sampling.scoring import Scorer
from subsampling._sampling.streams import Stream
from subsampling._solvers.solver import Scores
from subsampling._typing import Array, PerRow

# So many rows guess the rate to within a few per cent.
_GUESSING_ROWS = 4_096
# Floors count while floor/(λ·score) is above this at the guessed λ; a final λ lower by more than
# this factor voids the tally.
_LOWEST_RATIO = 0.125
_HIGHEST_RATIO = 4096.0
# Dropping all but ten bits of a double's mantissa leaves 1,024 bins for each power of two.
_DROPPED_BITS = 42
_FIRST_BIN = np.float64(_LOWEST_RATIO).view(np.int64) >> _DROPPED_BITS


@dataclass(frozen=True)
class ScorePools:
    """Rows far from the cap, pooled by floor/score. Each pool then acts as one large row."""

    scores: Array
    floors: Array

    @classmethod
    def of(cls, score: Array, floor: PerRow, ratio: PerRow) -> "ScorePools":
        """`ratio` is floor/(λ·score) at the guessed λ."""
        total_score, total_floor = score.sum(), np.broadcast_to(floor, len(score)).sum()
        near = np.flatnonzero(ratio >= _LOWEST_RATIO)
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

    def __add__(self, other: "ScorePools") -> "ScorePools":
        short, long = sorted([self, other], key=lambda each: len(each.scores))
        scores, floors = long.scores.copy(), long.floors.copy()
        scores[: len(short.scores)] += short.scores
        floors[: len(short.floors)] += short.floors
        return ScorePools(scores, floors)


_NO_TALLY = ScorePools(np.zeros(1), np.zeros(1))


class EmptySampleError(ValueError):
    """Poisson sampling of a very small size drew nothing."""


@dataclass(frozen=True)
class Plan:
    """A sampling design: each row is drawn clip(rate·score, floor_scale·floor, cap) times."""

    scorer: Scorer
    scheme: Scheme
    size: int
    # The most that the floors may take together; they are scaled down to it.
    floor_budget: float
    rate: float = 1.0
    floor_scale: float = 1.0

    def candidates(self, block: Block, uniforms: Array) -> tuple[Block, Array, Scores]:
        """Rows among which are all that these numbers draw, with their numbers and scores.

        The scores' leverage and sums are those of the whole block.
        """
        return block, uniforms, self.scorer(block)

    def expected(self, block: Block) -> Array:
        score, floor, *_ = self.scorer(block)
        return self.clip(score, floor)

    def clip(self, score: Array, floor: PerRow) -> Array:
        return np.clip(self.rate * score, self.floor_scale * floor, self.scheme.cap)

    def solved(self, score: Array, floor: Array, rows: PerRow = 1.0) -> "Plan":
        """The plan that reaches the size. An entry may pool a number of `rows`."""
        total = floor.sum()
        if total > self.size * (1 + 1e-9) and self.floor_budget == np.inf:
            raise ValueError(
                f"The floor alone draws {total:,.0f} rows, more than the size of {self.size:,}."
            )
        scale = min(1.0, self.floor_budget / total) if total else 1.0
        rate = _solve_rate(self.size, score, scale * floor, self.scheme.cap * rows)
        return replace(self, rate=rate, floor_scale=scale)


@dataclass(frozen=True)
class Selection:
    plan: Plan
    rows: Block
    expected: Array
    counts: Array
    total_leverage: float = 0.0
    # The exact sums at the pilot, if the method made them.
    sums: LossSums | None = None
    pilot_theta: Array | None = None
    # Some rows of the uniform pilot, for plots.
    background: Block | None = None
    # That of the rows' uniform numbers.
    stream: Stream | None = None


@dataclass(frozen=True)
class _Candidates:
    """Every row with uniform < reach·guess is kept; `numbers` has its score, floor and uniform."""

    blocks: list[Block]
    numbers: list[Array]
    others: ScorePools
    reach: float
    leverage: float
    sums: LossSums | None


def _guessed(plan: Plan, pilot: Pilot) -> Plan:
    """The plan that would reach the size if the pilot's rows were typical."""
    pilot = pilot.thinned(_GUESSING_ROWS)
    score, floor, *_ = plan.scorer(pilot.rows)
    guess = replace(plan, floor_budget=min(plan.floor_budget, 0.99 * plan.size))
    guess = guess.solved(pilot.weights * score, pilot.weights * np.minimum(floor, 1), pilot.weights)
    return replace(guess, floor_budget=plan.floor_budget)


def select_about(design: Design, plan: Plan, pilot: Pilot, stream: Stream, run: Run) -> Selection:
    """A Poisson sample of about the size, always in one pass. An infinite floor keeps a row."""
    guess = _guessed(plan, pilot)
    found = _collect(design, guess, None, stream, run)
    if not found.blocks:
        raise EmptySampleError("No row was drawn. Use a larger size.")
    final = replace(
        guess, rate=found.reach * guess.rate, floor_scale=found.reach * guess.floor_scale
    )
    score, floor, _ = np.concatenate(found.numbers, axis=1)
    counts = np.ones(len(score), dtype=np.int64)
    rows = Block.sample_of(found.blocks, run)
    return Selection(final, rows, final.clip(score, floor), counts, found.leverage, found.sums)


def select(design: Design, plan: Plan, pilot: Pilot, stream: Stream, run: Run) -> Selection:
    guess = _guessed(plan, pilot)
    reach = 1.15 + 5 / np.sqrt(min(plan.size, len(pilot.rows)))
    while True:
        found = _collect(design, guess, reach, stream, run)
        n_usable = design.census(run).n_usable
        if plan.size >= n_usable * plan.scheme.cap:
            return select_all(design, plan.scheme, plan.size, run)
        score, floor, uniforms = np.concatenate(found.numbers, axis=1)
        pooled = found.others.scores > 0
        final = guess.solved(
            np.append(score, found.others.scores[pooled]),
            np.append(floor, found.others.floors[pooled]),
            np.append(np.ones(len(score)), np.full(pooled.sum(), np.inf)),
        )
        expected = final.clip(score, floor)
        counts, needed = plan.scheme.counts(uniforms, expected, plan.size, stream)
        rate_ratio, floor_ratio = final.rate / guess.rate, final.floor_scale / guess.floor_scale
        if len(score) == n_usable or (
            max(needed, 1) * max(rate_ratio, floor_ratio * floor.any()) <= found.reach
            and (rate_ratio >= _LOWEST_RATIO * floor_ratio or not found.others.floors.any())
        ):
            drawn = counts > 0
            rows = _drawn_rows(found.blocks, drawn, run)
            expected = plan.scheme.realised(expected[drawn], needed)
            return Selection(
                final, rows, expected, counts[drawn], found.leverage, found.sums, stream=stream
            )
        guess, reach = final, 2 * reach


def all_rows(design: Design, run: Run) -> Block:
    blocks = design.reduce("loading", lambda block: [block], operator.add, run)
    return Block.sample_of(blocks, run)


def select_all(design: Design, scheme: Scheme, size: int, run: Run) -> Selection:
    rows = all_rows(design, run)
    plan = Plan(lambda block: Scores(np.ones(len(block))), scheme, size, np.inf)
    return Selection(plan, rows, np.ones(len(rows)), np.ones(len(rows), dtype=np.int64))


def _drawn_rows(blocks: list[Block], drawn: Array, run: Run) -> Block:
    if not drawn.any():
        raise EmptySampleError("No row was drawn. Use a larger size.")
    masks = np.split(drawn, np.cumsum([len(block) for block in blocks]))
    # Each candidate block is let go as soon as it is thinned.
    for number, mask in enumerate(masks[:-1]):
        blocks[number] = blocks[number].take(mask)
    return Block.sample_of(blocks, run)


def _collect(
    design: Design, guess: Plan, slack: float | None, stream: Stream, run: Run
) -> _Candidates:
    """The rows that `slack` times the guess would draw. Without slack, no others are tallied."""
    reach = slack or 1.0
    # Rows to keep when there are too many: enough for any sample, if the guess was about right.
    enough = int(reach * (1.5 * guess.size + 500))

    def tally(score: Array, floor: PerRow) -> ScorePools:
        with np.errstate(all="ignore"):
            return ScorePools.of(score, floor, (guess.floor_scale / guess.rate) * floor / score)

    def on_block(block: Block) -> _Candidates:
        uniforms = once(block.x, ("uniforms", stream), lambda: stream.uniforms(block.positions))
        block, uniforms, (score, floor, leverage, sums) = guess.candidates(block, uniforms)
        is_kept = uniforms < (reach * guess.rate) * score
        is_kept |= uniforms < (reach * guess.floor_scale) * floor
        kept, others = np.flatnonzero(is_kept), _NO_TALLY
        numbers = np.stack([score[kept], block.full(floor)[kept], uniforms[kept]])
        if slack:
            floor = np.array(block.full(floor), dtype=float)
            score[kept] = floor[kept] = 0
            others = tally(score, floor)
        blocks = [block.take(kept)] if len(kept) else []
        return _Candidates(blocks, [numbers], others, reach, leverage, sums)

    def merge(left: _Candidates, right: _Candidates) -> _Candidates:
        both = _Candidates(
            left.blocks + right.blocks,
            left.numbers + right.numbers,
            left.others + right.others,
            min(left.reach, right.reach),
            left.leverage + right.leverage,
            left.sums and right.sums and left.sums + right.sums,
        )
        held = sum(map(len, both.blocks))
        if held > 2 * enough:
            held -= sum(int(np.isinf(each[1]).sum()) for each in both.numbers)
        return thin(both, 2 * enough) if held > 2 * enough else both

    def thin(found: _Candidates, limit: int) -> _Candidates:
        numbers: Any = np.concatenate(found.numbers, axis=1)
        score, floor, uniforms = numbers
        keys = uniforms / np.maximum(guess.rate * score, guess.floor_scale * floor)
        cutoff = np.inf
        if np.count_nonzero(np.isfinite(floor)) > limit:
            cutoff = float(np.partition(keys[np.isfinite(floor)], enough)[enough])
        cutoff = min(cutoff, found.reach)
        kept = keys < cutoff
        return replace(
            found,
            blocks=[Block.concatenate(found.blocks).take(kept)],
            numbers=[numbers[:, kept]],
            others=found.others + tally(score[~kept], floor[~kept]),
            reach=cutoff,
        )

    found = design.reduce("sampling", on_block, merge, run)
    # Blocks that came after a thinning still hold rows beyond the reach that it left.
    return thin(found, design.n_rows) if found.reach < reach else found


def _solve_rate(size: float, score: Array, floor: Array, cap: PerRow) -> float:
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
