"""Covariances and the bias: against statsmodels, dense formulas and Monte Carlo."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import subsampling as ss
from subsampling.exceptions import SmallSampleWarning
from tests import coverage
from tests.reference import REFERENCES
from tests.support import (
    BINOMIAL,
    KINDS,
    POISSON,
    build,
    exactly,
    fit_all,
    full_params,
    leverage,
    make_frame,
)

STATISTICS = [
    "ssr",
    "ess",
    "centered_tss",
    "uncentered_tss",
    "rsquared",
    "rsquared_adj",
    "scale",
    "llf",
    "aic",
    "bic",
    "mse_model",
    "mse_total",
    "fvalue",
    "f_pvalue",
    "nobs",
    "df_model",
    "df_resid",
]


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("formula", ["y ~ w + h", "y ~ 0 + w + f"])
def test_least_squares_equals_statsmodels(frame, cov_type, formula):
    data = frame[:1_000]
    how = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": data.cluster} if cov_type == "cluster" else None,
    }
    expected = smf.wls(formula, data, weights=data.positive).fit(**how)
    model = ss.wls(formula, data, weights="positive")
    for results in (
        fit_all(model, **how),
        exactly(model, 200, **how),
        model.fit_subsample(200, rng=0).refine(1e-6, **how),
    ):
        assert_allclose(results.cov_params(), expected.cov_params(), rtol=1e-8)
        assert_allclose(results.pvalues, expected.pvalues, rtol=1e-6)
        assert_allclose(results.conf_int(0.1), expected.conf_int(0.1), rtol=1e-7)
        assert_allclose(results.bse_subsampling, 0)
        for name in STATISTICS:
            assert_allclose(
                getattr(results, name), getattr(expected, name), rtol=1e-6, err_msg=name
            )


def test_a_glms_hc3_divides_by_its_leverage(frame):
    family = sm.families.Binomial(sm.families.links.Probit())
    plain = smf.glm("event ~ x + g", frame[:400], family=family)
    params = plain.fit(tol=1e-13).params.to_numpy()
    hat = leverage(plain.exog, plain.hessian_factor(params, observed=False))
    scores, bread = plain.score_obs(params) / (1 - hat)[:, None], inv(plain.hessian(params))
    results = exactly(ss.glm("event ~ x + g", frame[:400], family=family), 200)
    assert_allclose(results.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["poisson", "replacement"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_the_subsample_formulas_written_out(frame, scheme, cov_type):
    results = build("poisson", "x + z", frame).fit_subsample(
        400, scheme=scheme, cov_type=cov_type, rng=0
    )
    rows, w, m = frame.iloc[results.sample.rows], results.sample.weights, results.sample.counts
    x = sm.add_constant(rows[["x", "z"]].to_numpy())
    mu = np.exp(x @ results.params.to_numpy())
    u, bread = rows["count"].to_numpy() - mu, inv((x.T * (w * mu)) @ x)
    quadratic = np.einsum("ij,jk,ik->i", x, bread, x)
    squares = (u / (1 - (cov_type == "HC3") * w / m * mu * quadratic)) ** 2
    spread = w * (w - 1) if scheme == "poisson" else w**2 / m
    sampling, full = (bread @ (x.T * (each * squares)) @ x @ bread for each in (spread, w))
    terms = -spread * mu * u * quadratic - 0.5 * w * mu * np.einsum("ij,jk,ik->i", x, sampling, x)
    assert_allclose(results.cov_subsampling, sampling, rtol=1e-7)
    assert_allclose(results.cov_full_data, full, rtol=1e-7)
    assert_allclose(results.cov_params(), sampling + full, rtol=1e-7)
    assert_allclose(results.bias, bread @ (terms @ x), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::subsampling.exceptions.SmallSampleWarning")
@pytest.mark.parametrize(
    ("kind", "how", "extras"),
    [
        ("ols", {}, {}),
        ("ols", {"method": "leverage", "scheme": "replacement", "weighting": "count"}, {}),
        ("ols", {"method": "shrinkage", "scheme": "replacement", "weighting": "unit"}, {}),
        ("logit", {"weighting": "conditional", "pilot": [0.1, 0.4]}, {}),
        (
            "poisson",
            {"method": "root_leverage", "weighting": 0.5, "pilot": [0.1, 0.4]},
            {"freq_weights": "f"},
        ),
        ("quantile", {"q": 0.8}, {}),
    ],
)
def test_reported_and_expanded_moments_match_monte_carlo(frame, kind, how, extras):
    model, repeats = build(kind, "x", frame[:3_000], **extras), 300
    fits = [model.fit_subsample(400, rng=seed, n_jobs=1, **how) for seed in range(repeats)]
    errors = np.array([fit.params for fit in fits]) - fits[0].refine(1e-6).params.to_numpy()
    spread, expansion = errors.std(axis=0), model.taylor(400, rng=0, **how)
    # The standard deviation of 300 normal values errs by 4%; a kernel adds some more.
    tolerance = 0.25 if kind == "quantile" else 0.14
    assert_allclose(np.mean([fit.bse_subsampling for fit in fits], axis=0), spread, rtol=tolerance)
    assert_allclose(np.sqrt(np.diag(expansion.cov)), spread, rtol=tolerance)
    assert (abs(errors.mean(axis=0) - expansion.bias) < 3.5 * spread / np.sqrt(repeats)).all()


def batch_logit(x, y, weights):
    params = np.zeros((len(weights), x.shape[1]))
    for _ in range(8):
        mu = 1 / (1 + np.exp(-params @ x.T))
        hessians = np.einsum("ri,ij,ik->rjk", weights * mu * (1 - mu), x, x, optimize=True)
        params += np.linalg.solve(hessians, ((weights * (y - mu)) @ x)[..., None])[..., 0]
    return params


def test_the_bias_matches_monte_carlo():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.standard_normal(1_000))
    y = 1.0 * (rng.random(1_000) < 1 / (1 + np.exp(1 - 1.5 * x[:, 1])))
    model, repeats = ss.GLM(y, x, BINOMIAL), 6_000
    errors = batch_logit(x, y, 1.0 * (rng.random((repeats, 1_000)) < 0.15)) - model.fit().params
    observed, noise = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(repeats)
    reported = np.mean(
        [model.fit_subsample(150, "uniform", rng=s, cov_type="HC0").bias for s in range(100)],
        axis=0,
    )
    # The bias is over six Monte Carlo errors, so a wrong sign or a factor of two would fail.
    assert (abs(observed) > 6 * noise).all()
    assert (abs(model.taylor(150, "uniform").bias - observed) < 3 * noise).all()
    assert_allclose(reported, observed, rtol=0.35)


@pytest.mark.parametrize("weighting", ["inverse", "count"])
def test_the_unconditional_variance_is_the_corrected_one(weighting):
    rng, size, repeats = np.random.default_rng(0), 600, 20_000
    x = rng.standard_t(2, (12, 4))
    model = ss.OLS(rng.standard_normal(12), x)
    chances, scale = (
        model.sampling_probabilities(size, "leverage", scheme="replacement"),
        model.fit().scale,
    )
    per_draw = 1 / (size * chances) if weighting == "inverse" else np.ones(12)
    y = np.sqrt(scale) * rng.standard_normal((repeats, 12))

    def fitted(weights):
        grams = np.einsum("ri,ij,ik->rjk", weights, x, x)
        return np.linalg.solve(grams, ((weights * y) @ x)[..., None])[..., 0]

    # Only the part that sampling adds is compared, as that is where the misprint lies.
    mean_weights = np.tile(size * chances * per_draw, (repeats, 1))
    added = (
        (fitted(rng.multinomial(size, chances, repeats) * per_draw) - fitted(mean_weights))
        .var(axis=0)
        .sum()
    )
    smoother = inv((x.T * mean_weights[0]) @ x) @ (x.T * mean_weights[0])
    expansion = model.taylor(
        size, "leverage", scheme="replacement", weighting=weighting, conditional=False
    )
    assert_allclose(np.trace(expansion.cov) - scale * np.sum(smoother**2), added, rtol=0.07)
    misprinted = scale * np.sum(np.linalg.pinv(x) ** 2 * (1 - leverage(x)) ** 2 / (size * chances))
    assert weighting == "count" or misprinted < 0.85 * added
    assert_allclose(expansion.bias, 0)


def test_count_weights_centre_on_the_weighted_fit(frame):
    model = ss.ols("I(y + x ** 2) ~ x", frame)
    how = {"method": "leverage", "scheme": "replacement"}
    expansion = model.taylor(500, weighting="count", **how)
    centre = sm.WLS(model.endog, model.exog, model.sampling_probabilities(500, **how)).fit().params
    assert_allclose(expansion.center, centre)
    counted, inverse = (
        model.fit_subsample(500, weighting=w, rng=0, **how) for w in ("count", "inverse")
    )
    assert_allclose(counted.bias["Intercept"], expansion.bias["Intercept"], rtol=0.3)
    assert_allclose(counted.cov_full_data, inverse.cov_full_data)
    assert_allclose(counted.conf_int(estimand="full_data"), counted.conf_int())
    assert "MSE" in str(expansion.summary())


# The multinomial with rare classes stands for the plain one too.
@pytest.mark.parametrize("case", [each for each in coverage.CASES if each != "multinomial"])
def test_population_intervals_cover(case):
    covered = np.array([hit for hit, _ in coverage.population(case, 12_000, 0.1, 80)])
    assert stats.binomtest(int(covered.sum()), covered.size, 0.95).pvalue > 0.001


@pytest.mark.parametrize("kind", KINDS)
def test_full_data_intervals_cover_on_generated_data(kind):
    data = make_frame(20_000)
    model, truth = build(kind, "x + z + g", data), full_params(kind, "x + z + g", data)
    fits = (model.fit_subsample(1_000, rng=seed) for seed in range(80))
    bounds = np.array([fit.conf_int(estimand="full_data") for fit in fits])
    covered = (bounds[..., 0] < truth.to_numpy()) & (truth.to_numpy() < bounds[..., 1])
    assert stats.binomtest(int(covered.sum()), covered.size, 0.95).pvalue > 0.001


@pytest.mark.parametrize("name", ["CASP, OLS", "bank"])
def test_full_data_intervals_cover(public_data, name):
    covered = np.array([hit for hit, _ in coverage.full_data(REFERENCES[name], 80)])
    assert 0.92 < covered.mean() < 0.98
    assert covered.mean(axis=0).min() > 0.84


def test_a_quantile_interval_spans_the_gap_between_extreme_rows(public_data):
    # F7 is held at one of two kinks by a few far-out rows, with little curvature in between.
    trials = coverage.full_data(REFERENCES["CASP, quantile 0.9"], 250)
    covered = np.array([hit for hit, _ in trials])
    assert 0.92 < covered.mean() < 0.98 and covered.mean(axis=0).min() > 0.84
    assert stats.binomtest(int(covered[:, 7].sum()), 250, 0.95, "less").pvalue > 0.01


def test_a_rare_level_is_flagged_at_an_outer_quantile_only():
    model = ss.quantreg("y ~ x + rare", make_frame(30_000).assign(rare=lambda d: d.index < 30))
    assert "Too few" not in str(model.fit_subsample(2_000, q=0.5, rng=0).summary())
    with pytest.warns(SmallSampleWarning, match=r"'rare\[T.True\]'.*full data has too few"):
        model.fit_subsample(2_000, q=0.98, rng=0)


def test_a_thin_coefficient_is_flagged_with_a_size_that_would_do():
    frame = make_frame(60_000).assign(rare=lambda d: d.index % 200 == 0)
    model = ss.ols("y ~ x + rare", frame)
    with pytest.warns(SmallSampleWarning, match=r"'rare\[T.True\]'.*A size of about") as caught:
        thin = model.fit_subsample(500, "uniform", rng=1)
    assert "Too few effective rows" in str(thin.summary())
    assert caught[0].filename == __file__
    wanted = int(str(caught[0].message).split("about ")[1].split()[0].replace(",", ""))
    for enough in (
        model.fit_subsample(wanted, "uniform", rng=1),
        model.fit_subsample(500, rng=1),
        thin.refine(),
    ):
        assert "Too few" not in str(enough.summary())


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"method": "shrinkage", "scheme": "replacement", "pilot": [0, 0, 0]},
        {"method": "uniform", "scheme": "replacement", "weighting": "unit"},
    ],
)
@pytest.mark.parametrize("factor", [0.2, 0.5, 2])
def test_the_required_size_gives_the_wanted_error(how, factor):
    model = ss.glm("count ~ x + z", make_frame(20_000), family=POISSON)
    quick = model.fit_subsample(2_000, rng=0, **how)
    wanted = factor * quick.bse_subsampling["z"]
    size = quick.required_size({"z": wanted})
    assert_allclose(np.sqrt(model.taylor(size, rng=0, **how).cov.loc["z", "z"]), wanted, rtol=0.12)
    assert quick.required_size(factor * quick.bse_subsampling) >= size


def test_zhus_bound_is_the_theorem():
    data, size, delta = ss.datasets.zhu("GA", 40_000, 3, rng=0), 8_000, 0.3
    x, n, model = data.exog, 40_000, ss.OLS(data.endog, data.exog)
    full, quick = model.fit(), model.fit_subsample(size, "shrinkage", rng=0)
    chances, norms = model.sampling_probabilities(size, "shrinkage") / size, (x**2).sum(axis=1)
    smallest, largest = np.linalg.eigvalsh(x.T @ x / n)[[0, -1]]
    bound = 3 * np.sqrt(np.sum(norms * full.resid**2 / chances) / size) / (n * smallest * delta)
    margin = smallest / 2 - norms.max() * np.log(3) / (3 * n * delta)
    least = 2 * np.sum(norms**2 / chances) / n**2 * np.log(3) / (delta * margin) ** 2
    found = quick.error_bound(delta)
    assert_allclose(
        [found.bound, found.prediction_bound, found.min_size],
        [bound, bound * np.sqrt(largest), least],
        rtol=0.08,
    )
    assert found.applies and np.linalg.norm(quick.params - full.params) < found.bound
    assert quick.error_bound(1e-5).min_size == np.inf
    with pytest.raises(ValueError, match="least squares"):
        ss.QuantReg(data.endog, x).fit_subsample(300).error_bound()
