"""How many rows each coefficient really rests on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._checks import listed
from subsampling._inference.curvature import Curvature
from subsampling._inference.loadings import Loadings
from subsampling._losses.predictors import trace
from subsampling._losses.weighted import Weighted
from subsampling._typing import Array

# With fewer effective rows than these, 95% intervals cover under 90% of the time. Scores that read
# the response even out the rows' contributions, and so does taking every row.
ENOUGH_ROWS = 5.0
ENOUGH_BLIND_ROWS = 12.0


class Support(NamedTuple):
    """Effective rows for each coefficient."""

    subsample: Array
    full_data: Array


def effective_rows(rows: Weighted, found: Curvature, basis: Basis) -> Support:
    """Satterthwaite's (Σa)²/Σa², where a is a row's part of a coefficient's information.

    It is m for a level on m equally weighted rows. Residuals stay out of it: rows that are few
    get fitted well, and would hide themselves. A row's share is at most its leverage, so only the
    rows of most leverage can make the count small.
    """
    block, worth, width = rows.block, found.loss.row_worth, len(basis.shift)
    count, h = block.full(rows.count), block.full(rows.weight) * rows.h
    with np.errstate(all="ignore"):
        leverage = count * found.leverages(rows) * trace(np.ones(np.shape(h)))
        if not leverage.max(initial=0) > worth / ENOUGH_BLIND_ROWS:
            return Support(np.full(width, np.inf), np.full(width, np.inf))
        top = np.argsort(-leverage)[: 4_000 + 10 * width]
        # A row that is certain to be drawn counts as often as its frequency weight says.
        alone = block.full(block.survey)[top]
        together = np.where(block.full(rows.weights.variance)[top] > 0, count[top], alone)
        weights = count[top] * np.stack([together, alone])
        shares = Loadings.of(block.x.take(top), h[..., top], found.inverse, found.axes, basis)
        total = basis.variances(found.axes.covariance(found.inverse))
        return Support(*(worth * total**2 / shares.sums(weights, power=2)))


def small_sample_note(
    names: Sequence[Any], support: Support, enough: float, size: int, n_usable: int
) -> str | None:
    def named(mask: Array) -> str:
        return listed((names[j] for j in np.flatnonzero(mask).tolist()), 20)

    # Where the subsample has nearly all such rows, it is as good as the full data.
    thin = support.subsample < np.clip(0.5 * support.full_data, ENOUGH_ROWS, enough)
    if not thin.any():
        return None
    note = (
        f"Too few effective rows (as few as {support.subsample[thin].min():.1f}) stand behind "
        f"{named(thin)} for the intervals to be trusted."
    )
    helped = thin & (support.full_data >= ENOUGH_ROWS)
    if helped.any():
        wanted = size * 3 * enough / support.subsample[helped].min()
        wanted = min(int(float(f"{wanted:.2g}")), n_usable)
        note += f" A size of about {wanted:,} would do, as would refine()."
    if (thin & ~helped).any():
        subject = f"For {named(thin & ~helped)} the" if helped.any() else "The"
        note += (
            f" {subject} full data has too few such rows as well, so no size would do: merge rare "
            "levels, or transform extreme values."
        )
    return note
