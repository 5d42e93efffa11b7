"""The schemes draw what they say, and samples can be kept and used again."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import subsampling as ss
from subsampling._blocks import design as design_module
from subsampling._sampling.schemes import Replacement
from subsampling._sampling.streams import Stream
from subsampling.exceptions import DataError
from subsampling.methods import Influence, NoiseOptimal
from tests.support import BINOMIAL, THREE_MODELS, build, capped, make_frame

pytestmark = pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")


@settings(max_examples=40)
@given(st.integers(0, 999), st.floats(0, 12), st.sampled_from([30, 400, 5_000, 19_000]))
def test_one_pass_draws_the_exact_poisson_sample(seed, spread, size):
    """However wrong the guessed rate is, row i is drawn exactly when Uᵢ < pᵢ."""
    scores = np.random.default_rng(seed).lognormal(0, spread, 20_000)
    scores = np.maximum(scores, 1e-8 * np.median(scores))
    sample = ss.draw("~ 1", {"x": scores}, size, scores, rng=seed)
    uniforms = Stream.from_seed(seed).child("stage").child("draw").uniforms(np.arange(20_000))
    expected = capped(scores, size)
    assert_array_equal(sample.rows, np.flatnonzero(uniforms < expected))
    assert_allclose(sample.probabilities, expected[sample.rows], rtol=1e-6)


def test_replacement_counts_are_multinomial():
    chances, size, repeats = np.array([0.55, 0.25, 0.1, 0.06, 0.04]), 4, 4_000
    draws = np.array(
        [
            Replacement().counts(
                Stream((seed,)).uniforms(np.arange(5)), size * chances, size, Stream((seed,))
            )[0]
            for seed in range(repeats)
        ]
    )
    assert (draws.sum(axis=1) == size).all()
    outcomes, seen = np.unique(draws, axis=0, return_counts=True)
    expected = repeats * stats.multinomial(size, chances).pmf(outcomes)
    common = expected > 5
    pooled = [np.append(each[common], repeats - each[common].sum()) for each in (seen, expected)]
    assert stats.chisquare(*pooled).pvalue > 0.01


@pytest.mark.parametrize("kind", THREE_MODELS)
@pytest.mark.parametrize("scheme", ["poisson", "replacement"])
def test_the_sample_has_the_probabilities_that_were_promised(kind, scheme, monkeypatch):
    frame = make_frame(40_000)
    frame.loc[::3, "x"] = np.nan
    model = build(kind, "x + C(cluster)", frame)
    promised = model.sampling_probabilities(0.05, scheme=scheme, rng=3)
    monkeypatch.setattr(design_module, "_BLOCK_ROWS", (777, 777))
    sample = model.fit_subsample(0.05, scheme=scheme, rng=np.random.default_rng(3)).sample
    size = round(0.05 * frame.x.count())
    assert_allclose(promised.sum(), size if scheme == "poisson" else 1)
    assert_array_equal(promised > 0, frame.x.notna())
    assert_allclose(sample.probabilities, promised[sample.rows], rtol=1e-6)
    per_draw = sample.probabilities * (1 if scheme == "poisson" else size)
    assert_allclose(sample.weights, sample.counts / per_draw)


def test_sorted_rows_are_as_precise_as_shuffled_ones():
    frame = make_frame(50_000)
    errors = [
        ss.ols("y ~ x + g", d).taylor(500, rng=0).mse
        for d in (frame, frame.sort_values("y"), frame.sort_values("x"))
    ]
    assert_allclose(errors, errors[0], rtol=0.05)


@pytest.mark.parametrize("scheme", ["poisson", "replacement"])
@pytest.mark.parametrize("weighting", ["inverse", "count", "unit", 0.3])
def test_weights_and_the_fit_that_they_give(frame, scheme, weighting):
    results = ss.ols("y ~ x", frame).fit_subsample(
        900, "leverage", scheme=scheme, weighting=weighting, rng=0
    )
    sample = results.sample
    inverse = sample.counts / sample.probabilities / (1 if scheme == "poisson" else 900)
    hybrid = 0.3 * inverse + 0.7 * 6_000 / 900 * sample.counts
    weights = {"inverse": inverse, "count": sample.counts, "unit": 1.0, 0.3: hybrid}[weighting]
    rows = frame.iloc[sample.rows]
    assert_allclose(sample.weights, weights)
    assert_allclose(results.params, sm.WLS(rows.y, sm.add_constant(rows.x), weights).fit().params)


def test_conditional_weights_fit_with_the_sampling_offset(frame):
    pilot = np.array([0.1, 0.4])
    model = build("logit", "x", frame)
    results = model.fit_subsample(
        500, "residual", pilot=pilot, weighting="conditional", rng=0, cov_type="HC0"
    )
    rows = frame.iloc[results.sample.rows]
    x = sm.add_constant(rows.x)
    # In local case-control sampling, p(x, 1)/p(x, 0) is the pilot's odds against.
    expected = sm.GLM(rows.event, x, sm.families.Binomial(), offset=-(x @ pilot)).fit(
        cov_type="HC0"
    )
    assert_allclose(results.params, expected.params)
    assert_allclose(results.bse, expected.bse)


def test_a_pilot_may_be_earlier_results(frame):
    model = ss.ols("y ~ x + g", frame)
    earlier = model.fit()
    expected = model.sampling_probabilities(300, "gradient", pilot=earlier.params.to_numpy())
    for pilot in (earlier, earlier.params[::-1], model.fit_subsample(6_000), 6_000):
        assert_allclose(
            model.sampling_probabilities(300, "gradient", pilot=pilot), expected, rtol=1e-6
        )


@pytest.mark.parametrize("kind", THREE_MODELS)
def test_rows_are_drawn_first_and_measured_afterwards(frame, tmp_path, kind):
    frame = frame.assign(x=frame.x.mask(frame.index < 10))
    ss.draw("~ x + g", frame[["x", "g"]], 400, rng=0).save(tmp_path / "sample")
    sample = ss.Sample.load(tmp_path / "sample")
    measured = frame.copy()
    measured.loc[~frame.index.isin(sample.rows), ["y", "event"]] = np.nan
    results = build(kind, "x + g", measured).fit_subsample(sample=sample)
    expected = build(kind, "x + g", frame).fit_subsample(sample=sample)
    assert results.nobs == 5_990
    assert_allclose(results.params, expected.params)
    assert_allclose(results.bse, expected.bse)
    assert_allclose(results.elemental(20).log_gamma, expected.elemental(20).log_gamma)
    assert expected.refine().converged
    with pytest.raises(DataError, match="needs every response"):
        results.refine()
    measured.loc[sample.rows[3], ["y", "event"]] = np.nan
    with pytest.raises(DataError, match=f"response is missing in 1 .* row {sample.rows[3]} "):
        build(kind, "x + g", measured).fit_subsample(sample=sample)


@pytest.mark.parametrize("source", ["frame", "parquet"])
@pytest.mark.parametrize(
    "response", ["I(1 * (y > 0))", "I(1 * (h == 'u'))", "I(1 * h.isin(['u']))"]
)
def test_a_comparison_does_not_hide_a_missing_measurement(frame, tmp_path, response, source):
    def fit(data):
        if source == "parquet":
            data.to_parquet(data := tmp_path / "data.parquet")
        return ss.glm(f"{response} ~ x", data, family=BINOMIAL).fit_subsample(sample=sample)

    frame = frame.assign(x=frame.x.mask(frame.index < 10))
    sample, measured = ss.draw("~ x", frame, 400, rng=0), frame.copy()
    measured.loc[~frame.index.isin(sample.rows), ["y", "h"]] = np.nan
    expected, results = fit(frame).params, fit(measured)
    assert_allclose(results.params, expected)
    with pytest.raises(DataError, match=f"{5_990 - len(sample):,} rows have none"):
        results.refine()
    measured.loc[sample.rows[3], ["y", "h"]] = np.nan
    with pytest.raises(DataError, match="response is missing in 1 "):
        fit(measured)


@pytest.mark.parametrize("labels", [np.arange(6_000), [f"id{k}" for k in range(6_000)]])
def test_a_sample_refuses_rows_that_were_moved(frame, tmp_path, labels):
    frame = frame.set_axis(labels)
    ss.draw("~ x", frame, 400, rng=0).save(tmp_path / "sample")
    sample = ss.Sample.load(tmp_path / "sample")
    with pytest.raises(DataError, match="in another order"):
        ss.ols("y ~ x", frame.sort_values("x")).fit_subsample(sample=sample)
    expected = ss.ols("y ~ x", frame).fit_subsample(sample=sample).params
    for relabelled in (frame.reset_index(drop=True), frame.set_index("z")):
        assert_allclose(ss.ols("y ~ x", relabelled).fit_subsample(sample=sample).params, expected)


def test_a_sample_serves_another_formula_only_if_it_covers_its_rows(frame):
    data = frame.assign(z=frame.z.mask(frame.index % 5 == 0), w=frame.w.mask(frame.index % 7 == 0))
    sample = ss.ols("y ~ z", data).fit_subsample(500, rng=0).sample
    results = ss.ols("positive ~ z + w", data).fit_subsample(sample=sample)
    rows = sample.to_frame().dropna()
    expected = sm.WLS(rows.positive, sm.add_constant(rows[["z", "w"]]), rows.weight).fit()
    assert_allclose(results.params, expected.params)
    for other in (sample, pickle.loads(pickle.dumps(sample))):
        assert_allclose(results.model.fit_subsample(sample=other).params, expected.params)
        with pytest.raises(DataError, match="would be biased"):
            ss.ols("y ~ w", data).fit_subsample(sample=other)
    with pytest.raises(DataError, match="drawn from 6,000 rows"):
        ss.ols("y ~ z", data[:-1]).fit_subsample(sample=sample)
    with pytest.raises(ValueError, match="'size', 'rng' would have no effect"):
        ss.ols("y ~ z", data).fit_subsample(100, sample=sample, rng=0)


def test_draw_refuses_methods_that_need_a_response(frame):
    for method in ("influence", "noise_optimal"):
        with pytest.raises(ValueError, match="needs a response"):
            ss.draw("~ x", frame, 100, method)
    assert ss.draw("~ x", frame, 100, NoiseOptimal(2), scheme="replacement").counts.sum() == 100


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"size": 3}, "fewer than the model's 4"),
        ({"size": 0}, "positive"),
        ({"size": -5}, "positive"),
        ({"size": 100.5}, "whole number"),
        ({"size": "100"}, "positive"),
        ({"size": np.inf}, "whole number"),
        ({"method": "levrage"}, "'leverage'"),
        ({"target": "param"}, "'params'"),
        ({"scheme": "srs"}, "'replacement'"),
        ({"weighting": 2}, "'inverse'"),
        ({"cov_type": "HC9"}, "'HC3'"),
        ({"terms": ["X"]}, "Did you mean 'x'"),
        ({"method": "uniform", "target": "loss"}, "target has no meaning"),
        ({"method": "leverage", "terms": "x"}, "terms has no meaning"),
        ({"method": "leverage", "pilot": 100}, "pilot has no meaning"),
        ({"pilot": [1, 2]}, "4 finite coefficients"),
        ({"weighting": "unit"}, "depend on the response"),
        ({"method": "gradient", "weighting": 0.5}, "depend on the response"),
        ({"weighting": "conditional"}, "logit"),
        ({"cov_kwds": {"groups": "g"}}, "'cluster' and the HAC types"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"method": np.ones(5)}, "one score"),
        ({"method": np.arange(6_000)}, "row 0 .* has 0"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"size": 100, "method": Influence(floor=0.5)}, "floor alone"),
        ({"rng": -1}, "rng"),
    ],
)
def test_bad_arguments_name_their_cause(frame, arguments, words):
    with pytest.raises(ValueError, match=words):
        ss.ols("y ~ x + g", frame).fit_subsample(**arguments)


def test_arguments_of_other_models_are_refused(frame):
    with pytest.raises(TypeError, match=r"unknown argument 'q'.*'weighting'"):
        ss.ols("y ~ x", frame).fit_subsample(q=0.5)
    with pytest.raises(TypeError, match=r"unknown argument 'wieghts'.*'weights'"):
        ss.wls("y ~ x", frame, wieghts="w")
    with pytest.raises(ValueError, match="least squares only"):
        build("logit", "x", frame).fit_subsample(100, "noise_optimal")
    with pytest.raises(ValueError, match="q must be"):
        build("quantile", "x", frame).fit_subsample(q=1)
