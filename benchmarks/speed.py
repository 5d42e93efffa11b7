"""From a pandas frame and a formula to a subsample fit and to the refined one, beside peers."""

import numpy as np

from benchmarks import synthetic
from benchmarks.measure import extra_memory, race, show
from benchmarks.peers import Job

SIZE = 20_000
SUBSAMPLE, REFINED, EXACT = "subsample", "refined", "refined, exact covariance"


def compare(title, job, with_statsmodels=True):
    size = min(SIZE, len(job.frame) // 10)
    ours = {
        SUBSAMPLE: lambda seed: job.subsample(size, seed),
        REFINED: lambda seed: job.subsample(None, seed).refine(exact_cov=False, progress=False),
        EXACT: lambda seed: job.subsample(None, seed).refine(progress=False),
    }
    # Some peers compile code on their first call.
    for peer in Job(job.kind, job.frame[:5_000], job.names).peers().values():
        peer(0)
    runners = {**ours, **job.peers(with_scikit_learn=True)}
    if with_statsmodels:
        runners["statsmodels"] = job.statsmodels
    if job.frame[job.names[0]].dtype.kind == "f":
        x = job.frame[job.names].to_numpy()
        runners["one bare read"] = lambda _: x @ np.ones(x.shape[1])
    # A peer that needs much fresh memory can be several times slower on its first turn.
    times, results = race(runners, rounds=7, patience=30.0)
    if job.kind == "quantile" and (found := job.r_quantreg()):
        times["R quantreg, pfn"], results["R quantreg, pfn"] = found

    optimum = results[EXACT].refine(1e-6, progress=False)
    matrix_bytes = 8 * len(job.frame) * len(optimum.params)
    rows = []
    for name, seconds in times.items():
        row = {"work": name, "seconds": seconds}
        if name != "one bare read":
            params = getattr(results[name], "params", results[name])
            row["distance, SE"] = np.max(np.abs(params - optimum.params) / optimum.bse)
        if name in ours:
            row["passes"] = results[name].passes
            row["memory / matrix"] = extra_memory(lambda name=name: ours[name](0)) / matrix_bytes
        else:
            row |= {f"/ {mine}": seconds / times[mine] for mine in ours}
        rows.append(row)
    show(title, rows)


def narrow():
    frame, names = synthetic.numeric(2_000_000, 50)
    compare("logit, 2,000,000 x 50", Job("logit", frame, names))
    compare("Poisson, 2,000,000 x 50", Job("poisson", frame, names), with_statsmodels=False)
    compare("OLS, 2,000,000 x 50", Job("ols", frame, names))


def shapes():
    compare("logit, 1,500,000 rows of strings", Job("logit", *synthetic.strings(1_500_000)))
    compare("quantile 0.75, 1,000,000 x 20", Job("quantile", *synthetic.numeric(1_000_000, 20)))
    wide = Job("logit", *synthetic.numeric(500_000, 400))
    compare("logit, 500,000 x 400", wide, with_statsmodels=False)
    compare("logit, 10,000 x 10", Job("logit", *synthetic.numeric(10_000, 10)))


def scaling():
    rows = []
    for n in (2_000_000, 20_000_000):
        job = Job("logit", *synthetic.numeric(n, 50))
        times, _ = race({"fit": lambda seed, job=job: job.subsample(SIZE, seed)})
        memory = extra_memory(lambda job=job: job.subsample(SIZE, 0))
        rows.append({"rows": f"{n:,}", "seconds": times["fit"], "extra MB": memory / 1e6})
    show("subsample logit against the rows, 50 columns", rows)
