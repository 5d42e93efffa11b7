"""The encoder against patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import subsampling as ss
from subsampling._blocks import design as design_module
from subsampling._formula.parse import parse
from subsampling._formula.transforms import exact_quantiles
from subsampling._run import Run, merge_all

FACTORS = [
    "x",
    "z",
    "n",
    "g",
    "h",
    "flag",
    "declared",
    "Q('a b')",
    "größe",
    "C(n)",
    "C(g, Sum)",
    "C(g, Treatment('b'))",
    "C(h, Helmert)",
    "C(n, Poly)",
    "C(g, levels=['c', 'a', 'b'])",
    "C(1 * (g == 'a'), levels=np.arange(2)[::-1])",
    "np.log(z)",
    "I(x ** 2)",
    "I(z > 0.5)",
    "I(g == 'a')",
    "center(z)",
    "standardize(z, ddof=1)",
    "bs(z, df=4)",
    "bs(z, knots=[0.5], degree=2)",
    "cr(z, df=3)",
    "center(bs(z, df=3))",
    "I(z - z.mean())",
    "z.shift()",
    "own(z)",
    "np.column_stack([z, z ** 3])",
]


def own(values):
    return np.sqrt(values)


def generated(seed, n=90):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n) + rng.choice([0, 1e6]),
            "z": rng.uniform(0.1, 1, n),
            "n": rng.integers(3, size=n),
            "g": pd.Series(rng.choice(list("abc"), n), dtype=object),
            "h": pd.Series(rng.choice(["u", "v"], n), dtype=object),
            "flag": rng.random(n) < 0.5,
            "declared": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "none", "hi"]),
            "a b": rng.normal(size=n),
            "größe": rng.normal(size=n),
        }
    )
    for name in ("y", "x", "h", "declared"):
        frame.loc[rng.random(n) < rng.choice([0, 0.1]), name] = np.nan
    return frame.set_axis(rng.permutation(n))


def encoded(model):
    design = model._design
    rows = design.take(np.arange(design.n_rows), Run())
    return rows, rows.x.dense() + design.basis.shift


terms = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True).flatmap(
    lambda factors: st.sampled_from([":", "*", "/"]).map(lambda operator: operator.join(factors))
)


@settings(max_examples=150)
@given(st.lists(terms, min_size=1, max_size=3), st.sampled_from(["", " - 1"]), st.integers(0, 99))
def test_matches_patsy_on_generated_formulas(parts, intercept, seed):
    frame, formula = generated(seed), f"y ~ {' + '.join(parts)}{intercept}"
    y, x = patsy.dmatrices(formula, frame, return_type="dataframe")
    model = ss.ols(formula, frame)
    rows, dense = encoded(model)
    assert model.exog_names == list(x.columns)
    assert_array_equal(frame.index[rows.positions], x.index)
    assert_allclose(dense, x, rtol=1e-9, atol=1e-9 * np.abs(x.to_numpy()).max())
    assert_array_equal(rows.y, y.iloc[:, 0])


def test_products_on_codes_equal_the_dense_ones(frame, monkeypatch):
    monkeypatch.setattr(design_module, "_BLOCK_ROWS", (1_000, 1_000))
    formula = "y ~ g * h + C(f, Sum) + x + bs(z, df=5) + g:w"
    x = np.asarray(patsy.dmatrices(formula, frame)[1])
    right = np.random.default_rng(0).normal(size=(x.shape[1], 3))
    design = ss.ols(formula, frame)._design
    assert_allclose(design.per_row("", lambda b: b.x @ right, Run())[1], x @ right, atol=1e-12)
    (total,) = design.sum("", lambda b: (b.x.transpose_dot(b.y),), Run())
    assert_allclose(total, frame.y @ x)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("columns", ["abcdefgh", "aceg", "hgfedcba", "abcdxefgh"])
def test_columns_side_by_side_in_memory_keep_their_values(order, columns):
    values = np.asarray(np.random.default_rng(0).normal(size=(50, 9)), order=order)
    values[7, 2] = np.nan
    frame = pd.DataFrame(values, columns=list("abcdefghy"), copy=False).assign(x=np.arange(50.0))
    formula = f"y ~ {' + '.join(columns)} + a:c"
    assert_array_equal(encoded(ss.ols(formula, frame))[1], patsy.dmatrices(formula, frame)[1])


@given(st.lists(st.integers(-5, 5) | st.floats(-1e9, 1e9, width=32), min_size=1), st.integers(1, 5))
def test_quantiles_by_blocks_are_exact(values, blocks):
    values, levels = np.array(values, dtype=float), np.array([0.1, 1 / 3, 0.5, 0.99])

    def scan(function, merge):
        return merge_all(map(function, np.array_split(values, blocks)), merge)

    found = exact_quantiles(scan, levels, values.min(), values.max())
    assert_allclose(found, np.quantile(values, levels), rtol=1e-12, atol=1e-6)


def test_stateful_transforms_skip_missing_values(frame):
    holed = frame.assign(z=frame.z.mask(frame.index < 5))
    formula = "y ~ center(z) + standardize(z):x + bs(z, df=5):w + cr(z, df=3):f"
    expected = patsy.dmatrices(formula, holed.dropna())[1]
    assert_allclose(encoded(ss.ols(formula, holed))[1], expected, atol=1e-9)


@given(
    st.lists(
        st.tuples(
            st.sampled_from("+++-"),
            st.sampled_from([*"abcdef", "0", "1", "a:b", "(c + d + a)**2", "(0 + e + f)"]),
        ),
        max_size=14,
    )
)
def test_regrouping_a_sum_keeps_patsys_terms_and_their_order(parts):
    formula = "y ~ z " + " ".join(f"{sign} {term}" for sign, term in parts)
    assert parse(formula).describe() == patsy.ModelDesc.from_formula(formula).describe()
