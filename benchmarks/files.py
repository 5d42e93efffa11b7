"""Parquet and CSV sources: time beside one scan, and peak memory in a process of its own."""

import multiprocessing
import os
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import statsmodels.api as sm

import subsampling as ss
from benchmarks.measure import peak_kilobytes, race, show
from tests import synthetic

COLUMNS, FILE_ROWS = 20, 1_000_000
NAMES = [f"x{column}" for column in range(COLUMNS)]
FORMULA = f"binary ~ {' + '.join(NAMES)}"


def write_parquet(folder, n_files, rows=FILE_ROWS):
    files = [Path(folder, f"part-{number}.parquet") for number in range(n_files)]
    for number, file in enumerate(files):
        # As people write them: measured to a few digits, with pandas' default compression.
        synthetic.numeric(rows, COLUMNS, number)[0][[*NAMES, "binary"]].round(3).to_parquet(file)
    return files


def _model(data):
    return ss.glm(FORMULA, data, family=sm.families.Binomial(), progress=False)


def fit_fast(data, seed=0):
    return _model(data).fit_fast(rng=seed, progress=False)


def fit_exact(data, **options):
    return _model(data).fit_exact(progress=False, **options)


def load_and_glum(files):
    import glum

    frame = pd.read_parquet(files)
    glum.GeneralizedLinearRegressor(family="binomial", alpha=0).fit(frame[NAMES], frame.binary)


def _measured(function, files):
    start = time.perf_counter()
    function(files)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "peak MB": peak_kilobytes() / 1e3}


def in_own_process(function, files):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, files).result()


def _beside(title, times):
    scans = {f"/ {name}": seconds for name, seconds in times.items() if name.startswith("pyarrow")}
    rows = [
        {"work": name, "seconds": seconds, **{k: seconds / scan for k, scan in scans.items()}}
        for name, seconds in times.items()
    ]
    show(title, rows)


def small_files():
    with tempfile.TemporaryDirectory() as folder:
        write_parquet(folder, 2_000, rows=1_000)
        os.sync()
        times, _ = race(
            {
                "pyarrow, to_table": lambda _: pyarrow.dataset.dataset(folder).to_table().num_rows,
                "fit_fast": lambda seed: fit_fast(folder, seed),
                "fit_exact": lambda _: fit_exact(folder),
            }
        )
        _beside("logit from 2,000 Parquet files, 2,000,000 x 20", times)


def files():
    small_files()
    with tempfile.TemporaryDirectory() as folder:
        small = write_parquet(folder, 5)
        large = [shutil.copy(small[k % 5], Path(folder, f"copy-{k}.parquet")) for k in range(50)]
        os.sync()
        dataset = pyarrow.dataset.dataset(small)
        runners = {
            "pyarrow, to_table": lambda _: dataset.to_table().num_rows,
            "pyarrow, to_batches": lambda _: sum(map(len, dataset.to_batches())),
            "fit_fast": lambda seed: fit_fast(small, seed),
            "fit_exact": lambda _: fit_exact(small),
            "load, then glum": lambda _: load_and_glum(small),
        }
        times, _ = race(runners)
        _beside("logit from Parquet, 5,000,000 x 20", times)
        cases = [
            (fit_fast, small),
            (fit_exact, small),
            (load_and_glum, small),
            (fit_fast, large),
            (fit_exact, large),
        ]
        rows = [
            {"work": f.__name__, "rows": f"{len(some) * FILE_ROWS:,}", **in_own_process(f, some)}
            for f, some in cases
        ]
        show("logit from Parquet, each in a new process", rows)

        text = Path(folder, "data.csv")
        pyarrow.csv.write_csv(pa.Table.from_pandas(pd.read_parquet(small[:2])), text)
        times, _ = race(
            {
                "pyarrow, read_csv": lambda _: pyarrow.csv.read_csv(text).num_rows,
                "fit_fast": lambda seed: fit_fast(text, seed),
                "fit_exact": lambda _: fit_exact(text),
            }
        )
        _beside("logit from CSV, 2,000,000 x 20", times)
