"""Awkward columns, responses and weights."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling.exceptions import DataError
from tests.support import (
    BINOMIAL,
    POISSON,
    THREE_MODELS,
    assert_same_params,
    build,
    exactly,
    fit_all,
    full_params,
    make_frame,
)


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("g", "string[pyarrow]"),
        ("g", "string[python]"),
        ("g", object),
        ("g", "category"),
        ("g", pd.ArrowDtype(pa.string())),
        ("f", "Int64"),
        ("f", "UInt8"),
        ("x", "Float64"),
        ("x", pd.ArrowDtype(pa.float64())),
        ("f", pd.ArrowDtype(pa.int32())),
        ("f", object),
        ("flag", "boolean"),
        ("flag", pd.ArrowDtype(pa.bool_())),
    ],
)
@pytest.mark.parametrize("kind", THREE_MODELS)
def test_nullable_types_fit_as_the_plain_ones(frame, kind, column, dtype):
    plain = frame[:700].assign(flag=frame.w > 1)
    typed = plain.astype({column: dtype})
    typed.loc[3::50, column] = None if dtype is object else pd.NA
    expected = full_params(kind, "g + flag + x + f", plain.drop(index=plain.index[3::50]))
    results = exactly(build(kind, "g + flag + x + f", typed), 300)
    assert_same_params(results, expected)
    assert results.nobs == 686


def test_narrow_numbers_do_not_overflow(frame):
    plain = frame.assign(k=frame.f * 80, x=frame.x.astype("float32").astype(float))
    narrow = plain.astype({"k": "uint8", "x": "float32"})
    formula = "y ~ k + I(k * k) + x + k:x"
    assert_same_params(fit_all(ss.ols(formula, narrow)), smf.ols(formula, plain).fit().params)


def test_numbers_mixed_with_text_are_refused_unless_categorical(frame):
    mixed = frame.assign(f=frame.f.astype(object).mask(frame.index == 9, "n/a"))
    with pytest.raises(DataError, match=r"'f' mixes numbers with text such as 'n/a'"):
        ss.ols("y ~ f", mixed)
    assert ss.ols("y ~ C(f)", mixed).exog_names[1:] == ["C(f)[T.2]", "C(f)[T.3]", "C(f)[T.n/a]"]


@pytest.mark.parametrize("index", ["duplicated", "shuffled", "levels"])
def test_any_index_keeps_its_labels(frame, index):
    n = len(frame)
    labels = {
        "duplicated": np.arange(n) // 7,
        "shuffled": np.random.default_rng(0).permutation(n),
        "levels": pd.MultiIndex.from_arrays([frame.g, np.arange(n)], names=["k", "i"]),
    }[index]
    relabelled = frame.set_axis(labels)
    results = ss.ols("y ~ x + g + I(z - z.mean())", relabelled).fit_subsample(400, rng=0)
    plain = ss.ols("y ~ x + g + I(z - z.mean())", frame).fit_subsample(400, rng=0)
    assert_array_equal(results.params, plain.params)
    drawn = results.sample.to_frame()
    pd.testing.assert_frame_equal(drawn[frame.columns], relabelled.iloc[results.sample.rows])
    assert_array_equal(drawn.weight, results.sample.weights)
    assert_array_equal(drawn.sample_count, 1)
    assert results.resid.index.equals(relabelled.index)


@pytest.mark.parametrize("response", ["event", "flag", "word", "count + f"])
def test_binomial_responses(frame, response):
    data = frame.assign(flag=frame.event == 1, word=np.where(frame.event == 1, "yes", "no"))
    formula = f"{response} ~ x + g"
    expected = smf.glm(formula, data, family=sm.families.Binomial()).fit(cov_type="HC0")
    results = exactly(ss.glm(formula, data, family=BINOMIAL), cov_type="HC0")
    assert_same_params(results, expected.params)
    assert_allclose([results.llf, results.deviance], [expected.llf, expected.deviance])
    outcome = {"flag": "flag[False]", "word": "word[no]", "count + f": "count"}.get(response)
    assert outcome is None or f"The modelled outcome is {outcome}," in str(results.summary())


def test_proportions_with_weights_equal_two_columns(frame):
    data = frame.assign(trials=frame["count"] + frame.f)
    counts = exactly(ss.glm("count + f ~ x", data, family=BINOMIAL))
    shares = exactly(ss.glm("I(count / trials) ~ x", data, family=BINOMIAL, var_weights="trials"))
    assert_allclose(shares.params, counts.params)
    assert_allclose(shares.bse, counts.bse)


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        (POISSON, -1, "must not be negative"),
        (BINOMIAL, 2, r"must lie in \[0, 1\]"),
        (sm.families.Gamma(), 0, "must be positive"),
    ],
)
def test_an_invalid_response_names_its_first_row(family, value, words):
    data = make_frame(100_000).assign(r=0.5)
    data.loc[70_001:, "r"] = value
    with pytest.raises(DataError, match=f"'r' {words} .* row 70001 "):
        ss.glm("r ~ x", data, family=family).fit_subsample(500, rng=0)


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize(("term", "value"), [("np.log(z)", 0), ("z", np.inf), ("g:z", -np.inf)])
def test_non_finite_values_name_the_term_and_first_row(frame, kind, term, value):
    data = frame.assign(z=frame.z.mask(frame.index.isin([4_321, 5_000]), value))
    name = term.removeprefix("g:").replace("(", r"\(").replace(")", r"\)")
    with pytest.raises(DataError, match=f"'{name}' must be finite.* row 4321 "):
        build(kind, f"x + {term}", data).fit_subsample(100, rng=0)


def test_one_missing_value_is_found_in_a_wide_block():
    data = ss.datasets.zhu("GA", 30_000, 8, rng=0)
    x = data.exog.copy()
    x[20_000, 5] = np.nan
    with pytest.raises(DataError, match=r"row 20000 .*missing='drop'"):
        ss.OLS(data.endog, x).fit_subsample(100, "uniform", rng=0)
    results = exactly(ss.OLS(data.endog, x, missing="drop"), 100)
    assert_allclose(results.params, sm.OLS(data.endog, x, missing="drop").fit().params)


@pytest.mark.parametrize("given", ["name", "array", "subset-length array"])
def test_extras_stay_aligned_with_dropped_rows_and_a_subset(frame, given):
    data = frame.assign(x=frame.x.mask(frame.index % 11 == 0), w=frame.w.mask(frame.index == 4))
    subset = (data.h == "u").to_numpy()
    columns = {"offset": "z", "exposure": "w", "var_weights": "positive", "groups": "cluster"}
    rows = subset if given == "subset-length array" else slice(None)
    extras = {k: v if given == "name" else data[v].to_numpy()[rows] for k, v in columns.items()}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": extras.pop("groups")}}
    model = ss.glm("count ~ x + g", data, subset=subset, family=POISSON, **extras)
    clean = data[subset].dropna()
    plain = {k: clean[v] for k, v in columns.items() if k != "groups"}
    expected = smf.glm("count ~ x + g", clean, family=POISSON, **plain).fit(
        cov_type="cluster", cov_kwds={"groups": clean.cluster}
    )
    results = exactly(model, **clusters)
    assert_same_params(results, expected.params)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)
    assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-6)
    assert subset[results.sample.rows].all()
    assert_allclose(model.fit().params, expected.params)


def test_a_subset_settles_the_levels_and_the_transforms(frame):
    labels = frame.index[frame.g != "a"][::-1]
    formula = "y ~ g + center(x) + bs(z, df=4) + I(w - w.mean())"
    expected = smf.ols(formula, frame, subset=labels).fit()
    results = fit_all(ss.ols(formula, frame, subset=labels))
    assert_same_params(results, expected.params)
    pd.testing.assert_series_equal(results.resid, expected.resid)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_frequency_weights_act_as_the_expanded_data(frame, cov_type):
    expanded = frame.loc[frame.index.repeat(frame.f)]
    family = sm.families.Gamma(sm.families.links.Log())
    weighted = exactly(
        ss.glm("positive ~ z + g", frame, family=family, freq_weights="f"), cov_type=cov_type
    )
    plain = exactly(ss.glm("positive ~ z + g", expanded, family=family), cov_type=cov_type)
    assert_allclose(weighted.params, plain.params)
    assert_allclose(weighted.bse, plain.bse)
    assert_allclose([weighted.nobs, weighted.llf], [len(expanded), plain.llf])


def test_the_scale_of_variance_weights_changes_nothing(frame):
    one, other = (
        ss.glm("count ~ x", frame, family=POISSON, var_weights=k * frame.w).fit_subsample(
            500, rng=0
        )
        for k in (1, 1_000)
    )
    assert_allclose(one.params, other.params)
    assert_allclose(one.bse, other.bse)


@pytest.mark.parametrize("method", ["influence", "uniform", "leverage"])
def test_rows_of_zero_weight_are_never_drawn(frame, method):
    weights = frame.w.where(frame.h == "u", 0)
    model = ss.wls("y ~ x", frame, weights=weights)
    assert_array_equal(model.sampling_probabilities(500, method, rng=0) > 0, weights > 0)
    expected = smf.wls("y ~ x", frame[weights > 0], weights=weights[weights > 0]).fit()
    results = exactly(model, method=method, cov_type="nonrobust")
    assert_allclose(results.bse, expected.bse)


@pytest.mark.parametrize(
    ("formula", "arguments", "words"),
    [
        ("y ~ X", {}, "Did you mean 'x'"),
        ("g ~ x", {}, "response 'g' gives 3 columns"),
        ("~ x", {}, "no response"),
        ("y ~ x +", {}, "Cannot parse"),
        ("y ~ x", {"weights": "W"}, "Did you mean 'w'"),
        ("y ~ x", {"weights": "y"}, "must not be negative"),
        ("y ~ x", {"weights": [1, 2]}, "2 values for 6,000 rows"),
        ("y ~ I(x * np.nan)", {}, "no usable rows"),
        ("y ~ x", {"subset": np.zeros(6_000, dtype=bool)}, "no usable rows"),
        ("y ~ x.shift()", {"missing": "raise"}, "missing value .* row 0"),
        ("y ~ x[:10]", {}, "one value for each row"),
    ],
)
def test_bad_input_names_its_cause(frame, formula, arguments, words):
    with pytest.raises(DataError, match=words):
        ss.wls(formula, frame, **arguments).fit_subsample(100, rng=0)


def test_text_in_the_data_is_never_evaluated(frame, tmp_path):
    mark = tmp_path / "mark"
    code = f"open({str(mark)!r}, 'w')"
    data = frame.assign(g=frame.g.replace("c", code), **{code: 1.0})
    results = ss.ols("y ~ g", data).fit_subsample(300, rng=0)
    assert f"g[T.{code}]" in results.params.index
    assert np.isfinite(results.predict(data)).all()
    results.wald_test_terms()
    assert not mark.exists()


def test_a_series_from_outside_must_be_aligned(frame):
    outside = frame.y.sort_values()  # noqa: F841
    with pytest.raises(DataError, match="index of 'outside' is not aligned"):
        ss.ols("outside ~ x", frame)


@pytest.mark.parametrize("weights", ["in the subset's order", "unlabelled", "in the data's order"])
def test_a_subset_that_only_reorders_keeps_weights_aligned(frame, weights):
    order = frame.sort_values("z").index
    given = {"unlabelled": frame.w[order].to_numpy(), "in the data's order": frame.w}.get(
        weights, frame.w[order]
    )
    results = fit_all(ss.wls("y ~ x", frame, subset=order, weights=given))
    assert_same_params(results, smf.wls("y ~ x", frame, weights=frame.w).fit().params)


def test_large_identifiers_beside_a_missing_one_stay_apart(frame):
    data = frame.assign(big=(frame.f + 2**60).astype("Int64").mask(frame.index == 0))
    for source in (data, pa.Table.from_pandas(data)):
        assert_allclose(
            fit_all(ss.ols("y ~ C(big)", source)).params, full_params("ols", "C(f)", frame[1:])
        )


def test_dates_and_periods(frame):
    times = pd.Series(pd.to_datetime("2020-01-01") + pd.to_timedelta(40 * frame.f, "D"))
    data = frame.assign(day=times.dt.date, period=times.dt.to_period("M"))
    expected = full_params("ols", "C(f)", frame)
    for term in ("C(day)", "C(day.dt.month)", "C(period.dt.month)"):
        assert_allclose(fit_all(ss.ols(f"y ~ {term}", data)).params, expected)
    from_arrow = fit_all(ss.ols("y ~ C(day)", pa.Table.from_pandas(data[["y", "day"]])))
    assert_allclose(from_arrow.predict(data), from_arrow.predict(data.assign(day=times)))
