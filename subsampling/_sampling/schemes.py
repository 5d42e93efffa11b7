"""Poisson sampling and sampling with replacement, from each row's own uniform number."""

from abc import ABC, abstractmethod

import numpy as np

from subsampling._sampling.streams import Stream
from subsampling._typing import Array


class Scheme(ABC):
    """`expected` is the number of times that a row is drawn, on average."""

    name: str
    label: str
    # The most that `expected` can be.
    cap: float

    @abstractmethod
    def counts(
        self, uniforms: Array, expected: Array, size: int, stream: Stream
    ) -> tuple[Array, float]:
        """How often each candidate is drawn, and how far the candidates had to reach.

        The draw is exact if they include every row with uniform < reach·expected.
        """

    @abstractmethod
    def probabilities(self, expected: Array, size: int) -> Array:
        """As the user sees them."""

    @abstractmethod
    def expected(self, probabilities: Array, size: int) -> Array: ...

    @abstractmethod
    def inclusion(self, expected: Array, size: int) -> Array:
        """The probability of being drawn at least once."""


class Poisson(Scheme):
    name, label, cap = "poisson", "without replacement", 1.0

    def counts(
        self, uniforms: Array, expected: Array, size: int, stream: Stream
    ) -> tuple[Array, float]:
        return (uniforms < expected).astype(np.int64), 1.0

    def probabilities(self, expected: Array, size: int) -> Array:
        return expected

    def expected(self, probabilities: Array, size: int) -> Array:
        return probabilities

    inclusion = probabilities


class Replacement(Scheme):
    """Rows arrive as Poisson processes, and the first `size` arrivals are multinomial.

    A row's uniform number fixes its first arrival, so one pass finds all that can take part.
    Repeat arrivals are then simulated among those.
    """

    name, label, cap = "replacement", "with replacement", np.inf

    def counts(
        self, uniforms: Array, expected: Array, size: int, stream: Stream
    ) -> tuple[Array, float]:
        counts = np.zeros(len(uniforms), dtype=np.int64)
        if not len(uniforms):
            return counts, np.inf
        first_times = -np.log1p(-uniforms) / expected
        order = np.argsort(first_times, kind="stable")[:size]
        times, rates = np.append(first_times[order], np.inf), np.cumsum(expected[order])
        # Between two first arrivals, repeats come at the joint rate of the rows that have arrived.
        mean_repeats = np.minimum(rates * np.diff(times), 100.0 * size + 1000)
        repeats = stream.child("repeats").generator().poisson(mean_repeats)
        arrived = np.minimum(np.cumsum(1 + repeats), size)
        last = int(np.searchsorted(arrived, size))
        repeats = np.diff(arrived[: last + 1], prepend=0) - 1
        ceilings = np.repeat(rates[: last + 1], repeats)
        picks = np.searchsorted(
            rates, ceilings * stream.child("picks").generator().random(len(ceilings))
        )
        counts[order[: last + 1]] = 1 + np.bincount(picks, minlength=last + 1)
        return counts, float(times[last + 1] if repeats[-1] else times[last])

    def probabilities(self, expected: Array, size: int) -> Array:
        return expected / size

    def expected(self, probabilities: Array, size: int) -> Array:
        return probabilities * size

    def inclusion(self, expected: Array, size: int) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(size * np.log1p(-np.minimum(expected / size, 1)))


SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Poisson(), Replacement())}
