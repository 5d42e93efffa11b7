"""Coefficients, errors, degrees of freedom and rows, against pyfixest's defaults."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.absorb.panels import clustered, make_panel, model, with_singletons

pyfixest = pytest.importorskip("pyfixest")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ERRORS = [
    ({}, "iid"),
    ({"cov_type": "HC1"}, "hetero"),
    (clustered("firm"), {"CRV1": "firm"}),
    (clustered("state"), {"CRV1": "state"}),
    (clustered(["firm", "shop"]), {"CRV1": "firm + shop"}),
]
FACTORS = ["firm", "firm year", "year firm shop", "firm state", "firm island", "firm chain"]
# Effects that the firms' own already span. pyfixest counts them, and we do not.
REDUNDANT = {"state": 5, "island": 3}


def theirs(response, panel, factors, **options):
    formula = f"{response} ~ x + z | {' + '.join(factors).replace(':', '^')}"
    options["demeaner"] = pyfixest.MapDemeaner(fixef_tol=1e-10, fixef_maxiter=10**5)
    if response == "y":
        return pyfixest.feols(formula, panel, **options)
    if response == "count":
        return pyfixest.fepois(formula, panel, iwls_tol=1e-12, **options)
    return pyfixest.feglm(formula, panel, "logit", iwls_tol=1e-12, **options)


@pytest.mark.parametrize(
    ("response", "factors", "weights"),
    [
        *[(response, factors, None) for response in ("y", "count", "event") for factors in FACTORS],
        ("y", "state:year shop", "w"),
        ("count", "firm year", "w"),
    ],
)
def test_the_table_is_that_of_pyfixest(response, factors, weights):
    panel, factors = with_singletons(make_panel(firms=60)), factors.split()
    panel.loc[panel.firm == 7, "count"] = 0
    if response == "event":
        # pyfixest keeps the levels that have only ones, and counts those that have only zeros.
        panel = panel[panel.firm != 9_001]
    named = {"weights" if response == "y" else "var_weights": weights} if weights else {}
    ours = model(response, panel, factors, **named)
    other = theirs(response, panel, factors, **({"weights": weights} if weights else {}))
    for errors, vcov in ERRORS:
        fit = ours.fit_exact(**errors)
        other.vcov(vcov)
        assert fit.nobs == other._N
        assert_allclose(fit.params, other.coef(), rtol=1e-6)
        if factors[-1] in REDUNDANT and "cov_kwds" not in errors:
            assert fit.df_resid == other._df_t + REDUNDANT[factors[-1]]
            ratio = np.sqrt(other._df_t / fit.df_resid)
            assert_allclose(fit.bse, ratio * other.se(), rtol=2e-5)
            return
        assert fit.df_resid_inference == other._df_t
        assert_allclose(fit.bse, other.se(), rtol=2e-5)
        assert_allclose(fit.conf_int(), other.confint(), rtol=1e-4)
    if response == "y":
        names = ["rsquared", "rsquared_adj", "rsquared_within", "rsquared_adj_within"]
        shares = [other._r2, other._adj_r2, other._r2_within, other._adj_r2_within]
        assert_allclose([getattr(fit, name) for name in names], shares, rtol=1e-8)
