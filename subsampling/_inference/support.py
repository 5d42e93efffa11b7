"""How many rows each coefficient really rests on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._checks import listed
from subsampling._inference.sandwich import Curvature
from subsampling._inference.weighted import Weighted
from subsampling._typing import Array

# With fewer effective rows than these, 95% intervals cover under 90% of the time. Scores that read
# the response even out the rows' contributions, and so does taking every row.
ENOUGH_ROWS = 5.0
ENOUGH_BLIND_ROWS = 12.0


class Support(NamedTuple):
    """Effective rows for each coefficient."""

    subsample: Array
    full_data: Array


def _influence(found: Curvature, basis: Basis) -> Array:
    return found.bread @ (basis.to_params @ found.span.whitener).T


def squared_loadings(rows: Weighted, found: Curvature, basis: Basis) -> Array:
    """(A⁻¹x)², for each row and coefficient."""
    loadings = rows.block.x @ (found.span.whitener @ _influence(found, basis))
    return np.square(loadings, out=loadings)


def effective_rows(rows: Weighted, found: Curvature, basis: Basis) -> Support:
    """Satterthwaite's (Σa)²/Σa², where a is a row's part of a coefficient's information.

    It is m for a level on m equally weighted rows. Residuals stay out of it: rows that are few
    get fitted well, and would hide themselves.
    """
    h = rows.weight * found.loss.score(rows.y, rows.eta)[1]
    loadings = squared_loadings(rows, found, basis)
    with np.errstate(all="ignore"):
        total = (rows.count * h) @ loadings
        loadings /= total
        np.square(loadings, out=loadings)
        # A row that is certain to be drawn counts as often as its frequency weight says.
        together = np.where(rows.weights.variance > 0, rows.count, 1.0)
        # `found` may know the full data's information exactly.
        known = (np.linalg.solve(found.root, _influence(found, basis)) ** 2).sum(axis=0)
        worth = found.loss.row_worth
        return Support(
            worth / ((rows.count * together * h**2) @ loadings),
            worth * known / total / ((rows.count * h**2) @ loadings),
        )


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
