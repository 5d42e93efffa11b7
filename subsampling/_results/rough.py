"""Estimated statistics, which must not enter a test of nested models.

Such a test subtracts two fits' statistics. The estimates' noise swamps that difference, and gives
tiny p-values to useless terms. statsmodels' tests offer no hook, so these numbers, floats in every
other way, refuse the one step of arithmetic that makes a test statistic of them.
"""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from subsampling._checks import warn

_REMEDY = "Test the larger model with f_test or wald_test_terms, or refine() each fit first."
# A longer column is data, and not a table of models.
_MOST_MODELS = 12


class RoughError(ValueError, AttributeError):
    """Release 0.1.0 raised the second kind, as it had no nested tests."""

    @classmethod
    def about(cls, name: str) -> "RoughError":
        return cls(f"A subsample's {name} is too rough an estimate to compare models by. {_REMEDY}")


def as_rough(name: str, statistics: dict[str, float]) -> float:
    """One of a fit's estimated `statistics`."""
    if name in ("ssr", "llr_pvalue"):
        # The second is such a test. anova_lm copies the first into a frame, which refuses nothing.
        warn(str(RoughError.about(name)), InvalidTestWarning)
    if name not in ("llf", "ssr", "scale") or (name == "scale" and "ssr" not in statistics):
        return statistics[name]
    return (_Scale if name == "scale" else _Total)(statistics[name], name, statistics)


class _Tagged(float):
    name: str
    siblings: dict[str, float]

    def __new__(cls, value: float, name: str, siblings: dict[str, float]) -> Any:
        self = super().__new__(cls, value)
        self.name, self.siblings = name, siblings
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _Total(_Tagged):
    def __sub__(self, other: Any) -> Any:
        difference = float(self) - other
        # A fit's own statistics share their noise, as llf and llnull do.
        if not isinstance(other, float) or other in self.siblings.values():
            return difference
        return _Gap(difference, self.name, self.siblings)


class _Gap(_Tagged):
    """One fit's statistic less another's."""

    def __mul__(self, other: Any) -> Any:
        # Twice a difference of log-likelihoods is a likelihood-ratio statistic.
        if self.name == "llf" and np.isscalar(other) and other in (2, -2):
            raise RoughError.about(self.name)
        return float(self) * other

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        # A difference of sums of squares over degrees of freedom is the top of an F statistic.
        is_count = isinstance(other, int | float) and float(other).is_integer()
        if self.name == "ssr" and is_count:
            raise RoughError.about(self.name)
        return float(self) / other


class _Scale(_Tagged):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # anova_lm divides a column of mean squares by it, in which the first model has none.
        top = inputs[0]
        is_short = isinstance(top, np.ndarray) and top.ndim == 1 and 1 < len(top) <= _MOST_MODELS
        if ufunc is np.divide and is_short and top[0] != top[0]:
            raise RoughError.about("ssr")
        plain = [float(each) if isinstance(each, _Scale) else each for each in inputs]
        return getattr(ufunc, method)(*plain, **options)
