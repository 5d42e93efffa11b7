"""Every example of the manual runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if "```python" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)
    plt.close("all")


def test_the_readme_shows_its_real_output(capsys):
    run_page(ROOT / "README.md")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.\d+|NaN", text)]


@pytest.mark.parametrize("name", ["ma", "knight", "zhu", "ting", "chen"])
def test_a_papers_script_prints_the_released_figures(name, request, monkeypatch, capsys):
    if name == "ting":
        request.getfixturevalue("public_data")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    released = (ROOT / "tests" / "releases" / "printed" / f"{name}.txt").read_text()
    assert_allclose(numbers(capsys.readouterr().out), numbers(released), rtol=0.01, atol=0.002)


@pytest.mark.parametrize("name", ["ma", "knight", "zhu", "ting", "chen"])
def test_a_papers_script_draws_its_figure(name, request, tmp_path, monkeypatch):
    if name == "ting":
        monkeypatch.setenv(
            "SUBSAMPLING_DATA", str(request.getfixturevalue("public_data").resolve())
        )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--figure"])
    titles, save = [], plt.Figure.savefig

    def spy(figure, *arguments, **options):
        titles.extend(each.get_text() for each in figure.texts)
        save(figure, *arguments, **options)

    monkeypatch.setattr(plt.Figure, "savefig", spy)
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert plt.imread(f"{name}.png").std() > 0 and "quick run" in titles[0]


def test_the_flights_script_agrees_with_statsmodels(capsys):
    found = runpy.run_path(str(ROOT / "docs" / "examples" / "flights.py"), run_name="__main__")
    theirs = found["model"].fit()
    assert_allclose(found["exact"].params, theirs.params, atol=1e-5)
    assert (abs(found["fast"].params - theirs.params) < theirs.bse).all()
    assert str(found["fast"].summary()) in capsys.readouterr().out


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["economist", "actuary", "epidemiologist", "data_scientist"])
def test_job(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert "Regression Results" in printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    assert not list(tmp_path.iterdir())
