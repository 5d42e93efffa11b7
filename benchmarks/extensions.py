"""Huber's loss and HAC errors, beside statsmodels. Each time includes building the model."""

import numpy as np
import statsmodels.api as sm
from scipy import signal

import subsampling as ss
from benchmarks.measure import extra_memory, race, show

HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 10}}


def _data(n, p):
    """The predictors and the heavy-tailed noise are both autoregressive."""
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -0.5], rng.standard_normal((n, p)), axis=0)
    x[:, 0] = 1
    return x.sum(axis=1) + signal.lfilter([1], [1, -0.5], rng.standard_t(4, n)), x


def _huber(y, x):
    return ss.MEstimator(y, x, ss.losses.Huber(1.345)).fit_exact()


def _rlm(y, x):
    def unit_scale(*_):
        return 1.0

    found = sm.RLM(y, x, sm.robust.norms.HuberT(1.345)).fit(scale_est=unit_scale)
    assert found.bse.all()
    return found


def _row(work, ours, theirs, y, x):
    times, fits = race({"ours": lambda _: ours(y, x), "theirs": lambda _: theirs(y, x)}, rounds=3)
    mine, other, quarter = fits["ours"], fits["theirs"], len(y) // 4
    return {
        "work": work,
        "fit_exact (s)": times["ours"],
        "statsmodels (s)": times["theirs"],
        "times faster": times["theirs"] / times["ours"],
        "largest gap (errors)": np.max(np.abs(mine.params - other.params) / other.bse),
        "errors' gap": np.max(np.abs(mine.bse / other.bse - 1)),
        "extra MB": extra_memory(lambda: ours(y, x)) / 1e6,
        "on a quarter": extra_memory(lambda: ours(y[:quarter], x[:quarter])) / 1e6,
    }


def extensions(n=2_000_000, p=20):
    y, x = _data(n, p)
    works = {
        "Huber, beside RLM at a fixed scale": (_huber, _rlm),
        "HAC with 10 lags": (
            lambda y, x: ss.OLS(y, x).fit_exact(**HAC),
            lambda y, x: sm.OLS(y, x).fit(**HAC),
        ),
    }
    show(f"{n:,} × {p}", [_row(work, *pair, y, x) for work, pair in works.items()])
