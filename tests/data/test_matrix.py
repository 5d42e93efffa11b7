"""Every type of column, in every container, gives statsmodels' fit of the plain pandas frame."""

import functools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from tests.data.containers import CONTAINERS, hold
from tests.support import fit_all

N = 400
POLARS, SQL, TEXT = {"polars", "lazy frame"}, {"duckdb"}, {"csv"}
PRICES = ["0.15", "0.35", "0.57", "1.15"]
DAYS = pd.Series(pd.to_datetime(["2023-11-05", "2024-02-29", "2024-03-01", "2024-07-14"]))
WORDS = pd.Series(["pear", "apple", "quince", "fig"], dtype=object)


def late_gaps(column):
    """Missing values in the second part alone."""
    return column.mask((column.index > N // 2) & (column.index % 29 == 0))


def four(values):
    return lambda k: pd.Series(values).take(k).reset_index(drop=True)


def gappy(make):
    return lambda k: late_gaps(make(k))


def as_text(make):
    return lambda k: make(k).astype(str).astype(object)


decimals, prices = four([*map(Decimal, PRICES)]), four([*map(float, PRICES)])
singles, flags = four(np.float32([0.1, 0.2, 0.3, 0.4])), four([True, False, False, True])
months, zoned = four(DAYS.dt.to_period("M")), four(DAYS.dt.tz_localize("Asia/Tokyo"))
bands = four(pd.IntervalIndex.from_breaks([0, 1, 2, 3, 4]))
declared = four(pd.Categorical(WORDS, WORDS, ordered=True))
spans = four(pd.to_timedelta([1, 5, 2, 9], unit="h"))

# For each type: its term, its column, the plain column and term that mean the same, and the
# containers that cannot hold it.
TYPES = {
    "uint8": (
        "I({0} * {0})",
        four(np.uint8([200, 90, 17, 255])),
        four([200, 90, 17, 255]),
        None,
        {},
    ),
    "float32": ("I({} > 0.2)", singles, singles, None, TEXT),
    "nullable float32": (
        "I({} > 0.2)",
        lambda k: singles(k).astype("Float32"),
        singles,
        None,
        TEXT,
    ),
    "Int64": ("C({})", gappy(four(pd.array([3, 1, 4, 9]))), gappy(four([3, 1, 4, 9])), None, {}),
    "decimal": ("{}", gappy(decimals), gappy(prices), None, {}),
    "decimal threshold": ("I({0} > 0.35) + I({0} >= 1.15)", decimals, prices, None, {}),
    "decimal levels": ("C({})", decimals, prices, None, {}),
    "bool": ("{}", flags, flags, None, {}),
    "not boolean": (
        "I(~{})",
        gappy(lambda k: flags(k).astype("boolean")),
        gappy(lambda k: 1.0 - flags(k)),
        "{}",
        {},
    ),
    "filled boolean": (
        "{}.fillna(True)",
        gappy(lambda k: flags(k).astype("boolean")),
        lambda k: late_gaps(1.0 * flags(k)).fillna(1),
        "{}",
        {},
    ),
    "text": ("{}", gappy(four(WORDS)), gappy(four(WORDS)), None, {}),
    "string": ("{}.str.len()", four(WORDS.astype("string")), four(WORDS), None, {}),
    "category": ("{}", declared, declared, None, POLARS | SQL | TEXT),
    "date": ("{}", four(DAYS.dt.date), four(DAYS.dt.date), None, TEXT),
    "time": ("{}.dt.month", four(DAYS), four(DAYS), None, TEXT),
    "time levels": ("{}", gappy(four(DAYS)), gappy(as_text(four(DAYS))), None, TEXT),
    "zoned time": ("{}", zoned, as_text(zoned), None, TEXT),
    "duration": ("{}.dt.total_seconds()", spans, spans, None, TEXT),
    "period": ("{}", months, as_text(months), None, POLARS | SQL | TEXT),
    "interval": ("{}", bands, as_text(bands), None, POLARS | SQL | TEXT),
}


@functools.cache
def columns(kind):
    return TYPES[kind][1](codes(kind)), TYPES[kind][2](codes(kind))


def codes(kind):
    return np.random.default_rng(list(TYPES).index(kind)).integers(4, size=N)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_column_means_the_same_whatever_holds_it(container, tmp_path):
    kinds = [kind for kind, row in TYPES.items() if container not in row[4]]
    names = {kind: kind.replace(" ", "_") + "_" for kind in kinds}
    y = sum(codes(kind) for kind in kinds) + np.random.default_rng(0).normal(size=N)
    typed, plain = (
        pd.DataFrame({"y": y, **{names[kind]: columns(kind)[side] for kind in kinds}})
        for side in (0, 1)
    )
    terms = [TYPES[kind][0].format(names[kind]) for kind in kinds]
    plain_terms = [(TYPES[kind][3] or TYPES[kind][0]).format(names[kind]) for kind in kinds]
    expected = smf.ols(f"y ~ {' + '.join(plain_terms)}", plain).fit()
    formula, data = f"y ~ {' + '.join(terms)}", hold(container, typed, tmp_path)

    model = ss.ols(formula, data())
    results, inherited = fit_all(model), model.fit()
    assert results.nobs == inherited.nobs == expected.nobs
    assert list(results.params.index) == list(inherited.params.index)
    assert_allclose(results.params, inherited.params, rtol=1e-6)
    # patsy puts numbers after categories, so a plain stand-in may take another place.
    assert_allclose(np.sort(results.params), np.sort(expected.params), rtol=1e-6)
    fitted = expected.fittedvalues.reindex(plain.index)
    for new in (data(), typed):
        assert_allclose(results.predict(new), fitted, rtol=1e-8)
    assert_allclose(inherited.predict(typed), fitted, rtol=1e-8)
    if container != "duckdb":
        # DuckDB gives times in the zone of its connection, and so names those levels otherwise.
        assert model.exog_names == ss.ols(formula, typed).exog_names
    drawn = model.fit_subsample(200, "uniform", rng=0).sample
    assert_allclose(drawn.to_frame().y.astype(float), y[drawn.rows])
