"""Every example of the manual runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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


@pytest.mark.parametrize("name", ["flights", "ma", "knight", "zhu", "ting", "chen"])
def test_script(name, request, monkeypatch, capsys):
    if name == "ting":
        request.getfixturevalue("public_data")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    assert len(re.findall(r"\d\.\d", capsys.readouterr().out)) > 5


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["economist", "actuary", "epidemiologist", "data_scientist"])
def test_job(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert "Regression Results" in printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    assert not list(tmp_path.iterdir())
