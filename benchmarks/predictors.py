"""Multinomial logit and the negative binomial: `fit_exact` with its errors, beside peers."""

import warnings

import numpy as np
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import subsampling as ss
from benchmarks.measure import race, show
from tests import synthetic

ROWS, COLUMNS, CLASSES = 1_000_000, 20, 5
# scikit-learn stops where it is told to. This is about the loosest that ends within 0.1 errors.
_TOLERANCE = 1e-5


def with_responses(n):
    frame, names = synthetic.numeric(n, COLUMNS)
    rng, x = np.random.default_rng(1), frame[names].to_numpy()
    eta = x @ rng.standard_normal((COLUMNS, CLASSES)) / np.sqrt(2 * COLUMNS)
    kind = (eta - 0.3 * np.arange(CLASSES) + rng.gumbel(size=eta.shape)).argmax(axis=1)
    visits = rng.poisson(np.exp(0.5 + eta[:, 0] / 2) * rng.gamma(2, 0.5, n))
    return frame[names].assign(kind=kind, visits=visits), names


def _with_errors(results):
    return np.asarray(results.params), np.asarray(results.bse)


def _scikit_learn(frame, names, solver):
    """It gives no errors."""
    model = LogisticRegression(C=np.inf, solver=solver, tol=_TOLERANCE, max_iter=1_000)
    model.fit(frame[names].to_numpy(), frame.kind)
    params = np.column_stack([model.intercept_, model.coef_])
    return (params[1:] - params[0]).T, None


def _compare(title, name, formula, frame, peers):
    def ours(call):
        return lambda _: _with_errors(call(getattr(ss, name)(formula, frame, progress=False)))

    runners = {
        "fit_exact": ours(lambda model: model.fit_exact(progress=False)),
        "fit_fast": ours(lambda model: model.fit_fast(progress=False)),
        **peers,
        "statsmodels": lambda _: _with_errors(getattr(smf, name)(formula, frame).fit(disp=False)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times, results = race(runners, rounds=5, patience=8.0)
    optimum, errors = _with_errors(getattr(ss, name)(formula, frame).fit_exact(tol=1e-6))
    rows = [
        {
            "work": work,
            "seconds": seconds,
            "distance, SE": np.abs((results[work][0] - optimum) / errors).max(),
            "/ fit_exact": seconds / times["fit_exact"],
        }
        for work, seconds in times.items()
    ]
    show(title, rows)


def rare_classes(n=200_000, size=2_000, repeats=50):
    """The precision of the default sampling, where two classes of five have 1% of the rows each."""
    frame, names = synthetic.numeric(n, 5)
    rng = np.random.default_rng(1)
    eta = frame[names].to_numpy() @ rng.standard_normal((5, CLASSES)) / 4 - [0, 0, 0, 3.5, 3.5]
    kind = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    model = ss.mnlogit("kind ~ " + " + ".join(names), frame.assign(kind=kind))
    methods = ["uniform", "influence"]
    table = ss.compare(model, size, methods, replications=repeats, rng=0, progress=False).table
    table["gain in mse"] = table.mse[0] / table.mse
    table["gain in loss"] = table.excess_loss[0] / table.excess_loss
    shown = table[["method", "gain in mse", "gain in loss", "coverage", "failures"]]
    show(f"multinomial with rare classes, {size:,} of {n:,} rows", shown)


def predictors():
    rare_classes()
    frame, names = with_responses(ROWS)
    terms, shape = " + ".join(names), f"{ROWS:,} x {COLUMNS}"
    solvers = {
        f"scikit-learn, {solver}": lambda _, solver=solver: _scikit_learn(frame, names, solver)
        for solver in ("lbfgs", "newton-cholesky", "newton-cg")
    }
    _compare(f"multinomial, {shape}, five classes", "mnlogit", f"kind ~ {terms}", frame, solvers)
    _compare(f"negative binomial, {shape}", "negativebinomial", f"visits ~ {terms}", frame, {})
