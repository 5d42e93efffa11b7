"""Absorbed effects of 50,000 and 1,000 levels with clustered errors, beside two peers.

Each fit runs in a process of its own, after a small fit that warms it up. A peer that is far slower
is stopped, and the ratio is then a lower bound. `python -m benchmarks.effects 600` lets each peer
run for 600 seconds instead.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import peak_kilobytes, show

WORKERS, FIRMS, ROWS, FILES = 50_000, 1_000, 1_000_000, 20
NAMES = [f"x{column}" for column in range(10)]
RESPONSES = {"OLS": "real", "Poisson": "count"}
# A peer is stopped at this many times our own time, from a frame and from files, within bounds.
PATIENCE, SECONDS = (16, 3.1), (12, 75)


def panel(is_weak=False, seed=0, rows=ROWS, workers=WORKERS):
    """In a weak panel, a worker stays at one firm but for 5% of rows, spent at a neighbour."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(WORKERS)
    worker, firms = rng.integers(workers, size=rows), workers * FIRMS // WORKERS
    firm = rng.integers(firms, size=rows)
    if is_weak:
        moves = rng.choice([-1, 0, 1], rows, p=[0.025, 0.95, 0.025])
        firm = np.clip(worker * firms // workers + moves, 0, firms - 1)
    effect = fixed.normal(0, 0.3, workers)[worker] + fixed.normal(0, 0.3, firms)[firm]
    x = rng.standard_normal((len(NAMES), rows)) + effect
    eta = np.linspace(-0.1, 0.2, len(NAMES)) @ x + effect
    responses = {"real": eta + rng.standard_normal(rows), "count": rng.poisson(np.exp(eta))}
    columns = {**dict(zip(NAMES, x, strict=True)), "worker": worker, "firm": firm, **responses}
    return pd.DataFrame(columns)


def formula(response):
    return f"{response} ~ {' + '.join(NAMES)}"


def ours(response, data):
    import statsmodels.api as sm

    import subsampling as ss

    options = {"absorb": ["worker", "firm"], "progress": False}
    if response == "count":
        model = ss.glm(formula(response), data, family=sm.families.Poisson(), **options)
    else:
        model = ss.ols(formula(response), data, **options)
    fit = model.fit_exact(cov_type="cluster", cov_kwds={"groups": "worker"}, progress=False)
    return np.array([fit.params, fit.bse])


def with_pyfixest(response, data):
    import pyfixest

    call = pyfixest.fepois if response == "count" else pyfixest.feols
    lean = {"copy_data": False, "store_data": False, "lean": True}
    fit = call(f"{formula(response)} | worker + firm", data, {"CRV1": "worker"}, **lean)
    return np.array([fit.coef(), fit.se()])


def with_hdfe_stream(response, files):
    import hdfe_stream

    call = hdfe_stream.fepois_stream if response == "count" else hdfe_stream.feols_stream
    options = {"vcov": {"CRV1": "worker"}, "save_resid": False, "verbose": False}
    fit = call(f"{formula(response)} | worker + firm", files, Path(files).parents[1], **options)
    return np.array([fit.beta, fit.se])


def _child(pipe, function, response, case, repeats):
    """`case` is a folder of files, or says whether a frame's effects are weakly connected."""
    warnings.simplefilter("ignore")
    if isinstance(case, Path):
        small, data = (str(case / size / "*.parquet") for size in ("small", "large"))
    else:
        small, data = panel(rows=5_000, workers=250), panel(case)
    function(response, small)
    pipe.send("ready")
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        table = function(response, data)
        times.append(time.perf_counter() - start)
    pipe.send((min(times), table, peak_kilobytes() / 1e3))


def timed(function, response, case, repeats=1, limit=None):
    """The seconds, the coefficients and errors, and the peak MB; the last two unless stopped."""
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    process = context.Process(target=_child, args=(far, function, response, case, repeats))
    process.start()
    far.close()
    try:
        near.recv()
        return near.recv() if near.poll(limit) else (limit, None, np.nan)
    finally:
        process.kill()
        process.join()


def _rows(peer, case, repeats, patience, bounds):
    for name, response in RESPONSES.items():
        seconds, table, memory = timed(ours, response, case, repeats)
        limit = float(np.clip(patience * seconds, *bounds))
        other, other_table, other_memory = timed(peer, response, case, limit=limit)
        over = "> " * (other_table is None)
        gaps = np.full(2, np.nan) if over else (abs(table - other_table) / table[1]).max(axis=1)
        yield {
            "model": name,
            "seconds": seconds,
            "peer": f"{over}{other:.3g}",
            "ratio": f"{over}{other / seconds:.3g}",
            "peak MB": f"{memory:,.0f}",
            "peer's MB": "" if over else f"{other_memory:,.0f}",
            "gap in coef / se": gaps[0],
            "gap in se / se": gaps[1],
        }


def _write(folder):
    for size in ("small", "large"):
        (folder / size).mkdir()
    panel(rows=5_000, workers=250).to_parquet(folder / "small" / "0.parquet")

    def write(seed):
        panel(seed=seed).to_parquet(folder / "large" / f"{seed}.parquet", use_dictionary=False)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(FILES)))


def effects(bounds=SECONDS):
    for is_weak, words in ((False, "well"), (True, "weakly")):
        title = f"{ROWS:,} x {len(NAMES)}, {words} connected effects, beside pyfixest"
        show(title, _rows(with_pyfixest, is_weak, 3, PATIENCE[0], bounds))
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder))
        title = f"{FILES * ROWS:,} x {len(NAMES)} from Parquet, beside hdfe-stream"
        show(title, _rows(with_hdfe_stream, Path(folder), 1, PATIENCE[1], bounds))


if __name__ == "__main__":
    effects([float(sys.argv[1])] * 2 if sys.argv[1:] else SECONDS)
