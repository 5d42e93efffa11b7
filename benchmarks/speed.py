"""From a pandas frame and a formula to standard errors, beside peers."""

import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import picture
from benchmarks.measure import extra_memory, race, show
from benchmarks.peers import Job
from subsampling._kernel import available
from tests import synthetic

SIZE = 20_000
FAST, EXACT, SUBSAMPLE = "fit_fast", "fit_exact", "fit_subsample"
READ = "a bare read"


def ours(job):
    size = min(SIZE, len(job.frame) // 10)
    return {
        FAST: lambda seed: job.fit(FAST, rng=seed, progress=False),
        EXACT: lambda _: job.fit(EXACT, progress=False),
        SUBSAMPLE: lambda seed: job.subsample(size, seed),
    }


def bare_read(job):
    """One read of the predictors as they are stored, on every core. Text has no such time."""
    columns = [job.frame[name] for name in job.names]
    arrays = [(c.cat.codes if c.dtype == "category" else c).to_numpy() for c in columns]

    def read(_):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(np.max, arrays))

    return {READ: read} if all(each.dtype != object for each in arrays) else {}


def compare(title, job, with_statsmodels=False, without=(), rounds=7):
    own, peers = ours(job), job.peers()
    peers = {name: peer for name, peer in peers.items() if not name.startswith(without)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Some peers compile code on their first call.
        warm = Job(job.kind, job.frame[:20_000], job.names).peers()
        for name in peers:
            warm[name](0)
        if with_statsmodels:
            peers["statsmodels"] = job.statsmodels
        times, results = race({**own, **peers, **bare_read(job)}, rounds, patience=6.0)
        optimum = job.fit(EXACT, tol=1e-6, progress=False)
    matrix_bytes = 8 * len(job.frame) * len(optimum.params)
    rows, read = [], times.pop(READ, np.nan)
    for name, seconds in times.items():
        params = getattr(results[name], "params", results[name])
        row = {"work": name, "seconds": seconds, "bare reads": seconds / read}
        row["distance, SE"] = np.max(np.abs(params - optimum.params) / optimum.bse)
        if name in own:
            row["memory / matrix"] = extra_memory(lambda name=name: own[name](0)) / matrix_bytes
        else:
            row |= {f"/ {mine}": seconds / times[mine] for mine in own}
        rows.append(row)
    show(title, rows)
    return rows


def narrow():
    frame, names = synthetic.numeric(2_000_000, 50)
    rows = compare("logit, 2,000,000 x 50", Job("logit", frame, names), with_statsmodels=True)
    picture.draw(rows, "A logit of 2,000,000 rows and 50 columns, on two cores", "build/speed.png")
    compare("Poisson, 2,000,000 x 50", Job("poisson", frame, names))
    compare("Gamma, 2,000,000 x 50", Job("gamma", frame, names))
    compare("OLS, 2,000,000 x 50", Job("ols", frame, names))


def shapes():
    compare("logit, 1,400,000 rows of strings", Job("logit", *synthetic.strings(1_400_000)))
    compare("quantile 0.75, 1,000,000 x 20", Job("quantile", *synthetic.numeric(1_000_000, 20)))
    compare("logit, 500,000 x 400", Job("logit", *synthetic.numeric(500_000, 400)))
    compare("logit, 10,000 x 10", Job("logit", *synthetic.numeric(10_000, 10)), rounds=40)


def levels():
    job = Job("poisson", *synthetic.with_factor(1_000_000, 10, 1_000))
    # The others would write the factor out, as 8 GB.
    title = "Poisson, 1,000,000 x 10 and 1,000 levels"
    compare(title, job, without=("scikit-learn", "rustystats"), rounds=5)


def sizes():
    """`fit_exact` beside statsmodels' `fit`, from a hundred rows up."""
    rows = []
    for n in (100, 1_000, 10_000, 100_000, 1_000_000):
        frame, names = synthetic.numeric(n, 5 if n == 100 else 10)
        rows.append({"rows": f"{n:,}"})
        for kind in ("ols", "logit", "poisson", "quantile"):
            job = Job(kind, frame, names)
            runners = {EXACT: ours(job)[EXACT], "statsmodels": job.statsmodels}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times, _ = race(runners, rounds=25, patience=1.0)
            rows[-1][kind] = times["statsmodels"] / times[EXACT]
    show("statsmodels' time over fit_exact's", rows)


def scaling():
    rows = []
    for n in (2_000_000, 20_000_000):
        own = ours(Job("logit", *synthetic.numeric(n, 50)))
        times, _ = race(own, rounds=3)
        memory = extra_memory(lambda own=own: own[EXACT](0))
        rows.append({"rows": f"{n:,}", **times, "extra MB": memory / 1e6})
    show("logit against the rows, 50 columns (seconds)", rows)


def _own_times():
    times = race(ours(Job("logit", *synthetic.numeric(2_000_000, 50))))[0]
    print(json.dumps(times))


def kernels():
    """The kernel is chosen at import, so each variant takes a process of its own."""
    command = [sys.executable, "-c", "from benchmarks.speed import _own_times; _own_times()"]
    rows = []
    for name in available():
        environment = {**os.environ, "SUBSAMPLING_KERNEL": name}
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        rows.append({"kernel": name, **json.loads(done.stdout)})
    show("logit, 2,000,000 x 50, by kernel (seconds)", rows)
