"""The measured values of a sample's rows: gathered, checked, and weighted for nonresponse."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import listed, quoted
from subsampling._measured.costly import Costly
from subsampling._measured.substitution import MeasuredColumn
from subsampling._run import Run
from subsampling._sampling.draw import check_against, usable_rows
from subsampling._sampling.records import (
    as_typed,
    fingerprints,
    without_blank_text,
    without_outer_spaces,
)
from subsampling._sampling.sample import Sample
from subsampling._sources.columns import Column, Labels, in_any, is_missing, to_pandas
from subsampling._sources.plain import named_column
from subsampling.exceptions import DataError

_PROBE_ROWS = 4_000
_NEARLY_ALL = 0.9
# If so many drawn rows should lack a value and none does, they were measured on purpose.
_TOO_LUCKY = 7


class MeasuredSample(NamedTuple):
    """The usable rows of a sample that came back, as a sample of their own."""

    sample: Sample
    # In the proxies' design.
    rows: Block
    columns: Mapping[Hashable, MeasuredColumn]
    n_lost: int


def gather(costly: Costly, sample: Sample, is_random: bool, run: Run) -> MeasuredSample | None:
    """`None` if no row has been measured. Unless `is_random`, all must have been."""
    design = costly.design
    check_against(sample, design, run)
    _require_unchanged(costly, sample, run)
    rows = usable_rows(sample, design, run)
    sample = sample._assumed_over(design, len(rows), run)
    sample = sample._restricted(np.isin(sample.rows, rows.positions))
    columns = {name: _values(name, costly, sample, run) for name in costly.names}
    gaps = {name: is_missing(column) for name, column in columns.items()}
    is_lost = in_any(gaps.values(), len(sample))
    if is_lost.any() and not is_random:
        names = [name for name, mask in gaps.items() if mask.any()]
        what = "value" if costly.has_predictors else "response"
        raise DataError(
            f"For {listed(names)}, the {what} is missing in {is_lost.sum():,} of the "
            f"{len(sample):,} drawn rows, first in row {sample.rows[is_lost][0]} (from 0). "
            "Every drawn row must be measured, and the data must keep the order that it had at the "
            "draw. Add the values with Sample.record(), or pass nonresponse='random' if they are "
            "missing by chance alone."
        )
    if is_lost.all():
        return None
    waves, kept = sample.waves, np.flatnonzero(~is_lost)
    rates = np.bincount(waves, ~is_lost) / np.maximum(np.bincount(waves), 1)
    sample = sample._thinned(rates[waves])._restricted(kept)
    columns = {name: _compact(column[kept]) for name, column in columns.items()}
    for name in costly.numeric:
        if getattr(own := columns[name], "dtype", None) == np.dtype(bool):
            columns[name] = np.asarray(own, float)
    found = {name: MeasuredColumn(sample.rows, column) for name, column in columns.items()}
    return MeasuredSample(
        sample, rows.take(kept) if is_lost.any() else rows, found, int(is_lost.sum())
    )


def measured_rows(measured: MeasuredSample, design: Design, run: Run) -> tuple[Block, Block]:
    """The rows in the measured `design`, and in the proxies' design with their true response."""
    positions = measured.sample.rows
    rows = design.take(positions, run)
    if rows is None or len(rows) < len(positions):
        first = positions[0] if rows is None else np.setdiff1d(positions, rows.positions)[0]
        raise DataError(
            f"Row {first} (from 0) was measured, but the formula gives a missing value there. "
            "Every drawn row must be usable. Leave out rows with gaps in cheap columns by subset=."
        )
    return rows, replace(measured.rows, y=rows.y)


def require_every_wave(sample: Sample, measured: Sample) -> None:
    """The rows of the other waves cannot stand for a wave's, as they were drawn differently."""
    if lost := sorted(set(sample.waves.tolist()) - set(measured.waves.tolist())):
        raise DataError(
            f"No row of wave {lost[0]} has been measured, which nonresponse cannot make up for. "
            "Record it, or fit the sample as it was before that wave."
        )


def _compact(column: Column) -> Column:
    """Without the levels, and the type, that only the rows with gaps gave it."""
    if not isinstance(column, Labels) or column.declared:
        return column
    return named_column("values", to_pandas(column.compacted()).infer_objects())


def _values(name: Hashable, costly: Costly, sample: Sample, run: Run) -> Column:
    """What was recorded, or else what the data has."""
    source, records, labels = costly.source, sample._records, sample._identifiers()
    recorded = records.values.get(name)
    stored: Column = np.full(len(sample), np.nan)
    is_cheap = False
    if source._spelling(name) is not None:
        table = source._open([name], run)
        stored = without_blank_text(table.load([name], run, sample.rows).columns[name])
        if recorded is not None and not records.was_found:
            # A column that the undrawn rows have too is the one that the records are to correct.
            others = np.setdiff1d(costly.design.view.spaced_rows(_PROBE_ROWS), sample.rows)
            probe = without_blank_text(table.load([name], run, others).columns[name])
            is_cheap = bool(len(others)) and is_missing(probe).mean() < 0.5
    if isinstance(stored, Labels) and (records.costly or recorded is not None):
        stored = without_outer_spaces(stored)
    is_declared = isinstance(stored, Labels) and stored.declared
    if recorded is None:
        if isinstance(stored, Labels) and records.costly and not is_declared:
            as_typed(name, pd.Series(stored.as_objects()), labels)
        return stored
    old, values = to_pandas(stored), pd.Series(recorded, dtype=object)
    values = values if is_cheap else values.where(values.notna(), old.astype(object))
    if not (is_declared and len(levels := old.dtype.categories)):
        return named_column(name, as_typed(name, values, labels))
    codes = pd.Index(fingerprints(pd.Series(levels))).get_indexer(fingerprints(values))
    if (is_foreign := values.notna() & (codes < 0)).any():
        first = int(np.argmax(is_foreign))
        raise DataError(
            f"{name!r} has {quoted(values[first])} for {quoted(labels[first])}, which is not one "
            f"of the data's categories: {listed(levels)}."
        )
    return replace(stored, codes=codes)  # type: ignore[type-var]


def _require_unchanged(costly: Costly, sample: Sample, run: Run) -> None:
    records, source = sample._records, costly.source
    # Recorded values are tied to their rows by position alone.
    own = [name for name in costly.columns if records.values and name in records.fingerprints]
    names = [
        name
        for name in dict.fromkeys([*records.watched, *own])
        if name in source._names and name not in costly.names
    ]
    if not names:
        return
    now = source._rows_as_frame(sample.rows, run)
    for name in names:
        if (differs := fingerprints(now[name]) != records.fingerprints[name]).any():
            raise DataError(
                f"The data has changed or moved since the draw: {name!r} differs in "
                f"{differs.sum():,} of the drawn rows, first in row {sample.rows[differs][0]} "
                "(from 0). Restore the values and the order that it had."
            )


def known_only_in(
    sample: Sample,
    design: Design,
    names: Sequence[Hashable],
    responses: Sequence[Hashable],
    run: Run,
) -> list[Hashable]:
    """Those of the columns that were evidently measured for the sample's rows alone."""
    if sample._origin.n_rows != design.n_rows or not names:
        return []
    view = design.view
    undrawn = np.setdiff1d(view.spaced_rows(_PROBE_ROWS + len(sample)), sample.rows)
    drawable = sample._drawable(run)
    undrawn = undrawn if drawable is None else undrawn[drawable[undrawn]]
    if not len(undrawn):
        return []
    rows = np.union1d(undrawn, sample.rows)
    columns, is_drawn = view.table.load(names, run, rows).columns, np.isin(rows, sample.rows)

    def is_costly(name: Hashable) -> bool:
        gaps = is_missing(columns[name])
        share = gaps[~is_drawn].mean()
        is_awaited = sample._origin.predictors_only and name in responses
        is_lucky = share * len(sample) > _TOO_LUCKY and not gaps[is_drawn].any()
        return bool(share >= _NEARLY_ALL or (is_awaited and is_lucky))

    return [name for name in names if is_costly(name)]
