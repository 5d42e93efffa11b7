"""What a summary says about each kind of fit."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import subsampling as ss
from subsampling._fitting.diagnostics import Diagnostics
from tests.support import BINOMIAL, build, exactly, fit_all


def words(results, **options):
    return " ".join(str(results.summary(**options)).split())


def test_it_says_how_much_wider_the_errors_are(frame):
    quick = build("ols", "x", frame).fit_subsample(1_000, rng=0)
    low, high = map(float, re.search(r"are (\S+) to (\S+) times", words(quick)).groups())
    ratios = quick.bse / quick.refine().bse
    assert_allclose([low, high], [ratios.min(), ratios.max()], rtol=0.1)
    assert "fit_fast()" in words(quick) and "1.0000" not in words(quick).split("Verdict")[1]


def test_it_gives_the_dropped_rows_the_weights_and_the_family(frame):
    data = frame.assign(x=frame.x.mask(frame.index % 4 == 0))
    family = sm.families.NegativeBinomial(alpha=0.375)
    model = ss.glm("count ~ x", data, data.index < 5_000, family=family, exposure=data.w)
    for part in ("Dropped as Missing: 1,250", "alpha = 0.375", "Exposure: as given"):
        assert part in words(model.fit_subsample(500, rng=0))
    text = words(build("logit", "x", frame, freq_weights="f").fit_subsample(500, rng=0))
    assert "Frequency Weights: f" in text and "Poisson" not in text and "Scale" not in text


def test_the_printed_seed_repeats_a_fit_that_was_given_none(frame):
    model = build("ols", "x", frame)
    first = model.fit_subsample(500)
    seed = int(re.search(r"Seed \(rng\): (\d+)", words(first))[1])
    assert model.fit_subsample(500, rng=seed).params.equals(first.params)
    assert not model.fit_subsample(500).params.equals(first.params)


def test_an_exact_fit_has_no_sampling_lines_and_stores_no_rows(frame, monkeypatch):
    model = build("logit", "x", frame)
    everything = fit_all(model)
    exact, refined = model.fit_exact(), exactly(model)
    for name in ("bias", "whitened_rows", "precision", "bound_constants"):
        monkeypatch.setattr(Diagnostics, name, None)
    for results in (everything, exact, refined):
        assert not re.search("ampl|Seed|Elemental|Taylor", words(results).replace("_subsample", ""))
    saved = pickle.dumps(exact)
    assert "fit_exact()" in words(exact) and "Passes over Data: 1" in words(exact)
    assert len(saved) < 5_000 and words(pickle.loads(pickle.dumps(pickle.loads(saved)))) == words(
        exact
    )


@pytest.mark.parametrize("terms", ["x + C(f)", "C(f)"])
def test_no_f_statistic_comes_from_a_singular_covariance(frame, terms):
    results = exactly(build("ols", terms, frame), cov_type="cluster", cov_kwds={"groups": "f"})
    assert np.isnan(results.fvalue) and "F-statistic" not in words(results)


@pytest.mark.parametrize("terms", ["g + I(x + 1e4)", "g + x - 1", "x + z - 1"])
def test_the_robust_f_statistic_is_that_of_statsmodels(frame, terms):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": frame.cluster}}
    expected = build("ols", terms.replace("g + x - 1", "g + x"), frame, smf).fit(**options)
    assert_allclose(exactly(build("ols", terms, frame), **options).fvalue, expected.fvalue, 1e-5)


def test_repeated_names_are_kept(frame):
    x = sm.add_constant(frame[["x", "z"]]).set_axis(["const", "a", "a"], axis=1)
    results = ss.OLS(frame.y, x).fit_subsample(500, rng=0)
    assert [row[0] for row in results.summary().tables[1].data[1:]] == list(x)
    assert_allclose(results.t_test([0, 0, 1]).effect, results.params.iloc[2])


def test_odds_ratios_of_chosen_terms(frame):
    ours = exactly(build("logit", "x + g", frame), cov_type="nonrobust")
    theirs, names = build("logit", "x + g", frame, smf).fit(), ["g[T.b]", "g[T.c]"]
    table = ours.summary_frame(exponentiate=True, terms="g")
    assert list(table.index) == names
    assert_allclose(table[["ci_lower", "ci_upper"]], np.exp(theirs.conf_int().loc[names]), 1e-5)
    assert_allclose(table.std_err, (np.exp(theirs.params) * theirs.bse)[names], 1e-5)
    assert_allclose(table.pvalue, theirs.pvalues[names], 1e-4)
    text = words(ours, exponentiate=True, terms="g", xname=list("iBCx"))
    assert "odds ratio" in text and f"B {np.exp(theirs.params[names[0]]):.4f}" in text

    (ax,) = ours.plot_coefficients(exponentiate=True).axes
    assert [each.get_text() for each in ax.get_yticklabels()] == [*names, "x"]
    assert_allclose(ax.lines[-1].get_xdata(), np.exp(theirs.params[1:]), 1e-5)
    assert len(ax.get_legend().get_texts()) == 1 and ax.get_xscale() == "log"
    (ax,) = ours.plot_coefficients(terms="Intercept").axes
    assert ax.get_yticklabels()[0].get_text() == "Intercept"
    plt.close("all")


@pytest.mark.parametrize("effect", [0.15, 1.0, 1.9])
def test_an_axis_of_ratios_marks_no_effect(frame, effect):
    results = ss.ols(f"I({effect} * x - 0.3 * z + 0.1 * y) ~ x + z", frame).fit_exact()
    (ax,) = results.plot_coefficients(exponentiate=True).axes
    assert 1 in ax.get_xticks()
    plt.close("all")


def test_tables_name_the_outcome_and_take_marginal_effects(frame):
    data = frame.assign(state=np.where(frame.event, "ill", "well"))
    results = ss.glm("state ~ x + g", data, family=BINOMIAL).fit_subsample(500, rng=0)
    effects = results.get_margeff()
    assert results.model.endog_names == ["state[ill]", "state[well]"]
    for fit, value, error in (
        (results, results.params["x"], results.bse["x"]),
        (effects, effects.margeff[-1], effects.margeff_se[-1]),
    ):
        for text in (
            str(summary_col([fit], "%.3f")),
            Stargazer([fit]).render_html(),
            Stargazer([fit]).render_latex(),
            ETable([fit]).make(type="tex"),
        ):
            assert "state[ill]" in text and "well" not in text
            assert f"{value:.3f}" in text and f"{error:.3f}" in text
