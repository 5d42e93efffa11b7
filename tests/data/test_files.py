"""Kinds of file, names of columns, odd types, and folders of many files."""

import datetime as dt
import gzip
import pickle
import sqlite3
import subprocess
import sys
import warnings
import zipfile

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._sources import parquet, short_partitions, stata
from subsampling.exceptions import DataError, SourceError
from tests.data.containers import CONTAINERS, hold
from tests.support import assert_same_params, fit_all


@pytest.fixture
def small(frame):
    return frame[["y", "x", "z", "f", "g"]][:300]


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_name_is_only_a_name(small, tmp_path, container):
    names = ["^.*$", "*", "a.b", ".a", 'say "a"', "a", "[0]"]
    rng = np.random.default_rng(0)
    data = small[["y"]].assign(**{name: rng.normal(size=300) for name in names})
    held = hold(container, data, tmp_path)
    formula, kept = "y ~ " + " + ".join(f"Q({name!r})" for name in names[:-2]), data[data["*"] > 0]
    found = ss.ols(formula, held(), subset="`*` > 0").fit_exact()
    assert_allclose(found.params, smf.ols(formula, kept).fit().params)
    assert_allclose(
        fit_all(ss.ols("y ~ a", held())).sample.to_frame()[names].astype(float), data[names]
    )


def test_duckdb_names_that_differ_in_case(small):
    query = duckdb.from_df(small).project('y, x as "v", z as "V"')
    found = ss.ols("y ~ V + v", query).fit_exact()
    assert_allclose(found.params, smf.ols("y ~ z + x", small).fit().params)


@pytest.mark.parametrize("container", ["dask", "parquet", "arrow"])
@pytest.mark.parametrize("labels", [pd.RangeIndex(5, 605, 2), np.arange(300) ** 2])
def test_a_condition_may_name_a_stored_index(small, tmp_path, container, labels):
    data = small.set_axis(labels).rename_axis("row")
    data.to_parquet(tmp_path / "a.parquet")
    held = {"dask": dd.from_pandas(data, 3), "parquet": tmp_path, "arrow": pa.table(data)}
    for condition in ("row > 100", "index < 99 or x > 1"):
        assert ss.ols("y ~ x", held[container], subset=condition).nobs == len(data.query(condition))


@pytest.mark.parametrize("container", ["pandas", "parquet", "polars", "duckdb"])
def test_dates_compare_with_dates_and_with_text(small, tmp_path, container):
    data = hold(container, small.assign(day=[dt.date(2024, 1, k) for k in small.f]), tmp_path)()
    holidays = [dt.date(2024, 1, 3)]  # noqa: F841
    model = ss.ols("y ~ x", data, subset="day >= '2024-01-02' and day not in @holidays")
    assert model.nobs == (small.f == 2).sum()


@pytest.mark.parametrize("condition", ["~flag", "day.dt.day == 2", "~(g.str.len() < 1)"])
def test_a_condition_on_a_file_that_holds_only_gaps(small, tmp_path, condition):
    data = small.assign(flag=small.f > 1, day=pd.to_datetime(small.f, unit="D"))
    data.to_parquet(tmp_path / "0.parquet")
    data.assign(flag=None, day=None, g=None).to_parquet(tmp_path / "1.parquet")
    both = pd.concat([data, data[["y", "x"]]]).astype({"flag": "boolean"})
    assert ss.ols("y ~ x", tmp_path, subset=condition).nobs == len(both.query(condition))


def test_a_condition_needs_one_order_of_categories(small, tmp_path):
    for order in ("abc", "cba"):
        data = small.astype({"g": pd.CategoricalDtype(list(order), ordered=True)})
        data.to_parquet(tmp_path / f"{order}.parquet")
    assert ss.ols("y ~ x", tmp_path, subset="g != 'b'").nobs == 2 * (small.g != "b").sum()
    with pytest.raises(DataError, match="order of 'g'"):
        ss.ols("y ~ x", tmp_path, subset="g > 'b'")


def test_the_folder_key_null_is_missing(small, tmp_path):
    for key, part in small.groupby(small.f.map({1: "NULL", 2: "2", 3: "30"})):
        (tmp_path / f"k={key}").mkdir()
        part.to_parquet(tmp_path / f"k={key}" / "0.parquet", index=False)
    expected = smf.ols("y ~ k", small.assign(k=small.f.map({2: 2, 3: 30}))).fit()
    assert_same_params(ss.ols("y ~ k", tmp_path).fit_exact(), expected.params)


def test_a_polars_enum_keeps_its_order_in_a_mapping_and_in_files(small, tmp_path):
    rows, order = small.sort_values("g"), ["c", "a", "b"]
    data = pl.DataFrame(
        {"y": rows.y.tolist(), "g": pl.Series(rows.g.tolist(), dtype=pl.Enum(order))}
    )
    data[:100].write_parquet(tmp_path / "0.parquet")
    data[100:].write_parquet(tmp_path / "1.parquet")
    expected = smf.ols("y ~ g", rows.astype({"g": pd.CategoricalDtype(order)})).fit().params
    for held in (data.to_dict(), tmp_path):
        assert_same_params(ss.ols("y ~ g", held).fit_exact(), expected)


@pytest.mark.parametrize("holder", [lambda table: table, pa.Table.to_reader, ds.dataset])
def test_dictionaries_that_together_outgrow_their_codes(small, holder):
    data = small.assign(g=[f"{row // 2:03}" for row in range(300)])
    parts = [data[at : at + 100].astype({"g": "category"}) for at in (0, 100, 200)]
    table = pa.concat_tables(pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    found = fit_all(ss.ols("y ~ x + g", holder(table)))
    assert_same_params(found, smf.ols("y ~ x + g", data).fit().params)
    assert found.sample.to_frame().g.tolist() == data.g.tolist()


def test_runs_of_equal_values_stand_for_them(small):
    table = pa.table({"y": small.y, "f": pa.compute.run_end_encode(pa.array(small.f))})
    assert_same_params(ss.ols("y ~ f", table).fit_exact(), smf.ols("y ~ f", small).fit().params)


ODD = {
    "lists": [[row, 1] for row in range(300)],
    "records": [{"a": row} for row in range(300)],
    "bytes": [bytes([row % 256]) for row in range(300)],
    "clock": [dt.time(row % 24) for row in range(300)],
    "span": pd.to_timedelta(np.arange(300), "h"),
    "nothing": [None] * 300,
}


@pytest.mark.parametrize("container", [each for each in CONTAINERS if each != "csv"])
def test_drawn_rows_show_columns_that_no_model_could_use(small, tmp_path, container):
    data = small.assign(**ODD)
    if container in ("pandas", "mapping", "dask"):
        data = data.assign(complex=1j, sets=[{row} for row in range(300)])
    sample = ss.draw("~ x", hold(container, data, tmp_path)(), 30, rng=0)
    shown, expected = sample.to_frame(), data.iloc[sample.rows]
    assert list(shown)[: data.shape[1]] == list(data)
    assert list(map(list, shown.lists)) == expected.lists.tolist()
    for name in ("records", "bytes", "clock", "span", "x"):
        assert shown[name].tolist() == expected[name].tolist()


def test_drawn_rows_show_a_column_whose_kind_differs_between_files(small, tmp_path):
    small.assign(note=1.5).to_parquet(tmp_path / "0.parquet")
    small.assign(note="a").to_parquet(tmp_path / "1.parquet")
    assert set(ss.draw("~ x", tmp_path, 60, rng=0).to_frame().note) == {1.5, "a"}


def test_a_date_that_python_cannot_hold_is_shown_or_named(small):
    table = pa.table({"x": small.x, "end": pa.array([2_933_000] * 300, pa.date32())})
    assert ss.draw("~ x", table, 30, rng=0).to_frame().end.str.startswith("10000-").all()
    with pytest.raises(DataError, match="Cannot use 'end'"):
        ss.ols("x ~ end", table)


def test_a_query_that_fails_names_its_columns(small):
    for query in (
        duckdb.from_df(small).project("y, g::int as k"),
        pl.from_pandas(small).lazy().with_columns(k=pl.col("g").cast(int)),
    ):
        with pytest.raises(SourceError, match=r"query failed.*'k'"):
            ss.ols("y ~ k", query)


def test_stata_labels_are_those_of_the_whole_file(small, tmp_path, monkeypatch):
    monkeypatch.setattr(stata, "batch_rows", lambda _: 40)
    data, path = small.sort_values("f").assign(k=lambda rows: rows.f), tmp_path / "a.dta"
    labels = {"f": {1: "one", 3: "a few", 9: "unused"}, "k": {1: "some", 2: "some", 3: "all"}}
    data.to_stata(path, write_index=False, value_labels=labels, version=118, convert_strl=["g"])
    found = fit_all(ss.ols("y ~ f + g", path))
    assert_same_params(
        found, smf.ols("y ~ f + g", pd.read_stata(path, columns=list("yfg"))).fit().params
    )
    assert ss.ols("y ~ k", path).exog_names[1:] == ["k[T.some (2)]", "k[T.all]"]


@pytest.mark.parametrize("kind", ["feather", "stata"])
def test_several_files_and_a_damaged_one(small, tmp_path, kind):
    for number, part in enumerate([small[:100], small[100:].astype({"f": float})]):
        getattr(part.reset_index(drop=True), f"to_{kind}")(tmp_path / f"part-{number}")
    expected = smf.ols("y ~ f + g", small).fit().params
    assert_same_params(ss.ols("y ~ f + g", tmp_path).fit_exact(), expected)
    (tmp_path / "part-1").write_bytes((tmp_path / "part-1").read_bytes()[:-900])
    with pytest.raises(SourceError, match=r"part-1 cannot be read as .*cut short"):
        ss.ols("y ~ f", tmp_path)


def test_a_saved_arrow_stream(small, tmp_path):
    pl.from_pandas(small).write_ipc_stream(tmp_path / "a")
    assert_same_params(fit_all(ss.ols("y ~ g", tmp_path)), smf.ols("y ~ g", small).fit().params)


def workbook(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")


def database(frame, path):
    frame.to_sql("rows", connection := sqlite3.connect(path))
    connection.close()


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (workbook, "Excel.*read_excel"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel.*read_excel"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS.*read_sas"),
        (b"HEADER RECORD*******LIBRARY HEADER", "SAS.*xport"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS.*read_spss"),
        (gzip.compress(b'[{"y": 1, "x": 2}]'), "JSON.*read_json"),
        (pd.DataFrame.to_json, "JSON.*read_json"),
        (lambda frame, path: frame.to_json(path, orient="records", lines=True), "lines=True"),
        (pd.DataFrame.to_pickle, "pickle.*read_pickle"),
        (pd.DataFrame.to_html, "HTML.*read_html"),
        (database, "SQLite.*read_sql"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_another_kind_of_file_is_named(small, tmp_path, write, words):
    path = tmp_path / "data.csv"
    path.write_bytes(write) if isinstance(write, bytes) else write(small, path)
    with pytest.raises(SourceError, match=rf"data\.csv is .*{words}"):
        ss.ols("y ~ x", path)


@pytest.mark.parametrize("name", ["PAR1", "FEA1", "ORC", "ARROW1", "[id]", "{a}", "X", "<5"])
def test_a_header_is_not_taken_for_another_kind_of_file(small, tmp_path, name):
    small.rename_axis(name).to_csv(tmp_path / "a")
    assert ss.ols("y ~ x", tmp_path / "a").nobs == 300


@pytest.mark.parametrize("kind", ["parquet", "csv", "feather", "dask"])
def test_a_folder_that_gains_a_file_keeps_the_models_rows(small, tmp_path, kind):
    write = getattr(small, f"to_{kind.replace('dask', 'parquet')}")
    suffix = kind.replace("dask", "parquet")
    write(tmp_path / f"1.{suffix}")
    model = ss.ols("y ~ x", dd.read_parquet(tmp_path) if kind == "dask" else tmp_path)
    (tmp_path / "_SUCCESS").touch()
    with warnings.catch_warnings(action="error"):
        before = model.fit_exact()
    write(tmp_path / f"0.{suffix}")
    with pytest.warns(match=rf"gained .*0\.{suffix}") as said:
        after = model.fit_exact(cov_type="HC3")
    assert (after.nobs, len(said)) == (300, 1)
    assert_allclose(after.params, before.params)


def test_drawn_rows_are_not_read_from_a_file_that_has_changed(small, tmp_path):
    small.to_parquet(tmp_path / "a.parquet")
    source = ss.scan_parquet(tmp_path)
    sample = ss.draw("~ x", source, 30, rng=0)
    small[::-2].to_parquet(tmp_path / "a.parquet", index=False)
    with pytest.raises(SourceError, match=r"a\.parquet changed"):
        sample.to_frame()
    assert ss.ols("y ~ x", source).nobs == 150


@pytest.mark.parametrize("room", [2**30, 1])
def test_many_small_files_are_decoded_once_if_there_is_room(frame, tmp_path, monkeypatch, room):
    data = frame[:2_100].assign(k=lambda rows: rows.f.astype("Int64").mask(rows.index > 2_050))
    for number in range(70):
        part = pa.Table.from_pandas(data[30 * number : 30 * number + 30], preserve_index=False)
        pq.write_table(part, tmp_path / f"{number}.parquet")
    monkeypatch.setattr(short_partitions, "_KEPT_BYTES", room)
    monkeypatch.setattr(short_partitions, "BLOCK_ROWS", 500)
    model = ss.logit("event ~ x + k + g", tmp_path, subset="k != 1 or g == 'a'")
    kept = data.query("k != 1 or g == 'a'").astype({"k": float})
    expected = smf.logit("event ~ x + k + g", kept).fit(disp=0).params
    assert_same_params(model.fit_exact(), expected)
    decode, decoded = parquet._File._decode, []
    monkeypatch.setattr(parquet._File, "_decode", lambda *a: decoded.append(1) or decode(*a))
    assert_same_params(model.fit_exact(), expected)
    assert bool(decoded) == (room == 1)
    assert_same_params(pickle.loads(pickle.dumps(model)).fit_exact(), expected)


def test_a_draw_warns_of_an_identifier_before_the_work(frame):
    data = frame[["x"]].assign(patient=[f"p{row % 1_000}" for row in range(len(frame))])
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(Warning, match="'patient' has 1,000"),
    ):
        ss.draw("~ .", data, 100)


def test_frames_need_no_pyarrow():
    code = "import sys; sys.modules['pyarrow'] = sys.modules['charset_normalizer'] = None; "
    code += "import subsampling as ss; "
    code += "print(ss.ols('y ~ x', {'y': [1, 2, 4], 'x': [0, 1, 3]}, subset='x < 2').nobs)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"2.0"
