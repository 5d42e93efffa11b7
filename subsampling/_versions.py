"""What a bug report or a benchmark needs to know about the installation."""

import platform
from importlib import metadata

from threadpoolctl import threadpool_info

from subsampling import _kernel
from subsampling._run import Run

_REQUIRED = ["subsampling", "numpy", "scipy", "pandas", "patsy", "statsmodels"]
_OPTIONAL = ["pyarrow", "polars", "duckdb", "dask", "matplotlib"]


def show_versions() -> None:
    """Print the versions, the threads and the kernel in use.

    The kernel is the code that reads the rows. It is ``avx512``, ``avx2`` or ``baseline`` if it
    was compiled at installation, and otherwise ``numpy``, which gives the same answers more slowly.

    Examples
    --------
    >>> import subsampling as ss
    >>> ss.show_versions()  # doctest: +ELLIPSIS
    kernel ...
    """
    blas = [
        f"{pool['internal_api']} {pool['version']}, {pool['num_threads']} threads"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    is_compiled = len(_kernel.available()) > 1
    lines = {
        "kernel": _kernel.NAME
        + ("" if is_compiled else " (install again with a C compiler for the faster one)"),
        "threads": Run().n_jobs,
        "BLAS": "; ".join(blas) or "unknown",
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        **{name: _version_of(name) for name in _REQUIRED + _OPTIONAL},
    }
    for name, value in lines.items():
        print(f"{name:<13}{value}")


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
