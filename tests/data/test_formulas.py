"""Parsing, the dot, patsy's own factors, and habits from other languages."""

import io
import warnings

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._formula.parse import parse
from subsampling.exceptions import DataError
from tests.support import POISSON, fit_all

TERMS = ["a", "b", "c", "a:b", "0", "1", "(a + 1)", "(0 + c)", "(b - a)", "b*c", "inf", "f(a - 1)"]


@settings(max_examples=200)
@given(st.lists(st.tuples(st.sampled_from("++-"), st.sampled_from(TERMS)), max_size=8))
def test_formulas_are_parsed_as_patsy_parses_them(steps):
    formula = "y ~ c" + "".join(f" {sign} {term}" for sign, term in steps)
    try:
        expected = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError:
        with pytest.raises(DataError):
            parse(formula)
    else:
        assert parse(formula).rhs_termlist == expected.rhs_termlist


def test_a_long_formula_needs_no_deep_recursion():
    formula = "y ~ " + " + ".join(f"a:x{k}" for k in range(1_500)) + " - 1"
    assert len(parse(formula).rhs_termlist) == 1_500


@pytest.mark.parametrize(
    ("formula", "arguments", "written_out"),
    [
        ("count ~ .", {}, "x + z + g + w"),
        ("count ~.-z", {"exposure": "w"}, "x + g"),
        ("count ~ . - 1", {"offset": "z", "freq_weights": "w"}, "x + g - 1"),
        ("I(count + z) ~ (. - w)**2", {}, "x * g"),
        ("count ~ g:. - g", {"offset": "z", "var_weights": "w"}, "g:x"),
        ("count ~ . + I(x * .5) - Q('z') - w", {}, "x + g + I(x * .5)"),
    ],
)
def test_a_dot_is_the_other_columns(frame, formula, arguments, written_out):
    data = frame[["x", "z", "count", "g", "w"]]
    model = ss.glm(formula, data, family=POISSON, **arguments)
    assert model.exog_names == patsy.dmatrix(written_out, data).design_info.column_names
    assert model.formula == formula


def test_a_dot_quotes_awkward_names_and_leaves_out_a_stored_index(frame, tmp_path):
    data = frame[["y", "x", "z", "w"]].set_axis(["y", "a b", "class", "nan"], axis=1)
    (folder := tmp_path / "run=3").mkdir()
    data.sort_values("y").to_parquet(folder / "a.parquet")
    model = ss.ols("y ~ .", folder)
    assert model.exog_names == ["Intercept", "Q('a b')", "Q('class')", "Q('nan')"]
    assert_allclose(fit_all(model).predict(data), model.fit().predict(data))


def test_taking_a_misspelt_column_from_a_dot_is_an_error(frame):
    with pytest.raises(DataError, match="Did you mean 'cluster'"):
        ss.ols("y ~ . - clustr", frame)


def test_lookup_factors_keep_their_options(frame):
    data = frame.rename(columns={"x": "x + 1"})
    factors = [
        patsy.LookupFactor("x + 1"),
        patsy.LookupFactor("f", force_categorical=True, contrast=patsy.Sum, levels=(3, 1, 2)),
    ]
    terms = [patsy.INTERCEPT, *(patsy.Term([factor]) for factor in factors)]
    description = patsy.ModelDesc([patsy.Term([patsy.LookupFactor("y")])], terms)
    expected = sm.OLS(*patsy.dmatrices(description, data, return_type="dataframe")).fit()
    model, saved = ss.ols(description, data), io.BytesIO()
    fit_all(model).save(saved)
    saved.seek(0)
    loaded = ss.SubsampleResults.load(saved)
    assert list(loaded.params.index) == list(expected.params.index)
    assert_allclose(loaded.predict(data), expected.fittedvalues)
    assert_allclose(model.fit().params, expected.params)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("f | cluster", "absorb="),
        ("x + (1 | cluster)", "absorb="),
        ("I(f^2)", r"\*\*"),
        ("np.log(1 + (f ^ 2))", r"\*\*"),
    ],
)
def test_a_habit_that_python_would_misread_is_warned_of(frame, term, words):
    with pytest.warns(match=words):
        ss.ols(f"y ~ {term}", frame)


def test_the_advice_comes_before_the_error_too(frame):
    with pytest.warns(match="absorb="), pytest.raises(DataError):
        ss.ols("y ~ x | g", frame)


@pytest.mark.parametrize("term", ["I(f | cluster)", "a | b", "I(a ^ b)", "I((f > 1) ^ (x > 0))"])
def test_logic_and_deliberate_bits_pass_in_silence(frame, term):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ss.ols(f"y ~ {term}", frame.assign(a=frame.x > 0, b=frame.z > 0.5))
    assert np.isfinite(fit_all(model).params).all()
