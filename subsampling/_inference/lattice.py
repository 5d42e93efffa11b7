"""Whether a quantile fit jumps between the points of a lattice, which no variance describes."""

import numpy as np

from subsampling._losses.weighted import Weighted

# Of the rows nearest to the fit, this share is looked at.
_NEAR = 0.25
_MOST_ROWS = 4_000


def is_on_lattice(rows: Weighted, typical_error: float) -> bool:
    """The response's values must lie far apart beside the error of a fitted value.

    Predictors with many values smooth that out, so the residuals must show it too: by repeating
    each other, or by gathering at whole multiples of the spacing.
    """
    residuals = rows.y - rows.eta
    count = min(max(int(_NEAR * len(residuals)), 1), _MOST_ROWS)
    near = np.argpartition(np.abs(residuals), count - 1)[:count]
    values = np.unique(rows.y[near])
    if 2 * len(values) > count:
        return False
    values = values if len(values) > 2 else np.unique(rows.y)
    spacing = np.median(np.diff(values)) if len(values) > 1 else 0.0
    if not spacing > 0.5 * typical_error:
        return False
    repeated = 1 - len(np.unique(np.round(residuals[near] / spacing, 8))) / count
    gathered = abs(rows.sum(np.exp(2j * np.pi * residuals / spacing))) / rows.sum(1.0)
    return bool(repeated > 0.3 or gathered > 0.3)
