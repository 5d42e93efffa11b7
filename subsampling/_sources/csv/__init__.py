"""CSV files as people save them: parsed once, checked, and spooled for the passes that follow."""

from collections.abc import Callable, Iterable, Mapping

from subsampling._checks import optional_import
from subsampling._sources.base import Source
from subsampling._sources.csv.options import Options, check_options
from subsampling._sources.files import Listing, Paths

__all__ = ["scan_csv"]


def scan_csv(
    path: Paths,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    keep_default_na: bool = True,
    dtype: Mapping[str, type] | None = None,
) -> Source:
    """Describe CSV data, to be passed as a model's `data`.

    Whatever is left as `None` is detected, for each file on its own. Where a file can be read in
    two ways, the error names the option that settles it.

    Parameters
    ----------
    path : path or list of paths
        Files, globs or folders, plain or compressed with gzip, zip, bzip2 or xz. Their rows follow
        one another as in `scan_parquet`, and their columns match by name.
    sep : str, optional
        The character between cells. Commas, semicolons, tabs and ``|`` are detected.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : str, optional
        The character between groups of digits.
    encoding : str, optional
        The encoding of files without a byte-order mark. UTF-8, UTF-16 and Windows-1252 are
        detected.
    skiprows : int, optional
        The number of lines above the header.
    na_values : str, number or list of them, optional
        More values that mean "missing", in any column.
    keep_default_na : bool
        Whether ``NA``, ``N/A``, ``NULL``, ``None`` and the other markers of `pandas.read_csv` mean
        "missing". An empty cell always does.
    dtype : dict, optional
        `str` or `float` for each column that must be read as text or as numbers.

    Returns
    -------
    Source
        A description of the files. They are parsed when a model is built on them.

    Notes
    -----
    The model's columns are kept in a temporary file, at about 8 bytes a number, for as long as
    the model lives. The environment variable ``TMPDIR`` chooses its folder.

    Examples
    --------
    >>> import pathlib, tempfile, subsampling as ss
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("Sales report\\n\\ny;x\\n1,5;1\\n2,25;2\\n?;3\\n4,5;4\\n5,0;5\\n")
    ...     ss.ols("y ~ x", ss.scan_csv(path, na_values="?")).nobs
    4.0
    """
    options = check_options(
        sep, decimal, thousands, encoding, skiprows, na_values, keep_default_na, dtype
    )
    return _source_type()(Listing(path), options)


def of_listing(listing: Listing) -> Source:
    """With every option left to detection."""
    return _source_type()(listing, check_options(None, None, None, None, None, None, True, None))


def _source_type() -> Callable[[Listing, Options], Source]:
    optional_import("pyarrow", "files")
    optional_import("charset_normalizer", "files")
    from subsampling._sources.csv.source import CsvSource

    return CsvSource
