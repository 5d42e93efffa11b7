"""Which rows a model uses, which values belong to them, and that neither changes unseen."""

import os
import pickle
from contextlib import chdir

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling.exceptions import DataError, SourceError
from tests.data.containers import CONTAINERS, hold
from tests.support import POISSON, assert_same_params, fit_all, full_params


@pytest.fixture
def small(frame):
    return frame[:600].copy()


def uses(argument, data, values):
    """Numbers that depend on which row gets which of the values."""
    if argument == "groups":
        groups = {"groups": (10 * values).round()}
        return fit_all(ss.ols("y ~ x", data), cov_type="cluster", cov_kwds=groups).bse
    if argument == "scores":
        return ss.ols("y ~ x", data).sampling_probabilities(100, values)
    if argument == "subset":
        return fit_all(ss.ols("y ~ x", data, subset=values > 1)).params
    model = ss.glm("count ~ x", data, family=POISSON, **{argument: values})
    return [*fit_all(model).params, *model.fit().params]


ARGUMENTS = ["offset", "exposure", "var_weights", "groups", "scores", "subset"]


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("source", ["pandas", "dask", "parquet"])
def test_a_series_is_matched_by_its_labels(small, tmp_path, source, argument):
    data = small.set_axis([f"row {k:03}" for k in range(600)])
    data.to_parquet(tmp_path / "a.parquet")
    held = {"pandas": data, "dask": dd.from_pandas(data[::-1], npartitions=2), "parquet": tmp_path}
    found = uses(argument, held[source], data.w.sort_values())
    assert_allclose(found, uses(argument, data, data.w.to_numpy()))


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_a_series_that_may_belong_to_other_rows_is_refused(small, argument):
    shuffled = small.sample(frac=1, random_state=0)
    for data, values in [
        (pl.from_pandas(small), shuffled.w),
        (dd.from_pandas(shuffled, npartitions=2), shuffled.w),
        (dd.from_pandas(small.set_index("z"), npartitions=2), small.w),
    ]:
        with pytest.raises(DataError, match=r"other rows.*to_numpy"):
            uses(argument, data, values)


def test_a_series_in_the_order_of_the_rows_needs_no_labels(small):
    kept = small[small.f > 1]
    for data in (pl.from_pandas(kept), kept.reset_index(drop=True)):
        assert_allclose(uses("offset", data, kept.w), uses("offset", kept, kept.w.to_numpy()))


def test_beside_bare_arrays_a_series_is_taken_in_order(small):
    rows = small.sample(frac=1, random_state=0)
    model = ss.WLS(rows.y.to_numpy(), rows[["x"]].to_numpy(), weights=rows.w)
    assert_allclose(
        fit_all(model).params, smf.wls("y ~ x - 1", small, weights=small.w).fit().params
    )


def test_an_exposure_in_predict_is_matched_by_its_labels(small):
    data = small.set_axis(small.index + 1)
    results = fit_all(ss.glm("count ~ x", data, family=POISSON, exposure="w"))
    assert_allclose(results.predict(data, exposure=data.w[::-1]), results.predict(data))


@pytest.mark.parametrize("changed", ["x", "weights", "outside", "g"])
def test_a_column_changed_in_place_is_refused(changed):
    rng = np.random.default_rng(0)
    y, x, weights, outside = rng.random((4, 5_000))
    codes = rng.integers(3, size=5_000, dtype=np.int8)
    data = {"y": y, "x": x, "g": pd.Categorical.from_codes(codes, list("abc"))}
    model = ss.wls("y ~ x + g + outside", data, weights=weights)
    quick = model.fit_subsample(300, rng=0)
    {"x": x, "weights": weights, "outside": outside, "g": codes}[changed][:] = 1
    for call in (quick.refine, model.fit):
        with pytest.raises(SourceError, match=f"'{changed}' was changed in place"):
            call()


def test_a_frame_changed_in_place_gives_the_old_fit_or_an_error(small):
    expected, model = full_params("ols", "x", small), ss.ols("y ~ x", small)
    small.loc[:, "x"] += 1
    if pd.__version__ < "3":
        with pytest.raises(SourceError, match="'x' was changed"):
            fit_all(model)
    else:
        assert_same_params(fit_all(model), expected)


@pytest.fixture
def table(small, tmp_path):
    """600 rows, of which 200 lie behind a link, among what writers and people leave beside them."""
    folder, elsewhere = tmp_path / "run[1]" / "table", tmp_path / "elsewhere"
    for each in (folder / "k=1", folder / "_temporary", tmp_path / "run1" / "table", elsewhere):
        each.mkdir(parents=True)
        small[: 400 if each.name == "k=1" else 200].to_parquet(each / "part.parquet")
    (folder / "k=2").symlink_to(elsewhere)
    (folder / "k=1" / "circle").symlink_to(folder / "k=1")
    for name in ("_SUCCESS", "README.md", "k=1/notes.txt", "k=1/.part.parquet.crc"):
        (folder / name).write_text("not data")
    return folder


@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*", "**/*.parquet", "k=?/*.parquet"])
def test_folders_and_globs_find_the_same_files(table, pattern):
    assert ss.ols("y ~ x + k", table / pattern).nobs == 600
    with chdir(table):
        assert ss.ols("y ~ x", pattern or ".").nobs == 600


def test_what_is_named_is_not_skipped(table):
    assert ss.ols("y ~ x", table / "_temporary").nobs == 200
    assert ss.ols("y ~ x", table / "_temp*").nobs == 200


def test_a_pickled_model_finds_its_files_from_another_directory(table, tmp_path):
    with chdir(table.parent):
        saved = pickle.dumps(ss.ols("y ~ x", "table"))
    with chdir(tmp_path / "run1"):
        assert fit_all(pickle.loads(saved)).nobs == 600


def test_new_permissions_are_no_change_but_a_disguised_rewrite_is(small, tmp_path):
    small.to_csv(file := tmp_path / "a.csv")
    model, status = ss.ols("y ~ x", file), file.stat()
    file.chmod(0o600)
    assert fit_all(model).nobs == 600
    file.write_text(file.read_text().replace("1", "2"))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(SourceError, match=r"a\.csv changed"):
        fit_all(model)


@pytest.mark.parametrize("pattern", ["", "data", "**/*.parquet"])
@pytest.mark.parametrize(
    ("kind", "log"), [("Delta", "_delta_log/0.json"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_a_table_with_a_log_is_refused_as_a_folder(small, tmp_path, kind, log, pattern):
    for file in (tmp_path / log, tmp_path / "data" / "a.parquet"):
        file.parent.mkdir()
        small.to_parquet(file)
    with pytest.raises(SourceError, match=f"{kind} table.*Dataset"):
        ss.ols("y ~ x", tmp_path / pattern)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_condition_and_a_dot_on_every_source(small, tmp_path, container):
    data = small[["y", "x", "g", "w", "cluster"]].rename(columns={"cluster": "firm id"})
    data.loc[::17, "x"] = np.nan
    least, condition = 5, "`firm id` >= @least and g in ['b', 'c'] and not x > 1"  # noqa: F841
    source = hold(container, data, tmp_path)()
    model = ss.wls('y ~ . - Q("firm id")', source, subset=condition, weights="w")
    kept = data.query(condition, engine="python")
    expected = smf.wls("y ~ x + g", kept, weights=kept.w).fit()
    assert_same_params(fit_all(model), expected.params)
    assert_array_equal(fit_all(model).sample.rows, expected.fittedvalues.index)
    assert_allclose(model.fit().params, expected.params)
    if container != "dask":
        assert_same_params(fit_all(pickle.loads(pickle.dumps(model))), expected.params)


@pytest.mark.parametrize("source", ["pandas", "parquet"])
@pytest.mark.parametrize(
    "condition",
    [
        "g.str.startswith('b') | h.isna()",
        "day >= '2024-01-03'",
        "flag",
        "~flag",
        "abs(x) < 1",
        "g == 'x > @a'or f==2",
    ],
)
def test_conditions_select_what_query_does(small, tmp_path, source, condition):
    data = small.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(small.f, "D"))
    data["flag"] = (data.z > 0.5).astype("boolean").mask(data.f == 1)
    model = ss.ols("y ~ x", hold(source, data, tmp_path)(), subset=condition)
    assert_array_equal(fit_all(model).sample.rows, data.query(condition, engine="python").index)


def test_a_condition_may_use_a_frames_labels_or_be_one(small):
    data = small.set_index("h")
    for subset in ("h == 'u'", "index == 'u'", "u"):
        assert ss.ols("y ~ x", data, subset=subset).nobs == (small.h == "u").sum()
    levels = small.set_index(["g", "h"]).sort_index()
    assert ss.ols("y ~ x", levels, subset=pd.IndexSlice[:, "u"]).nobs == (small.h == "u").sum()


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("x > x.mean()", "depends on other rows"),
        ("f in cluster", "depends on other rows"),
        ("clustr > 1", "Did you mean 'cluster'"),
        ("x > @nothing", "@nothing"),
        ("f", "true or false"),
        ("f = 1", "subset="),
        ("x >", "Cannot evaluate subset"),
        ("x > 1e9", "no usable rows"),
    ],
)
def test_a_bad_condition_is_explained(small, tmp_path, condition, words):
    with pytest.raises(DataError, match=words):
        ss.ols("y ~ x", hold("parquet", small, tmp_path)(), subset=condition)
