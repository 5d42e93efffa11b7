"""Sources of rows. `as_source` holds the one table that maps a kind of data to its source."""

import importlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import optional_import
from subsampling._sources.base import Source, reading
from subsampling._sources.file_kinds import FEATHER, HEAD_BYTES, PARQUET, STATA, Kind, kind_of
from subsampling._sources.files import PARQUET_SUFFIXES, Listing, Paths
from subsampling._sources.memory import FrameSource, MappingSource

# Keyed by the data's library and class, so that a library is imported only by those who use it.
_LIBRARY_SOURCES = {
    ("pyarrow", "Table"): ("arrow_tables", "ArrowSource"),
    ("pyarrow", "RecordBatch"): ("arrow_tables", "ArrowSource"),
    ("pyarrow", "Dataset"): ("queries", "DatasetSource"),
    ("polars", "DataFrame"): ("arrow_tables", "PolarsSource"),
    ("polars", "LazyFrame"): ("queries", "LazyFrameSource"),
    ("duckdb", "DuckDBPyRelation"): ("queries", "DuckDbSource"),
    ("dask", "DataFrame"): ("dask", "DaskSource"),
}
_FILE_SOURCES: dict[Kind | None, tuple[str, str]] = {
    PARQUET: ("parquet", "ParquetSource"),
    FEATHER: ("feather", "FeatherSource"),
    STATA: ("stata", "StataSource"),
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
            "dataset or stream, a mapping of columns, or a path, glob or list of Parquet, CSV, "
            f"Feather or Stata files; got {'.'.join(_library_and_name(type(data)))}."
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
    return ("queries", "StreamSource") if hasattr(data, "__arrow_c_stream__") else None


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

    return ParquetSource(Listing(path), partition_keys)


def _scan(paths: Paths) -> Source:
    listing = Listing(paths)
    first = listing.files[0]
    with reading(first, "data"), first.open("rb") as file:
        kind = kind_of(file.read(HEAD_BYTES))
    if any(each.suffix.lower() in PARQUET_SUFFIXES for each in listing.files):
        kind = PARQUET
    if kind is not STATA:
        optional_import("pyarrow", "files")
    # What is of no kind that is read here goes to the CSV reader, which names what it is.
    module, name = _FILE_SOURCES.get(kind, ("csv", "of_listing"))
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)(listing)
