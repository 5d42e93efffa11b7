"""A program written against a release keeps working. The files were written by that release."""

import json
from fnmatch import fnmatch
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import statsmodels
from numpy.testing import assert_allclose

from tests.releases.pins import DESIGNS, drawn_rows, public_interface
from tests.releases.routes import ROUTES, pinned

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
# The pins were made beside statsmodels 0.15, whose models had gained or changed these members.
INHERITED_FROM_0_15 = (
    *(f"GLM.{each}_name" for each in ("exposure", "freq_weights", "offset", "var_weights")),
    *("MNLogit.hessian_factor", "MNLogit.score_factor", "NegativeBinomial.predict"),
)
# Routes whose sample or covariance has been corrected since, as docs/migrating.md lists.
CORRECTED = (
    # Rows that carry a standard error are drawn more surely, or the fit goes on to the optimum.
    *("poisson/assisted/*", "poisson/fast/cluster/none", "poisson/fast/two-way/*"),
    *("quantile/assisted/*", "quantile/fast/*", "quantile/one step/*"),
    # The guard against wild rows takes fewer.
    "mnlogit/influence/*",
    # The repair of a two-way covariance has no units.
    *("poisson/exact/two-way/*", "poisson/refined/two-way/*"),
    *(f"mnlogit/{way}/two-way/*" for way in ("assisted", "fast", "exact", "refined")),
)


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_every_public_name_keeps_its_arguments(release):
    then, now = RELEASES[release]["interface"], public_interface()
    if statsmodels.__version__.startswith("0.14"):
        then = {k: v for k, v in then.items() if not k.endswith(INHERITED_FROM_0_15)}
    assert not then.keys() - now.keys()
    for name, released in then.items():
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
    assert drawn_rows(design).tolist() == RELEASES["0.1.0"]["rows"][design]


def pairwise(routes):
    """Routes among which every two choices, such as a model and a covariance, still meet."""
    met, kept = set(), []
    # In a shuffled order, a route tends to bring several new pairs.
    for route in np.random.default_rng(0).permutation(list(routes)).tolist():
        if not (pairs := set(combinations(enumerate(route.split("/")), 2))) <= met:
            met |= pairs
            kept.append(route)
    return sorted(kept)


@pytest.mark.parametrize("route", pairwise(ROUTES))
def test_every_route_gives_the_released_numbers(route):
    then, now = RELEASES["0.2.0"]["routes"][route], pinned(route)
    if any(fnmatch(route, pattern) for pattern in CORRECTED):
        # Two samples' fits differ by their subsampling errors; a fast fit may now be the exact one.
        errors = np.hypot(now["std_err_subsampling"], then["std_err_subsampling"])
        assert (abs(np.subtract(now["coef"], then["coef"])) <= 4 * errors + 1e-4).all()
        assert_allclose(now["std_err"], then["std_err"], rtol=0.2)
        return
    model, way, _, effects = route.split("/")
    if (
        way in ("exact", "refined")
        and effects == "none"
        and model not in ("ols", "wls", "quantile")
    ):
        # The optimum is now confirmed a pass or two sooner, to the same `tol`.
        assert now["passes"] <= then["passes"] and now["warnings"] == then["warnings"]
        assert (
            abs(np.subtract(now["coef"], then["coef"])) < 1e-3 * np.array(then["std_err"])
        ).all()
        assert_allclose(now["std_err"], then["std_err"], rtol=1e-3)
        assert now["statistics"].pop("pearson_chi2", 1) == pytest.approx(
            then["statistics"].get("pearson_chi2", 1), rel=5e-4
        )
        assert now["statistics"] == pytest.approx(
            {k: then["statistics"][k] for k in now["statistics"]}, rel=1e-6, nan_ok=True
        )
        return
    for name in ("passes", "rows", "warnings"):
        assert now[name] == then[name], name
    for name in ("coef", "std_err", "std_err_subsampling"):
        assert_allclose(now[name], then[name], rtol=1e-6, atol=1e-10, err_msg=name)
    assert now["statistics"] == pytest.approx(then["statistics"], rel=1e-6, nan_ok=True)
