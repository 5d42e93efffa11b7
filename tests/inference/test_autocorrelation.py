"""HAC, panel HAC and Driscoll-Kraay errors, against statsmodels, pyfixest and brute force."""

import io
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import subsampling as ss
from subsampling.exceptions import DataError, SmallSampleWarning
from tests.data.containers import CONTAINERS, hold

TYPES = {
    "HAC": {},
    "hac-groupsum": {"time": "t"},
    "hac-panel": {"groups": "unit"},
}


def make_panel(units, periods, seed=0):
    """Units enter and leave at random, and both x and the noise persist."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    x, noise = (
        np.convolve(rng.normal(size=len(t) + 3), [0.5] * 4, "valid") + rng.normal(size=periods)[t]
        for _ in range(2)
    )
    frame = pd.DataFrame({"unit": unit, "t": t, "x": x, "y": 0.5 * x + noise})
    frame["z"], frame["w"] = rng.normal(size=len(t)), rng.uniform(0.5, 2, len(t))
    frame["g"] = rng.choice(list("abc"), len(t))
    frame["count"] = rng.poisson(np.exp(0.3 * frame.y) * rng.gamma(2, 0.5, len(t)))
    frame["event"] = 1.0 * (frame.y > 0)
    first, last = (
        rng.integers(-9, periods // 3, units),
        rng.integers(periods // 2, 2 * periods, units),
    )
    return frame[(t >= first[unit]) & (t <= last[unit])].reset_index(drop=True)


PANEL = make_panel(60, 50)


def ours(model, cov_type, call="fit_exact", tol=1e-8, **keys):
    keys = {"maxlags": 4, **TYPES[cov_type], **keys}
    return getattr(model, call)(cov_type=cov_type, cov_kwds=keys, tol=tol)


def theirs(model, frame, cov_type, fit=(), **keys):
    keys = {"maxlags": 4, **TYPES[cov_type], **keys}
    keys |= {k: frame[keys[k]].to_numpy() for k in ("time", "groups") if keys.get(k)}
    return model.fit(cov_type=cov_type, cov_kwds=keys, **dict(fit))


def assert_same_covariance(found, expected, tol=1e-7):
    found, expected = np.asarray(found.cov_params()), np.asarray(expected.cov_params())
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(found / scale, expected / scale, rtol=0, atol=tol, equal_nan=False)


@pytest.mark.parametrize(
    ("cov_type", "keys"),
    [
        *((name, {"maxlags": lags}) for name in TYPES for lags in (0, 1, 21)),
        *((name, {"kernel": "uniform", "maxlags": 2}) for name in TYPES),
        ("HAC", {"use_correction": True}),
        ("HAC", {"maxlags": None}),
        pytest.param("HAC", {"maxlags": 3_000}, marks=pytest.mark.filterwarnings("ignore:The err")),
        ("HAC", {"weights_func": lambda lags: 0.9 * 0.5 ** np.arange(lags + 1)}),
        ("hac-groupsum", {"use_correction": "hac"}),
        ("hac-groupsum", {"use_correction": False, "maxlags": None}),
        ("hac-panel", {"use_correction": "cluster"}),
        ("hac-panel", {"use_correction": False, "df_correction": False}),
        ("hac-panel", {"groups": None, "time": "t"}),
        ("hac-panel", {"time": "t"}),
    ],
)
def test_the_options_are_those_of_statsmodels(cov_type, keys):
    found = ours(ss.ols("y ~ x + z", PANEL), cov_type, **keys)
    expected = theirs(smf.ols("y ~ x + z", PANEL), PANEL, cov_type, **keys)
    assert_same_covariance(found, expected)
    assert_allclose(found.pvalues, expected.pvalues, rtol=1e-5)
    if cov_type != "hac-groupsum":
        assert_allclose(found.f_test("z = 0").pvalue, expected.f_test("z = 0").pvalue, rtol=1e-5)


@pytest.mark.parametrize("cov_type", TYPES)
@pytest.mark.parametrize(
    ("name", "response", "arguments", "fit"),
    [
        ("wls", "y", {"weights": PANEL.w}, {}),
        ("glm", "count", {"family": sm.families.Poisson()}, {"tol": 1e-12}),
        ("probit", "event", {}, {"disp": 0}),
        ("negativebinomial", "count", {}, {"disp": 0, "method": "newton"}),
    ],
)
def test_other_models(cov_type, name, response, arguments, fit):
    mine, other = (getattr(k, name)(f"{response} ~ x + g", PANEL, **arguments) for k in (ss, smf))
    assert_same_covariance(ours(mine, cov_type), theirs(other, PANEL, cov_type, fit), 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        ss.quantreg("y ~ x", PANEL),
        ss.mnlogit("g ~ x", PANEL),
        ss.mestimator("y ~ x", PANEL, loss=ss.losses.Huber(1)),
    ],
)
def test_a_flat_kernel_over_whole_units_is_clustering(model):
    found = ours(model, "hac-panel", maxlags=49, kernel="uniform", use_correction="cluster")
    expected = model.fit_exact(cov_type="cluster", cov_kwds={"groups": "unit"}, tol=1e-8)
    assert_same_covariance(found, expected)


@pytest.mark.parametrize("cov_type", TYPES)
def test_many_levels_and_dropped_rows(cov_type):
    frame = PANEL.assign(level=np.arange(len(PANEL)) % 270, x=PANEL.x.mask(PANEL.z > 1.2))
    source, kept = dd.from_pandas(frame, npartitions=3), frame.dropna()
    found = ours(ss.ols("y ~ x + C(level)", source), cov_type)
    assert_same_covariance(found, theirs(smf.ols("y ~ x + C(level)", kept), kept, cov_type))


@pytest.mark.parametrize("cov_type", TYPES)
def test_partitions_shorter_than_the_lags_leave_no_trace(cov_type, by_rounds):
    frame = PANEL[:120].assign(x=PANEL.x.mask(PANEL.index.to_series().between(60, 80)))
    source, kept = dd.from_pandas(frame, npartitions=12), frame.dropna()
    found = ours(ss.ols("y ~ x", source), cov_type, maxlags=15)
    assert_same_covariance(found, theirs(smf.ols("y ~ x", kept), kept, cov_type, maxlags=15))


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_source_with_dates(container, tmp_path, by_rounds):
    frame = PANEL.assign(day=pd.Timestamp("2020-12-20") + pd.to_timedelta(PANEL.t, "D"))
    model = ss.ols("y ~ x", hold(container, frame, tmp_path)())
    for cov_type in ("hac-groupsum", "hac-panel"):
        expected = theirs(smf.ols("y ~ x", PANEL), PANEL, cov_type)
        assert_same_covariance(ours(model, cov_type, time="day"), expected)


DAYS = pd.date_range("1999-11-20", periods=50)
MONTHS = pd.period_range("1999-01", periods=50, freq="M")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.date,
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%m/%d/%Y"),
        DAYS.strftime("%Y%m%d").astype(int),
        MONTHS,
        MONTHS.strftime("%b %Y"),
        [f"{1999 + k // 12}m{k % 12 + 1}" for k in range(50)],
        [f"t{k}" for k in range(50)],
        [str(k - 20) for k in range(50)],
        np.arange(50) / 4 - 3,
        np.arange(50) - 20,
        pd.Categorical.from_codes(range(50), [f"p{7 * k % 50}" for k in range(50)], ordered=True),
    ],
)
def test_times_keep_their_order_in_shuffled_rows(times):
    frame = PANEL.assign(when=pd.Series(times).array[PANEL.t]).sample(frac=1, random_state=0)
    expected = theirs(smf.ols("y ~ x", PANEL), PANEL, "hac-groupsum")
    for time in ("when", frame.when):
        found = ours(ss.ols("y ~ x", frame), "hac-groupsum", time=time)
        assert_same_covariance(found, expected)
    assert found.df_resid_inference == 49


def test_skipped_numbers_are_empty_periods():
    frame = PANEL[~PANEL.t.isin([7, *range(20, 30)])]
    found = ours(ss.ols("y ~ x", frame), "hac-groupsum")
    assert_same_covariance(found, theirs(smf.ols("y ~ x", frame), frame, "hac-groupsum"))
    assert "skips 11 whole numbers" in str(found.summary())
    with pytest.warns(ValueWarning, match="empty periods"):
        ours(ss.ols("y ~ x", PANEL), "hac-groupsum", time=5 * PANEL.t)


@pytest.mark.parametrize("factors", [["unit"], ["unit", "t"]])
@pytest.mark.parametrize(("name", "response"), [("ols", "y"), ("poisson", "count")])
def test_absorbed_driscoll_kraay_is_that_of_pyfixest(factors, name, response):
    pyfixest = pytest.importorskip("pyfixest")
    frame = PANEL[PANEL.t != 7].reset_index(drop=True)
    call = pyfixest.feols if name == "ols" else pyfixest.fepois
    keys = {"time_id": "t", "panel_id": "unit", "lag": 4}
    expected = call(f"{response} ~ x + z | {'+'.join(factors)}", frame, "DK", keys)
    found = ours(getattr(ss, name)(f"{response} ~ x + z", frame, absorb=factors), "hac-groupsum")
    assert_allclose(found.bse, expected.se(), rtol=1e-4)
    assert_allclose(found.conf_int(), expected.confint(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("cov_type", TYPES)
def test_absorbing_gives_the_errors_of_dummies(cov_type):
    expected = theirs(smf.ols("y ~ x + z + C(unit)", PANEL), PANEL, cov_type)
    found = ours(ss.ols("y ~ x + z", PANEL, absorb="unit"), cov_type)
    assert_allclose(found.bse, expected.bse[["x", "z"]], rtol=1e-7)


@pytest.mark.parametrize("cov_type", TYPES)
def test_fast_and_refined_fits_sum_all_rows(cov_type, by_rounds):
    frame, keys = make_panel(400, 100), {"maxlags": 4, **TYPES[cov_type]}
    model = ss.logit("event ~ x + z", frame)
    expected = theirs(smf.logit("event ~ x + z", frame), frame, cov_type, {"disp": 0})
    fast = ours(model, cov_type, "fit_fast", tol=0.5)
    assert fast.bse_subsampling.all()
    assert_allclose(np.diag(fast.cov_full_data), expected.bse**2, rtol=0.02)
    assert_same_covariance(fast.refine(1e-6), expected, 1e-6)
    sampled = model.fit_subsample(1_000, rng=0)
    assert_same_covariance(sampled.refine(1e-6, cov_type=cov_type, cov_kwds=keys), expected, 1e-6)
    with pytest.raises(ValueError, match="cannot come from a subsample"):
        model.fit_subsample(1_000, cov_type=cov_type, cov_kwds=keys)
    with pytest.raises(ValueError, match="cannot come from a subsample"):
        sampled.refine(exact_cov=False, cov_type=cov_type, cov_kwds=keys)


@pytest.mark.parametrize("cov_type", TYPES)
def test_series_longer_than_a_block(cov_type, by_rounds):
    frame = make_panel(4, 12_000)
    found = ours(ss.ols("y ~ x", frame), cov_type)
    assert_same_covariance(found, theirs(smf.ols("y ~ x", frame), frame, cov_type))


def test_memory_does_not_grow_with_the_rows():
    def peak(n):
        x = np.random.default_rng(0).normal(size=(n, 9))
        model = ss.OLS(x[:, 0], x[:, 1:])
        tracemalloc.start()
        model.fit_exact(cov_type="HAC", cov_kwds={"maxlags": 10}, n_jobs=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(400_000) < 1.2 * peak(100_000)


def test_a_saved_fit_keeps_its_summary():
    found, file = (
        ours(ss.ols("y ~ x", PANEL), "hac-groupsum", kernel=lambda k: np.ones(k + 1)),
        io.BytesIO(),
    )
    found.save(file)
    file.seek(0)
    text = str(ss.SubsampleResults.load(file).summary())
    assert text == str(found.summary())
    assert "hac-groupsum (50 periods)" in text and "a lag of 4 periods" in text


def test_a_negative_variance_is_not_reported():
    frame = pd.DataFrame({"y": (-1.0) ** np.arange(200)})
    with pytest.warns(SmallSampleWarning, match="negative variance.*Bartlett"):
        found = ours(ss.ols("y ~ 1", frame), "HAC", maxlags=1, kernel="uniform")
    assert found.bse.isna().all()


BY_TIME = PANEL.sort_values(["t", "unit"])
AMBIGUOUS = (PANEL.t % 3 + 1).astype(str) + "/" + (PANEL.t % 4 + 1).astype(str) + "/2020"


@pytest.mark.parametrize(
    ("frame", "cov_type", "keys", "message"),
    [
        (BY_TIME, "hac-panel", {}, "lie together"),
        (BY_TIME, "hac-panel", {"groups": None, "time": "t"}, "time to rise"),
        (PANEL[::-1], "hac-panel", {"time": "t"}, "time to rise"),
        (PANEL, "hac-panel", {"maxlags": 50}, "longest unit has only 50"),
        (PANEL, "hac-panel", {"groups": None}, "needs 'groups' or 'time'"),
        (PANEL, "hac-panel", {"groups": ["unit", "g"]}, "one column"),
        (PANEL, "hac-panel", {"use_correction": True}, "use_correction must be"),
        (PANEL, "hac-groupsum", {"time": None}, "needs 'time'"),
        (PANEL, "hac-groupsum", {"time": "tt"}, "time names the column 'tt'"),
        (
            PANEL,
            "hac-groupsum",
            {"time": PANEL.t.mask(PANEL.index == 5)},
            "time is missing in row 5",
        ),
        (PANEL, "hac-groupsum", {"time": "g"}, "order is not clear"),
        (PANEL, "hac-groupsum", {"time": AMBIGUOUS}, "order is not clear"),
        (PANEL, "hac-groupsum", {"time": 0 * PANEL.t}, "at least two periods"),
        (PANEL, "HAC", {"time": "t"}, "'hac-groupsum' takes a time"),
        (PANEL, "HAC", {"maxlags": -1}, "maxlags must be"),
        (PANEL, "HAC", {"kernel": "parzen"}, "kernel must be"),
        (PANEL, "HAC", {"kernel": np.ones}, "a finite weight for each lag"),
    ],
)
def test_refusals(frame, cov_type, keys, message):
    with pytest.raises((ValueError, DataError), match=message):
        ours(ss.ols("y ~ x", frame), cov_type, **keys)


def test_rows_must_be_single_and_in_place():
    with pytest.raises(ValueError, match="freq_weights"):
        ours(ss.glm("y ~ x", PANEL, freq_weights=PANEL.t + 1), "HAC")
    with pytest.raises(ValueError, match="subset lists them"):
        ours(ss.ols("y ~ x", PANEL, subset=BY_TIME.index), "HAC")
    with pytest.raises(ValueError, match="maxlags"):
        ss.ols("y ~ x", PANEL).fit_exact(cov_type="HAC")
