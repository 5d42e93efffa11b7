"""Warnings and errors. Each message names what is at fault and what to do about it."""

from statsmodels.tools import sm_exceptions as _statsmodels
from statsmodels.tools.sm_exceptions import ConvergenceWarning

__all__ = [
    "AliasedWarning",
    "ConvergenceWarning",
    "DataError",
    "DataUnavailableError",
    "FormatVersionError",
    "LimitError",
    "SeparationWarning",
    "SmallSampleWarning",
    "SourceError",
]


class AliasedWarning(_statsmodels.ModelWarning):
    """Some coefficients cannot be identified, in the full data or in the subsample alone."""


class SeparationWarning(_statsmodels.PerfectSeparationWarning):
    """Some coefficients diverge, because their columns predict the response perfectly."""


class SmallSampleWarning(_statsmodels.ModelWarning):
    """Some coefficients rest on too few effective rows for their intervals to be trusted."""


class DataError(ValueError):
    """The data or the formula holds something that the model cannot use."""


class SourceError(DataError):
    """A file is unreadable, ambiguous or cut short, or the source changed between passes."""


class LimitError(DataError):
    """The input is past one of the package's stated limits."""


class DataUnavailableError(ValueError):
    """The call needs the full data, and these results no longer hold it."""


class FormatVersionError(ValueError):
    """The file was saved in a format that this release does not know."""
