"""What goes into a paper: other packages' tables, relativities, and plots of levels and effects."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import subsampling as ss
from subsampling.exceptions import AliasedWarning
from tests.support import make_frame

DATA = make_frame(900).assign(k=lambda t: t.f - 1, time=lambda t: t.cluster % 5 - 2)


def fit(formula, constructor=ss.ols, **arguments):
    return constructor(formula, DATA, **arguments).fit_exact()


def tables(fits):
    stargazer = Stargazer(fits)
    texts = str(summary_col(fits, "%.3f")), ETable(fits).df.to_string()
    return *texts, stargazer.render_html(), stargazer.render_latex()


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
def test_a_table_shows_absorbed_effects_as_it_shows_pyfixests():
    pyfixest = pytest.importorskip("pyfixest")
    for theirs, ours in (("cluster", "cluster"), ("g^h", "g:h")):
        fits = [pyfixest.feols(f"y ~ x | {theirs}", DATA), fit("y ~ x", absorb=ours)]
        table = ETable(fits, model_stats=["N", "r2_within"]).df
        assert list(table.iloc[1:, 0]) == list(table.iloc[1:, 1])


def test_each_package_shows_absorbed_effects_and_likelihoods():
    within, logit = fit("y ~ x", absorb="cluster"), fit("event ~ x", ss.logit)
    for text in tables([within, logit, smf.ols("y ~ x", DATA).fit()]):
        assert "cluster" in text
        for value in (within.rsquared_within, logit.prsquared, logit.llf):
            assert f"{value:.3f}" in text or f"{value:.4f}" in text


def test_multinomial_fits_and_all_effects_go_into_each_table():
    classes = fit("k ~ x + z", ss.mnlogit)
    others = classes.get_margeff(), classes.marginal_effects(by="h"), classes.average_predictions()
    for each in (classes, *others, fit("event ~ x", ss.logit).get_margeff()):
        last, error = np.ravel(each.params, "F")[-1], np.ravel(each.bse, "F")[-1]
        assert all(f"{last:.3f}" in text and f"{error:.3f}" in text for text in tables([each]))
    assert classes.params.shape == (3, 2)


def test_relativities_list_each_level_in_order():
    tariff = fit("count ~ C(g, Treatment('b')) + x + C(h, Sum)", ss.poisson)
    b = np.exp(tariff.params)
    for each in (tariff, pickle.loads(pickle.dumps(tariff))):
        table = each.summary_frame(baselines=True, exponentiate=True, terms=["g", "x"])
        assert list(table.term) == [*"gggx"] and list(table.level) == [*"abc", None]
        assert_allclose(table.coef, [b.iloc[1], 1, b.iloc[2], b["x"]])
    assert len(tariff.summary_frame(baselines=True, terms="h")) == 1
    table = fit("k ~ g", ss.mnlogit).summary_frame(baselines=True, terms="g")
    assert list(table.level) == [*"abcabc"] and table.index.is_unique


def test_a_second_fit_on_the_same_axes_keeps_the_first_ones_labels():
    first, second = fit("y ~ x + z"), fit("y ~ z")
    ax = first.plot_coefficients().axes[0]
    second.plot_coefficients(ax=ax)
    for own in (ax, ss.plot_coefficients([first, second], ["a", "b"], terms=["x", "z"]).axes[0]):
        assert ticks(own.yaxis) == ["x", "z"]
        assert_allclose(own.lines[-1].get_xydata(), [[second.params["z"], 1.1]])
    with pytest.raises(ValueError, match="not a coefficient"):
        ss.plot_coefficients([first, second], terms="w")


def test_an_event_study_runs_across_with_its_baseline():
    study = fit("y ~ C(time, Treatment(-1))", absorb="g")
    (ax,) = study.plot_coefficients(terms="time").axes
    assert ticks(ax.xaxis) == ["-2", "-1", "0", "1", "2"] and ax.get_xlabel() == "time"
    assert_allclose(ax.lines[-2].get_xydata(), [[1, 0]])
    assert_allclose(ax.lines[-1].get_xydata(), np.c_[[0, 2, 3, 4], study.params])


def test_averages_are_drawn_against_their_variable():
    logit = fit("event ~ x * z + g", ss.logit)
    effects = logit.marginal_effects("x", at={"z": [0, 0.5, 1]})
    (ax,) = effects.plot().axes
    assert_allclose(ax.lines[0].get_xydata(), np.c_[[0, 0.5, 1], effects.params])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == effects.conf_int()[1].max()
    (ax,) = logit.average_predictions(by="h").plot().axes
    assert ticks(ax.xaxis) == ["u", "v"]
    assert_allclose(ax.lines[-1].get_ydata(), DATA.groupby("h").event.mean())


def test_several_quantiles_predict_and_give_intervals():
    fits = ss.quantreg("y ~ x", DATA).fit_exact([0.1, 0.9])
    found = fits.predict(DATA)
    assert ((found[0.1] < DATA.y) & (DATA.y < found[0.9])).mean() == pytest.approx(0.8, abs=0.01)
    assert_allclose(fits.conf_int(0.1)[0.9], fits[0.9].conf_int(0.1))


def test_names_stay_text_in_a_tests_table():
    table = fit("y ~ x").t_test(np.eye(2)).summary(xname=["<b>R&D_1", "=1+1"])
    assert "&lt;b&gt;R&amp;D" in table.as_html() and "<b>" not in table._repr_html_()
    assert r"R\&D\_1" in table.as_latex_tabular() and "'=1+1" in table.as_csv()
    assert "<b>R&D_1" in str(table)


@pytest.mark.parametrize("name", ["logit", "probit"])
def test_binary_fits_classify_as_statsmodels_does(name):
    ours = getattr(ss, name)("event ~ x", DATA, offset="z").fit_exact().refine(1e-8)
    theirs = getattr(smf, name)("event ~ x", DATA, offset=DATA.z).fit(disp=0)
    assert_allclose(ours.pred_table(0.6), theirs.pred_table(0.6))
    assert_allclose(ours.resid_dev, theirs.resid_dev, atol=1e-4)


def test_clusters_may_be_a_combination_of_columns(tmp_path):
    def errors(data, groups, **arguments):
        model = ss.ols("y ~ x", data, **arguments)
        return model.fit_exact(cov_type="cluster", cov_kwds={"groups": groups}).bse

    DATA.to_parquet(path := tmp_path / "data.parquet")
    cells = DATA.groupby(["g", "time"]).ngroup()
    expected = smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": cells}).bse
    for data in (DATA, path):
        assert_allclose(errors(data, "g:time"), expected)
    two_way = errors(DATA, [cells, DATA.cluster], absorb="g")
    assert_allclose(errors(path, ["g:time", "cluster"], absorb="g"), two_way)
    with pytest.raises(ss.exceptions.DataError, match="missing in row 5"):
        errors(DATA.assign(g=DATA.g.mask(DATA.index == 5)), "g:time")


def test_stargazer_gives_a_clustered_f_its_own_degrees_of_freedom():
    clustered = ss.ols("y ~ x", DATA).fit_exact(cov_type="cluster", cov_kwds={"groups": "cluster"})
    text = Stargazer([clustered, smf.ols("y ~ x", DATA).fit()]).render_latex()
    assert [text.count(each) for each in ("(df=1; 39)", "(df=1; 898)", "(df=898)")] == [1, 1, 2]


@pytest.mark.parametrize("terms", [None, "g"])
def test_a_fit_of_statsmodels_is_plotted_beside_ours(terms):
    ours, theirs = fit("y ~ C(g) + x"), smf.ols("y ~ C(g) + x", DATA).fit()
    ax, expected = (ss.plot_coefficients([ours, f], terms=terms).axes[0] for f in (theirs, ours))
    assert ticks(ax.xaxis) + ticks(ax.yaxis) == ticks(expected.xaxis) + ticks(expected.yaxis)
    found, wanted = (each.collections[1].get_segments() for each in (ax, expected))
    assert_allclose(found[-2:], wanted[-2:])


def test_ratios_have_ticks_on_both_sides_of_one():
    data = DATA.assign(y=np.log(DATA.g.map({"a": 1, "b": 0.6, "c": 3})) + DATA.z / 100)
    figure = ss.ols("y ~ g", data).fit_exact().plot_coefficients(terms="g", exponentiate=True)
    assert any(0.6 <= tick < 1 for tick in figure.axes[0].get_yticks())


def test_a_plot_without_estimates_says_so():
    with pytest.warns(AliasedWarning):
        results = fit("y ~ x + g", absorb="g")
    with pytest.warns(AliasedWarning, match="None of these coefficients"):
        results.plot_coefficients(terms="g")


@pytest.mark.parametrize("group", ["C(cohort)", "ever"])
def test_the_advice_on_a_lost_baseline_gives_an_event_study(group):
    unit, year = np.divmod(np.arange(900), 10)
    cohort = np.array([0, 4, 4 if group == "ever" else 6])[unit % 3]
    k = np.where(cohort, np.clip(year - cohort, -2, 2), -1)
    data = DATA.assign(unit=unit, year=year, cohort=cohort, ever=np.sign(cohort), k=k)
    time = "C(year, Treatment(3))" if group == "ever" else "C(k, Treatment(-1))"
    term, absorb = f"{group}:{time}", ["unit", "year"]
    with pytest.warns(AliasedWarning, match=re.escape(f"write {group} + {term}.")):
        ss.ols(f"y ~ {term}", data, absorb=absorb).fit_exact()
    with pytest.warns(AliasedWarning):
        found = ss.ols(f"y ~ {group} + {term}", data, absorb=absorb).fit_exact().params.dropna()
    periods, baseline = (year, 3) if group == "ever" else (k, -1)
    cells = [(c, t) for t in np.unique(periods) if t != baseline for c in np.unique(cohort)[1:]]
    dummies = np.column_stack([1.0 * (cohort == c) * (periods == t) for c, t in cells])
    x = np.hstack([dummies, np.eye(90)[unit], np.eye(10)[year]])
    assert_allclose(found, np.linalg.lstsq(x, data.y, rcond=None)[0][: len(cells)], atol=1e-8)


def test_a_measured_samples_observed_means_are_marked_as_estimates():
    data = DATA.assign(y=DATA.y.where(DATA.index % 3 == 0))
    measured = ss.ols("y ~ x", data, measured="y").fit_subsample(
        sample=ss.Sample.from_data(data, "y")
    )
    plain = ss.ols("y ~ x", DATA).fit_subsample(300, rng=0)
    texts = [str(each.average_predictions(by="g")) for each in (measured, plain)]
    assert ["are estimates" in text for text in texts] == [True, False]
