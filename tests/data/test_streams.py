"""Queries and streams are read once, for the model's columns, and not held in memory."""

import tracemalloc

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling.exceptions import DataError, SourceError
from tests.data.containers import hold
from tests.support import assert_same_params, exactly, fit_all, full_params


@pytest.mark.parametrize("container", ["lazy frame", "duckdb", "dataset", "stream"])
def test_the_same_sample_and_clusters_as_from_the_frame(frame, tmp_path, container):
    how = {"rng": 0, "cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    found, expected = (
        ss.ols("y ~ g + center(x)", data).fit_subsample(500, **how)
        for data in (hold(container, frame, tmp_path)(), frame)
    )
    assert_array_equal(found.sample.rows, expected.sample.rows)
    assert_allclose(found.bse, expected.bse)


def test_a_query_runs_once_and_only_for_the_models_columns(frame):
    seen = {"x": 0, "z": 0}

    def counted(series):
        seen[series.name] += len(series)
        return series

    steps = [pl.col(name).map_batches(counted, pl.Float64, is_elementwise=True) for name in seen]
    query = pl.from_pandas(frame).lazy().with_columns(steps)
    results = exactly(ss.ols("y ~ g + bs(x, df=4)", query, subset="f > 1"))
    assert_same_params(results, full_params("ols", "g + bs(x, df=4)", frame[frame.f > 1]))
    assert seen == {"x": len(frame), "z": 0}


def test_duckdb_is_not_asked_for_other_columns(frame):
    query = duckdb.from_df(frame).project("y, x, error('never ' || g) as other")
    assert_same_params(fit_all(ss.ols("y ~ x", query)), full_params("ols", "x", frame))


def test_a_filtered_dataset_with_folder_keys(frame, tmp_path):
    frame.to_parquet(tmp_path, partition_cols=["g"])
    data = ds.dataset(tmp_path, partitioning="hive").filter(ds.field("f") > 1)
    expected = full_params("ols", "x + g", frame[frame.f > 1])
    assert_same_params(fit_all(ss.ols("y ~ x + g", data)), expected)


def test_a_query_whose_order_changes_cannot_supply_groups_later(frame):
    model = ss.ols("y ~ x", duckdb.from_df(frame).order("random()"))
    assert_allclose(exactly(model).params, smf.ols("y ~ x", frame).fit().params)
    with pytest.raises(SourceError, match=r"run again to read 'cluster'.*fixed order"):
        fit_all(model, cov_type="cluster", cov_kwds={"groups": "cluster"})


def test_any_object_with_an_arrow_stream(frame):
    class Anything:
        def __arrow_c_stream__(self, requested_schema=None):
            table = pa.Table.from_pandas(frame).append_column("n", pa.array([[1]] * len(frame)))
            return table.to_reader(7).__arrow_c_stream__()

    assert_same_params(fit_all(ss.ols("y ~ g", Anything())), full_params("ols", "g", frame))
    with pytest.raises(DataError, match="'n': it has the nested type"):
        ss.ols("y ~ n", Anything())


def test_a_stream_that_was_read_says_so(frame):
    stream = pa.Table.from_pandas(frame).to_reader()
    ss.ols("y ~ x", stream)
    with pytest.raises(DataError, match="only once"):
        ss.ols("y ~ z", stream)


def test_a_long_stream_is_not_held_in_memory():
    rng, schema = np.random.default_rng(0), pa.schema({"y": pa.float64(), "x": pa.float64()})
    batches = (pa.record_batch(list(rng.random((2, 50_000))), schema) for _ in range(60))
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        model = ss.ols("y ~ x", pa.RecordBatchReader.from_batches(schema, batches))
        held = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - before
    finally:
        tracemalloc.stop()
    assert model.nobs == 3_000_000
    assert held < 3_000_000 * 16 / 8
