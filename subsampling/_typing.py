"""Type aliases shared by every layer."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# One value for each row, or a single number that stands for all of them.
PerRow: TypeAlias = Any
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None
Progress: TypeAlias = bool | Literal["auto"]


# Coefficients or formula terms: by name or position, one or several. `None` means all.
Terms: TypeAlias = str | int | Iterable[str | int] | None
# matplotlib is optional, so only a type checker knows its type.
if TYPE_CHECKING:
    from matplotlib.axes import Axes as PlotAxes
else:
    PlotAxes = Any
