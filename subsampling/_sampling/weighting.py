"""How drawn rows are weighted, and the moments of those weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._checks import is_number
from subsampling._losses.weighted import Weights
from subsampling._reports.base import Report
from subsampling._sampling.schemes import Scheme
from subsampling._typing import Array, PerRow

_NAMES = ("inverse", "count", "unit", "conditional")


@dataclass(frozen=True)
class Weighting:
    """`kind` is a name, or the share of inverse weights in Knight's hybrid."""

    kind: Any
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
        return self.kind / expected + (1 - self.kind) * self.n_usable / size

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


def check_weighting(weighting: Any, report: Report, uses_response: bool, method: str) -> None:
    is_named = isinstance(weighting, str) and weighting in _NAMES
    if not (is_named or (is_number(weighting) and 0 <= weighting <= 1)):
        raise ValueError(
            f"weighting must be one of {', '.join(map(repr, _NAMES))}, or a number from 0 (count) "
            f"to 1 (inverse); got {weighting!r}."
        )
    if method == "assisted" and weighting not in ("inverse", 1):
        raise ValueError(
            f"weighting={weighting!r} cannot go with 'assisted', which estimates a sum over all "
            "rows and so needs 'inverse' weights."
        )
    if weighting == "conditional":
        if not report.is_log_odds:
            raise ValueError(
                "weighting='conditional' is for the Binomial family with a logit link."
            )
    elif uses_response and weighting not in ("inverse", 1):
        raise ValueError(
            f"weighting={weighting!r} would bias the fit, because the scores of {method!r} depend "
            "on the response. Use 'inverse' weights, or a method such as 'leverage'."
        )
