"""What a refinement returns."""

from dataclasses import dataclass

from subsampling._typing import Array

MAX_PASSES = 100


@dataclass(frozen=True)
class Outcome:
    theta: Array
    converged: bool
    passes: int
    # Unless converged: the variance of the last step's gradient error, in whitened coordinates.
    error_meat: Array | None = None
