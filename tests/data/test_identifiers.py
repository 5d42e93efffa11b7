"""Integers keep every digit: as identifiers in any container, and in a formula's arithmetic."""

import warnings
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._sources.csv import decoding, records
from subsampling._sources.schema import ColumnType
from tests.data.containers import CONTAINERS, hold
from tests.support import fit_all

N_UNITS = 12
# The first half of the rows has only short identifiers in "late", and only that half has a gap.
IDENTIFIERS = {
    "gaps": lambda unit: 2**62 + unit,
    "late": lambda unit: unit if unit < N_UNITS // 2 else 2**62 + unit,
    "unsigned": lambda unit: 2**64 - 1 - unit,
    "twenty digits": lambda unit: 5 * 10**19 + unit,
}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(N_UNITS), 20)
    x = unit + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "x": x, "y": x + unit % 5 + rng.normal(size=len(unit))})


def held_with_ids(container, kind, panel, folder):
    """The container, and the identifiers that it holds."""
    ids = [IDENTIFIERS[kind](unit) for unit in panel.unit.tolist()]
    ids[3] = None
    stored = {"unsigned": pa.uint64(), "twenty digits": pa.decimal128(38)}.get(kind, pa.int64())
    column = pd.arrays.ArrowExtensionArray(pa.array(ids, stored))
    if container in ("pandas", "mapping", "dask", "csv"):
        column = pd.Series(ids, dtype=object)
    return hold(container, panel.assign(id=column), folder), ids


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")
@pytest.mark.parametrize(
    ("container", "kind"),
    [
        *product(CONTAINERS, ["late", "twenty digits"]),
        *product(["csv", "arrow"], ["gaps", "unsigned"]),
    ],
)
def test_long_identifiers_stay_apart(panel, tmp_path, container, kind):
    data, ids = held_with_ids(container, kind, panel, tmp_path)
    known = panel.drop(index=3)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": known.unit}}
    expected = smf.ols("y ~ x + C(unit)", known).fit(**clusters)
    model = ss.ols("y ~ x + C(id)", data())
    found = model.fit_exact(cov_type="cluster", cov_kwds={"groups": "id"})
    assert_allclose([found.params.x, found.bse.x], [expected.params.x, expected.bse.x])
    assert model.exog_names[-2] == f"C(id)[T.{max(filter(None, ids))}]"
    assert_allclose(ss.ols("y ~ x", data(), absorb="id").fit_exact().params.x, expected.params.x)
    assert ss.ols("y ~ x", data(), subset=f"id == {ids[-1]}").nobs == 20
    shown = fit_all(ss.ols("y ~ x", data())).sample.to_frame().id
    assert [None if pd.isna(each) else int(each) for each in shown] == ids


def test_long_identifiers_reach_statsmodels_and_saved_results(panel, tmp_path):
    data, _ = held_with_ids("csv", "twenty digits", panel, tmp_path)
    model, expected = ss.ols("y ~ x + C(id)", data()), smf.ols("y ~ x + C(unit)", panel.drop(3))
    assert_allclose(model.fit().params, expected.fit().params)
    for each in (model, ss.ols("y ~ x", data(), absorb="id")):
        each.fit_exact().save(tmp_path / "saved")
        loaded = ss.SubsampleResults.load(tmp_path / "saved")
        assert_allclose(loaded.predict(data()).dropna(), expected.fit().fittedvalues)


@pytest.mark.parametrize(
    "holder",
    [
        list,
        pl.Series,
        lambda ids: pl.Series([each and each + 2**127 - 2**61 for each in ids], dtype=pl.Int128),
        lambda ids: np.ma.masked_equal([each or 0 for each in ids], 0),
    ],
)
def test_long_identifiers_as_values(panel, holder):
    ids = holder([None, *(2**60 + panel.unit[1:]).tolist()])
    expected = smf.ols("y ~ x + C(unit)", panel[1:]).fit().params.x
    assert_allclose(ss.ols("y ~ x", panel, absorb={"id": ids}).fit_exact().params.x, expected)


def test_long_identifiers_as_folder_keys(panel, tmp_path):
    for unit, part in panel.groupby("unit"):
        (folder := tmp_path / f"id={7 * 10**19 + 10**6 * unit + 1}").mkdir()
        part.to_parquet(folder / "0.parquet", index=False)
    shown = fit_all(ss.ols("y ~ x", tmp_path)).sample.to_frame()
    assert shown.id.tolist() == [7 * 10**19 + 10**6 * unit + 1 for unit in panel.unit.tolist()]


def test_a_late_blank_or_zero_in_csv_rounds_nothing(panel, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", 512)
    monkeypatch.setattr(records, "BLOCK_BYTES", 512)
    ids, codes = [*range(2**60, 2**60 + 239), None], [*map(str, range(239)), "007"]
    data = panel.assign(id=pd.array(ids, "Int64"), code=codes, icd="01.10")
    data.to_csv(tmp_path / "a.csv", index=False)
    shown = fit_all(ss.ols("y ~ x", tmp_path)).sample.to_frame()
    pd.testing.assert_series_equal(shown.id, data.id, check_index=False)
    assert (shown.code.tolist(), set(shown.icd), shown.unit.dtype) == (codes, {"01.10"}, "int64")


@pytest.mark.parametrize("spelling", ["{}.0", "{:,}", "+{}"])
def test_long_identifiers_as_a_sheet_may_spell_them(panel, tmp_path, spelling):
    ids = [10**20 + 50 * unit for unit in panel.unit.tolist()]
    panel.assign(id=list(map(spelling.format, ids))).to_csv(tmp_path / "a.csv", index=False)
    assert fit_all(ss.ols("y ~ x", tmp_path)).sample.to_frame().id.tolist() == ids


ROLES = {
    "level": lambda data: ss.ols("y ~ x + C(code)", data).fit_exact(),
    "effect": lambda data: ss.ols("y ~ x", data, absorb="code").fit_exact(),
    "cluster": lambda data: ss.ols("y ~ x", data).fit_exact(
        cov_type="cluster", cov_kwds={"groups": "code"}
    ),
}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("twins", [("3.1", "3.10"), ("01", "0001"), ("7", "07")])
def test_csv_codes_that_are_one_number_are_warned_of(panel, tmp_path, role, twins):
    codes = np.array([twins[0], *map(str, range(20, 30)), twins[1]])
    data = panel.assign(code=codes[panel.unit])
    data[:120].to_csv(tmp_path / "0.csv", index=False)
    data[120:].to_csv(tmp_path / "1.csv", index=False)
    with pytest.warns(match=f"'code'(?=.*'{twins[0]}')(?=.*'{twins[1]}').*dtype="):
        ROLES[role](tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*one number")
        assert_allclose(
            ROLES[role](ss.scan_csv(tmp_path, dtype={"code": str})).bse, ROLES[role](data).bse
        )
        ROLES[role](tmp_path / "0.csv")
        ss.ols("y ~ code", tmp_path)


@pytest.mark.parametrize(
    ("term", "truth"),
    [
        ("I(pay ** 4)", lambda pay: pay**4),
        ("I(pay * pay * pay * -pay)", lambda pay: -(pay**4)),
        ("np.log(np.square(pay ** 2))", lambda pay: 4 * np.log(pay)),
        ("I(np.where(pay > 0, pay, 0) ** 5)", lambda pay: pay**5),
        ("pay.pow(4)", lambda pay: pay**4),
        ("I(pay * 10 ** 20)", lambda pay: pay * 10**20),
        ("I(pay ** 4 % 1001)", lambda pay: pay**4 % 1001),
        ("I(unsigned - 90000)", lambda pay: pay - 90_000),
        ("center(pay ** 4)", lambda pay: pay**4),
        ("I(pay.astype('int32') ** 2)", lambda pay: pay**2),
    ],
)
def test_integer_arithmetic_does_not_wrap(panel, term, truth):
    pay = np.random.default_rng(1).integers(20_000, 200_000, len(panel))
    data = panel.assign(pay=pay, unsigned=pay.astype("u8"))
    true = np.array([truth(each) for each in pay.tolist()], dtype=float)
    true -= true.mean() if "center" in term else 0
    model = ss.ols(f"y ~ 0 + {term}", data)
    assert_allclose(model.fit_exact().params, true @ panel.y / (true @ true))
    assert_allclose(model.exog[:, 0], true)


def test_arithmetic_that_fits_keeps_its_integers(panel):
    model = ss.ols("y ~ C(unit % 2 * 100 + 1)", panel)
    assert model.exog_names[1].endswith("[T.101]")
    assert list(model.fit().params.index) == model.exog_names


@pytest.mark.parametrize("statistics", [False, ["y"]])
def test_gaps_are_found_without_statistics(panel, tmp_path, statistics):
    table = pa.table({"y": panel.y, "k": pa.array(panel.unit, mask=np.arange(240) > 230)})
    pq.write_table(table, tmp_path / "a.parquet", write_statistics=statistics, row_group_size=50)
    for terms in ("k", "C(k)"):
        expected = smf.ols(f"y ~ {terms}", table.to_pandas()).fit().params
        pd.testing.assert_series_equal(
            ss.ols(f"y ~ {terms}", tmp_path).fit_exact().params, expected
        )


def test_a_type_that_promises_integers_cannot_make_one_of_a_gap():
    promised = ColumnType.of_dtype(np.dtype("i8"))
    assert np.isnan(promised.conform("k", np.array([1.0, np.nan]))[1])


@pytest.mark.skipif(not hasattr(pa, "bool8"), reason="pyarrow knows these types from release 18")
def test_wide_integers_of_duckdb_are_numbers(panel):
    connection = duckdb.connect(config={"arrow_lossless_conversion": True})
    connection.register("panel", pa.table(panel))
    query = connection.sql(
        "select y, nullif(-unit::hugeint, 0) as k, x > 3 as flag, "
        "('00000000-0000-0000-0000-00000000000' || unit % 3)::uuid as id from panel"
    )
    same = panel.assign(
        k=-panel.unit.mask(panel.unit == 0), flag=panel.x > 3, id=(panel.unit % 3).astype(str)
    )
    found, expected = (f("y ~ k + flag + id", d) for f, d in [(ss.ols, query), (smf.ols, same)])
    assert_allclose(found.fit_exact().params, expected.fit().params)
    assert found.exog_names[1] == "flag[T.True]"
