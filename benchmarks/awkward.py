"""The seeded search over awkward data, at full length."""

import multiprocessing

import pandas as pd

from tests.awkward import outcomes


def awkward(cases=2_000):
    with multiprocessing.Pool() as pool:
        found = pd.DataFrame(pool.map(outcomes, range(cases), chunksize=10))
    print(f"\nThe promises on {cases:,} awkward data sets")
    print(found.apply(pd.Series.value_counts).fillna(0).astype(int).to_string())
    print("Seeds that break one:", found.index[(found == "broken").any(axis=1)].tolist())
