"""Summaries, other packages' tables, and plots."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import subsampling as ss
from subsampling._blocks.design import Design
from tests.support import KINDS, THREE_MODELS, build, exactly

AWKWARD = ["<b>&amp;", "a_b%$x$#{}", "=1+1", "[x]^~\\", "größe, α"]


@pytest.fixture(scope="module")
def awkward(frame):
    x = frame[["x", "z", "w", "f", "positive"]].set_axis(AWKWARD, axis=1)
    return ss.OLS(frame.y.rename("=cmd|<i>"), x).fit_subsample(500, rng=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_summary_reads_no_data_and_fits_in_100_columns(frame, kind, monkeypatch):
    name = "a_rather_long_name_" * 5
    results = build(
        kind, f"C(g, Treatment(reference='b')):{name} + x", frame.assign(**{name: frame.z})
    ).fit_subsample(500, target="params", terms="x", rng=0)
    monkeypatch.setattr(Design, "_run", None)
    text = str(results.summary())
    rules = {len(line) for line in text.splitlines() if line.startswith("===")}
    assert len(rules) == 1 and max(map(len, text.splitlines())) == rules.pop() <= 100
    for words in (
        f"{results.nobs_subsample} of 6,000 rows",
        "influence",
        "HC3",
        "Taylor bias",
        "Elemental diagnostics",
    ):
        assert words in text


def test_the_table_has_statsmodels_numbers(frame):
    ours = exactly(ss.ols("y ~ x + g", frame), cov_type="nonrobust")
    theirs = smf.ols("y ~ x + g", frame).fit()
    rows, expected = ours.summary().tables[1].data, theirs.summary().tables[1].data
    assert rows[0] == expected[0] and [row[0] for row in rows] == [row[0] for row in expected]
    numbers = [np.array([row[1:] for row in each[1:]], dtype=float) for each in (rows, expected)]
    assert_allclose(*numbers, atol=5.1e-4)
    assert_allclose(ours.summary2().tables[1], theirs.summary2().tables[1], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-13, 1e-3, 1e3, 1e13])
def test_extreme_values_stay_legible(frame, unit):
    results = ss.ols("y ~ t", frame.assign(t=frame.x * unit)).fit_subsample(500, rng=0)
    printed = np.array(results.summary().tables[1].data[2][1:3], dtype=float)
    assert_allclose(printed, [results.params["t"], results.bse["t"]], rtol=0.01)


@pytest.mark.parametrize("summary", ["summary", "summary2"])
def test_names_stay_text_in_html(awkward, summary):
    parser, tags, text = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(getattr(awkward, summary)()._repr_html_())
    assert all(name in "".join(text) for name in [*AWKWARD, "=cmd|<i>"])
    assert not tags & {"b", "i"}


def test_names_stay_text_in_csv(awkward):
    cells = {cell for row in csv.reader(io.StringIO(awkward.summary().as_csv())) for cell in row}
    assert {"'=1+1", "'=cmd|<i>", "größe, α", "<b>&amp;"} <= cells
    assert not any(cell.startswith("=") for cell in cells)


def test_names_stay_text_in_latex(awkward, tmp_path):
    latex = awkward.summary().as_latex()
    assert r"a\_b\%\$x\$\#\{\}" in latex and r"\textless{}b\textgreater{}\&amp;" in latex
    if shutil.which("pdflatex"):
        (tmp_path / "report.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{latex}\end{{document}}"
        )
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize("kind", THREE_MODELS)
def test_tables_of_other_packages(frame, kind):
    quick = build(kind, "x + g", frame).fit_subsample(500, rng=0)
    fits = [quick, quick.refine(), build(kind, "x + g", frame, smf).fit()]
    sizes = [str(getattr(fit, "nobs_subsample", "")) for fit in fits]
    stargazer = Stargazer(fits)
    stargazer.add_line("Subsample", sizes)
    columns = summary_col(fits, "%.3f", info_dict={"Subsample": lambda fit: fit.nobs_subsample})
    etable = ETable(fits, custom_model_stats={"Subsample": sizes})
    for text in (
        str(columns),
        stargazer.render_html(),
        stargazer.render_latex(),
        etable.make(type="tex"),
    ):
        assert sizes[0] in text
        for fit in fits:
            assert f"{fit.params['x']:.3f}" in text and f"{fit.bse['x']:.3f}" in text
    assert "exog" not in vars(quick.model)


@pytest.mark.parametrize("plot", ["plot_sample", "plot_coefficients", "plot_precision"])
def test_plots_are_labelled_and_return_their_figure(frame, plot):
    results = build("logit", "x + g", frame).fit_subsample(500, rng=0)
    figure, axes = plt.subplots()
    assert getattr(results, plot)(ax=axes) is figure
    assert axes.get_xlabel() and axes.get_ylabel() and len(axes.get_legend().get_texts()) >= 2
    getattr(results.refine(), plot)().canvas.draw()
    plt.close("all")


def test_the_coefficient_plot_shows_both_intervals(awkward):
    figure = awkward.plot_coefficients()
    figure.canvas.draw()
    for lines, estimand in zip(
        figure.axes[0].collections, ["population", "full_data"], strict=True
    ):
        assert_allclose(np.array(lines.get_segments())[..., 0], awkward.conf_int(estimand=estimand))
    plt.close(figure)


def test_reprs_say_what_an_object_holds(frame):
    results = build("logit", "x", frame).fit_subsample(500, rng=0)
    assert repr(results.model) == "<GLM: 'event ~ x', Binomial(Logit), 6,000 rows, 2 columns>"
    assert f"{results.nobs_subsample} of 6,000" in repr(results) and "influence" in repr(
        results.sample
    )
    assert "sound sample" in repr(results.elemental(rng=0))


def test_long_names_leave_the_intervals_their_room(frame):
    data = frame.assign(g=frame.g + ", a level with a very long name" * 2, twice=2 * frame.x)
    with pytest.warns(ss.exceptions.AliasedWarning):
        figure = ss.ols("y ~ g + x + twice", data).fit_subsample(500, rng=0).plot_coefficients()
    figure.canvas.draw()
    (ax,) = figure.axes
    assert ax.get_window_extent().width > 4 * figure.dpi
    assert ax.get_legend().get_window_extent().x1 <= figure.bbox.x1
    assert ax.get_yticklabels()[-1].get_text() == "twice (not identified)"
    plt.close(figure)


def test_a_study_says_when_it_left_failures_out(frame):
    model = ss.ols("y ~ x + rare", frame.assign(rare=frame.index < 20))
    study = ss.compare(model, [200], ["uniform", "influence"], replications=12, rng=0)
    assert 0 < study.table.failures[0] < 12
    assert "leave failed repeats out" in str(study.summary())
    figure = study.plot()
    assert "failed repeats left out" in figure.axes[0].get_legend_handles_labels()[1]
    plt.close(figure)


def test_names_stay_text_among_marginal_effects(frame):
    model = build("logit", "x + g", frame.replace({"g": {"b": "z<i>R&D"}}))
    effects = model.fit_subsample(500, rng=0).get_margeff()
    report = effects.summary()
    assert "g[T.z&lt;i&gt;R&amp;D]" in report.as_html()
    assert r"R\&D" in report.as_latex()
    assert "dy/dx" in str(report) and f"{effects.margeff[-1]:.4f}" in str(report)
