"""Tell a file's kind by its first bytes, since its name may say anything."""

import re
from pathlib import Path
from typing import NamedTuple

from subsampling.exceptions import SourceError

HEAD_BYTES = 256


class Kind(NamedTuple):
    """`start` is a pattern that no header of a CSV file fits. `call` reads such a file."""

    name: str
    start: bytes
    call: str


PARQUET = Kind("a Parquet file", rb"PAR[1E][\0-\x08\x0e-\x1f]", "pandas.read_parquet(path)")
FEATHER = Kind("a Feather file", rb"ARROW1\0|FEA1\0|\xff{4}", "pandas.read_feather(path)")
STATA = Kind("a Stata file", rb"<stata_dta>|[f-s][\x00-\x02]\x01", "pandas.read_stata(path)")
# Newer workbooks are zip archives, and are told by their members.
WORKBOOK = Kind("an Excel or other workbook", rb"\xd0\xcf\x11\xe0", "pandas.read_excel(path)")
_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
_KINDS = [
    PARQUET,
    FEATHER,
    STATA,
    WORKBOOK,
    Kind("a SAS file", rb"\0{12}\xc2\xea\x81\x60", "pandas.read_sas(path)"),
    Kind(
        "a SAS transport file", rb"HEADER RECORD\*{7}LIB", "pandas.read_sas(path, format='xport')"
    ),
    Kind("an SPSS file", rb"\$FL[23]@", "pandas.read_spss(path)"),
    Kind("JSON lines", _TEXT + rb'\{\s*"[^\n]*\}\s*\n\s*\{', "pandas.read_json(path, lines=True)"),
    Kind(
        "a JSON file",
        _TEXT + rb'(?:\{\s*"|\[\s*[\[{])',
        "pandas.read_json(path), with lines=True if each line is a record",
    ),
    Kind("an HTML file", _TEXT + rb"(?i:<!doctype html|<html|<table)", "pandas.read_html(path)"),
    Kind("an XML file", _TEXT + rb"<\?xml", "pandas.read_xml(path)"),
    Kind("an HDF5 file", rb"\x89HDF", "pandas.read_hdf(path)"),
    Kind("an ORC file", rb"ORC(?:[\0-\x08\x0e-\x1f]|.{0,30}\0)", "pandas.read_orc(path)"),
    Kind("a pickle", rb"\x80[\x02-\x05]", "pandas.read_pickle(path), if you trust it"),
    Kind("an SQLite database", rb"SQLite format 3\0", "pandas.read_sql(query, connection)"),
    Kind("a DuckDB database", rb".{8}DUCK.\0", "duckdb.connect(path).table(name)"),
    Kind("an Avro file", rb"Obj\x01", "polars.read_avro(path)"),
    Kind("an R file", rb"RD[XA][23]\n|X\n\0\0\0", "pyreadr.read_r(path)"),
    Kind("a NumPy file", rb"\x93NUMPY", "numpy.load(path)"),
    Kind("a MATLAB file", rb"MATLAB \d\.\d MAT-file", "scipy.io.loadmat(path)"),
    Kind("compressed with Zstandard", rb"\x28\xb5\x2f\xfd", "pandas.read_csv(path)"),
]


def kind_of(head: bytes) -> Kind | None:
    return next((kind for kind in _KINDS if re.match(kind.start, head, re.DOTALL)), None)


def not_csv(file: Path, kind: Kind) -> SourceError:
    return SourceError(
        f"{file} is {kind.name}, and cannot be read as CSV. Read it with {kind.call}, and pass the "
        "result as data."
    )
