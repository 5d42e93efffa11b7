"""Every public member of the results, for every kind of fit: right, or refused with its reason.

The independent values come from statsmodels' design matrix and full fit. What follows from a fit's
own coefficients and covariance is worked out again from those.
"""

import copy
import functools
import io
import itertools
import pickle
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import subsampling as ss
from tests.accuracy import by_rounds
from tests.reference import linprog_quantile
from tests.support import BINOMIAL, POISSON, make_frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 9_000
DATA = make_frame(N).assign(
    three=lambda d: np.digitize(d.y, [0, 1]),
    visits=lambda d: np.random.default_rng(1).negative_binomial(2, 1 / (1 + np.exp(d.z) / 2)),
    shop=lambda d: d.cluster % 4,
)
NEW = DATA[:7]
TERMS = "g + z"
# Each model's constructor and response. The last two absorb a factor.
MODELS = {
    "ols": ("ols", "y"),
    "logit": ("logit", "event"),
    "quantile": ("quantreg", "y"),
    "mnlogit": ("mnlogit", "three"),
    "negativebinomial": ("negativebinomial", "visits"),
    "absorbed ols": ("ols", "y"),
    "absorbed poisson": ("poisson", "count"),
}
HOW = {"cov_type": "nonrobust"}
WAYS = {
    "subsample": lambda model: model.fit_subsample(1_500, rng=0, **HOW),
    "fast": lambda model: model.fit_fast(**HOW),
    "exact": lambda model: model.fit_exact(**HOW),
    "refined": lambda model: WAYS["subsample"](model).refine(),
    "one step": lambda model: WAYS["subsample"](model).refine(passes=1, exact_cov=False),
}
KINDS = [
    (model, way, is_loaded)
    for model, way, is_loaded in itertools.product(MODELS, WAYS, [False, True])
    if model != "absorbed poisson" or way in ("fast", "exact")
]


def flat(values):
    return np.ravel(values, "F")


def new_model(name, terms=TERMS):
    constructor, response = MODELS[name]
    absorb = {"absorb": "shop"} if "absorbed" in name else {}
    return getattr(ss, constructor)(f"{response} ~ {terms}", DATA, **absorb)


@functools.cache
def smaller_fit(name):
    return new_model(name, "z").fit_exact(**HOW)


@functools.cache
def their_fit(name, terms=TERMS):
    constructor, response = MODELS[name]
    model = getattr(smf, constructor)(
        f"{response} ~ {'C(shop) + ' * ('absorbed' in name)}{terms}", DATA
    )
    if constructor in ("ols", "quantreg"):
        return model.fit()
    return model.fit(method="newton", disp=0, maxiter=100)


@dataclass
class Case:
    name: str
    way: str
    is_loaded: bool
    fit: ss.SubsampleResults

    def __post_init__(self):
        self.theirs, self.is_absorbed = their_fit(self.name), "absorbed" in self.name
        self.kind, self.own = MODELS[self.name][0], slice(4 * self.is_absorbed, None)
        self.x, self.y = self.theirs.model.exog, DATA[MODELS[self.name][1]].to_numpy()
        self.params, self.cov = flat(self.fit.params), np.asarray(self.fit.cov_params())
        self.bse = np.sqrt(np.diag(self.cov))
        self.is_exact = "(est.)" not in str(self.fit.summary())
        self.has_sample = self.way not in ("fast", "exact") or not self.is_exact
        self.optimum = flat(self.theirs.params)[self.own]
        if self.kind == "quantreg":
            self.optimum = median_fit()
        self.law = stats.t(self.fit.df_resid_inference) if self.fit.use_t else stats.norm

    def close(self, found, expected, rough):
        """To rounding for an exact fit. An estimate may be off by the share `rough`."""
        assert_allclose(found, expected, rtol=2e-3 if self.is_exact else rough, atol=1e-9)

    def mean(self, params=None):
        """Of all rows, by statsmodels' own prediction."""
        params = self.params if params is None else params
        if self.is_absorbed:
            eta = self.x[:, 4:] @ params + self.fit.fixed_effects["shop"][DATA.shop].to_numpy()
            return eta if self.kind == "ols" else np.exp(eta)
        return self.theirs.model.predict(params.reshape(np.shape(self.theirs.params), order="F"))


@functools.cache
def median_fit():
    model = their_fit("quantile").model
    return linprog_quantile(model.endog, model.exog, 0.5)


CHECKS = {}


def check(*names, only=None, unless=None, needs_data=False, refusal="have no"):
    """`only` lists the constructors that have it, and `unless` gives any other reason to refuse.

    A function that takes a `name` is run for each name, and any other once for them all.
    """

    def reason(case):
        if only and case.kind not in only:
            return refusal
        return (unless and unless(case)) or (needs_data and case.is_loaded and "needs the data")

    def register(function):
        if function.__code__.co_argcount == 1:
            CHECKS[names] = function, reason
        else:
            CHECKS.update(
                {(name,): (functools.partial(function, name=name), reason) for name in names}
            )

    return register


LIKELIHOODS = ("logit", "poisson", "mnlogit", "negativebinomial")
ONE_MEAN = ("ols", "quantreg", "logit", "poisson", "negativebinomial")


def without_effects(case):
    return case.is_absorbed and "not offered with absorb"


def with_sample(case):
    return case.is_loaded and not case.has_sample and "needs the data"


@check("params", "converged", "bse_subsampling", "cov_subsampling", "bias")
def _(c):
    fit, errors = c.fit, flat(c.fit.bse_subsampling)
    assert (abs(c.params - c.optimum) <= 4 * errors + 0.02 * c.bse).all()
    assert_allclose(np.sqrt(np.diag(fit.cov_subsampling)), errors)
    assert (abs(flat(fit.bias)) <= 0.5 * errors).all()
    assert fit.converged or c.way == "one step"


@check("cov_params", "cov_full_data", "bse")
def _(c):
    full = np.asarray(c.fit.cov_full_data)
    assert_allclose(c.cov, full + np.asarray(c.fit.cov_subsampling), atol=1e-15)
    assert_allclose(flat(c.fit.bse), c.bse)
    # The quantiles' densities come from different kernels.
    rtol = 0.25 if not c.is_exact else 0.06 if c.kind == "quantreg" else 2e-3
    assert_allclose(np.sqrt(np.diag(full)), flat(c.theirs.bse)[c.own], rtol=rtol)


@check("tvalues", "pvalues", "conf_int", "summary_frame", "use_t", "df_resid_inference")
def _(c):
    ends = c.params[:, None] + np.outer(c.bse, c.law.ppf([0.05, 0.95]))
    pvalues = 2 * c.law.sf(abs(c.params / c.bse))
    assert_allclose(flat(c.fit.tvalues), c.params / c.bse)
    assert_allclose(flat(c.fit.pvalues), pvalues)
    assert_allclose(c.fit.conf_int(0.1), ends)
    table = np.column_stack([c.params, c.bse, c.params / c.bse, pvalues, ends])
    assert_allclose(c.fit.summary_frame(0.1).iloc[:, :6], table)
    assert c.fit.use_t == c.theirs.use_t
    assert (c.fit.df_resid_inference == N - len(flat(c.theirs.params))) == c.is_exact


@check("t_test", "wald_test", "f_test")
def _(c):
    rows = np.eye(len(c.params))[1:3] + 0.5
    gaps, covariance = rows @ c.params, rows @ c.cov @ rows.T
    wald = gaps @ np.linalg.solve(covariance, gaps)
    assert_allclose(c.fit.t_test(rows).sd, np.sqrt(np.diag(covariance)))
    assert_allclose(c.fit.wald_test(rows, use_f=False).statistic, wald)
    assert_allclose(c.fit.f_test(rows).fvalue, wald / 2)


@check("wald_test_terms")
def _(c):
    own = np.flatnonzero(c.fit.summary_frame().index.str.contains("g[", regex=False))
    wald = c.params[own] @ np.linalg.solve(c.cov[np.ix_(own, own)], c.params[own])
    found = c.fit.wald_test_terms().table.statistic["g"]
    assert_allclose(found * (len(own) if c.fit.use_t else 1), wald)


@check("t_test_pairwise", only=ONE_MEAN)
def _(c):
    found, (b, other) = c.fit.t_test_pairwise("g"), c.fit.params[["g[T.b]", "g[T.c]"]]
    assert_allclose(found.result_frame.coef, [b, other, other - b])


@check("nobs", "df_resid", "df_model", "k_constant", "cov_type", "endog_names")
def _(c):
    slopes = c.theirs.df_model - 3 * c.is_absorbed
    assert (c.fit.nobs, c.fit.df_resid, c.fit.df_model) == (N, c.theirs.df_resid, slopes)
    assert (c.fit.cov_type, c.fit.k_constant) == ("nonrobust", not c.is_absorbed)
    assert c.fit.endog_names == c.theirs.model.endog_names


@check("llf")
def _(c):
    c.close(c.fit.llf, np.nan if c.kind == "quantreg" else c.theirs.llf, 0.1)


@check("llr", "llr_pvalue", only=LIKELIHOODS)
def _(c, name):
    getattr(c.fit, name)
    if c.is_exact:
        null = their_fit(c.name, "1")
        assert c.fit.llr == pytest.approx(2 * (c.theirs.llf - null.llf), abs=0.01)
    assert c.fit.llr_pvalue == pytest.approx(stats.chi2.sf(c.fit.llr, c.fit.df_model))


@check("fvalue", "f_pvalue", only=["ols"])
def _(c, name):
    slopes = slice(-3, None)
    value = c.params[slopes] @ np.linalg.solve(c.cov[slopes, slopes], c.params[slopes]) / 3
    expected = {"fvalue": value, "f_pvalue": stats.f.sf(value, 3, c.fit.df_resid_inference)}
    assert getattr(c.fit, name) == pytest.approx(expected[name])


def comparable(case):
    if case.kind == "quantreg":
        return "needs a likelihood"
    return not case.is_exact and "too rough"


@check("compare_lr_test", unless=comparable)
def _(c):
    found = c.fit.compare_lr_test(smaller_fit(c.name))
    assert_allclose(found.statistic, 2 * (c.theirs.llf - their_fit(c.name, "z").llf), atol=0.01)


def has_scale(case):
    return case.kind in ("mnlogit", "negativebinomial") and "needs a scale"


@check("compare_f_test", unless=lambda case: comparable(case) or has_scale(case))
def _(c):
    found, small = c.fit.compare_f_test(smaller_fit(c.name)), their_fit(c.name, "z")
    expected = c.theirs.compare_f_test(small)[0] if c.kind == "ols" else c.theirs.llf - small.llf
    assert_allclose(found.statistic, expected, rtol=1e-4)


@check("family", "pseudo_rsquared", only=["logit", "poisson"])
def _(c, name):
    getattr(c.fit, name)
    assert_allclose(
        c.fit.pseudo_rsquared("mcf"), c.theirs.prsquared, atol=1e-6 if c.is_exact else 0.05
    )
    assert type(c.fit.family).__name__ == {"logit": "Binomial", "poisson": "Poisson"}[c.kind]


@check("q", only=["quantreg"])
def _(c):
    assert c.fit.q == c.theirs.q


@check("J", "K", only=["mnlogit"])
def _(c, name):
    assert getattr(c.fit, name) == getattr(c.theirs, name)


@check("lnalpha", "lnalpha_std_err", only=["negativebinomial"])
def _(c, name):
    expected = {"lnalpha": np.log(c.params[-1]), "lnalpha_std_err": c.bse[-1] / c.params[-1]}
    assert getattr(c.fit, name) == pytest.approx(expected[name])


@check("fixed_effects")
def _(c):
    assert list(c.fit.fixed_effects) == ["shop"] * c.is_absorbed
    if c.is_absorbed:
        # At any slopes, each level's residuals sum to zero.
        assert_allclose(np.bincount(DATA.shop, c.y - c.mean()), 0, atol=1e-3)


@check("predict")
def _(c):
    assert_allclose(c.fit.predict(NEW), c.mean()[: len(NEW)])


@check("get_prediction", only=ONE_MEAN, unless=without_effects)
def _(c):
    found, steps = c.fit.get_prediction(NEW), 1e-6 * np.eye(len(c.params))
    slopes = np.array([c.mean(c.params + d) - c.mean(c.params - d) for d in steps]).T[:7] / 2e-6
    errors = np.sqrt(np.diag(slopes @ c.cov @ slopes.T))
    assert_allclose(found.summary_frame().iloc[:, :2], np.c_[c.mean()[:7], errors], rtol=1e-6)


@check("fittedvalues", needs_data=True)
def _(c):
    expected = c.mean()
    if c.kind in ("mnlogit", "negativebinomial"):
        expected = np.squeeze(c.x @ c.params[: len(c.params) // 4 * 4].reshape(-1, 4).T)
    assert_allclose(c.fit.fittedvalues, expected, atol=1e-10)


@check("resid", "resid_response", needs_data=True)
def _(c, name):
    observed = np.eye(3)[c.y] if c.kind == "mnlogit" else c.y
    assert_allclose(getattr(c.fit, name), observed - c.mean(), atol=1e-10)


@check("resid_pearson", only=ONE_MEAN, needs_data=True)
def _(c):
    found, mu = c.fit.resid_pearson, c.mean()
    variances = {
        "logit": mu * (1 - mu),
        "poisson": mu,
        "negativebinomial": mu + c.params[-1] * mu**2,
    }
    assert_allclose(found, (c.y - mu) / np.sqrt(variances.get(c.kind, c.fit.scale)), atol=1e-10)


@check("resid_deviance", only=["logit", "poisson"], needs_data=True)
def _(c):
    found, law = c.fit.resid_deviance, stats.bernoulli if c.kind == "logit" else stats.poisson
    assert_allclose(found**2, 2 * (law.logpmf(c.y, c.y) - law.logpmf(c.y, c.mean())), atol=1e-9)


@check("resid_dev", only=["logit"], needs_data=True)
def _(c):
    assert_allclose(c.fit.resid_dev**2, -2 * stats.bernoulli.logpmf(c.y, c.mean()))


@check("resid_misclassified", only=["mnlogit"], needs_data=True)
def _(c):
    assert_allclose(c.fit.resid_misclassified, c.mean().argmax(axis=1) != c.y)


@check("pred_table", only=["logit", "mnlogit"], needs_data=True)
def _(c):
    table, mean = c.fit.pred_table(), c.mean()
    cells = len(table) * c.y.astype(int) + (mean > 0.5 if mean.ndim == 1 else mean.argmax(axis=1))
    assert_allclose(table.ravel(), np.bincount(cells, minlength=table.size))


def rows_for(case):
    return DATA if case.is_loaded else None


@check("marginal_effects", unless=lambda c: c.kind != "ols" and without_effects(c))
def _(c):
    found = c.fit.marginal_effects("z", data=rows_for(c))
    low, high = (np.asarray(c.fit.predict(DATA.assign(z=DATA.z + d))) for d in (-1e-5, 1e-5))
    assert_allclose(found.params, (high - low).mean(axis=0) / 2e-5, rtol=1e-6)
    if c.kind in ("ols", "quantreg"):
        assert_allclose(found.bse, c.bse[-1])


@check("average_predictions", unless=without_effects)
def _(c):
    found, steps = c.fit.average_predictions(data=rows_for(c)), 1e-6 * np.eye(len(c.params))
    slopes = np.array([(c.mean(c.params + d) - c.mean(c.params - d)).mean(axis=0) for d in steps])
    assert_allclose(found.params, c.mean().mean(axis=0))
    assert_allclose(found.cov_params(), slopes.T @ c.cov @ slopes / 4e-12, rtol=1e-5)


@check("evaluate")
def _(c):
    found, y, mu = c.fit.evaluate(DATA), c.y, c.mean()
    if c.kind == "negativebinomial":
        expected = sm.families.NegativeBinomial(alpha=c.params[-1]).deviance(y, mu)
    elif c.kind == "mnlogit":
        expected = -2 * np.log(mu[np.arange(N), y]).sum()
    elif c.kind in ("ols", "quantreg"):
        expected = (np.abs(y - mu) ** (2 if c.kind == "ols" else 1)).sum()
    else:
        expected = {"logit": BINOMIAL, "poisson": POISSON}[c.kind].deviance(y, mu)
    assert_allclose(found[["nobs", "deviance"]], [N, expected])


@check("penalty")
def _(c):
    assert c.fit.penalty is None


@check("default_model_infos")
def _(c):
    assert ("shop FE" in c.fit.default_model_infos) == c.is_absorbed


@check("get_margeff", only=LIKELIHOODS, unless=without_effects, needs_data=True)
def _(c):
    found, params = (
        c.fit.get_margeff().margeff,
        c.params.reshape(np.shape(c.theirs.params), order="F"),
    )
    low, high = (
        c.theirs.model.predict(params, c.x + np.array([0, 0, 0, d])) for d in (-1e-6, 1e-6)
    )
    assert_allclose(found[-1], (high - low).mean(axis=0) / 2e-6, rtol=1e-5)


@check("summary", "summary2")
def _(c, name):
    text = str(getattr(c.fit, name)())
    assert f"{c.params[2]:.4f}" in text or f"{c.params[2]:#.3g}" in text
    assert ("Subsample:" in text) == (not c.is_exact)


@check("sample", "nobs_subsample", "passes")
def _(c):
    sample = c.fit.sample
    if c.is_loaded and not c.has_sample:
        assert len(sample) == 0 < c.fit.nobs_subsample
    else:
        assert c.fit.nobs_subsample == len(sample) == len(set(sample.rows))
        assert sample.weights.sum() == pytest.approx(N, rel=0.15)
    assert c.fit.passes == {"subsample": 0, "one step": 1}.get(c.way, c.fit.passes) < 10


@check("required_size", unless=with_sample)
def _(c):
    # An assisted quantile is exact as soon as it holds every row that changes its sign.
    least = 1_000 if (c.kind, c.way) == ("quantreg", "fast") else 0.99 * N
    assert least <= c.fit.required_size(1e-9) <= N
    if c.way == "subsample":
        assert c.fit.required_size(c.fit.bse_subsampling) == pytest.approx(1_500, rel=0.01)


@check("error_bound", unless=lambda c: with_sample(c) or (c.kind != "ols" and "least squares"))
def _(c):
    bound = c.fit.error_bound().bound
    assert np.linalg.norm(c.params - c.optimum) <= bound + 1e-9 and (bound > 0) == c.has_sample


@check("elemental", needs_data=True)
def _(c):
    found = copy.copy(c.fit).elemental(200, rng=0)
    assert found.distances.max() < found.noise
    if c.name == "ols":
        drawn = c.x[c.fit.sample.rows]
        ratio = np.linalg.det(drawn.T @ drawn) / np.linalg.det(c.x.T @ c.x)
        assert found.log_gamma == pytest.approx(np.log(ratio), abs=1e-9)


@check("refine", needs_data=True)
def _(c):
    refined = c.fit.refine()
    assert (abs(flat(refined.params) - c.optimum) < 0.01 * flat(refined.bse)).all()


@check("save", "load", "remove_data")
def _(c):
    file, fit = io.BytesIO(), copy.copy(c.fit)
    fit.save(file, remove_data=True)
    loaded = ss.SubsampleResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(fit.summary()) == str(c.fit.summary())
    assert not hasattr(fit, "resid")


def drawn(plot):
    ax = plt.Figure().subplots()
    plot(ax)
    return ax


@check("plot_coefficients")
def _(c):
    assert c.params[-1] in drawn(c.fit.plot_coefficients).lines[-1].get_xdata()


@check("plot_precision", unless=with_sample)
def _(c):
    ratios = drawn(c.fit.plot_precision).lines[0].get_ydata()
    assert ratios[0] > ratios[-1] == pytest.approx(1)


@check("plot_sample", needs_data=True)
def _(c):
    residuals = drawn(c.fit.plot_sample).collections[-1].get_offsets()[:, 1]
    row, mean = c.fit.sample.rows[0], c.mean()
    expected = 1 - mean[row, c.y[row]] if c.kind == "mnlogit" else c.y[row] - mean[row]
    # After a refinement, the plot still shows the subsample's own fit.
    assert residuals[0] == pytest.approx(
        expected, abs=0.3 if c.way in ("refined", "one step") else 1e-8
    )


def test_every_public_member_has_a_check():
    public = {name for name in dir(ss.SubsampleResults) if not name.startswith("_")}
    # These two are statsmodels' hooks for its subclasses.
    assert public - {"initialize", "normalized_cov_params"} == set(itertools.chain(*CHECKS))


@pytest.mark.parametrize(("model", "way", "is_loaded"), KINDS)
def test_every_member_is_right_or_refused(model, way, is_loaded):
    with by_rounds():
        fit = WAYS[way](new_model(model))
    case = Case(model, way, is_loaded, pickle.loads(pickle.dumps(fit)) if is_loaded else fit)
    for names, (function, reason) in CHECKS.items():
        try:
            if expected := reason(case):
                with pytest.raises(
                    (ValueError, AttributeError, NotImplementedError), match=expected
                ):
                    function(case)
            else:
                function(case)
        except BaseException as error:
            error.add_note(f"The members are {names}.")
            raise
