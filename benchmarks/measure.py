"""Timing, memory and tables, shared by the benchmarks."""

import gc
import resource
import time
import tracemalloc
from pathlib import Path

import pandas as pd


def race(runners, rounds=5, patience=8.0):
    """Each runner's best time and last result.

    Runners take turns, so that a slow spell of the machine hits all alike. One that has used
    `patience` seconds is not run again. Each is given the round's number, to use as its seed.
    """
    times, results = {name: [] for name in runners}, {}
    for number in range(rounds):
        for name, runner in runners.items():
            if sum(times[name]) < patience:
                gc.collect()
                start = time.perf_counter()
                results[name] = runner(number)
                times[name].append(time.perf_counter() - start)
    return {name: min(each) for name, each in times.items()}, results


def extra_memory(function):
    """The most bytes that NumPy and Python hold during the call, beyond what they held before."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_kilobytes():
    # On Linux, ru_maxrss starts from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def show(title, rows):
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.3g}".format)
    print(f"\n## {title}\n\n{table}", flush=True)
