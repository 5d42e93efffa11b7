"""Random numbers tied to rows' positions, so that blocks and threads cannot change a sample."""

import secrets
from dataclasses import dataclass

import numpy as np

from subsampling._checks import quoted
from subsampling._typing import Array, Seed

# Short enough to type, and too long to come up twice in a simulation.
_SEED_BITS = 48


def repeatable(rng: Seed) -> Seed:
    """Without a seed, make one up, so that the summary can say how to repeat the draw."""
    return secrets.randbits(_SEED_BITS) if rng is None else rng


def seed_of(rng: Seed) -> int | None:
    """The seed for a summary to show. A generator has none."""
    return int(rng) if isinstance(rng, int | np.integer) else None


@dataclass(frozen=True)
class Stream:
    entropy: tuple[int, ...]

    @classmethod
    def from_seed(cls, rng: Seed) -> "Stream":
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"rng must be a non-negative integer or a NumPy generator; got {quoted(rng)}."
            ) from error
        return cls(tuple(generator.integers(2**32, size=4).tolist()))

    def child(self, purpose: str, number: int = 0) -> "Stream":
        """An independent stream."""
        return Stream((*self.entropy, number, *purpose.encode()))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(self._bits())

    def uniforms(self, positions: Array) -> Array:
        """The stream's numbers at these sorted positions."""
        first, span = int(positions[0]), int(positions[-1] - positions[0]) + 1
        numbers = np.random.Generator(self._bits().advance(first)).random(span)
        return numbers if span == len(positions) else numbers[positions - first]

    def _bits(self) -> np.random.PCG64:
        return np.random.PCG64(np.array(self.entropy, dtype=np.uint32))
