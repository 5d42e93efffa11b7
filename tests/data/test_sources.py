"""Every source gives what the pandas frame gives."""

import os
import signal
import sys
import threading
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling import _run as runner
from subsampling._models import recipe
from subsampling.exceptions import AliasedWarning, DataError, SourceError
from subsampling.methods import Leverage
from tests.support import (
    POISSON,
    THREE_MODELS,
    assert_same_params,
    build,
    exactly,
    full_params,
    make_frame,
)

SOURCES = ["parquet", "csv", "dask", "arrow", "polars", "mapping"]
PARTITIONED = SOURCES[:3]


def as_source(kind, parts, folder):
    if kind == "dask":
        return dd.from_map(
            lambda k: parts[k], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
        )
    if kind in ("parquet", "csv"):
        for number, part in enumerate(parts):
            getattr(part, f"to_{kind}")(folder / f"part-{number}.{kind}", index=False)
        return str(folder / f"*.{kind}")
    whole = pd.concat(parts, ignore_index=True)
    if kind == "mapping":
        return {name: whole[name].to_numpy() for name in whole}
    table = pa.Table.from_pandas(whole)
    return (
        pl.from_arrow(table) if kind == "polars" else pa.Table.from_batches(table.to_batches(700))
    )


def split(frame, cuts):
    return [frame[a:b] for a, b in zip([0, *cuts], [*cuts, len(frame)], strict=True)]


@settings(max_examples=40)
@given(
    st.sampled_from(SOURCES),
    st.lists(st.integers(1, 7_999), max_size=11).map(sorted),
    st.sampled_from(THREE_MODELS),
    st.sampled_from(
        [
            "influence",
            "uniform",
            "gradient",
            "shrinkage",
            Leverage(sketch="sparse"),
            Leverage(sketch="hadamard"),
            Leverage(sketch="gaussian"),
        ]
    ),
    st.sampled_from(["poisson", "replacement"]),
    st.integers(1, 3),
    st.integers(0, 1_000),
)
def test_the_seed_alone_decides_the_sample(
    tmp_path_factory, source, cuts, kind, method, scheme, n_jobs, seed
):
    frame = make_frame(8_000)
    frame.loc[::13, "x"] = np.nan
    data = as_source(source, split(frame, cuts), tmp_path_factory.mktemp("parts"))
    terms, how = "g + standardize(x) + bs(z, df=4)", {"scheme": scheme, "rng": seed}
    expected = build(kind, terms, frame).fit_subsample(400, method, n_jobs=1, **how)
    results = build(kind, terms, data).fit_subsample(400, method, n_jobs=n_jobs, **how)
    assert_array_equal(results.sample.rows, expected.sample.rows)
    assert_array_equal(results.sample.counts, expected.sample.counts)
    assert_allclose(results.params, expected.params, rtol=1e-6, atol=1e-8)
    assert_allclose(results.bse, expected.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("source", "kind"), list(zip(SOURCES, 2 * list(THREE_MODELS), strict=True))
)
def test_late_levels_and_missing_values_count(frame, tmp_path, source, kind):
    data = frame[:2_000].assign(g=frame.g.mask(frame.index >= 1_900, "A"))
    last = data[1_500:].astype({"f": float})
    last.loc[1_990, ["f", "h"]] = np.nan
    parts = [data[:700], data[:0], data[700:1_500], last]
    terms = "g + h + C(f) + center(x) + cr(z, df=3, constraints='center')"
    results = exactly(build(kind, terms, as_source(source, parts, tmp_path)))
    assert_same_params(results, full_params(kind, terms, pd.concat([data[:1_500], last])))


@pytest.mark.parametrize("source", ["parquet", "dask"])
@pytest.mark.parametrize("second", [["c", "b", "a"], ["b", "c", "a"], ["d", "a", "c", "b"]])
def test_partitions_that_declare_levels_differently(frame, tmp_path, source, second):
    parts = [
        part.assign(g=pd.Categorical(part.g, levels))
        for part, levels in zip(split(frame, [3_000]), [["c", "b", "a"], second], strict=True)
    ]
    results = exactly(ss.ols("y ~ g", as_source(source, parts, tmp_path)))
    assert_same_params(results, full_params("ols", "g", pd.concat(parts)))


def everything(data):
    model = ss.glm("count ~ x + g + twin", data, family=POISSON, exposure="w", var_weights="f")
    with pytest.warns(AliasedWarning, match="twin"):
        quick = model.fit_subsample(500, rng=0, cov_type="cluster", cov_kwds={"groups": "town"})
        exact, expansion = quick.refine(1e-6), model.taylor(500, "leverage", rng=0)
    linear, drawn = ss.ols("y ~ x + g", data), ss.draw("~ x + g", data, 300, rng=0)
    return [
        quick.bse,
        exact.bse,
        expansion.cov,
        quick.elemental(50, rng=0).log_gamma,
        model.sampling_probabilities(500, rng=0),
        quick.get_margeff().margeff,
        quick.predict(),
        quick.predict(data),
        quick.sample.to_frame().x,
        linear.fit().params,
        linear.fit_projection(300, rng=0).mse_bound,
        linear.fit_subsample(sample=drawn).params,
        ss.compare(linear, 200, ["leverage"], replications=2, simulate=True, rng=0).table.mse,
    ]


@pytest.fixture(scope="module")
def towns(frame):
    """A frame, and what every call gives on it."""
    frame = frame.assign(twin=2 * frame.x, town=frame.cluster.map("town {}".format))
    return frame, everything(frame)


@pytest.mark.parametrize("source", SOURCES)
def test_every_call_works_on_every_source(towns, tmp_path, source):
    frame, answers = towns
    data = as_source(source, split(frame, [1_000, 4_500]), tmp_path)
    for found, expected in zip(everything(data), answers, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("source", [*PARTITIONED, "arrow"])
@pytest.mark.parametrize("count", [400, 5_000, 10_000])
def test_scattered_rows_span_the_source(frame, tmp_path, source, count):
    data = as_source(source, split(frame, [0, *range(300, 6_000, 300)]), tmp_path)
    table = ss.ols("y ~ x", data)._design.view.table
    rows = table.scattered_rows(count)
    assert abs(len(rows) - min(count, 6_000)) <= 10
    assert (np.diff(rows) > 0).all() and rows[0] < 300 and rows[-1] >= 5_700
    assert_allclose(table.to_frame(["x"], runner.Run(), rows).x, frame.x[rows])
    if source in ("parquet", "dask") and count == 400:
        assert len(set(rows // 300)) == 8


def test_a_folder_partitioned_by_key(frame, tmp_path):
    frame = frame.assign(g=frame.g.replace("c", "c d/e"))
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path, partition_cols=["g", "f"])
    (tmp_path / "_SUCCESS").touch()
    results = exactly(ss.ols("y ~ x + g + f", tmp_path))
    assert_same_params(results, full_params("ols", "x + g + f", frame))
    assert not hasattr(results, "resid")


def by_own_mean(values):
    return values - values.mean()


@pytest.mark.parametrize("source", PARTITIONED)
@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "x.shift()", "by_own_mean(part)", "I(f / f.max())", "pd.qcut(x, 3)"]
)
def test_code_that_looks_across_rows_is_refused(frame, tmp_path, source, term):
    parts = [part.assign(part=k) for k, part in enumerate(split(frame, [3_000]))]
    with pytest.raises(DataError, match=r"depends on other rows|Cannot evaluate 'pd.qcut"):
        ss.ols(f"y ~ {term}", as_source(source, parts, tmp_path))


@pytest.mark.parametrize("source", PARTITIONED)
def test_own_code_that_is_rowwise_is_accepted(frame, tmp_path, source):
    def doubled(values):
        return 2 * values

    formula = "y ~ doubled(x) + z.clip(0.2, 0.8) + g.str.upper() + pd.cut(w, [0, 1, 2])"
    found = exactly(ss.ols(formula, as_source(source, split(frame, [2_000]), tmp_path)))
    assert_same_params(found, exactly(ss.ols(formula, frame)).params)


@pytest.mark.parametrize("fault", ["cut short", "lacks a column", "holds text"])
def test_a_bad_parquet_file_is_named(frame, tmp_path, fault):
    data, bad = as_source("parquet", split(frame, [3_000]), tmp_path), tmp_path / "part-1.parquet"
    if fault == "cut short":
        bad.write_bytes(bad.read_bytes()[:-500])
    else:
        (frame.drop(columns="x") if fault == "lacks a column" else frame.assign(x="a")).to_parquet(
            bad
        )
    with pytest.raises(SourceError, match=r"part-1\.parquet"):
        ss.ols("y ~ x", data).fit_subsample(100)


@pytest.mark.parametrize("source", ["parquet", "csv", "dask on parquet"])
def test_a_file_that_changes_between_passes_is_named(frame, tmp_path, source):
    kind = source.split()[-1]
    data = as_source(kind, split(frame, [3_000]), tmp_path)
    quick = ss.ols("y ~ x", dd.read_parquet(data) if "dask" in source else data).fit_subsample(100)
    changed = frame[3_000:].assign(y=frame.y.mask(frame.index == 3_333, 0.5))
    getattr(changed, f"to_{kind}")(tmp_path / f"part-1.{kind}", index=False)
    with pytest.raises(SourceError, match=rf"part-1\.{kind} changed"):
        quick.refine()


def test_a_dask_partition_that_changes_is_named(frame):
    parts = split(frame, [3_000])
    quick = ss.ols("y ~ x", as_source("dask", parts, None)).fit_subsample(100)
    parts[1] = parts[1].assign(y=frame.y.mask(frame.index == 3_333, 0.5))
    with pytest.raises(SourceError, match=r"Partition 1 .* changed"):
        quick.refine()


def test_only_the_formulas_columns_are_read(frame, tmp_path):
    table = pa.Table.from_pandas(frame).append_column("nested", pa.array([[1]] * len(frame)))
    pq.write_table(table, tmp_path / "a.parquet")
    assert ss.ols("y ~ x", tmp_path / "a.parquet").fit_subsample(100).nobs == len(frame)
    with pytest.raises(DataError, match="nested"):
        ss.ols("y ~ nested", tmp_path / "a.parquet")


def test_fit_refuses_a_source_beyond_memory(frame, tmp_path, monkeypatch):
    model = ss.ols("y ~ x", as_source("parquet", [frame], tmp_path))
    monkeypatch.setattr(recipe, "_memory_limit", lambda: 100_000)
    with pytest.raises(MemoryError, match=r"refine\(\)"):
        model.fit()


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pip install .subsampling\[files\]"):
        ss.scan_parquet("any.parquet")


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("source", [*PARTITIONED, "arrow"])
def test_ctrl_c_stops_the_work_and_leaves_no_threads(tmp_path, source, interruptible):
    data = as_source(source, split(make_frame(1_500), list(range(50, 1_500, 50))), tmp_path)
    model, calls = ss.ols("y ~ x", data), []
    design, first = model._design, threading.Lock()
    before = set(threading.enumerate())

    def interrupt(block):
        calls.append(1)
        time.sleep(0.05)
        if first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.05)
        return ()

    with pytest.raises(KeyboardInterrupt):
        design.sum("waiting", interrupt, runner.Run(2))
    assert len(calls) < 10
    assert set(threading.enumerate()) <= before
    assert model.fit_subsample(100).nobs == 1_500


def test_a_lone_partition_is_read_ahead_in_order_and_leaves_no_thread(tmp_path):
    frame = make_frame(200_000)[["x", "y"]]
    frame.to_parquet(tmp_path / "one.parquet")
    design, before = ss.ols("y ~ x", tmp_path / "one.parquet")._design, set(threading.enumerate())
    _, y = design.per_row("reading", lambda block: block.y, runner.Run(2))
    assert np.array_equal(y, frame.y)
    with pytest.raises(ZeroDivisionError) as caught:
        design.sum("failing", lambda block: (1 // 0,), runner.Run(2))
    assert caught.tb is not None and set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("is_terminal", "is_long", "shown"),
    [(True, True, True), (True, False, False), (False, True, False)],
)
def test_progress_shows_for_long_work_in_a_terminal(
    frame, capsys, monkeypatch, is_terminal, is_long, shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(runner, "_QUIET_SECONDS", 0 if is_long else 60)
    ss.ols("y ~ x", frame).fit_subsample(100)
    output = capsys.readouterr().err
    assert ("pass 2: sampling" in output and "6.00k/6.00k" in output) if shown else not output


@pytest.mark.parametrize("source", PARTITIONED)
def test_filling_one_gap_with_a_mean_is_refused(frame, tmp_path, source):
    parts = split(frame.assign(x=frame.x.mask(frame.index == 101)), [3_000])
    with pytest.raises(DataError, match="depends on other rows"):
        ss.ols("y ~ x.fillna(x.mean())", as_source(source, parts, tmp_path))


def test_without_labels_a_subset_must_be_a_mask(frame):
    data, mask = dd.from_pandas(frame, npartitions=3).categorize(["g"]), frame.z > 0.5
    assert_same_params(
        exactly(ss.ols("y ~ x", data, subset=mask)), full_params("ols", "x", frame[mask])
    )
    assert len(ss.ols("y ~ g", data).exog_names) == 3
    for labels, words in [(frame.index[:50], "no row labels"), (mask[::-1], "another order")]:
        with pytest.raises(DataError, match=words):
            ss.ols("y ~ x", data, subset=labels)


def test_a_categorical_of_numbers_stays_one_in_parquet(frame, tmp_path):
    data = frame.astype({"f": "category"})
    data.to_parquet(tmp_path / "a.parquet", row_group_size=1_000)
    assert_same_params(exactly(ss.ols("y ~ f", tmp_path)), full_params("ols", "f", data))


@pytest.mark.parametrize(
    "code", ["x.groupby(key).transform('mean')", "key.duplicated()", "key.map(key.value_counts())"]
)
def test_code_that_joins_rows_of_different_partitions_is_refused(frame, tmp_path, code):
    for wave in range(2):
        part = frame.assign(key=frame.index, x=frame.x + wave).iloc[: 6_000 - 37 * wave]
        part.to_parquet(tmp_path / f"wave{wave}.parquet")
    with pytest.raises(DataError, match="depends on other rows"):
        ss.ols(f"y ~ {code}", tmp_path)


def test_a_function_may_refuse_combinations_that_the_data_does_not_have(frame, tmp_path):
    def length(start, stop):
        assert (stop > start).all()
        return stop - start

    frame.assign(stop=frame.x + frame.w).to_parquet(tmp_path / "data.parquet")
    found = ss.ols("y ~ length(x, stop)", tmp_path).fit_subsample(500, rng=0).refine()
    assert_allclose(found.params, ss.ols("y ~ w", frame).fit().params)


def test_numbers_that_dask_made_text_do_not_become_levels(frame):
    data = frame.assign(f=frame.f.astype(object), code=frame.f.astype(str).astype(object))
    parts = dd.from_pandas(data, npartitions=2)
    with pytest.raises(DataError, match="object column 'f'"):
        ss.ols("y ~ f", parts)
    assert ss.ols("y ~ code", parts).fit_subsample(500, rng=0).params.size == 3
