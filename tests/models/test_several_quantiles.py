"""A list of quantiles, against separate calls and linprog."""

import pickle
import threading
from collections import Counter

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._blocks.design import sharing_passes
from subsampling._blocks.memo import Memo
from subsampling._run import Run
from subsampling.exceptions import DataError, SmallSampleWarning
from tests.reference import linprog_quantile
from tests.support import make_frame

LEVELS = [0.8, 0.1, 0.5]
CALLS = {
    "exact": lambda model, q, **more: model.fit_exact(q, **more),
    "fast": lambda model, q, **more: model.fit_fast(q, tol=0.6, **more),
    "subsample": lambda model, q, **more: model.fit_subsample(2_000, q=q, rng=1, **more),
}


@pytest.fixture(scope="module")
def data():
    frame = make_frame(60_000)
    return frame.assign(z=frame.z.mask(frame.index == 55_555))


@pytest.fixture(scope="module")
def fits(frame):
    return ss.quantreg("y ~ z + g", frame[:1_500]).fit_exact(np.arange(0.1, 0.95, 0.2))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_fit_is_that_of_its_own_call_whatever_the_threads(data, call):
    model = ss.quantreg("y ~ x + z + g", data)
    together, alone = call(model, LEVELS, n_jobs=3), [call(model, q) for q in LEVELS]
    assert list(together) == list(together.params) == LEVELS
    # Shared leverages are rounded otherwise, so the two agree to the solver's own accuracy.
    assert_allclose(together.params.T, [each.params for each in alone], rtol=0, atol=1e-8)
    assert_allclose(together.bse.T, [each.bse for each in alone], rtol=1e-7)
    assert_array_equal(call(model, LEVELS, n_jobs=1).bse, together.bse)
    assert together[0.5]._state.reads <= max(each._state.reads for each in alone) + 1


def test_weighted_fits_share_what_does_not_depend_on_q(data, monkeypatch):
    asked, computed, get = Counter(), Counter(), Memo.get

    def counted(self, key, compute):
        asked[key[0]] += 1
        return get(self, key, lambda: computed.update(key[:1]) or compute())

    monkeypatch.setattr(Memo, "get", counted)
    model = ss.quantreg("y ~ x + z + g", data, survey_weights="w")
    together = model.fit_exact(LEVELS, cov_type="HC3", n_jobs=1)
    alone = [model.fit_exact(q, cov_type="HC3").bse for q in LEVELS]
    assert_allclose(together.bse.T, alone, rtol=1e-7)
    assert len(asked) == 4 and all(computed[name] < 0.7 * asked[name] for name in asked)


def test_files_and_dask_with_clusters(data, tmp_path):
    data.to_parquet(tmp_path / "a.parquet", row_group_size=9_000)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    first, *others = (
        ss.quantreg("y ~ z + g", source, survey_weights="w").fit_exact([0.3, 0.7], **options)
        for source in (data, tmp_path / "a.parquet", dd.from_pandas(data, npartitions=3))
    )
    for other in others:
        assert_allclose(other.params, first.params, atol=1e-8)
        assert_allclose(other.bse, first.bse, rtol=0.01)


def test_the_optimum_and_the_mapping(fits):
    model = fits[0.3].model
    assert_allclose(fits[0.3].params, linprog_quantile(model.endog, model.exog, 0.3), atol=1e-7)
    assert 0.7 in fits and 0.2 not in fits and "a" not in fits and len(fits) == 5
    assert isinstance(fits, ss.QuantileFits) and "0.3, 0.5" in repr(fits)


def test_summary_plot_and_pickle(fits):
    loaded = pickle.loads(pickle.dumps(fits))
    text = str(loaded.summary())
    assert text == str(fits.summary()) and max(map(len, text.splitlines())) <= 100
    assert "q = 0.9" in text and f"{fits[0.5].params['z']:.4f}" in text
    assert len(loaded.plot().axes) == 4
    (ax,) = loaded.plot(plt.subplots()[1], terms="z", alpha=0.1).axes
    assert_allclose(ax.lines[0].get_ydata(), fits.params.loc["z"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == max(each.conf_int(0.1).loc["z", 1] for each in fits.values())
    with pytest.raises(ValueError, match="terms="):
        fits.plot(ax)
    plt.close("all")


def test_a_warning_comes_once_at_the_callers_line_with_its_quantiles(frame):
    with pytest.warns(SmallSampleWarning, match="At q = 0.4, 0.6: ") as caught:
        ss.quantreg("f ~ h", frame).fit_exact([0.4, 0.6])
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("q", [[], [0.5, 0.5], [0.5, 1], [[0.1, 0.2]], ["a"], "0.5"])
def test_bad_lists(frame, q):
    with pytest.raises(ValueError, match="q "):
        ss.quantreg("y ~ x", frame).fit_exact(q)


def test_a_failure_stops_every_fit(data):
    threads = threading.active_count()
    with pytest.raises(DataError, match="row 59999"):
        ss.quantreg("y ~ x", data.assign(x=data.x.mask(data.index == 59_999, np.inf))).fit_exact(
            LEVELS
        )
    design = ss.ols("y ~ x", data)._design

    def for_ever(run):
        while True:
            design.sum("counting", lambda block: (len(block),), run)

    with pytest.raises(ZeroDivisionError):
        sharing_passes([for_ever, lambda run: 1 / 0], Run())
    assert threading.active_count() <= threads
