"""A program written against a release keeps working. The files were written by that release."""

import json
from pathlib import Path

import pytest

from tests.releases.pins import DESIGNS, drawn_rows, public_interface

RELEASE = json.loads((Path(__file__).parent / "0.1.0.json").read_text())


def test_every_public_name_keeps_its_arguments():
    now = public_interface()
    assert not RELEASE["interface"].keys() - now.keys()
    for name, released in RELEASE["interface"].items():
        if released is None:
            continue
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in released), name
        added = [each for each in now[name] if each not in released and "VAR" not in each[1]]
        assert not [each for each in added if "_empty" in each[2]], name


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_papers_methods_draw_the_same_rows(design):
    assert drawn_rows(design).tolist() == RELEASE["rows"][design]
