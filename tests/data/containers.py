"""The same frame in each kind of container, in two parts wherever the container has parts."""

import dask
import dask.dataframe as dd
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

CONTAINERS = [
    *("pandas", "pandas on arrow", "mapping", "arrow", "polars", "parquet", "csv", "dask"),
    *("lazy frame", "duckdb", "dataset", "stream"),
]


def hold(container, frame, folder):
    """A function that gives the container. A stream must be made anew for each use."""
    half = len(frame) // 2
    if container == "pandas":
        return lambda: frame
    if container == "mapping":
        return lambda: dict(frame.items())
    if container == "dask":
        with dask.config.set({"dataframe.convert-string": False}):
            parts = dd.from_pandas(frame, npartitions=2)
        return lambda: parts
    if container == "csv":
        frame.to_csv(folder / "all.csv", index=False)
        return lambda: folder / "all.csv"
    table = pa.Table.from_pandas(frame, preserve_index=False)
    table = pa.concat_tables([table[:half], table[half:]])
    if container in ("parquet", "dataset"):
        pq.write_table(table[:half], folder / "0.parquet")
        pq.write_table(table[half:], folder / "1.parquet")
    return {
        "pandas on arrow": lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
        "arrow": lambda: table,
        "polars": lambda: pl.from_arrow(table, rechunk=False),
        "parquet": lambda: folder,
        "lazy frame": lambda: pl.from_arrow(table).lazy(),
        "duckdb": lambda: duckdb.from_arrow(table),
        "dataset": lambda: ds.dataset(folder),
        "stream": table.to_reader,
    }[container]
