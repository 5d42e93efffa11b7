"""The splines' columns, against patsy's."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._formula.transforms import learn
from subsampling.exceptions import DataError

RNG = np.random.default_rng(0)
COLUMNS = {
    "smooth": RNG.normal(size=700),
    "far": 1.7e9 + 1e4 * RNG.exponential(size=700),
    "tied": np.clip(RNG.integers(-6, 19, 700), 0, 11),
}


def learnt(function, *columns, **options):
    def scan(on_call, merge):
        parts = slice(300), slice(300, None)
        return merge(*(on_call((tuple(x[rows] for x in columns), options)) for rows in parts))

    return learn("term", function, scan)


def patsys(function, *columns, **options):
    learner = function.__patsy_stateful_transform__()
    learner.memorize_chunk(*columns, **options)
    learner.memorize_finish()
    return learner.transform


@pytest.mark.parametrize("x", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize(("df", "include_intercept"), [(6, False), (6, True), (19, False)])
def test_b_splines(x, degree, df, include_intercept):
    options = {"df": df, "degree": degree, "include_intercept": include_intercept}
    spline = learnt(patsy.bs, x, **options)
    assert_allclose(spline(x), patsy.bs(x, **options), atol=1e-9)
    # The same knots leave only rounding, and a zero must be exact for aliasing to show.
    points = np.r_[x, spline.knots]
    assert_allclose(spline(points), patsy.bs(points, knots=spline.knots, **options), rtol=1e-13)


def test_b_splines_with_knots_in_any_order_and_bad_values():
    x, options = COLUMNS["smooth"], {"knots": [1, -1, 0, 0], "lower_bound": -5, "upper_bound": 6}
    spline = learnt(patsy.bs, x, **options)
    assert_allclose(spline(x), patsy.bs(x, **options), rtol=1e-13)
    assert_array_equal(spline(np.array([np.nan, np.inf])), [[np.nan] * 7, [np.inf] * 7])
    with pytest.raises(ValueError, match="7 is outside the spline's range, -5 to 6"):
        spline(np.array([0, np.nan, 7]))


@pytest.mark.parametrize("x", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize(
    ("function", "df"), [(patsy.cr, 3), (patsy.cr, 8), (patsy.cc, 2), (patsy.cc, 3), (patsy.cc, 8)]
)
@pytest.mark.parametrize("constraints", [None, "center", "given"])
def test_cubic_splines_within_and_beyond_their_knots(x, function, df, constraints):
    if constraints == "given":
        constraints = np.random.default_rng(1).normal(size=(2, df + 2))
    ours, theirs = (f(function, x, df=df, constraints=constraints) for f in (learnt, patsys))
    beyond = np.r_[x.mean() + np.ptp(x) * np.linspace(-30, 30, 101), np.nan]
    for points in (x, beyond):
        assert_allclose(ours(points), theirs(points), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("constraints", [None, "center", np.arange(12.0)])
def test_tensor_products(constraints):
    bases = patsy.cr(COLUMNS["smooth"], df=3), COLUMNS["tied"], patsy.bs(COLUMNS["far"], df=4)
    found = learnt(patsy.te, *bases, constraints=constraints)(*bases)
    assert_allclose(found, patsy.te(*bases, constraints=constraints), atol=1e-12)


@pytest.mark.parametrize(
    "term", ["cr(x)", "cr(x, df=0, constraints='center')", "cc(x, df=3, knots=[0])"]
)
def test_patsys_refusals_stand(term):
    frame = pd.DataFrame({"x": COLUMNS["smooth"], "y": COLUMNS["tied"]})
    with pytest.raises(DataError, match=r"df|knots"):
        ss.ols(f"y ~ {term}", frame)


def test_saved_splines_predict_as_patsy_does(tmp_path):
    frame = pd.DataFrame(COLUMNS).assign(y=RNG.normal(size=700))
    terms = "bs(smooth, df=5) + cr(far, df=4, constraints='center')"
    terms += " + cc(tied, df=3, constraints='center')"
    fit = ss.ols(f"y ~ {terms}", frame).fit_exact()
    fit.save(tmp_path / "fit")
    new = frame[:50].assign(far=frame.far[:50] - 1e4, tied=frame.tied[:50] + 7.5)
    (matrix,) = patsy.build_design_matrices([patsy.dmatrix(terms, frame).design_info], new)
    assert_allclose(
        type(fit).load(tmp_path / "fit").predict(new), matrix @ fit.params.to_numpy(), atol=1e-10
    )
