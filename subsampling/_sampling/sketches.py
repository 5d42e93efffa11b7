"""Approximate leverage (Drineas et al. 2012): R from Π₁X, then the row norms of XR⁻¹Π₂.

Π₁ is laid out in segments of rows by position, each with a stream of its own, so it is the same
matrix however the data is split. Each sketch maps a segment's rows to their part of Π₁X.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._run import Run
from subsampling._sampling.pilot import ridged_inverse_root
from subsampling._sampling.streams import Stream
from subsampling._solvers.span import CurvatureOf
from subsampling._typing import Array

_DENSE_SEGMENT = 1024
_HADAMARD_SIDE = 64


def _segments(block: Block, length: int) -> Iterator[tuple[int, slice, Array]]:
    """Each segment's number, its rows in the block, and their places in the segment."""
    numbers, places = np.divmod(block.positions, length)
    starts = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(block)]
    for start, stop in itertools.pairwise(starts):
        yield int(numbers[start]), slice(start, stop), places[start:stop]


def _signs(stream: Stream, block: Block) -> Array:
    return np.where(stream.child("signs").uniforms(block.positions) < 0.5, -1.0, 1.0)


def _sparse(block: Block, scale: Array, rows: int, stream: Stream) -> Array:
    """Each row is added, with a random sign, to one row of the sketch.

    A segment goes to consecutive rows from a random start, which keeps memory access in order.
    Two rows still collide with probability at most 1/r₁, as in CountSketch.
    """
    x, scale = block.x.dense(), scale * _signs(stream, block)
    total = np.zeros((rows, x.shape[1]), order="F" if x.strides[0] < x.strides[1] else "C")
    for number, part, places in _segments(block, rows):
        goals = (places + stream.child("start", number).generator().integers(rows)) % rows
        wrap = part.start + int(np.searchsorted(goals < goals[0], True))
        for run in (slice(part.start, wrap), slice(wrap, part.stop)):
            to = goals[run.start - part.start : run.stop - part.start]
            if len(to):
                where = slice(to[0], to[-1] + 1) if to[-1] - to[0] + 1 == len(to) else to
                total[where] += x[run] * scale[run, None]
    return total


def _hadamard(block: Block, scale: Array, rows: int, stream: Stream) -> Array:
    """Random rows of H·D. A large Hadamard matrix is the Kronecker product of smaller ones."""
    side, length = _HADAMARD_SIDE, _HADAMARD_SIDE**2
    x, small = block.x.dense(scale * _signs(stream, block)), linalg.hadamard(side, dtype=float)
    outer, inner = np.divmod(stream.child("rows").generator().integers(2**62, size=rows), length)
    total = np.zeros((rows, x.shape[1]))
    for number, part, places in _segments(block, length):
        padded = np.zeros((length, x.shape[1]))
        padded[places] = x[part]
        mixed = small @ (small @ padded.reshape(side, side, -1)).reshape(side, -1)
        parity = np.unpackbits((outer & number).view(np.uint8)).reshape(rows, -1).sum(axis=1) % 2
        total += mixed.reshape(length, -1)[inner] * (1.0 - 2.0 * parity)[:, None]
    return total / np.sqrt(rows)


def _rademacher_entries(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.integers(2, size=shape, dtype=np.int8) * 2.0 - 1.0


def _gaussian_entries(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_normal(shape)


def _dense(entries: Callable[..., Array]) -> Callable[..., Array]:
    def sketch(block: Block, scale: Array, rows: int, stream: Stream) -> Array:
        x, total = block.x.dense(scale), np.zeros((rows, block.x.shape[1]))
        for number, part, places in _segments(block, _DENSE_SEGMENT):
            matrix = entries(stream.child("segment", number).generator(), (_DENSE_SEGMENT, rows))
            total += matrix[places].T @ x[part]
        return total / np.sqrt(rows)

    return sketch


# For each name, Π₁ and the entries of Π₂.
SKETCHES: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "sparse": (_sparse, _rademacher_entries),
    "hadamard": (_hadamard, _rademacher_entries),
    "rademacher": (_dense(_rademacher_entries), _rademacher_entries),
    "gaussian": (_dense(_gaussian_entries), _gaussian_entries),
}


def sketched_whitener(
    name: str,
    r1: int | None,
    r2: int | None,
    design: Design,
    curvature: CurvatureOf | None,
    stream: Stream,
    run: Run,
) -> Array:
    """R⁻¹Π₂, scaled so that the approximate leverages sum to about p."""
    width, (first, entries) = design.width, SKETCHES[name]
    rows = max(8 * width, 256) if r1 is None else r1
    least = 4 * width if name == "sparse" else width
    if rows < least:
        raise ValueError(f"r1 must be at least {least} for a {name} sketch of {width} columns.")

    def sketch(block: Block) -> tuple[Any, ...]:
        weights = block.mass * (1.0 if curvature is None else curvature(block))
        return (first(block, np.sqrt(block.full(weights)), rows, stream),)

    (sketched,) = design.sum("sketching the design", sketch, run)
    # The inverse of a Wishart matrix is too large by r₁/(r₁ − p − 1).
    whitener = ridged_inverse_root(sketched.T @ sketched) * np.sqrt(max(rows - width - 1, 1) / rows)
    if r2 is None and width <= 32:
        return whitener
    columns = r2 or 32
    return (
        whitener @ entries(stream.child("second").generator(), (width, columns)) / np.sqrt(columns)
    )
