"""How rows are drawn, each from its own uniform number, and how the drawn rows are weighted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._checks import is_number, quoted
from subsampling._losses.weighted import Weights
from subsampling._reports.base import Report
from subsampling._sampling.streams import Stream
from subsampling._typing import Array, PerRow

_NAMES = ("inverse", "count", "unit", "conditional")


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

    def realised(self, expected: Array, reach: float) -> Array:
        """The expected counts that the weights invert, given how far the draw reached."""
        return expected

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


class Fixed(Poisson):
    """Priority sampling (Duffield, Lund & Thorup 2007): the `size` rows of lowest uniform/expected.

    With τ the next such ratio, min(1, τ·expected) serves as under Poisson sampling.
    """

    name, label = "fixed", "a fixed number"

    def counts(
        self, uniforms: Array, expected: Array, size: int, stream: Stream
    ) -> tuple[Array, float]:
        keys = np.where(expected < 1, uniforms / expected, 0)
        order, counts = np.argsort(keys, kind="stable"), np.zeros(len(keys), dtype=np.int64)
        counts[order[:size]] = 1
        return counts, float(keys[order[size]]) if len(keys) > size else np.inf

    def realised(self, expected: Array, reach: float) -> Array:
        return np.where(expected < 1, np.minimum(reach * expected, 1), 1)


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


SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Poisson(), Fixed(), Replacement())}


@dataclass(frozen=True)
class Weighting:
    """`kind` is a name, or the share of inverse weights in Knight's hybrid."""

    kind: str | float
    scheme: Scheme
    size: Any
    n_usable: int

    @property
    def is_inverse(self) -> bool:
        return self.kind in ("inverse", 1)

    @property
    def label(self) -> str:
        return self.kind if isinstance(self.kind, str) else f"hybrid {self.kind:g}"

    def _per_draw(self, expected: Array) -> Array:
        if self.kind in ("count", "conditional"):
            return np.ones(len(expected))
        if self.is_inverse:
            return 1 / expected
        size = min(self.size, self.n_usable * self.scheme.cap)
        share = float(self.kind)
        return share / expected + (1 - share) * self.n_usable / size

    def of_sample(self, expected: Array, counts: Array) -> Weights:
        mean: PerRow
        if self.kind == "unit":
            mean = self.scheme.inclusion(expected, self.size)
            return Weights(np.ones(len(counts)), mean, 1 - mean, 1.0)
        per_draw = self._per_draw(expected)
        value, mean = counts * per_draw, 1.0 if self.is_inverse else expected * per_draw
        # Under replacement w(w − w̄) could be negative, so the Hansen–Hurwitz form is used.
        variance = value * (value - mean) if self.scheme.cap == 1 else value**2 / counts
        return Weights(value, mean, np.maximum(variance, 0), counts)

    def on_average(self, expected: Array) -> Weights:
        """The same for all rows, each at its mean over samples."""
        mean: PerRow
        if self.kind == "unit":
            mean = self.scheme.inclusion(expected, self.size)
            return Weights(mean, mean, mean * (1 - mean))
        per_draw = self._per_draw(expected)
        spread = expected * (1 - expected) if self.scheme.cap == 1 else expected
        mean = 1.0 if self.is_inverse else expected * per_draw
        return Weights(mean, mean, spread * per_draw**2)


def check_weighting(
    weighting: str | float, report: Report, uses_response: bool, method: str
) -> None:
    is_named = isinstance(weighting, str) and weighting in _NAMES
    if not (is_named or (is_number(weighting) and 0 <= weighting <= 1)):
        raise ValueError(
            f"weighting must be one of {', '.join(map(repr, _NAMES))}, or a number from 0 (count) "
            f"to 1 (inverse); got {quoted(weighting)}."
        )
    if method == "assisted" and weighting not in ("inverse", 1):
        raise ValueError(
            f"weighting={quoted(weighting)} cannot go with 'assisted', which estimates a sum "
            "over all rows and so needs 'inverse' weights."
        )
    if weighting == "conditional":
        if not report.is_log_odds:
            raise ValueError(
                "weighting='conditional' is for the Binomial family with a logit link."
            )
    elif uses_response and weighting not in ("inverse", 1):
        raise ValueError(
            f"weighting={quoted(weighting)} would bias the fit, because the scores of {method!r} "
            "depend on the response. Use 'inverse' weights, or a method such as 'leverage'."
        )
