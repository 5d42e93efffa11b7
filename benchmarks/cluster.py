"""An exact logit on a local Dask cluster, beside dask-glm."""

import tempfile
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
from dask_glm import algorithms
from distributed import Client, LocalCluster
from distributed.comm import tcp

from benchmarks.files import NAMES, fit_exact, fit_fast, write_parquet
from benchmarks.measure import race, show

FILES, ROWS = 8, 500_000


def bytes_received(function):
    """What this process reads from its sockets. The scheduler runs here, so its traffic counts."""
    original, total = tcp.from_frames, 0

    async def counting(frames, *args, **kwargs):
        nonlocal total
        total += sum(memoryview(frame).nbytes for frame in frames)
        return await original(frames, *args, **kwargs)

    tcp.from_frames = counting
    try:
        function()
    finally:
        tcp.from_frames = original
    return total


def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    memory = psutil.virtual_memory().total // 3
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**options, dashboard_address=None, memory_limit=memory) as workers,
        Client(workers),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        write_parquet(folder, FILES, ROWS)
        # Both sides start from data that is already in the workers' memory.
        frame = dd.read_parquet(folder).persist()
        x = frame[NAMES].to_dask_array(lengths=True)
        x = da.concatenate([da.ones((len(x), 1), chunks=(x.chunks[0], 1)), x], axis=1)
        x, y = x.rechunk({1: -1}).persist(), frame.binary.to_dask_array(lengths=True).persist()
        optimum = fit_exact(frame, tol=1e-6)
        runners = {
            "fit_exact": lambda _: fit_exact(frame).params.to_numpy(),
            "fit_fast": lambda seed: fit_fast(frame, seed).params.to_numpy(),
            "dask-glm, newton": lambda _: algorithms.newton(x, y, tol=1e-3),
            "dask-glm, lbfgs": lambda _: algorithms.lbfgs(x, y, tol=1.0),
            "dask-glm, admm": lambda _: algorithms.admm(
                x, y, regularizer="l2", lamduh=0, max_iter=3
            ),
        }
        times, results = race(runners, patience=8.0)
        rows = [
            {
                "work": name,
                "seconds": seconds,
                "/ fit_exact": seconds / times["fit_exact"],
                "distance, SE": np.max(np.abs(results[name] - optimum.params) / optimum.bse),
            }
            for name, seconds in times.items()
        ]
        rows[0]["MB received"] = bytes_received(lambda: fit_exact(frame)) / 1e6
        rows[0]["MB of data"] = 8 * FILES * ROWS * (len(NAMES) + 1) / 1e6
    show(f"logit on two workers, {FILES * ROWS:,} x {len(NAMES)}", rows)
