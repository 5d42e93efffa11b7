"""Every family and link, against statsmodels."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families as f
from statsmodels.genmod.families import links

import subsampling as ss
from subsampling._losses.closed_forms import glm_loss
from tests.support import POISSON, exactly, fit_all

FAMILIES = [
    *[
        ("event", f.Binomial(link()))
        for link in (
            links.Logit,
            links.Probit,
            links.Cauchy,
            links.CLogLog,
            links.LogLog,
            links.Log,
            links.LogC,
            links.Identity,
        )
    ],
    *[("count", f.Poisson(link())) for link in (links.Log, links.Identity, links.Sqrt)],
    *[
        ("positive", family(link()))
        for family in (f.Gaussian, f.Gamma, f.InverseGaussian)
        for link in (links.Log, links.Identity, links.InversePower)
    ],
    ("positive", f.InverseGaussian()),
    *[
        ("count", f.NegativeBinomial(link, alpha=0.5))
        for link in (links.Log(), links.NegativeBinomial(0.5), links.Power(0.5))
    ],
    ("count", f.Tweedie(var_power=1.5)),
    ("positive", f.Tweedie(links.Power(0.3), var_power=2.5)),
]
IDS = [f"{type(family).__name__}-{type(family.link).__name__}" for _, family in FAMILIES]
STATISTICS = [
    "scale",
    "deviance",
    "null_deviance",
    "pearson_chi2",
    "llf",
    "llnull",
    "aic",
    "bic_llf",
]


def statsmodels_fit(formula, frame, cov_type="nonrobust", scale=None, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smf.glm(formula, frame, **arguments).fit(cov_type=cov_type, scale=scale, tol=1e-13)


@pytest.mark.parametrize(("response", "family"), FAMILIES, ids=IDS)
def test_the_full_fit_and_the_refined_fit_are_statsmodels(frame, response, family):
    formula, data = f"{response} ~ z + g", frame[:3_000]
    model = ss.glm(formula, data, family=family)
    robust, classic = (
        statsmodels_fit(formula, data, k, family=family) for k in ("HC0", "nonrobust")
    )
    full, refined = fit_all(model, cov_type="HC0"), exactly(model, 300, cov_type="nonrobust")
    for results, expected in ((full, robust), (refined, classic)):
        assert results.converged
        assert_allclose(results.params, expected.params, rtol=1e-6, atol=1e-7)
        assert_allclose(results.bse, expected.bse, rtol=1e-6)
        for name in STATISTICS:
            assert_allclose(
                getattr(results, name), getattr(expected, name), rtol=1e-6, err_msg=name
            )


@pytest.mark.parametrize(("response", "family"), FAMILIES, ids=IDS)
def test_derivatives_agree_with_differences(frame, response, family):
    loss, y = glm_loss(family), frame[response].to_numpy(float)[:50]
    eta, step = family.link(np.linspace(0.3, 0.7, 50)), 1e-5

    def slope_of(function):
        return (function(y, eta + step) - function(y, eta - step)) / (2 * step)

    assert_allclose(loss.score(y, eta)[0], -slope_of(loss.value), rtol=1e-5, atol=1e-7)
    assert_allclose(
        loss.slope(y, eta), slope_of(lambda *a: loss.score(*a)[0]), rtol=1e-5, atol=1e-7
    )
    assert_allclose(loss.second_slope(y, eta, 1.0), slope_of(loss.slope), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_offset_exposure_weights_and_scale(frame, scale):
    extras = {"offset": frame.z, "exposure": frame.w, "var_weights": frame.positive}
    expected = statsmodels_fit("count ~ x + g", frame, scale=scale, family=POISSON, **extras)
    model = ss.glm("count ~ x + g", frame, family=POISSON, **extras)
    results = exactly(model, cov_type="nonrobust", scale=scale)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)
    for name in STATISTICS:
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("family", [f.Gamma(), f.InverseGaussian()])
@pytest.mark.parametrize("seed", range(4))
def test_steps_out_of_the_valid_range_are_halved(family, seed):
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=20_000)
    # The mean is not the link's, and the best fit comes close to η = 0 at the largest x.
    y = rng.gamma(3, np.exp(0.5 * x) / 3)
    model = ss.glm("y ~ x", {"y": y, "x": x}, family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.exceptions.SmallSampleWarning)
        results = model.fit_subsample(100, "uniform", rng=seed).refine(1e-4)
    mu = results.fittedvalues.to_numpy()
    assert results.converged
    assert (mu > 0).all()
    assert_allclose([mu.sum(), mu @ x], [y.sum(), y @ x], rtol=1e-5)


def test_a_negative_binomial_without_dispersion_is_refused():
    with pytest.raises(ValueError, match="use the Poisson family"):
        glm_loss(f.NegativeBinomial(alpha=0))
