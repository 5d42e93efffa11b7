"""Aliasing, rare levels, separation and ill-conditioning."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling.exceptions import AliasedWarning, SeparationWarning, SmallSampleWarning
from tests.support import (
    BINOMIAL,
    THREE_MODELS,
    assert_same_params,
    build,
    exactly,
    fit_all,
    full_params,
    make_frame,
)

pytestmark = pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")
RARE_ROWS = [11, 30_011, 99_000]


@pytest.fixture(scope="module")
def large():
    frame = make_frame(100_000)
    frame.loc[RARE_ROWS, "event"] = [0.0, 1.0, 0.0]
    frame.loc[RARE_ROWS, "x"] = [-1.0, 0.0, 1.0]
    return frame


def with_rare(frame, level):
    return frame.assign(g=frame.g.mask(frame.index.isin(RARE_ROWS), level))


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize(("level", "terms"), [("rare", "g + x"), ("A", "g + x"), ("rare", "g * x")])
def test_the_default_method_takes_every_row_of_a_rare_level(large, kind, level, terms):
    model = build(kind, terms, with_rare(large, level))
    for seed in range(3):
        with pytest.warns(SmallSampleWarning, match="no size would do"):
            results = model.fit_subsample(1_000, rng=seed)
        assert np.isin(RARE_ROWS, results.sample.rows).all()
        assert results.params.notna().all()


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize("level", ["rare", "A"])
def test_a_missed_level_is_nan_until_refined(large, kind, level):
    data = with_rare(large, level)[:31_000] if kind == "quantile" else with_rare(large, level)
    with pytest.warns(AliasedWarning, match="subsample cannot identify .*the full data can"):
        quick = build(kind, "g + x", data).fit_subsample(500, "uniform", rng=0)
    # Without the baseline, no contrast with it means what its name says.
    unknown = ["g[T.rare]"] if level == "rare" else ["Intercept", "g[T.a]", "g[T.b]", "g[T.c]"]
    assert list(quick.params.index[quick.params.isna()]) == unknown
    assert quick.bse[unknown].isna().all()
    assert list(np.flatnonzero(quick.predict(data).isna())) == [
        r for r in RARE_ROWS if r < len(data)
    ]
    refined = quick.refine(1e-6)
    assert refined.converged
    assert refined.params.notna().all()
    if kind != "quantile":
        assert_same_params(refined, full_params(kind, "g + x", data), rtol=1e-5)


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize("extra", ["I(x + z)", "I(0 * x + 7)", "I(0 * x)", "I(1e9 + z)"])
def test_the_later_aliased_column_is_nan_with_one_warning(frame, kind, extra):
    data = frame[:2_000]
    with pytest.warns(
        AliasedWarning, match=f"Aliased in the full data.*{re.escape(extra)}"
    ) as caught:
        quick = build(kind, f"x + z + {extra} + w", data).fit_subsample(500, rng=0)
    assert len(caught) == 1
    with pytest.warns(AliasedWarning):
        refined = quick.refine(1e-7)
    assert np.isnan(quick.params[extra]) and refined.df_resid == 1_996
    assert_allclose(refined.params.drop(extra), full_params(kind, "x + z + w", data), rtol=1e-5)
    assert np.isfinite(refined.predict(data)).all()
    assert np.isfinite(refined.t_test("x = z").pvalue)
    assert np.isnan(refined.t_test(np.eye(5)[3]).pvalue)


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize("levels", ["abcd", "dabc"])
def test_a_declared_level_without_rows(frame, kind, levels):
    data = frame[:2_001].assign(g=pd.Categorical(frame.g[:2_001], list(levels)))
    words = "no usable rows at 'd'" + (". 'a' takes the place of 'd'" if levels[0] == "d" else "")
    with pytest.warns(AliasedWarning, match=words):
        results = exactly(build(kind, "g * x", data))
    expected = full_params(kind, "g * x", frame[:2_001])
    assert list(results.params.dropna().index) == list(expected.index)
    assert_allclose(results.params.dropna(), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
@pytest.mark.parametrize("level", ["rare", "A"])
def test_separation_in_the_full_data(frame, kind, level):
    is_rare = frame.index % 500 == 0
    data = frame.assign(g=frame.g.mask(is_rare, level))
    data.loc[is_rare, ["event", "count"]] = 0
    expected = build(kind, "g + x", data[~is_rare], smf).fit(cov_type="HC0")
    for method in ("influence", "uniform"):
        with pytest.warns(SeparationWarning, match=r"full data is separated.*g\[T\."):
            results = exactly(build(kind, "g + x", data), 300, method=method, cov_type="HC0")
        known = results.params.dropna().index
        assert list(known) == (list(expected.params.index) if level == "rare" else ["x"])
        assert results.converged
        assert_allclose(results.params[known], expected.params[known], rtol=1e-6)
        assert_allclose(results.bse[known], expected.bse[known], rtol=1e-5)


def test_complete_separation_leaves_nothing(frame):
    with pytest.warns(SeparationWarning, match="full data is separated"):
        results = exactly(ss.glm("I(1 * (x > z)) ~ x + z", frame, family=BINOMIAL))
    assert results.params.isna().all()
    assert "nan" in str(results.summary())


def test_separation_in_the_subsample_only(frame):
    data = frame.assign(
        event=frame.event.where(
            frame.g != "c", 1.0 * (frame.index == frame.index[frame.g == "c"][5])
        )
    )
    with pytest.warns(SeparationWarning, match=r"Only the subsample.*'g\[T.c\]'"):
        quick = build("logit", "g + x", data).fit_subsample(300, "uniform", rng=0)
    assert list(quick.params.index[quick.params.isna()]) == ["g[T.c]"]
    assert_same_params(quick.refine(1e-7), full_params("logit", "g + x", data))


def test_thirty_events_in_a_million_rows():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1_000_000, 2))
    odds = np.exp(x[:, 0])
    y = np.isin(np.arange(len(x)), rng.choice(len(x), 30, replace=False, p=odds / odds.sum()))
    model = ss.glm("y ~ a + b", {"y": 1.0 * y, "a": x[:, 0], "b": x[:, 1]}, family=BINOMIAL)
    quick = model.fit_subsample(2_000, rng=0)
    assert quick.converged and y[quick.sample.rows].sum() >= 29
    assert (abs(quick.params - quick.refine().params) < 4 * quick.bse_subsampling).all()


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1e3), (1e14, 1e4), (0, 1e-12), (0, 1e12)])
@pytest.mark.parametrize("terms", ["g + t", "0 + g + t"])
def test_far_or_oddly_scaled_columns(frame, kind, origin, unit, terms):
    data = frame[:2_000].assign(t=lambda d: origin + unit * d.z)
    near = data.assign(t=(data.t - origin) / unit)
    quick, expected = (build(kind, terms, d).fit_subsample(500, rng=0) for d in (data, near))
    for found, wanted in ((quick, expected), (quick.refine(1e-6), expected.refine(1e-6))):
        assert_allclose(found.params["t"] * unit, wanted.params["t"], rtol=1e-6)
        assert_allclose(found.bse["t"] * unit, wanted.bse["t"], rtol=1e-5)
        ours, theirs = found.get_prediction(data[:9]), wanted.get_prediction(near[:9])
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", ["influence", "gradient", "residual", "noise_optimal"])
@pytest.mark.parametrize(
    ("response", "params"), [("1 + 2 * x", [1, 2]), ("0 * x + 3", [3, 0]), ("0 * x", [0, 0])]
)
def test_a_perfect_fit_gives_a_valid_sample(frame, method, response, params):
    quick = ss.ols(f"I({response}) ~ x", frame).fit_subsample(200, method, rng=0)
    refined = quick.refine()
    assert 140 < quick.nobs_subsample < 260 and refined.converged
    assert_allclose([quick.params, refined.params], [params, params], atol=1e-10)
    assert "Intercept" in str(quick.summary())


NIST = {
    "Norris": 1,
    "Pontius": 2,
    "NoInt1": 1,
    "NoInt2": 1,
    "Filip": 10,
    "Longley": 1,
    **{f"Wampler{k}": 5 for k in range(1, 6)},
}


def nist_digits(folder, name):
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[30:60] if re.match(r"\s*B\d+\s", line)]
    values = np.loadtxt(lines[60:])
    powers = [values[:, 1:] ** k for k in range(1, NIST[name] + 1)]
    x = np.column_stack([np.ones(len(values)), *powers][name.startswith("NoInt") :])
    full = fit_all(ss.OLS(values[:, 0], x))
    errors = [np.abs(fit.params / certified - 1).max() for fit in (full, full.refine())]
    return -np.log10(max(*errors, 1e-16))


@pytest.mark.parametrize("name", NIST)
def test_certified_least_squares_problems(public_data, name):
    assert nist_digits(public_data, name) >= {"Filip": 6, "Longley": 9}.get(name, 5)


def test_a_coding_that_needs_every_level_is_said_to_change_its_meaning(frame):
    data = frame.assign(g=pd.Categorical(frame.g, list("abcd")))
    with pytest.warns(AliasedWarning, match="no usable rows at 'd'.*usual meaning"):
        ss.ols("y ~ C(g, Sum)", data).fit_subsample(500, rng=0)
