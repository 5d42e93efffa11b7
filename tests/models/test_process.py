"""Fits, in any threads, leave the process as they found it."""

import csv
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import threadpoolctl
from dask.callbacks import Callback

import subsampling as ss
from subsampling._run import single_threaded_blas
from tests.data.containers import hold


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in found if each["user_api"] == "blas"}


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_blas_comes_back_whichever_thread_leaves_last():
    # A thread that ends gives up its hold on the limit, as the caller's own settings would.
    earlier = in_a_thread(lambda: threadpoolctl.threadpool_limits(2, "blas"))
    try:
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            holds = {first: single_threaded_blas(), second: single_threaded_blas()}
            for pool, hold_blas in holds.items():
                pool.submit(hold_blas.__enter__).result()
            first.submit(holds[first].__exit__, None, None, None).result()
            assert second.submit(blas_threads).result() == {1}
            second.submit(holds[second].__exit__, None, None, None).result()
            assert blas_threads() == {2}
            with threadpoolctl.threadpool_limits(1):
                assert blas_threads() == {1}
    finally:
        in_a_thread(earlier.restore_original_limits)


def test_overlapping_fits_change_no_setting(frame, tmp_path):
    def state():
        return [
            blas_threads(),
            sys.getrecursionlimit(),
            csv.field_size_limit(),
            set(Callback.active),
            repr(dask.config.config),
            dict(os.environ),
            np.geterr(),
            set(threading.enumerate()),
        ]

    def fit(data):
        terms = " + ".join(f"I(x * {k})" for k in range(1, 40))
        ss.ols(f"y ~ {terms}", data)
        return ss.ols("y ~ x + g", data).fit_subsample(200, rng=0).nobs

    sources = [hold(kind, frame[:500], tmp_path)() for kind in ("pandas", "csv", "dask")]
    before = state()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fit, sources * 4)) == {500}
    assert state() == before
