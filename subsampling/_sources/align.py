"""Match values that the caller gives for each row, such as weights, to the rows of the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsampling._run import Run
from subsampling._sources.base import Source
from subsampling._sources.columns import Column, Labels
from subsampling._sources.plain import named_column
from subsampling._sources.view import View, labels_of
from subsampling._typing import Array
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Aligner:
    """Values may be given for all rows, for the subset's, or for those that `usable` finds."""

    source: Source
    view: View
    run: Run
    usable: Callable[[], Array] | None = None

    def align(self, argument: str, values: Any) -> Column:
        """A column with a value for each row of the source, in its order."""
        column = named_column(argument, values)
        if not isinstance(column, Labels) and not column.ndim:
            return np.broadcast_to(column, self.view.n_rows)
        return self.align_column(argument, column, labels_of(values))

    def align_column(self, argument: str, column: Column, labels: pd.Index | None) -> Column:
        choices = list(self._choices(len(column)))
        if not choices:
            raise DataError(f"{argument} has {len(column):,} values for {self.view.n_rows:,} rows.")
        rows = choices[0] if labels is None else self._rows_for(argument, labels, choices)
        return column if rows is None else _spread(column, rows, self.view.n_rows)

    def restrict(self, subset: Any) -> View:
        """The view of the rows that `frame.loc[subset]` would keep."""
        index, labels = self.source._index(), labels_of(subset)
        mask = _as_mask(subset)
        # Beside a frame, a mask's labels may also be more than the frame's, as `loc` allows.
        if mask is not None and (labels is None or index is None):
            aligned: Any = self.align_column("subset", mask, labels)
            return self.view.keeping(np.flatnonzero(aligned))
        if index is None:
            raise DataError(
                "This source has no row labels, so subset must be a boolean array, in order, or "
                "a condition such as 'age > 17'."
            )
        try:
            positions = pd.Series(np.arange(len(index)), index=index).loc[subset].to_numpy()
        except (LookupError, TypeError, AttributeError, pd.errors.IndexingError) as error:
            raise DataError(f"subset does not select rows of the data: {error}") from error
        return self.view.keeping(positions)

    def _choices(self, length: int) -> Iterator[Array | None]:
        """The positions that so many values may be for, the likeliest first. `None` is all."""
        view = self.view.as_given
        subset, n_rows = view.subset, view.n_rows
        if subset is not None and length == len(subset):
            yield subset
        if length == n_rows:
            yield None
        elif self.usable is not None and (subset is None or length < len(subset)):
            rows = view.in_subset_order(self.usable())
            if length == len(rows):
                yield rows

    @cached_property
    def _labels(self) -> pd.Index | None:
        index = self.source._index()
        return self.source._stored_labels(self.run) if index is None else index

    def _rows_for(self, argument: str, labels: pd.Index, choices: list[Any]) -> Array | None:
        """The position of each labelled value."""
        known, likeliest = self._labels, choices[0]
        if known is not None:
            for rows in choices:
                if labels.equals(known if rows is None else known[rows]):
                    return rows
            known = known if likeliest is None else known[likeliest]
            if labels.isin(known).all() and known.isin(labels).all():
                # Labels that are positions on either side may or may not be meant as labels.
                if not known.is_unique or _are_positions(known) or _are_positions(labels):
                    raise _unaligned(argument, "has the data's labels in another order")
                places = known.get_indexer(labels)
                return places if likeliest is None else likeliest[places]
        # Values with other labels are taken in order, unless a shuffled index or a sorted key
        # suggests that the source has the rows in another.
        is_keyed = known is not None and (known.name is not None or known.dtype.kind not in "iu")
        is_doubtful = is_keyed or not labels.is_monotonic_increasing
        if is_doubtful and not self.source._is_in_callers_order:
            raise _unaligned(argument, "has an index, and the data has no row labels that match it")
        return likeliest


def _are_positions(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _unaligned(argument: str, fault: str) -> DataError:
    return DataError(
        f"{argument} {fault}, so its values may belong to other rows. Make it a column of the "
        "data; or, if it is in the order of the data's rows, pass its to_numpy()."
    )


def _as_mask(subset: Any) -> Array | None:
    """A missing value in a mask keeps no row, as in pandas."""
    if isinstance(subset, tuple) or np.ndim(subset) != 1:
        return None
    column = named_column("subset", subset)
    if isinstance(column, Labels):
        return column.as_numbers() == 1 if column.holds_booleans else None
    return column if column.dtype == bool else None


def _spread(column: Column, positions: Array, n_rows: int) -> Column:
    """Put values at their positions. The other rows get filler, which no pass reads."""
    source = np.zeros(n_rows, dtype=np.intp)
    source[positions] = np.arange(len(positions))
    if not len(column):
        return Labels(np.full(n_rows, -1), ())
    return column[source]
