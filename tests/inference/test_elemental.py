"""The elemental diagnostics, against the enumeration of all subsets."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import subsampling as ss
from subsampling._inference import elemental, elemental_estimates
from subsampling._inference.elemental import volume_sample
from subsampling._results import elemental as diagnostics
from tests.support import KINDS, build, make_frame

pytestmark = pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")


def small_fit(seed, weighting, size=12):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(14), rng.standard_t(3, (14, 2))])
    model = ss.OLS(rng.standard_normal(14), x)
    return x, model.fit_subsample(
        size, "leverage", scheme="replacement", weighting=weighting, rng=seed
    )


def enumerated(x, sample):
    subsets = np.array(list(itertools.combinations(range(len(x)), x.shape[1])))
    p = np.linalg.det(x[subsets]) ** 2 / np.linalg.det(x.T @ x)
    weights = np.zeros(len(x))
    weights[sample.rows] = sample.weights
    q = p * weights[subsets].prod(axis=1)
    return p, q / q.sum(), q > 0


@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from(["inverse", "count", "unit", 0.5]),
    st.sampled_from([12, 30]),
)
def test_every_number_equals_enumeration(seed, weighting, size):
    x, results = small_fit(seed, weighting, size)
    found, (p, q, inside) = results.elemental(), enumerated(x, results.sample)
    gamma, distance = p[inside].sum(), np.abs(p - q).sum() / 2
    left_out = np.delete(x, results.sample.rows, axis=0)
    hat = left_out @ np.linalg.inv(x.T @ x) @ left_out.T
    assert_allclose(
        [
            found.log_gamma,
            found.tv_lower_bound,
            found.tv_distance,
            found.tv_within,
            found.effective_size,
            found.log_gamma_approx,
        ],
        [
            np.log(gamma),
            1 - gamma,
            distance,
            np.abs(p * inside / gamma - q).sum() / 2,
            14 * gamma ** (1 / 3),
            -np.trace(hat) - np.sum(hat**2) / 2,
        ],
        atol=1e-9,
    )
    assert found.attains_bound == (q[inside] >= p[inside] * (1 - 1e-9)).all()


def test_monte_carlo_agrees_with_enumeration(monkeypatch):
    _, results = small_fit(0, "inverse", 30)
    exact = results.elemental()
    monkeypatch.setattr(elemental, "_ENUMERATED_VALUES", 0)
    drawn = results.elemental(4_000, rng=0)
    assert 0 < drawn.tv_distance_se < 0.01
    assert abs(drawn.tv_distance - exact.tv_distance) < 3 * drawn.tv_distance_se


def test_volume_sampling_has_the_determinantal_law():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6, 3))
    subsets, seen = np.unique(np.sort(volume_sample(x, 20_000, rng)), axis=0, return_counts=True)
    chances = np.linalg.det(x[subsets]) ** 2
    assert stats.chisquare(seen, chances / chances.sum() * 20_000).pvalue > 0.01


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_elemental_estimates_average_to_the_fit(frame, kind):
    results = build(kind, "x + z", frame).fit_subsample(40, rng=0)
    estimates = results.elemental(10).estimates(20_000, rng=0)
    assert (abs(estimates.mean() - results.params) < 4 * estimates.sem()).all()


def test_a_glm_uses_the_weighted_design_and_the_summary_follows(frame):
    results = build("poisson", "x + g", frame).fit_subsample(500, rng=0)
    x = results.model.exog * np.sqrt(results.fittedvalues.to_numpy())[:, None]
    drawn = x[results.sample.rows]
    assert "Elemental diagnostics (estimated)" in str(results.summary())
    found = results.elemental(100, rng=0)
    assert_allclose(
        found.log_gamma, np.linalg.slogdet(drawn.T @ drawn)[1] - np.linalg.slogdet(x.T @ x)[1]
    )
    for text in (str(results.summary()), str(found.summary())):
        assert "(estimated)" not in text and f"{found.tv_within:.4f}" in text


def octile_distances(x, y, sample):
    p, q, _ = enumerated(x, sample)
    subsets = np.array(list(itertools.combinations(range(len(x)), x.shape[1])))
    found = []
    for values in np.linalg.solve(x[subsets], y[subsets][..., None])[..., 0].T:
        order = np.argsort(values)
        cuts = [values[order][np.cumsum(p[order]) >= k / 8][0] for k in range(1, 8)]
        bins = (values[:, None] > cuts).sum(axis=1)
        found.append(sum(abs((p - q)[bins == k].sum()) for k in range(8)) / 2)
    return found


@pytest.mark.parametrize("weighting", ["inverse", "unit"])
@pytest.mark.parametrize("seed", range(3))
def test_each_coefficients_distance_equals_enumeration(seed, weighting):
    x, results = small_fit(seed, weighting)
    expected = octile_distances(x, results.model.endog, results.sample)
    found = results.elemental()
    assert_allclose(found.distances, expected, atol=1e-9)
    assert found.distances.max() <= found.tv_distance + 1e-9


def test_drawn_distances_agree_with_enumeration(monkeypatch):
    # With this many sets, none holds enough of either law for a cut to hinge on it.
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(45), rng.standard_t(3, (45, 2))]), rng.standard_normal(45)
    results = ss.OLS(y, x).fit_subsample(25, "uniform", scheme="replacement", rng=0)
    expected = octile_distances(x, y, results.sample)
    monkeypatch.setattr(elemental, "_ENUMERATED_VALUES", 0)
    assert min(expected) > 0.05
    assert_allclose(results.elemental(40_000, rng=0).distances, expected, atol=0.02)


def test_the_pool_of_proposals_stands_for_all_rows(frame, monkeypatch):
    data = frame.assign(x=frame.x.mask(frame.index < 3, 60))
    results = build("ols", "x + g", data).fit_subsample(300, "uniform", rng=0)
    from_all = results.elemental(8_000, rng=0).distances
    monkeypatch.setattr(elemental_estimates, "_POOL_ROWS", 2_000)
    assert from_all["x"] > 0.2
    assert_allclose(results.elemental(8_000, rng=0).distances, from_all, atol=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_is_flagged_if_and_only_if_it_missed_the_dominant_rows(kind):
    # The column has no effect, so that the wild rows keep their curvature in a GLM.
    data = make_frame(8_000).assign(w=lambda d: (d.w - 1).mask(d.index < 20, 12.0))
    model, options = build(kind, "x + w", data), {"q": 0.5} if kind == "quantile" else {}
    blind = np.where(data.index < 20, 1e-9, 1.0)
    for seed in range(4):
        poor, sound = (
            model.fit_subsample(1_500, method, rng=seed, **options).elemental(rng=seed)
            for method in (blind, "influence")
        )
        assert poor.distances.idxmax() == "w" and poor.distances["w"] > poor.noise
        assert sound.distances.max() < sound.noise


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_wild_row_that_the_fit_gets_wrong_is_seen(frame, kind):
    data = frame.copy()
    data.loc[0, ["x", "event", "count"]] = -5_000, 1, 1
    fits = [
        build(kind, "x + g", data).fit_subsample(500, how, rng=0)
        for how in ("uniform", np.where(data.index == 0, 1e6, 1.0))
    ]
    missed, held = (fit.elemental(rng=0) for fit in fits)
    assert missed.distances["x"] > 0.5 and held.distances.max() < held.noise


def test_conditional_weights_are_not_taken_for_a_poor_sample(frame):
    results = build("logit", "x + g", frame).fit_subsample(800, weighting="conditional", rng=0)
    found = results.elemental(rng=0)
    assert found.distances.max() < found.noise


def test_ties_and_rounding_are_not_taken_for_a_distance(frame):
    for model in (build("poisson", "g + h", frame), ss.ols("I(2 * x + 1) ~ x + g", frame)):
        found = model.fit_subsample(1_000, rng=0).elemental(rng=0)
        assert found.distances.max() < found.noise
        plt.close(found.plot())


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.AliasedWarning")
def test_a_missed_level_is_at_distance_one_and_an_aliased_column_has_none(frame):
    data = frame.assign(rare=1.0 * (frame.index < 2), twice=2 * frame.x)
    results = build("ols", "x + rare + twice", data).fit_subsample(300, "uniform", rng=0)
    found = results.elemental(rng=0)
    assert found.distances["rare"] == 1 and np.isnan(found.distances["twice"])
    assert found.distances["x"] < found.noise and "'rare'" in str(found.summary())
    plt.close(found.plot(terms=["x", "rare", "twice"]))


def test_the_verdict_leads_joins_the_summary_and_is_saved(frame, tmp_path):
    data = frame.assign(z=frame.z.mask(frame.index == 0, 500))
    data.to_parquet(tmp_path / "data.parquet", row_group_size=1_000)
    results, from_file = (
        build("ols", "x + z", each).fit_subsample(300, "uniform", rng=0)
        for each in (data, tmp_path / "data.parquet")
    )
    assert "not checked" in str(results.summary())
    found = results.elemental(rng=0)
    assert_allclose(from_file.elemental(rng=0).distances, found.distances)
    assert "poor sample" in str(found.summary()).splitlines()[2]
    text = str(pickle.loads(pickle.dumps(results)).summary())
    assert "poor sample" in text and "'z'" in text and f"{found.distances['x']:.3f}" in text
    figure, axes = plt.subplots()
    assert found.plot(axes) is figure and axes.get_title().startswith("z")
    assert len(axes.get_legend().get_texts()) == 2
    plt.close(figure)


def test_a_costly_check_draws_less_or_says_what_it_costs(frame, monkeypatch):
    results = build("ols", "x", frame).fit_subsample(300, rng=0)
    usual = results.elemental(rng=0)
    monkeypatch.setattr(diagnostics, "_SECONDS_PER_CUBE", 0.02)
    cheaper = results.elemental(rng=0)
    assert cheaper.draws < usual.draws and cheaper.noise > usual.noise
    with pytest.warns(UserWarning, match="roughly 3 min"):
        assert results.elemental(1_000).draws == 1_000
