"""Random frames, written by each library, mean what that library reads back."""

import datetime as dt
import pickle
import warnings
from decimal import Decimal

import dask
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
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from tests.support import fit_all

SEEDS = [0]
N_ROWS = 160
KNOWS_EXTENSIONS = hasattr(pa, "bool8")
DAYS = [dt.date(2024, 2, day) for day in (27, 3, 29, 11)]
GRADES = ["low", "mid", "high", "top"]
RATES = [Decimal(each) for each in ("0.10", "0.35", "-2.00", "1.15")]
ORDERED = pd.CategoricalDtype(GRADES, ordered=True)
WORDS = ["ab", "it's", "B2", "é c"]
NUMERIC = ["{} > 1", "{} != 2", "{} in [0, 3]", "{} not in (1, 2)", "{}.isna()", "0 < {} / 2 <= 1"]
BOOLEAN = ["{}", "~{}", "{} != True", "{} == False", "{}.notna()"]
TEXT = [
    *("{} != 'ab'", r"{} == 'it\'s'", "{} not in ['B2', 'ab']", "{}.str.startswith('a')"),
    *(r"{}.str.contains(r'\d', na=False)", "{}.str.len() > 2", "{} < 'b'"),
]
DATES = ["{} > '2024-02-10'", "{}.dt.day == 3", "{}.isna()", "{} != '2024-02-29'"]
# Each type's four values, its dtype, and conditions on it.
TYPES = {
    "small": (range(4), "int8", NUMERIC),
    "whole": (range(4), "Int64", NUMERIC),
    "unsigned": (range(4), "UInt16", NUMERIC),
    "single": ([0.2, 1, 2, 3.5], "float32", [*NUMERIC, "{} > 0.2"]),
    "masked": ([0.5, 1, 2, 3], "Float64", NUMERIC),
    "rate": (RATES, object, ["{} > @least", "{} in @RATES[:2]", "{} > 0.35", "{} != 0.1"]),
    "flag": ([True, False] * 2, "boolean", BOOLEAN),
    "answer": ([True, False] * 2, object, BOOLEAN),
    "word": (WORDS, object, TEXT),
    "text": (WORDS, "string", TEXT),
    "kind": (WORDS, "category", TEXT[:-1]),
    "grade": (GRADES, ORDERED, ["{} > 'mid'", "{} != 'top'", "{} in ['low', 'high']"]),
    "day": (DAYS, object, ["{} > @DAYS[3]", "{} not in @holidays", "{} == @holiday"]),
    "time": (pd.to_datetime(DAYS), "datetime64[ns]", DATES),
    "zoned": (pd.to_datetime(DAYS, utc=True), "datetime64[us, UTC]", DATES[1:3]),
}
SCOPE = {"least": RATES[0], "RATES": RATES, "DAYS": DAYS, "holidays": DAYS[:2], "holiday": DAYS[2]}


def random_frame(rng, names):
    columns = {"y": rng.normal(size=N_ROWS), "x": rng.normal(size=N_ROWS)}
    for name in names:
        values, dtype, _ = TYPES[name]
        column = pd.Series(list(values), dtype=dtype).take(rng.integers(4, size=N_ROWS))
        # Gaps lie nowhere, anywhere, or in the last rows alone.
        gaps = (rng.random(N_ROWS) < 0.1) & (np.arange(N_ROWS) >= rng.choice([0, 130, N_ROWS]))
        column = column.reset_index(drop=True)
        columns[name] = column if dtype == "int8" else column.mask(gaps, None)
    return pd.DataFrame(columns)


def pick(rng, **options):
    return {name: values[rng.integers(len(values))] for name, values in options.items()}


def arrow(frame, rng):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return table if rng.random() < 0.5 else table.replace_schema_metadata()


def polars(frame):
    data = pl.from_pandas(frame)
    return data.cast({"grade": pl.Enum(GRADES)}) if "grade" in frame else data


def by_pandas(frame, rng, path):
    return frame, frame


def by_dask(frame, rng, path):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=3), frame


def by_arrow(frame, rng, path):
    table = pa.Table.from_batches(arrow(frame, rng).to_batches(70))
    return table if rng.random() < 0.5 else table.to_reader(), table.to_pandas()


def by_polars(frame, rng, path):
    data = polars(frame)
    return data if rng.random() < 0.5 else data.lazy(), data.to_pandas(date_as_object=True)


def by_duckdb(frame, rng, path):
    connection = duckdb.connect(
        config=pick(rng, arrow_lossless_conversion=[False, KNOWS_EXTENSIONS])
    )
    connection.execute("set TimeZone = 'UTC'")
    connection.register("given", arrow(frame, rng))
    grades = f" replace (grade::enum{tuple(GRADES)} as grade)" if "grade" in frame else ""
    query = connection.sql(f"select *{grades} from given")
    back = query.df()
    return query, back.assign(day=frame.day) if "day" in frame else back


def by_parquet(frame, rng, path):
    options = pick(
        rng,
        write_statistics=[True, False],
        use_dictionary=[True, False],
        row_group_size=[None, 60],
        data_page_version=["1.0", "2.0"],
        compression=["snappy", "zstd", None],
    )
    pq.write_table(arrow(frame, rng), path, **options)
    return path, pq.read_table(path).to_pandas()


def by_dataset(frame, rng, path):
    path.mkdir()
    for number, part in enumerate([frame[:90], frame[90:]]):
        part.to_parquet(path / f"{number}.parquet", index=False)
    return path if rng.random() < 0.5 else ds.dataset(path), pd.read_parquet(path)


def by_polars_parquet(frame, rng, path):
    polars(frame).write_parquet(
        path, **pick(rng, statistics=[True, False], row_group_size=[40, 99])
    )
    return path, pl.read_parquet(path).to_pandas(date_as_object=True)


def by_duckdb_parquet(frame, rng, path):
    by_duckdb(frame, rng, path)[0].write_parquet(str(path))
    return path, pd.read_parquet(path)


def by_feather(frame, rng, path):
    options = pick(rng, compression=["lz4", "zstd", "uncompressed"], chunksize=[None, 50])
    table = arrow(frame, rng)
    writing = pa.ipc.IpcWriteOptions(
        compression=options["compression"].replace("uncompressed", "") or None
    )
    with pa.ipc.new_file(path, table.schema, options=writing) as writer:
        writer.write_table(table, options["chunksize"])
    return path, pa.ipc.open_file(path).read_pandas()


def by_polars_feather(frame, rng, path):
    polars(frame).write_ipc(path, **pick(rng, compression=["uncompressed", "zstd"]))
    return path, pl.read_ipc(path).to_pandas(date_as_object=True)


def by_stata(frame, rng, path):
    frame.to_stata(path, write_index=False, **pick(rng, version=[114, 117, 118], byteorder="<>"))
    return path, pd.read_stata(path)


def by_csv(frame, rng, path):
    options = pick(rng, sep=",;\t", compression=[None, "gzip"], encoding=["utf-8", "utf-16"])
    frame.to_csv(path, index=False, **options, **pick(rng, quoting=[0, 1], na_rep=["", "NA"]))
    return path, pd.read_csv(path, **options)


WRITERS = {name[3:]: writer for name, writer in list(globals().items()) if name.startswith("by_")}
STATA_TYPES = ["small", "whole", "unsigned", "single", "masked", "kind", "grade", "time"]


def written(writer, seed, folder, count):
    """The random numbers, the columns' names, our data, and the frame that is read back."""
    rng = np.random.default_rng([seed, *writer.encode()])
    names = rng.choice(STATA_TYPES if writer == "stata" else list(TYPES), count, False).tolist()
    frame = random_frame(rng, names)
    state = rng.bit_generator.state

    def write(name):
        rng.bit_generator.state = state
        return WRITERS[writer](frame, rng, folder / name)

    data, back = write("data")
    # A stream serves one model.
    again = (lambda: write("data")[0]) if isinstance(data, pa.RecordBatchReader) else lambda: data
    return names, again, back, np.random.default_rng(seed)


def for_statsmodels(column):
    """A column without gaps, in the types that patsy knows."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "decimal"):
        return column.astype(float)
    return column.astype(str).astype(object)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("writer", WRITERS)
def test_a_fit_is_that_of_the_frame_that_is_read_back(tmp_path, writer, seed):
    names, data, back, _ = written(writer, seed, tmp_path, 5)
    formula = f"y ~ x + {' + '.join(names)}"
    expected = smf.ols(formula, back.dropna().apply(for_statsmodels)).fit()
    found = fit_all(ss.ols(formula, data()))
    assert_array_equal(found.sample.rows, expected.fittedvalues.index)
    assert len(found.params) == len(expected.params)
    assert_allclose([found.params.x, found.llf], [expected.params.x, expected.llf], rtol=1e-6)
    assert_allclose(found.predict(data()).dropna(), expected.fittedvalues, atol=1e-6)
    if "grade" in names:
        assert_allclose(
            found.params.filter(like="grade"), expected.params.filter(like="grade"), 1e-5
        )
    shown = found.sample.to_frame()
    for name in names:
        assert_array_equal(for_statsmodels(shown[name]), for_statsmodels(back.dropna()[name]))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("writer", WRITERS)
def test_a_condition_keeps_the_rows_that_query_does(tmp_path, writer, seed):
    names, data, back, rng = written(writer, seed, tmp_path, 6)
    compared = 0
    for _ in range(40):
        first, second = (rng.choice(TYPES[name][2]).format(name) for name in rng.choice(names, 2))
        condition = rng.choice(["{}", "not ({})", "({}) and ({})", "({}) | ({})"]).format(
            first, second
        )
        try:
            with warnings.catch_warnings(action="error"):
                found = back.eval(condition, engine="python", local_dict=SCOPE)
                kept = back.query(condition, engine="python", local_dict=SCOPE).index
        except Exception:
            continue
        # Of objects, `~` makes integers, which query takes for labels.
        if len(kept) and found.dtype.kind == "b":
            model = ss.ols("y ~ x", data(), subset=condition, eval_env=SCOPE)
            assert_array_equal(model._design.view.subset, kept, condition)
            compared += 1
        if compared == 4:
            break
    assert compared == 4
    if writer != "dask":
        assert_array_equal(pickle.loads(pickle.dumps(model))._design.view.subset, kept, condition)
