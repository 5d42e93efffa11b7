"""Columns whose type differs between files, lies in a folder's name, or is otherwise awkward."""

import io
import subprocess
import sys
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._sources.arrow import from_arrow
from subsampling._sources.memory import SplitArray
from subsampling.exceptions import DataError, SourceError
from tests.support import POISSON, assert_same_params, fit_all, full_params


@pytest.fixture
def small(frame):
    return frame[:600]


def in_parts(kind, parts, folder):
    if kind == "dask":
        return dd.from_map(
            lambda k: parts[k], range(len(parts)), meta=parts[-1][:0], enforce_metadata=False
        )
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


@settings(max_examples=60)
@given(
    st.lists(st.none() | st.integers(-(10**30), 10**30) | st.integers(-999, 999)),
    st.integers(1, 25),
)
def test_a_decimal_becomes_the_nearest_double(digits, scale):
    values = [None, *(each if each is None else Decimal(f"{each}e-{scale}") for each in digits)]
    found = from_arrow(pa.array(values, pa.decimal128(38, scale))[1:])
    assert_array_equal(found, [np.nan if each is None else float(each) for each in values[1:]])


def test_arithmetic_on_float32_is_done_in_double_precision(small):
    data = small.assign(year=np.float32(2000 + 20 * small.z))
    formula = "y ~ year + I(year ** 2)"
    expected = smf.ols(formula, data.astype({"year": float})).fit().params
    assert_same_params(fit_all(ss.ols(formula, data)), expected, rtol=1e-4)


@pytest.mark.parametrize("container", ["pandas", "arrow", "polars"])
def test_numbers_are_not_copied(container):
    given = {"y": np.arange(70_000.0), "a": np.ones(70_000, "f4"), "b": np.ones(70_000, "i2")}
    data = pd.DataFrame(given, copy=False)
    if container != "pandas":
        data = pa.concat_tables([pa.table(given)] * 2)
        data = pl.from_arrow(data, rechunk=False) if container == "polars" else data
    table = ss.ols("y ~ a + b", data)._design.view.table
    for name, values in given.items():
        assert np.shares_memory(table.columns[name][100:200], values)


@given(st.lists(st.integers(0, 5), min_size=2, max_size=5), st.data())
def test_pieces_index_as_their_concatenation(lengths, data):
    whole = np.arange(sum(lengths) + 1.0)
    pieces = SplitArray(np.split(whole, np.cumsum(lengths)))
    start, stop = (data.draw(st.integers(0, len(whole) + 2)) for _ in range(2))
    rows = np.array(data.draw(st.lists(st.integers(0, len(whole) - 1))), dtype=int)
    for index in (slice(start, start + stop), slice(start, None, 2), rows):
        assert_array_equal(pieces[index], whole[index])


KEYS = {
    "digits": ["10", "7", "22"],
    "leading zeros": ["01", "06", "48"],
    "integers": [10, 7, 22],
    "dates": pd.to_datetime(["2024-01-31", "2023-05-01", "2024-02-01"]).date,
    "times": pd.to_datetime(["2024-01-31", "2023-05-01", "2024-02-01"]),
    "categories": pd.Categorical([10, 7, 22]),
    "categories of digits": pd.Categorical(["1", "7", "9"]),
}


@pytest.mark.parametrize("kind", KEYS)
def test_a_folder_key_has_the_type_that_pandas_noted(small, tmp_path, kind):
    data = small.assign(key=pd.Series(KEYS[kind]).take(small.f - 1).array)
    data.to_parquet(tmp_path, partition_cols=["key"])
    model, expected = ss.ols("y ~ x + key", tmp_path), smf.ols("y ~ x + key", data).fit()
    assert_same_params(fit_all(model), expected.params)
    assert_allclose(model.fit().params, expected.params)
    assert_allclose(fit_all(model).predict(data), expected.fittedvalues)


@pytest.mark.parametrize(("keys", "width"), [(["01", "06", "48"], 3), (["1", "6", "48"], 2)])
def test_without_a_note_leading_zeros_mean_labels(small, tmp_path, keys, width):
    table = pa.table({"y": small.y, "key": np.array(keys)[small.f - 1]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["key"])
    assert len(ss.ols("y ~ key", tmp_path).exog_names) == width


def test_dask_notes_a_keys_type_beside_the_folders(small, tmp_path):
    data = small.assign(key=small.f.astype(str))
    dd.from_pandas(data, 2).to_parquet(tmp_path, partition_on="key", write_metadata_file=True)
    assert_same_params(fit_all(ss.ols("y ~ key", tmp_path)), full_params("ols", "key", data))


def test_a_new_process_reads_periods_as_periods(small, tmp_path):
    months = pd.period_range("2024-01", periods=4, freq="M")[small.f]
    small.assign(month=months).to_parquet(tmp_path / "a.parquet")
    code = "import sys, subsampling as ss; print(len(ss.ols('y ~ month', sys.argv[1]).exog_names))"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path]).strip() == b"3"


def test_cut_bands_in_an_arrow_table(small):
    data = small.assign(band=pd.cut(small.z, [0, 0.2, 0.7, 1]))
    table = pa.concat_tables([pa.Table.from_pandas(each) for each in (data[:99], data[99:])])
    assert_same_params(fit_all(ss.ols("y ~ band", table)), full_params("ols", "band", data))


@pytest.mark.parametrize("holder", ["frame", "lazy", "parquet", "arrow"])
@pytest.mark.parametrize("is_enum", [False, True])
def test_only_a_polars_enum_declares_an_order(small, tmp_path, holder, is_enum):
    rows = small.sort_values("g", ascending=False)
    kind = pl.Enum(["c", "a", "b"]) if is_enum else pl.Categorical
    data = pl.DataFrame({"y": rows.y.tolist(), "g": pl.Series(rows.g.tolist(), dtype=kind)})
    data.write_parquet(tmp_path / "a.parquet")
    held = {"frame": data, "lazy": data.lazy(), "parquet": tmp_path, "arrow": data.to_arrow()}
    assert ss.ols("y ~ g", held[holder]).exog_names[1] == ("g[T.a]" if is_enum else "g[T.b]")


def test_a_note_that_no_longer_fits_its_column_is_ignored(small, tmp_path):
    noted = pa.Table.from_pandas(small[["y", "f"]].astype({"f": "category"})).schema.metadata
    table = pa.table({"y": small.y, "f": 1.0 * small.f}, metadata=noted)
    pq.write_table(table, tmp_path / "a.parquet")
    assert ss.ols("y ~ f", tmp_path).exog_names == ["Intercept", "f"]


def test_nullable_booleans_as_a_response(small):
    flag = (small.event == 1).astype("boolean").mask(small.index % 50 == 7)
    plain = small[flag.notna()].assign(flag=lambda rows: rows.event == 1)
    expected = smf.glm("flag ~ x", plain, family=sm.families.Binomial()).fit().params
    formula = ss.glm("flag ~ x", small.assign(flag=flag), family=sm.families.Binomial())
    arrays = ss.GLM(flag, sm.add_constant(small.x), sm.families.Binomial(), missing="drop")
    for model, sign in [(formula, 1), (arrays, -1)]:
        assert_allclose(fit_all(model).params, sign * expected, rtol=1e-6)
        assert_allclose(model.fit().params, sign * expected, rtol=1e-6)


@pytest.mark.parametrize("source", ["parquet", "dask"])
@pytest.mark.parametrize("kind", ["M8", "m8"])
def test_times_in_two_units_get_one(small, tmp_path, source, kind):
    data = small.assign(t=(small.cluster * 86_400).to_numpy().astype(f"{kind}[s]"))
    parts = [data[:250].astype({"t": f"{kind}[ms]"}), data[250:].astype({"t": f"{kind}[us]"})]
    model = ss.ols("y ~ I(t.astype('int64') / 864e8)", in_parts(source, parts, tmp_path))
    results = fit_all(model, cov_type="cluster", cov_kwds={"groups": "t"})
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": small.cluster}}
    expected = smf.ols("y ~ cluster", small).fit(**clusters)
    assert_allclose(results.bse, expected.bse)
    saved = io.BytesIO()
    results.save(saved)
    saved.seek(0)
    for each in (results, ss.SubsampleResults.load(saved)):
        assert_allclose(each.predict(data), expected.fittedvalues)


def test_times_are_refused_where_numbers_are_needed(small):
    data = small.assign(span=pd.to_timedelta(small.f, unit="D"))
    counts = fit_all(ss.glm("count ~ x", data, family=POISSON, exposure="f"))
    matrix = fit_all(ss.OLS(data.y, data[["x", "f"]]))
    for mistake in [
        lambda: ss.ols("y ~ span", data),
        lambda: ss.OLS(data.y, data[["x", "span"]]),
        lambda: ss.glm("count ~ x", data, family=POISSON, exposure=data.span),
        lambda: counts.predict(data, exposure=data.span),
        lambda: counts.predict(data.assign(f=data.span)),
        lambda: matrix.predict(data[["x", "span"]]),
    ]:
        with pytest.raises(DataError, match="holds times"):
            mistake()


@pytest.mark.parametrize("source", ["parquet", "dask"])
@pytest.mark.parametrize("blank", [None, np.nan])
@pytest.mark.parametrize("dtype", [object, pd.CategoricalDtype(["c", "a", "b"])])
def test_text_that_is_all_missing_in_one_part(small, tmp_path, source, blank, dtype):
    parts = [small[:100].assign(g=blank), small[100:].astype({"g": dtype})]
    data = in_parts(source, parts, tmp_path)
    for terms in ("g", "g.str.upper()"):
        model, expected = ss.ols(f"y ~ {terms}", data), full_params("ols", terms, parts[1])
        assert_same_params(fit_all(model), expected)
        assert_allclose(model.fit().params, expected)


@pytest.mark.parametrize("source", ["parquet", "dask"])
def test_a_late_gap_does_not_split_the_levels_or_the_clusters(small, tmp_path, source):
    data = small.assign(k=small.f.astype("Int64"), flag=(small.z > 0.5).astype("boolean"))
    data.loc[599, ["k", "flag"]] = pd.NA
    model = ss.ols("y ~ k.astype(str) + k:x", in_parts(source, [data[:300], data[300:]], tmp_path))
    assert [name for name in model.exog_names if "2" in name] == ["k.astype(str)[T.2.0]"]
    model = ss.ols("y ~ k", in_parts(source, [data[:300], data[300:]], tmp_path))
    found = fit_all(model, cov_type="cluster", cov_kwds={"groups": "flag"})
    groups = {"groups": 1 * (small.z[:599] > 0.5)}
    assert_allclose(found.bse, smf.ols("y ~ f", small[:599]).fit("pinv", "cluster", groups).bse)


@pytest.mark.parametrize("lacking", [0, 1])
def test_the_file_that_lacks_a_column_is_named(small, tmp_path, lacking):
    parts = [small.drop(columns="z") if k == lacking else small for k in range(2)]
    with pytest.raises(SourceError, match=rf"part-{lacking}\.parquet has no column 'z'"):
        ss.ols("y ~ z", in_parts("parquet", parts, tmp_path))


@pytest.mark.parametrize("holder", [dict, pd.DataFrame, "arrays"])
def test_big_endian_arrays(small, holder):
    swapped = {"y": small.y.to_numpy(">f8"), "f": small.f.to_numpy(">i4")}
    if holder == "arrays":
        model = ss.OLS(swapped["y"], sm.add_constant(small.f).to_numpy().astype(">f8"))
    else:
        model = ss.ols("y ~ C(f)", holder(swapped))
    expected = full_params("ols", "f" if holder == "arrays" else "C(f)", small)
    assert_allclose(fit_all(model).params, expected)
    assert_allclose(model.fit().params, expected)
    assert len(fit_all(model).sample.to_frame()) == 600


@pytest.mark.filterwarnings("ignore:Using dict data")
@pytest.mark.parametrize("holder", ["mapping", "repeated names", "two levels"])
def test_one_name_for_several_columns(small, holder):
    values = small[["y", "x", "z"]].assign(z=small.z.mask(small.index == 3))
    data = {
        "mapping": {"y": small.y.to_numpy(), "m": values[["x", "z"]].to_numpy()},
        "repeated names": values.set_axis(["y", "m", "m"], axis=1),
        "two levels": values.set_axis(pd.Index([("y", ""), ("m", 1), ("m", 2)]), axis=1),
    }[holder]
    model = ss.ols("y ~ m", data, subset=(small.f > 1).to_numpy())
    expected = full_params("ols", "x + z", values[small.f > 1])
    assert model.exog_names == ["Intercept", "m[0]", "m[1]"]
    assert_allclose(fit_all(model).params, expected)
    assert_allclose(model.fit().params, expected)


def test_predictors_under_two_levels_of_names(small):
    x = small[["x", "z"]].set_axis(pd.Index([("sales", 2020), ("sales", 2021)]), axis=1)
    model, expected = ss.OLS(small.y, x), sm.OLS(small.y, small[["x", "z"]]).fit()
    assert list(model.fit().params.index) == ["sales_2020", "sales_2021"]
    assert_allclose(fit_all(model).predict(x.iloc[:, ::-1]), expected.fittedvalues)


def test_text_groups_in_a_frame_of_one_column(small):
    groups = small[["cluster"]].map("firm {}".format)
    found = fit_all(ss.ols("y ~ x", small), cov_type="cluster", cov_kwds={"groups": groups})
    expected = smf.ols("y ~ x", small).fit(cov_type="cluster", cov_kwds={"groups": small.cluster})
    assert_allclose(found.bse, expected.bse)


def test_a_tensor_product_with_missing_values(small):
    data = small.copy()
    data.loc[1::40, ["x", "z"]] = np.nan
    terms = "te(cr(x, df=3), cr(z, df=3), constraints='center')"
    assert_same_params(
        fit_all(ss.ols(f"y ~ {terms}", data)), full_params("ols", terms, data.dropna())
    )


def test_a_sparse_matrix_must_be_made_dense(small):
    with pytest.raises(DataError, match=r"'exog'.*toarray"):
        ss.OLS(small.y, scipy.sparse.csr_array(small[["x", "z"]].to_numpy()))


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
def test_predictions_match_columns_by_name(small, library):
    expected = sm.OLS(small.y, small[["x", "z"]]).fit()
    for exog in (small[["x", "z"]], library(small[["x", "z"]])):
        model = ss.OLS(small.y, exog)
        assert_allclose(
            fit_all(model).predict(library(small[["z", "w", "x"]])), expected.fittedvalues
        )
        assert_allclose(model.fit().params, expected.params)


def test_equal_strings_are_one_level_whether_or_not_they_are_one_object():
    words = np.array(["ab", "".join(["a", "b"]), None, "cd", np.nan], dtype=object)
    frame = pd.DataFrame(
        {"y": np.arange(10_000.0) % 7, "g": pd.Series(np.tile(words, 2_000), dtype=object)}
    )
    assert_same_params(fit_all(ss.ols("y ~ g", frame[::-1])), full_params("ols", "g", frame))
