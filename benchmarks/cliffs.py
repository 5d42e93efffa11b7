"""Every family, link, kind of term, covariance and kind of weight, in logits.

A logit is the time of a plain one with as many rows and columns. Times run from a frame and a
formula to the summary, by `fit_exact`. `python -m benchmarks.cliffs 200000` takes fewer rows.
"""

import functools
import importlib.util
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import subsampling as ss
from benchmarks.files import in_own_process
from benchmarks.measure import race, show

ROWS, COLUMNS, MOST_COLUMNS = 2_000_000, 10, 40
FAMILIES = {
    "Binomial": ("event", ["Probit", "CLogLog", "LogLog", "Cauchy", "Log", "LogC", "Identity"]),
    "Poisson": ("count", ["Log", "Identity", "Sqrt"]),
    "NegativeBinomial": ("visits", ["Log", "Identity", "Sqrt", "NegativeBinomial"]),
    "Gaussian": ("amount", ["Identity", "Log", "InversePower"]),
    "Gamma": ("amount", ["Log", "Identity", "InversePower"]),
    "InverseGaussian": ("amount", ["Log", "Identity", "InversePower", "InverseSquared"]),
    "Tweedie": ("claims", ["Log", "Sqrt"]),
}
OPTIONS = {"NegativeBinomial": {"alpha": 1.0}, "Tweedie": {"var_power": 1.5}}
TERMS = [
    "bs(x0, df=6) + bs(x1, df=6)",
    "bs(x0, df=20)",
    "cr(x0, df=6, constraints='center')",
    "cc(x0, df=6, constraints='center')",
    "te(cr(x0, df=3), cr(x1, df=3), constraints='center')",
    "bs(x0, df=4):region",
    "center(x0) + standardize(x1)",
    "np.log(weight) + I(x0 ** 2) + I(x1 > 0)",
    "x0:x1 + x1:x2 + x0:x1:x2",
    "region",
    "text",
    "C(times)",
    "C(region, Sum)",
    "region * text",
    "region:x0",
]


def make_frame(n):
    """Effects are small, so that every link gives a valid mean in every row."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((MOST_COLUMNS, n))
    mean = np.exp(np.linspace(-0.06, 0.06, COLUMNS) @ x[:COLUMNS])
    times, sizes = rng.integers(1, 6, n), rng.poisson(mean)
    columns = {
        "event": 1.0 * (rng.random(n) < 0.35 * mean),
        "count": rng.poisson(2 * mean),
        "visits": rng.poisson(2 * mean * rng.exponential(size=n)),
        "amount": rng.gamma(4, mean / 4),
        "claims": rng.gamma(sizes, np.sqrt(mean)),
        "kind": rng.integers(3, size=n),
        "successes": (successes := rng.binomial(times, np.minimum(0.35 * mean, 1))),
        "failures": times - successes,
        "times": times,
        "weight": rng.uniform(0.5, 1.5, n),
        "firm": rng.integers(1_000, size=n),
        "year": rng.integers(30, size=n),
        "region": pd.Categorical(rng.integers(5, size=n)),
        "text": np.array(list("abcd"), dtype=object)[rng.integers(4, size=n)],
    }
    return pd.DataFrame({**{f"x{j}": each for j, each in enumerate(x)}, **columns})


def plain(response, count=COLUMNS):
    return f"{response} ~ " + " + ".join(f"x{j}" for j in range(count))


def summarised(model, formula, data, fit=None, **arguments):
    results = model(formula, data, progress=False, **arguments).fit_exact(
        progress=False, **fit or {}
    )
    results.summary()
    return results


def cases():
    """Each kind of work, as a function of the frame."""

    def case(model, formula, **arguments):
        return functools.partial(summarised, model, formula, **arguments)

    def glm(name, link, response=None, **arguments):
        family = getattr(families, name)(getattr(links, link)(), **OPTIONS.get(name, {}))
        return case(ss.glm, plain(response or FAMILIES[name][0]), family=family, **arguments)

    def covariance(kind, **options):
        return case(ss.logit, plain("event"), fit={"cov_type": kind, "cov_kwds": options or None})

    rest = " + x5 + x6 + x7 + x8"
    return {
        **{f"{k}, {link}": glm(k, link) for k, (_, names) in FAMILIES.items() for link in names},
        "ols": case(ss.ols, plain("amount")),
        "quantreg": case(ss.quantreg, plain("amount")),
        "negativebinomial": case(ss.negativebinomial, plain("visits")),
        "mnlogit, 3 classes": case(ss.mnlogit, plain("kind")),
        **{terms: case(ss.logit, f"event ~ {terms}{rest}") for terms in TERMS},
        **{kind: covariance(kind) for kind in ("HC0", "HC1", "HC2", "HC3")},
        "cluster": covariance("cluster", groups="firm"),
        "cluster, two ways": covariance("cluster", groups=["firm", "year"]),
        "freq_weights": glm("Binomial", "Logit", freq_weights="times"),
        "survey_weights": glm("Binomial", "Logit", survey_weights="weight"),
        "binomial trials": glm("Binomial", "Logit", "successes + failures"),
        "wls": case(ss.wls, plain("amount"), weights="weight"),
        **{
            f"{name}, {argument}": glm(name, "Log", **{argument: "weight"})
            for name in ("Poisson", "NegativeBinomial", "Gamma", "Tweedie")
            for argument in ("var_weights", "exposure")
        },
        "Binomial, offset": glm("Binomial", "Logit", offset="weight"),
    }


def in_logits(frame):
    rows = []
    for name, work in cases().items():
        width = np.size(work(frame).params)
        runners = {
            "work": lambda _, work=work: work(frame),
            "logit": lambda _, p=width: summarised(ss.logit, plain("event", p - 1), frame),
        }
        times = race(runners, rounds=3)[0]
        logits = times["work"] / times["logit"]
        rows.append({"work": name, "columns": width, "seconds": times["work"], "logits": logits})
    show(f"{len(frame):,} rows", rows)


def _beside(title, runners, rounds=3):
    """The first runner's time over that of each."""
    times = race(runners, rounds)[0]
    first = next(iter(times.values()))
    show(title, [{"work": k, "seconds": v, "first / this": first / v} for k, v in times.items()])


def tweedie(frame):
    import glum

    def peer(solver):
        family = glum.TweedieDistribution(OPTIONS["Tweedie"]["var_power"])
        model = glum.GeneralizedLinearRegressor(family=family, alpha=0, solver=solver)
        return lambda _: model.fit(frame.iloc[:, :COLUMNS], frame.claims)

    peers = {f"glum, {solver}": peer(solver) for solver in ("irls-ls", "lbfgs")}
    _beside("Tweedie", {"fit_exact": lambda _: cases()["Tweedie, Log"](frame), **peers})


def small_files(frame):
    import pyarrow.dataset

    frame, count = frame[[*frame.columns[:COLUMNS], "event"]], len(frame) // 1_000
    with tempfile.TemporaryDirectory() as folder:
        for k in range(count):
            frame[1_000 * k : 1_000 * (k + 1)].to_parquet(Path(folder, f"{k}.parquet"), index=False)
        runners = {
            "fit_exact": lambda _: summarised(ss.logit, plain("event"), folder),
            "pyarrow, to_table": lambda _: pyarrow.dataset.dataset(folder).to_table(),
        }
        _beside(f"{count:,} small Parquet files", runners)


def with_classes(n, classes=60):
    rng = np.random.default_rng(0)
    x, slopes = rng.standard_normal((n, 4)), rng.normal(0, 0.5, (4, classes))
    parts = np.array_split(x, 50)
    kind = [(each @ slopes + rng.gumbel(size=(len(each), classes))).argmax(1) for each in parts]
    return pd.DataFrame(x).add_prefix("x").assign(kind=np.concatenate(kind))


def fit_classes(frame):
    return summarised(ss.mnlogit, plain("kind", 4), frame)


def many_classes(n):
    from sklearn.linear_model import LogisticRegression

    frame = with_classes(n)

    def peer(tol):
        model = LogisticRegression(C=np.inf, tol=tol, max_iter=1_000)
        return lambda _: model.fit(frame.iloc[:, :4], frame.kind)

    peers = {f"scikit-learn, lbfgs, tol={tol:g}": peer(tol) for tol in (1e-4, 1e-6)}
    _beside(f"60 classes, {n:,} x 4", {"fit_exact": lambda _: fit_classes(frame), **peers})


def chain(n):
    """Each worker has four rows at two neighbouring firms, and each firm has sixteen rows."""
    rng, worker = np.random.default_rng(0), np.arange(n) // 4
    firm = worker // 4 + np.arange(n) % 2
    effect = 0.3 * (np.sin(firm / 30) + rng.standard_normal(n)[worker])
    x = rng.standard_normal(n) + effect
    y = rng.poisson(np.exp(1 + 0.3 * x + effect))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


def fit_chain(frame):
    return summarised(ss.poisson, "y ~ x", frame, absorb=["worker", "firm"])


def chained_factors(n):
    frames = {f"{rows:,} rows": chain(rows) for rows in (n, n // 10)}
    runners = {name: lambda _, frame=frame: fit_chain(frame) for name, frame in frames.items()}
    _beside("Poisson with two chained factors", runners)


def with_levels(n, levels):
    rng = np.random.default_rng(0)
    x, shop = rng.standard_normal(n), rng.integers(levels, size=n)
    return pd.DataFrame({"x": x, "shop": pd.Categorical(shop), "y": rng.poisson(np.exp(1 + x / 4))})


def subsample_levels(frame):
    model = ss.poisson("y ~ x + shop", frame, progress=False)
    model.fit_subsample(len(frame) // 10, rng=0, progress=False).summary()


def memory(n):
    work = {
        "60 classes": (fit_classes, with_classes(n // 10)),
        f"fit_subsample, {n // 500:,} levels": (subsample_levels, with_levels(n // 2, n // 500)),
    }
    show("each in a new process", [{"work": k, **in_own_process(*v)} for k, v in work.items()])


def cliffs(n=ROWS):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = make_frame(n)
        in_logits(frame)
        if importlib.util.find_spec("glum"):
            tweedie(frame)
        small_files(frame)
        many_classes(n // 10)
        chained_factors(n // 2)
    memory(n)


if __name__ == "__main__":
    cliffs(*map(int, sys.argv[1:]))
