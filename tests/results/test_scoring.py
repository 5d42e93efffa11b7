"""Predictions for other rows: their labels, their types, and the rows that have none."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import subsampling as ss
from subsampling.exceptions import SeparationWarning
from tests.support import build, make_frame

pytestmark = pytest.mark.filterwarnings("error")

DATA = make_frame(400)
INDEXED = {
    "filtered": DATA[DATA.g == "b"],
    "range": DATA[100::2].rename_axis("row"),
    "text": DATA.set_axis([f"p{k}" for k in range(400, 0, -1)]),
    "levels": DATA.assign(t=pd.date_range("2020", periods=400, tz="CET")).set_index(["h", "t"]),
}


@pytest.mark.parametrize("kind", ["parquet", "feather", "table"])
@pytest.mark.parametrize("name", INDEXED)
def test_predictions_have_the_stored_index(name, kind, tmp_path):
    frame, data = INDEXED[name], tmp_path / "rows"
    if kind == "table":
        data = pa.Table.from_pandas(frame)
    else:
        frame.to_parquet(data) if kind == "parquet" else pyarrow.feather.write_feather(frame, data)
    results = ss.ols("y ~ x", data).fit_exact()
    expected = results.predict(frame)
    pd.testing.assert_series_equal(results.predict(data), expected)
    pd.testing.assert_series_equal(results.predict(), expected)
    pd.testing.assert_index_equal(results.get_prediction(data).summary_frame().index, frame.index)


@pytest.mark.parametrize(("terms", "absorb"), [("code", None), ("C(code)", None), ("x", "code")])
def test_a_csv_column_that_was_fitted_as_text_is_read_as_text(terms, absorb, tmp_path):
    data, file = DATA.assign(code=[f"{700 * k:05}" for k in DATA.f]), tmp_path / "rows.csv"
    data.to_csv(file, index=False)
    results = pickle.loads(pickle.dumps(ss.ols(f"y ~ {terms}", data, absorb=absorb).fit_exact()))
    assert_allclose(results.predict(file), results.predict(data))
    assert_allclose(results.evaluate(file), results.evaluate(data))


def test_an_infinite_term_gives_nan_and_is_counted():
    results, new = build("poisson", "np.log(z)", DATA).fit_exact(), {"z": [1, 0, np.inf, np.nan]}
    with pytest.warns(ValueWarning, match="1 with an infinite"):
        assert np.isnan(results.predict([[1, np.inf]], transform=False)).all()
    with pytest.warns(ValueWarning, match="2 of the 4 .* 2 with an infinite"):
        assert results.predict(new).isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("term", ["np.log(z)", "pd.cut(z, [0, 0.5, 1])"])
def test_a_nan_that_the_formula_makes_is_counted(term):
    results = build("poisson", term, DATA).fit_exact()
    with pytest.warns(ValueWarning, match="1 of the 3 predictions are NaN"):
        assert results.predict({"z": [0.2, -5, np.nan]}).isna().sum() == 2


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("constructor", [ss.poisson, ss.mnlogit])
def test_a_prediction_that_is_a_limit_is_not_silent(constructor, level):
    is_lost = DATA.g == level
    counts = DATA["count"].clip(upper=2)
    counts = counts.mask(is_lost, 0 if constructor is ss.poisson else counts.clip(upper=1))
    data = DATA.assign(count=counts)
    with pytest.warns(SeparationWarning):
        results = constructor("count ~ g + x", data).fit_exact()
    for call in (results.predict, results.evaluate):
        with pytest.warns(SeparationWarning, match=f"^{is_lost.sum()} of the rows"):
            call(data)
        call(data[~is_lost])


def test_nor_is_a_limit_beside_absorbed_effects():
    data = DATA.assign(count=DATA["count"].mask(DATA.g == "c", 0))
    with pytest.warns(SeparationWarning):
        results = build("poisson", "g", data, absorb="h").fit_exact()
    with pytest.warns(SeparationWarning, match="limits"):
        results.predict(data)
    build("poisson", "g", DATA, absorb="h").fit_exact().predict(DATA)
