"""Tweedie's interpolated likelihood, against statsmodels' series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import subsampling as ss
from subsampling._losses.tweedie import saturated_likelihood


@pytest.mark.parametrize("power", [1.01, 1.1, 1.3, 1.5, 1.8, 1.99])
def test_each_row_has_statsmodels_density(power):
    rng = np.random.default_rng(0)
    y, precision = np.exp(rng.uniform(-5, 4, (2, 2_000)))
    y[0] = 1e-200
    with np.errstate(all="ignore"):
        expected = families.Tweedie(var_power=power).loglike_obs(y, y, precision)
        found = saturated_likelihood(power, np.append(y, 0), np.append(precision, 1))
    assert_allclose(found, np.append(expected, 0), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("link", [families.links.Log(), families.links.Sqrt()])
@pytest.mark.parametrize("power", [1.2, 1.7])
def test_a_weighted_fit_has_statsmodels_likelihoods(frame, link, power):
    family, data = families.Tweedie(link, power), frame.assign(y=frame["count"] * frame.positive)
    times = np.arange(len(data)) % 3 + 1
    weights = {"var_weights": data.w, "freq_weights": times}
    model = ss.glm("y ~ z + g", data, family=family, offset=data.w / 10, **weights)
    fit, expected = model.fit_exact(tol=1e-6), model.fit(tol=1e-13)
    assert_allclose([fit.llf, fit.llnull], [expected.llf, expected.llnull], rtol=1e-8)
