"""A churn model from Parquet files, a Polars query and DuckDB, then scored by another process.

The customers are simulated. This needs the `files` extra, Polars and DuckDB.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import subsampling as ss

SCORE = """
import sys
import polars as pl
import subsampling as ss

saved, customers, scores = sys.argv[1:]
new = pl.read_parquet(customers)
chance = ss.SubsampleResults.load(saved).predict(new)
new.with_columns(chance=chance.to_numpy()).write_parquet(scores)
"""


def customers(month, n=80_000):
    rng = np.random.default_rng(month)
    plan = rng.choice(["basic", "plus", "team", "legacy"], n, p=[0.6, 0.3, 0.098, 0.002])
    logins, tickets, spend = rng.poisson(12, n), rng.poisson(0.4, n), rng.lognormal(3, 0.8, n)
    log_odds = -1 - 0.1 * logins + 0.4 * tickets - 0.5 * (plan == "team")
    columns = {
        "id": month * n + np.arange(n),
        "plan": plan,
        "logins": logins,
        "tickets": tickets,
        "spend": np.where(rng.random(n) < 0.03, np.nan, spend),
        "on_trial": rng.random(n) < 0.1,
        "churned": rng.logistic(size=n) < log_odds,
    }
    return pl.DataFrame(columns, nan_to_null=True)


with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    for month in range(4):
        customers(month).write_parquet(folder / f"month-{month}.parquet")
    files = str(folder / "month-*.parquet")

    # The dot stands for every column but the response.
    fast = ss.logit("churned ~ . - id", files).fit_fast()
    print(fast.summary())

    lazy = pl.scan_parquet(files).filter(~pl.col("on_trial")).drop("id", "on_trial")
    paying = ss.logit("churned ~ .", lazy).fit_exact()
    query = duckdb.sql(f"select * exclude (id, on_trial) from '{files}' where not on_trial")
    same = ss.logit("churned ~ .", query).fit_exact()
    print(paying.summary(exponentiate=True))
    print(f"Polars and DuckDB differ by {(paying.params - same.params).abs().max():.6f} at most.")

    # The saved results hold the formula and its levels, but not the data.
    paths = [folder / name for name in ("churn.pickle", "new.parquet", "scores.parquet")]
    paying.save(paths[0])
    customers(4).filter(~pl.col("on_trial")).write_parquet(paths[1])
    subprocess.run([sys.executable, "-c", SCORE, *paths], check=True)
    scores = pl.read_parquet(paths[2]).drop_nans("chance")  # a missing predictor gives NaN
    expected, seen = scores["chance"].mean(), scores["churned"].mean()
    print(f"Churn in the next month: {expected:.2%} expected, {seen:.2%} seen.")
