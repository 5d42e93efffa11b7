"""Type aliases shared by every layer."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# One value for each row, or a single number that stands for all of them.
PerRow: TypeAlias = Any
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None
Progress: TypeAlias = bool | Literal["auto"]
