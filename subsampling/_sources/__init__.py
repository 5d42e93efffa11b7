"""Sources of rows. `as_source` holds the one table that maps a kind of data to its source."""

import importlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import optional_import
from subsampling._sources.base import Source
from subsampling._sources.files import PARQUET_SUFFIXES, Paths, find_files
from subsampling._sources.memory import FrameSource, MappingSource

# Keyed by the data's library and class, so that a library is imported only by those who use it.
_LIBRARY_SOURCES = {
    ("pyarrow", "Table"): ("arrow_tables", "ArrowSource"),
    ("pyarrow", "RecordBatch"): ("arrow_tables", "ArrowSource"),
    ("pyarrow", "Dataset"): ("streams", "DatasetSource"),
    ("polars", "DataFrame"): ("arrow_tables", "PolarsSource"),
    ("polars", "LazyFrame"): ("streams", "LazyFrameSource"),
    ("duckdb", "DuckDBPyRelation"): ("streams", "DuckDbSource"),
    ("dask", "DataFrame"): ("dask", "DaskSource"),
}


def as_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame):
        return FrameSource(data)
    if isinstance(data, Mapping):
        return MappingSource(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return MappingSource({name: data[name] for name in data.dtype.names})
    entries = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(entry, str | os.PathLike) for entry in entries):
        return _scan(data)
    found = _library_source(data)
    if found is None:
        raise TypeError(
            "data must be a pandas, Polars or Dask frame, a DuckDB relation, an Arrow table, "
            "dataset or stream, a mapping of columns, or a path, glob or list of Parquet or CSV "
            f"files; got {'.'.join(_library_and_name(type(data)))}."
        )
    optional_import("pyarrow", "files")
    module, name = found
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)(data)


def has_named_columns(data: Any) -> bool:
    """Whether this is another library's table, as opposed to a bare matrix or a single column."""
    is_table = hasattr(data, "columns") or hasattr(data, "schema")
    return is_table and not isinstance(data, pd.DataFrame) and _library_source(data) is not None


def _library_source(data: Any) -> tuple[str, str] | None:
    for kind in map(_library_and_name, type(data).__mro__):
        if kind in _LIBRARY_SOURCES:
            return _LIBRARY_SOURCES[kind]
    return ("streams", "StreamSource") if hasattr(data, "__arrow_c_stream__") else None


def _library_and_name(kind: type) -> tuple[str, str]:
    return kind.__module__.partition(".")[0].lstrip("_"), kind.__name__


def scan_parquet(path: Paths, *, partition_keys: bool = True) -> Source:
    """Describe Parquet data, to be passed as a model's `data`.

    Parameters
    ----------
    path : path or list of paths
        Files, globs or folders. Their rows follow one another in the list's order; the matches
        of a glob or folder are sorted by name, with ``part-2`` before ``part-10``.
    partition_keys : bool
        Whether folders named ``key=value`` supply a column ``key``.

    Examples
    --------
    >>> import pathlib, tempfile, subsampling as ss
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ss.datasets.zhu("GA", n=500, p=2, rng=0).frame.to_parquet(pathlib.Path(folder, "a.pq"))
    ...     ss.ols("y ~ x1 + x2", ss.scan_parquet(folder)).nobs
    500.0
    """
    optional_import("pyarrow", "files")
    from subsampling._sources.parquet import ParquetSource

    return ParquetSource(path, partition_keys)


def _scan(paths: Paths) -> Source:
    files = find_files(paths)
    first = files[0]
    with first.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1" or any(
            each.suffix.lower() in PARQUET_SUFFIXES for each in files
        )
    if is_parquet:
        return scan_parquet(files)
    from subsampling._sources.csv import scan_csv

    return scan_csv(files)
