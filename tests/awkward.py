"""A seeded search over awkward data, and the three promises that every fit must keep on it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import special

import subsampling as ss
from tests.reference import check_loss, linprog_quantile

MODELS = ("ols", "logit", "probit", "poisson", "gamma", "quantile", "mnlogit", "negativebinomial")
TROUBLES = (
    *("tails", "outlier", "wild row", "ties", "rare level", "collinear"),
    *("separation", "weights", "few clusters", "rare events", "skewed noise"),
)
# Beyond six standard errors.
ABSURD = 2e-9


class Case(NamedTuple):
    name: str
    troubles: list
    model: object
    options: dict
    data: pd.DataFrame


def _predictors(n, troubles, rng):
    """`a` and `b` have an effect. `noise` and the levels of `g` have none."""
    draw = (lambda: rng.standard_t(2, n)) if "tails" in troubles else (lambda: rng.normal(size=n))
    data = pd.DataFrame({name: draw() for name in ("a", "b", "c", "noise")})
    data["g"] = rng.choice(list("pqr"), n)
    if "rare level" in troubles or "separation" in troubles:
        data.loc[rng.choice(n, rng.choice([2, 8, 40, 300])), "g"] = rng.choice(["o", "s"])
    if "collinear" in troubles:
        data["c"] = data.a + 10.0 ** -rng.integers(3, 10) * data.c
        data.loc[rng.integers(n), "c"] += rng.choice([0, 1])
    if "wild row" in troubles:
        data.loc[rng.integers(n), "b"] = rng.choice([-1, 1]) * 10.0 ** rng.integers(2, 6)
    if "ties" in troubles:
        data[["a", "b"]] = data[["a", "b"]].round()
    return data


def _response(name, data, troubles, rng):
    n, is_skewed = len(data), "skewed noise" in troubles
    eta = np.clip(0.5 * data.a - 0.3 * data.b, -4, 4).to_numpy() - 5 * ("rare events" in troubles)
    if name in ("ols", "quantile"):
        y = eta + (rng.lognormal(0, 1.5, n) if is_skewed else rng.normal(size=n))
        y = np.maximum(y, np.quantile(y, 0.4)) if "rare events" in troubles else y
    elif name == "mnlogit":
        y = np.digitize(eta + rng.logistic(size=n), [-1, 1]) * 1.0
    elif name in ("logit", "probit"):
        y = 1.0 * (eta + rng.logistic(size=n) > 0)
    elif name == "gamma":
        y = rng.gamma(*(lambda k: (k, np.exp(eta) / k))(0.3 if is_skewed else 3)) + 1e-12
    else:
        is_mixed = is_skewed or name == "negativebinomial"
        y = 1.0 * rng.poisson(np.exp(eta) * (rng.gamma(0.5, 2, n) if is_mixed else 1))
    if name in ("ols", "quantile") and "ties" in troubles:
        y = y.round(1)
    if name not in ("logit", "probit", "mnlogit") and "outlier" in troubles:
        y[rng.integers(n)] = 10.0 ** rng.integers(2, 6)
    if name not in ("ols", "quantile", "gamma") and "separation" in troubles:
        y[data.g.isin(["o", "s"])] = 0
    return y


def case(seed, n=130_000):
    """With 130,000 rows, the fits sample."""
    rng, name = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    troubles = rng.choice(TROUBLES, rng.integers(1, 4), replace=False).tolist()
    data = _predictors(n, troubles, rng)
    data["y"], data["w"] = _response(name, data, troubles, rng), 1.0
    arguments, options = {}, {"cov_type": str(rng.choice(["HC1", "HC3", "nonrobust"]))}
    if "weights" in troubles:
        data["w"], arguments["survey_weights"] = rng.lognormal(0, 1.5, n), "w"
        options["cov_type"] = "HC1"
    if "few clusters" in troubles:
        groups = data.g if rng.random() < 0.3 else rng.integers(rng.choice([2, 4, 12]), size=n)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if name == "quantile":
        options["q"] = float(rng.choice([0.5, 0.42, 0.9, 0.995, 0.9999]))
    if name == "gamma":
        arguments["family"] = sm.families.Gamma(sm.families.links.Log())
    build = getattr(ss, {"gamma": "glm", "quantile": "quantreg"}.get(name, name))
    return Case(
        name, troubles, build("y ~ a + b + c + noise + g", data, **arguments), options, data
    )


def _warned(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = call()
        str(fit.summary())
    return fit, any(issubclass(each.category, UserWarning) for each in said)


def _scores(name, y, eta, alpha):
    """The derivative of each row's log-likelihood in its predictors, from the textbook."""
    if name == "mnlogit":
        return (np.eye(3)[y.astype(int)] - special.softmax(np.c_[0 * y, eta], axis=1))[:, 1:]
    eta, sign = eta[:, 0], 2 * y - 1
    mu = np.exp(np.clip(eta, -700, 300))
    return {
        "ols": lambda: y - eta,
        "logit": lambda: y - special.expit(eta),
        "probit": lambda: sign * np.sqrt(2 / np.pi) / special.erfcx(-sign * eta / np.sqrt(2)),
        "poisson": lambda: y - mu,
        "gamma": lambda: y / mu - 1,
        "negativebinomial": lambda: (y - mu) / (1 + alpha * mu),
    }[name]()[:, None]


def is_optimal(found, fit):
    """By the gradient against its own spread or, for a quantile, against a linear programme."""
    x = patsy.dmatrix("a + b + c + noise + g", found.data)
    y, w = found.data.y.to_numpy(), found.data.w.to_numpy()
    eta = np.asarray(fit.predict(which="linear")).reshape(len(y), -1)[:, -2:]
    # Aliased and separated columns have no estimate to check.
    known = np.isfinite(np.asarray(fit.params).reshape(len(fit.params), -1)[: x.shape[1]]).all(
        axis=1
    )
    if found.name == "quantile":
        q, residuals = found.options["q"], y - eta[:, 0]
        # The far rows are merged by their sign, which can only lower the least loss.
        far = np.abs(residuals) > np.partition(np.abs(residuals), 2_000)[2_000]
        sides = np.array([far & (residuals > 0), far & (residuals < 0)]) * w
        rows = np.vstack([(np.c_[x, residuals] * w[:, None])[~far], sides @ np.c_[x, residuals]])
        basis = np.linalg.qr(rows[:, :-1][:, known])[0]
        least = check_loss(rows[:, -1] - basis @ linprog_quantile(rows[:, -1], basis, q), q)
        return check_loss(rows[:, -1], q) <= least * (1 + 1e-7)
    scores = w[:, None] * _scores(found.name, y, eta, np.ravel(fit.params)[-1])
    basis = np.linalg.qr(np.asarray(x)[:, known])[0]
    spread = np.sqrt(basis.T**2 @ scores**2) + 1e-3 * np.sqrt(np.mean(scores**2))
    return bool((np.abs(basis.T @ scores) < 0.05 * spread).all())


def outcomes(seed):
    """What became of each promise: "kept", "broken", or another word if the fit said why not."""
    found = case(seed)
    exact, has_warned = _warned(lambda: found.model.fit_exact(**found.options))
    fast, fast_warned = _warned(lambda: found.model.fit_fast(rng=seed, **found.options))
    theirs, ours = exact.summary_frame(), fast.summary_frame()
    ratios = (ours.std_err / theirs.std_err).dropna()
    is_near = not (abs(ours.coef - theirs.coef) > 1.5 * theirs.std_err).any()
    is_near &= ratios.between(0.85, 1.2).all() and ours.coef.isna().equals(theirs.coef.isna())
    # Classical errors take the model's variance at its word, so they are held only to models that
    # are right.
    is_wrong = {"outlier", "skewed noise", "tails", "wild row"} & set(found.troubles)
    is_excused = is_wrong and found.options["cov_type"] == "nonrobust"
    is_absurd = [
        (table.pvalue[table.index.str.contains(r"noise|g\[T.[qr]")] < ABSURD).any() and not warned
        for table, warned in ((theirs, has_warned), (ours, fast_warned))
    ]
    optimum = (
        "unconverged" if not exact.converged else "kept" if is_optimal(found, exact) else "broken"
    )
    return {
        "optimum": "broken" if optimum == "unconverged" and not has_warned else optimum,
        "fast": "kept" if is_near else "broken" if exact.converged else "unconverged",
        "noise": "kept" if not any(is_absurd) else "wrong model" if is_excused else "broken",
    }
