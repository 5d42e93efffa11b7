"""Sets of p rows, drawn with probability proportional to their squared volume."""

import numpy as np

from subsampling._linalg import row_squares
from subsampling._typing import Array

_BATCH_VALUES = 2**18


def volume_sample(rows: Array, draws: int, rng: np.random.Generator) -> Array:
    """`draws` × p row numbers, from the projection determinantal process of these rows.

    Each next row is proposed by leverage, and accepted with the share of its squared length that
    lies outside the span of those chosen so far. The cost is O(p³) a draw, whatever the rows.
    """
    basis = np.linalg.qr(rows)[0]
    leverage = row_squares(basis)
    directions = basis / np.sqrt(np.maximum(leverage, 1e-300))[:, None]
    cumulative = np.cumsum(leverage) / leverage.sum()
    batch = max(_BATCH_VALUES // basis.shape[1] ** 2, 1)
    sizes = [min(batch, draws - done) for done in range(0, draws, batch)]
    return np.concatenate([_draw_batch(directions, cumulative, size, rng) for size in sizes])


def _draw_batch(
    directions: Array, cumulative: Array, draws: int, rng: np.random.Generator
) -> Array:
    width = directions.shape[1]
    chosen = np.empty((draws, width), dtype=np.intp)
    # For each draw, an orthonormal basis of what its rows do not span yet.
    complement = np.tile(np.eye(width), (draws, 1, 1))
    for step in range(width):
        left = width - step
        tries = -(-3 * width // left)
        along, waiting = np.empty((draws, left)), np.arange(draws)
        while len(waiting):
            shape = (len(waiting), tries)
            proposed = np.searchsorted(cumulative[:-1], rng.random(shape), side="right")
            bases = complement if len(waiting) == draws else complement[waiting]
            outside = directions[proposed] @ bases.transpose(0, 2, 1)
            accepted = rng.random(shape) < np.einsum("ijk,ijk->ij", outside, outside)
            done = np.flatnonzero(accepted.any(axis=1))
            first = accepted[done].argmax(axis=1)
            chosen[waiting[done], step], along[waiting[done]] = (
                proposed[done, first],
                outside[done, first],
            )
            waiting = np.delete(waiting, done)
        # A Householder reflection turns the new row into the first vector, which is then dropped.
        along[:, 0] += np.copysign(np.linalg.norm(along, axis=1), along[:, 0])
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        reflected = along[:, None] @ complement
        complement = complement[:, 1:]
        complement -= 2 * along[:, 1:, None] * reflected
    return chosen


def lightest_basis(rows: Array, weights: Array) -> Array:
    """The p independent rows of least weight. Bases form a matroid, so greed finds them."""
    order = np.argsort(weights, kind="stable")
    rest = np.linalg.qr(rows)[0][order]
    negligible = 1e-16 * row_squares(rest) + 1e-26
    chosen = []
    for _ in range(rows.shape[1]):
        first = int(np.argmax(row_squares(rest) > negligible))
        direction = rest[first] / np.linalg.norm(rest[first])
        rest -= np.outer(rest @ direction, direction)
        chosen.append(order[first])
    return np.array(chosen)
