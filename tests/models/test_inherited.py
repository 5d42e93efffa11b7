"""Whatever a model inherits works as the first call on a new one, as it does in statsmodels."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsampling as ss
from subsampling._models.lazy import built_attributes
from tests.data.containers import CONTAINERS, hold
from tests.support import POISSON, fit_all, make_frame

DATA = make_frame(120)
MODELS = {
    "ols": {},
    "wls": {"weights": DATA.w},
    "quantreg": {},
    "glm": {
        "family": POISSON,
        "exposure": DATA.w.to_numpy(),
        "offset": DATA.z.to_numpy(),
        "var_weights": DATA.f.to_numpy(),
    },
}
# A value for each argument that an inherited method requires.
REQUIRED = {
    "params": np.array([0.1, 0.2]),
    "params_constrained": np.array([0.1, 0.0]),
    "scale": 1.5,
    "mu": np.full(120, 1.3),
    "x": DATA.x.to_numpy(),
    "data": DATA.x.to_numpy(),
    "constraints": "x = 0.3",
}
# What raises in statsmodels itself, given these arguments.
UNIMPLEMENTED = {
    "ols": {"information"},
    "wls": {"information", "hessian", "score"},
    "quantreg": {"information", "hessian", "score", "loglike"},
    "glm": {"estimate_tweedie_power"},
}
OPTIONAL = {"score_test": {"k_constraints": 1}, "fit_regularized": {"alpha": 0.01}}


def outcome(model, name):
    """What a method or attribute gives, as numbers or text, or else its error."""
    try:
        value = getattr(model, name)
        if inspect.ismethod(value):
            parameters = inspect.signature(value).parameters.values()
            needed = [p.name for p in parameters if p.default is p.empty and p.kind == 1]
            value = value(*(REQUIRED.get(each) for each in needed), **OPTIONAL.get(name, {}))
    except Exception as error:
        return error
    value = value.mean() if hasattr(value, "rvs") else getattr(value, "params", value)
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return value if isinstance(value, str | list) else type(value).__name__


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", MODELS)
def test_every_public_name_as_the_first_call(kind):
    def new(library):
        # statsmodels' fit_regularized writes into the offset.
        return getattr(library, kind)("count ~ x", DATA, **copy.deepcopy(MODELS[kind]))

    names = {name for name in dir(new(smf)) if not name.startswith("_")}
    failing = set()
    for name in names - {"from_formula", "data"}:
        found, expected = outcome(new(ss), name), outcome(new(smf), name)
        if isinstance(expected, np.ndarray):
            assert_allclose(found, expected, err_msg=name)
        else:
            assert repr(found) == repr(expected), name
        failing |= {name} if isinstance(expected, Exception) else set()
    # Where both sides raise, nothing has been compared.
    assert failing <= UNIMPLEMENTED[kind]


@pytest.mark.parametrize("kind", [sm.MNLogit, sm.NegativeBinomial])
def test_the_attributes_of_the_discrete_models_are_known(kind):
    public = {name for name in vars(kind(DATA.f, DATA.x)) if not name.startswith("_")}
    assert public <= built_attributes(kind)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_first_call_keeps_the_exposure_on_every_source(tmp_path, container):
    model = ss.glm("count ~ x", hold(container, DATA, tmp_path)(), family=POISSON, exposure="w")
    assert_allclose(model.predict([0.1, 0.2]), DATA.w * np.exp(0.1 + 0.2 * DATA.x))
    restored = model.fit() if container == "dask" else pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(restored.predict(DATA, exposure=DATA.w), model.fit().fittedvalues)


@pytest.mark.parametrize("built_first", [False, True])
@pytest.mark.parametrize("how", ["in place", "assigned"])
def test_renamed_columns_keep_their_names(built_first, how):
    model = ss.OLS(DATA.y, sm.add_constant(DATA.x))
    if built_first:
        model.fit()
    if how == "in place":
        model.exog_names[:] = ["a", "b"]
    else:
        model.data.xnames = ["a", "b"]
    model.data.ynames = "outcome"
    for each in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        assert list(fit_all(each).params.index) == ["a", "b"]
        assert "outcome" in str(fit_all(each).summary())
        assert (each.fit().model.exog_names, each.endog_names) == (["a", "b"], "outcome")


def test_a_subclass_may_extend_an_inherited_method():
    class Halved(ss.OLS):
        def loglike(self, params):
            return super().loglike(params) / 2

    x = pd.DataFrame({"x": DATA.x})
    assert_allclose(2 * Halved(DATA.y, x).loglike([0.5]), sm.OLS(DATA.y, x).loglike([0.5]))
