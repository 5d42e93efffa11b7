"""Signs that a proxy has seen the measured values, which makes intervals far too short."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import Note
from subsampling._measured.costly import Costly
from subsampling._measured.measurements import MeasuredSample
from subsampling._run import Run
from subsampling._sources.columns import to_pandas
from subsampling._typing import Array

# In standard errors. A sound proxy goes beyond it in about one study of 5,000.
_SURPRISE = 4.0
# So many rows without one mistake are too good for a proxy.
_FLAWLESS_ROWS = 100
_RULE = (
    "A proxy must not have been trained or tuned on the measured rows, or the intervals are far "
    "too short. Train it on other rows, or cross-fit it."
)


def leakage_notes(
    costly: Costly, measured: MeasuredSample, pilot: Array, run: Run
) -> Iterator[Note]:
    """Rows that were measured before the model was built may have trained its proxies."""
    sample = measured.sample
    if not (sample._records.was_found and costly.proxies):
        return
    names = [each.name for each in costly.proxies.values()]
    table, weights = costly.source._open(list(dict.fromkeys(names)), run), 1 / sample._expected
    own, others = (table.load(names, run, rows) for rows in (sample.rows, pilot))
    for name, proxy in costly.proxies.items():
        truth, here, everywhere = map(
            to_pandas, (measured.columns[name].values, proxy(own), proxy(others))
        )
        if sign := _sign(name, truth, here, everywhere, weights):
            yield f"The proxy {proxy.name!r} {sign}. {_RULE}", SpecificationWarning
            return
    yield _RULE, None


def _sign(
    name: Hashable, truth: pd.Series, here: pd.Series, everywhere: pd.Series, weights: Array
) -> str | None:
    """What gives a proxy away, from its values `here` in the measured rows and `everywhere`."""
    if len(truth) >= _FLAWLESS_ROWS and (truth.astype(object) == here.astype(object)).all():
        return f"equals {name!r} in every measured row"
    if here.dtype.kind not in "biuf":
        return None
    here, everywhere = (each.to_numpy(float) for each in (here, everywhere))
    # A model is bolder on its training rows. Ranks keep long tails out of the test.
    boldness = np.sort(np.abs(everywhere - everywhere.mean()))

    def rank(values: Array) -> Array:
        return np.searchsorted(boldness, values) + np.searchsorted(boldness, values, "right")

    tests = [(rank(np.abs(here - everywhere.mean())), rank(boldness))]
    if 0 <= everywhere.min() <= everywhere.max() <= 1:
        tests.append((here * (1 - here), everywhere * (1 - everywhere)))
    for own, all_rows in tests:
        share, gap = weights / weights.sum(), own - all_rows.mean()
        spread = all_rows.var()
        variance = max(share**2 @ gap**2, spread * (share @ share)) + spread / len(all_rows)
        if abs(share @ gap) > _SURPRISE * np.sqrt(variance) > 0:
            return (
                "is distributed differently in the measured rows than in the others, so it has "
                "seen them, or they were not drawn with the probabilities given"
            )
    return None
