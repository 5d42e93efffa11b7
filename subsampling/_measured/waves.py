"""Waves of a fixed size, by priority sampling (Duffield, Lund & Thorup 2007)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Metric
from subsampling._measured.proxies import Equation, PerBlock, ProxyModel
from subsampling._run import Run
from subsampling._sampling.draw import usable_rows
from subsampling._sampling.pilot import ridged_inverse_root
from subsampling._sampling.sample import Origin, Sample
from subsampling._sampling.streams import Stream
from subsampling._sampling.targets import target_matrix
from subsampling._typing import Array, Seed
from subsampling.exceptions import DataError

# It bounds the weights. Half as much will do once measurements have shown what the proxy is worth.
_UNIFORM_SHARE = 0.2
# Where predictors are costly, the share of a row's squared score that their proxies miss.
_UNKNOWN_SHARE = 0.3
# A row that the proxies happen to fit may have a large score all the same.
_SMOOTHING = 0.3


def best_scores(
    model: ProxyModel, learnt: Sequence[Equation], terms: Array | None, run: Run
) -> PerBlock:
    """√(N·d), where N is a row's leverage and d the variance of its score given the proxies."""
    costly, pilot, equations = model.costly, model.pilot, learnt or model.before_measuring()
    design, has_response, has_predictors = costly.design, costly.has_response, costly.has_predictors

    def information(block: Block) -> tuple[Any, ...]:
        return tuple(block.x.gram(block.mass * each.curvature(block)) for each in equations)

    # All rows are read, as a rare level that the pilot has missed is what most needs drawing.
    roots = [ridged_inverse_root(g.matrix()) for g in design.sum("leverage", information, run)]
    metrics = [
        Metric(target_matrix("loss", terms, each, design, lambda: np.zeros(0))) for each in roots
    ]
    # Each equation's dispersion φ.
    spreads = [(u**2).sum() / (h.sum() or 1) for u, h in (each.scores(pilot) for each in equations)]

    def raw(block: Block) -> Array:
        total: Any = 0.0
        for each, metric, spread in zip(equations, metrics, spreads, strict=True):
            variance = each.score_variance(block) if has_response else 0.0
            if has_predictors and (spread or not has_response):
                u, h = each.scores(block)
                of_predictors = _UNKNOWN_SHARE * (u**2 + _SMOOTHING * spread * h)
                variance = variance * (1 if each.chance else spread) + of_predictors
            total = total + metric(block.x) * variance
        return block.mass * np.sqrt(np.maximum(total, 0))

    mean = raw(pilot).mean() or 1.0
    share = _UNIFORM_SHARE / 2 if learnt else _UNIFORM_SHARE
    return lambda block: share + (1 - share) / mean * raw(block)


class _Lowest(NamedTuple):
    """The undrawn rows of lowest U/score, and the drawn rows' scores."""

    candidates: Array
    earlier: list[Array]


def next_wave(
    design: Design,
    scores: PerBlock,
    size: int,
    label: str,
    after: Sample | None,
    stream: Stream,
    run: Run,
) -> Sample:
    """`design`'s blocks have in `proxies` or `scores` whatever `scores` reads."""
    drawn = np.arange(0) if after is None else after.rows
    if after is not None and after._records.is_assumed_uniform:
        after = after._assumed_over(design, len(usable_rows(after, design, run)), run)
    floor = _earlier_chance(after)

    def lowest(keys: Array) -> Array | slice:
        """The wave's rows, and the next, whose key is the threshold."""
        return np.argpartition(keys, size)[: size + 1] if len(keys) > size + 1 else slice(None)

    def of_block(block: Block) -> _Lowest:
        score, positions, least = scores(block), block.positions, floor(block.positions)
        keys = (least + (1 - least) * stream.uniforms(positions)) / score
        near = drawn[slice(*np.searchsorted(drawn, [positions[0], positions[-1] + 1]))]
        old = np.searchsorted(positions, near)
        old = old[positions[old] == near]
        keys[old] = np.inf
        if np.isnan(keys).any():
            raise DataError(
                "A further wave needs every row's probability of having been in the first, but "
                f"row {positions[np.isnan(keys)][0]} (from 0) has none."
            )
        best = lowest(keys)
        return _Lowest(
            np.stack([keys[best], positions[best], score[best]]),
            [np.stack([positions[old], score[old]])],
        )

    def merge(left: _Lowest, right: _Lowest) -> _Lowest:
        both = np.hstack([left.candidates, right.candidates])
        return _Lowest(both[:, lowest(both[0])], left.earlier + right.earlier)

    found = design.reduce("sampling", of_block, merge, run)
    keys, positions, score = found.candidates[:, np.argsort(found.candidates[0])]
    if (n_left := int(np.isfinite(keys).sum())) < size:
        raise ValueError(f"size is {size:,}, but only {n_left:,} usable rows are left to draw.")
    threshold = keys[size] if n_left > size else np.inf
    rows = np.append(drawn, positions[:size].astype(np.int64))
    chances = np.minimum(threshold * score[:size], 1)
    if after is not None:
        old, old_score = np.hstack(found.earlier)
        before, at = np.array(after.probabilities), np.searchsorted(drawn, old)
        before[at] = np.maximum(before[at], np.minimum(threshold * old_score, 1))
        chances = np.append(before, chances)
    origin = Origin.of(design, label, "fixed", len(rows), run)
    return Sample._of_waves(origin, design, rows, chances, after, stream)


def stream_for(after: Sample | None, rng: Seed) -> Stream:
    """Waves are nested because each row keeps its one uniform number."""
    if after is None or (after._records.entropy is None and after._records.was_found):
        return Stream.from_seed(rng).child("waves")
    if (entropy := after._records.entropy) is None:
        raise ValueError(
            "This sample cannot be continued: it was drawn with replacement, or does not know its "
            "seed. Put its probabilities in a column, and start from Sample.from_data()."
        )
    if rng is not None and Stream.from_seed(rng).entropy != tuple(entropy[:4]):
        raise ValueError("A later wave goes on with the first one's seed. Leave rng out.")
    return Stream(tuple(entropy))


def _earlier_chance(after: Sample | None) -> Callable[[Array], Any]:
    """A row that `Sample.from_data` did not find has a uniform number above its probability."""
    chances: Any = None if after is None else after._records.chances
    return lambda positions: chances[positions] if np.ndim(chances) else chances or 0.0
