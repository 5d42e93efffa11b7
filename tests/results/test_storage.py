"""Saved results: plain, small, versioned, and readable for ever."""

import json
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling import _storage
from subsampling.exceptions import DataError, DataUnavailableError, FormatVersionError
from tests.results.saved import FORMAT_2, FORMAT_3, report
from tests.support import THREE_MODELS, build, make_frame

FORMAT_1 = Path(__file__).parent / "format_1"
NOT_DIAGNOSED = ["fast", "assisted", "mnlogit", "huber"]
KNOTS = [0.5]


def own(values):
    return np.abs(values)


@pytest.fixture(scope="module")
def results(frame):
    formula = (
        "positive ~ C(g, Sum) + own(x) + bs(z, knots=KNOTS) + np.log(w) + standardize(y)"
        " + cr(cluster, df=3, constraints='center') + pd.cut(f, [0, 1, 3])"
    )
    family = sm.families.Tweedie(sm.families.links.Power(0.5), var_power=1.5)
    data = frame.set_axis(pd.date_range("2020", periods=len(frame), freq="h", tz="UTC"))
    return ss.glm(formula, data, family=family, offset="z").fit_subsample(500, rng=0)


def test_a_new_process_summarises_tests_and_predicts(results, frame, tmp_path):
    results.save(tmp_path / "fit")
    frame[:5].to_csv(tmp_path / "new.csv")
    script = """
import json, pandas, subsampling as ss
fit = ss.SubsampleResults.load("fit", namespace={"own": abs})
print(json.dumps([str(fit.summary()), fit.f_test("np.log(w) = 0").pvalue.item(),
                  fit.predict(pandas.read_csv("new.csv")).tolist(), fit.required_size(0.01)]))
"""
    environment = {**os.environ, "PYTHONPATH": str(Path(ss.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    text, pvalue, predicted, size = json.loads(done.stdout)
    assert text == str(results.summary()) and size == results.required_size(0.01)
    assert_allclose(
        [pvalue, *predicted], [results.f_test("np.log(w) = 0").pvalue, *results.predict(frame[:5])]
    )


def test_only_plain_values_and_one_public_class_are_stored(results):
    for value in (results, results.sample):
        content = pickle.dumps(value, protocol=2)
        names = {
            argument for code, argument, _ in pickletools.genops(content) if code.name == "GLOBAL"
        }
        assert {name for name in names if not name.startswith(("_codecs", "__builtin__"))} == {
            f"subsampling {type(value).__name__}"
        }


def test_the_size_follows_the_subsample():
    small, large = (
        len(
            pickle.dumps(
                ss.ols("y ~ I(x - x.mean()) + bs(z, df=5)", make_frame(n)).fit_subsample(300, rng=0)
            )
        )
        for n in (3_000, 200_000)
    )
    assert large < 1.3 * small < 60_000


def test_a_call_that_needs_the_data_or_a_function_says_so(results, frame):
    loaded = pickle.loads(pickle.dumps(results))
    for call in ("refine", "elemental", "predict", "get_margeff", "plot_sample"):
        with pytest.raises(DataUnavailableError, match="needs the data"):
            getattr(loaded, call)()
    assert not hasattr(loaded, "resid")
    with pytest.raises(DataError, match=r"needs 'own'.*namespace="):
        loaded.predict(frame)
    assert_array_equal(loaded.sample.to_frame().index, results.sample.to_frame().index)
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())


@pytest.mark.parametrize("kind", THREE_MODELS)
def test_remove_data_keeps_the_report(frame, kind):
    fit = build(kind, "x + g", frame).fit_subsample(300, rng=0).refine(passes=1)
    text, predicted = str(fit.summary()), fit.predict(frame)
    fit.remove_data()
    assert str(fit.summary()) == text
    assert_array_equal(fit.predict(frame), predicted)
    with pytest.raises(DataUnavailableError):
        fit.refine()


def test_a_failed_save_leaves_the_file_whole(results, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_bytes(b"precious")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        results.save(tmp_path / "fit")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"precious"]


def test_newer_or_damaged_files_get_a_clear_error(results, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "FORMAT", 99)
        results.save(tmp_path / "newer")
    with pytest.raises(FormatVersionError, match=r"format 99 .*Upgrade"):
        ss.SubsampleResults.load(tmp_path / "newer")
    (tmp_path / "short").write_bytes(pickle.dumps(results)[:-99])
    with pytest.raises(ValueError, match="cut short"):
        ss.SubsampleResults.load(tmp_path / "short")


@pytest.mark.parametrize("name", ["ols", "wls", "glm", "quantreg", "arrays"])
def test_files_of_format_1_open_whole(name):
    """These files were written by the first release. Never write them again."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    fit, new = ss.SubsampleResults.load(FORMAT_1 / f"{name}.pickle"), pd.DataFrame(expected["new"])
    new = new[["x", "z"]].to_numpy() if name == "arrays" else new
    found = {
        "table": fit.summary_frame().to_numpy(),
        "predicted": fit.predict(new),
        "se_mean": fit.get_prediction(new).se_mean,
        "rows": fit.sample.rows,
        "weights": fit.sample.weights,
        "required_size": fit.required_size(0.05),
    }
    for key, values in found.items():
        assert_allclose(values, np.array(expected[name][key], dtype=float), rtol=1e-9, err_msg=key)
    assert "No. Observations" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*estimate")
@pytest.mark.parametrize(
    "file",
    sorted([*FORMAT_2.glob("*.pickle"), *FORMAT_3.glob("*.pickle")]),
    ids=lambda file: f"{file.parent.name}/{file.stem}",
)
def test_files_of_later_formats_open_whole(file):
    """These files were written when each format was new. Never write them again."""
    expected = json.loads((file.parent / "expected.json").read_text())
    loaded, new = pickle.loads(file.read_bytes()), pd.DataFrame(expected["new"])
    pairs = [(loaded, expected[file.stem])]
    if isinstance(loaded, ss.QuantileFits):
        pairs = [(loaded[float(q)], each) for q, each in expected[file.stem].items()]
    for fit, numbers in pairs:
        for name, values in report(fit, new).items():
            assert_allclose(values, numbers[name], rtol=1e-9, err_msg=name)
        assert ("not checked" in str(fit.summary())) == (file.stem in NOT_DIAGNOSED)


def test_a_sample_of_format_1_opens_and_fits():
    sample, x = ss.Sample.load(FORMAT_1 / "sample.pickle"), np.arange(500.0)
    assert list(sample.to_frame().index) == [f"row {k}" for k in sample.rows]
    fit = ss.ols("y ~ x", {"x": x, "y": np.sin(x)}).fit_subsample(sample=sample)
    drawn = x[sample.rows]
    assert_allclose(
        fit.params[::-1], np.polyfit(drawn, np.sin(drawn), 1, w=np.sqrt(sample.weights))
    )


def test_a_study_of_format_3_records_draws_and_fits():
    sample, x = ss.Sample.load(FORMAT_3 / "waves.sample"), np.arange(500.0)
    cheap = {"id": [f"P{k}" for k in range(500)], "x": x, "guess": np.round(np.sin(x), 1)}
    model, frame = ss.ols("y ~ x", cheap, proxies={"y": "guess"}), sample.to_frame()
    assert_allclose(frame.y[frame.wave == 1], np.sin(sample.rows[sample.waves == 1]))
    sheet = pd.DataFrame({"id": cheap["id"], "y": np.sin(x)})
    sample = model.draw(10, after=sample.record(sheet.loc[sample.rows], on="id"), rng=0)
    fit = model.fit_subsample(sample=sample.record(sheet.loc[sample.rows], on="id"))
    assert (abs(fit.params - np.polyfit(x, np.sin(x), 1)[::-1]) < 4 * fit.bse_subsampling).all()
