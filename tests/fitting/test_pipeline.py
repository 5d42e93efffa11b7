"""A fit that is no subsample is not treated as one."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import subsampling as ss
from tests.support import build, make_frame

N = 150_000


@pytest.fixture(scope="module")
def data():
    return make_frame(N)


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_an_exact_fits_required_size_is_that_of_uniform_sampling(data, kind):
    model = build(kind, "x + z + g", data)
    fit = model.fit_exact()
    assert fit.required_size(1e-9) == pytest.approx(N, rel=0.01)
    wanted = np.sqrt(model.taylor(3_000, "uniform").cov.loc["z", "z"])
    assert fit.required_size({"z": wanted}) == pytest.approx(3_000, rel=0.15)


def test_an_exact_fit_makes_its_sample_on_demand(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ss.Sample, "_drawn", None)
        fit = build("logit", "x + z + g", data).fit_exact()
        assert "all 150,000" in str(fit.summary())
    assert fit.sample.weights.sum() == pytest.approx(N, rel=0.1)


def test_estimated_statistics_are_plain_numbers(data):
    fit = build("ols", "x", data).fit_subsample(2_000, rng=0)
    with pytest.warns(InvalidTestWarning, match="llf is too rough"):
        assert type(fit.llf) is type(fit.scale) is float
    changes = data.y.diff().head(10)
    assert_allclose(changes / fit.scale, changes.to_numpy() / float(fit.scale))


def test_a_likelihood_ratio_by_hand_is_warned_of(data):
    exact = build("ols", "x + z", data).fit_exact()
    rough = build("ols", "x", data).fit_subsample(2_000, rng=0)
    with pytest.warns(InvalidTestWarning) as said:
        2 * (exact.llf - rough.llf)
    assert [each.filename for each in said] == [__file__]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_reports_of_estimates_are_quiet(data, kind):
    fit = build(kind, "x", data).fit_subsample(2_000, rng=0)
    shown = f"{fit.params['x']:.3f}"
    tables = ETable([fit], model_stats=["N", "ll"]).df.to_string(), Stargazer([fit]).render_html()
    assert all(shown in each for each in tables)
    assert all("x" in str(each) for each in (fit.summary(), fit.summary2(), summary_col([fit])))


def test_a_cap_on_the_passes_holds_under_absorb(data):
    fit = ss.poisson("count ~ x", data, absorb="cluster").fit_exact()
    again = fit.refine(passes=1)
    assert fit.passes > 1 and again.passes == 1
    assert_allclose(again.params, fit.params, rtol=1e-6)


@pytest.mark.parametrize(("kind", "response"), [("poisson", "count"), ("logit", "event")])
def test_the_likelihood_ratio_under_absorb_tests_the_slopes(frame, kind, response):
    fit = getattr(ss, kind)(f"{response} ~ w + h", frame, absorb=["cluster", "g"]).fit_exact()
    small, large = (
        getattr(smf, kind)(f"{response} ~ C(cluster) + g{more}", frame).fit(disp=0)
        for more in ("", " + w + h")
    )
    for each in (pickle.loads(pickle.dumps(fit)), fit):
        assert each.llr == pytest.approx(2 * (large.llf - small.llf), abs=1e-4)
        assert each.llr_pvalue == pytest.approx(stats.chi2.sf(each.llr, 2))
