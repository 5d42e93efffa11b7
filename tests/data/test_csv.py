"""CSV as people save it gives the values that were written, or an error that says why not."""

import bz2
import csv
import errno
import gc
import gzip
import io
import lzma
import os
import sys
import tempfile
import threading
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsampling as ss
from subsampling._checks import MAX_CSV_LINE_BYTES
from subsampling._run import Run
from subsampling._sources.base import BLOCK_ROWS, Pass
from subsampling._sources.csv import decoding, parsing, records, scan_csv
from subsampling.exceptions import LimitError, SourceError

CLEAN = "y,n,city\n1.5,1200,Zürich\n-2.25,35,Málaga\n1234.5,1234567,Oslo\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = {"y": [1.5, -2.25, 1234.5], "n": [1200, 35, 1234567], "city": ["Zürich", "Málaga", "Oslo"]}
NAN = np.nan


def load(path, names=None, n_jobs=2, **options):
    source = scan_csv(path, **options)
    names = source._names if names is None else names
    return source._open(names, Run(n_jobs)).to_frame(names, Run(n_jobs))


def assert_holds(frame, columns):
    expected = pd.DataFrame(columns)
    kinds = {name: object for name in expected if expected[name].dtype.kind == "O"}
    pd.testing.assert_frame_equal(frame, expected.astype(kinds), check_exact=True)


def zipped(data, names=("data.csv", "__MACOSX/._data.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


def short(value):
    return ascii(value)[:40] if isinstance(value, str) else type(value).__name__


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """A few hundred rows then span many blocks, as millions do otherwise."""
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", 256)
    monkeypatch.setattr(records, "BLOCK_BYTES", 256)


SAVED = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    **{f.__module__: f(CLEAN.encode()) for f in [gzip.compress, bz2.compress, lzma.compress]},
    "zip": zipped(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "thousands": CLEAN.replace("1200", '"1,200"').replace("1234.5", '"1,234.5"'),
    "points group": EUROPEAN.replace("1200", "1.200").replace("1234,5", "1.234,5"),
    "spaces group": EUROPEAN.replace("1200", "1\u202f200").replace("1234,5", "1 234,5"),
    "signs": CLEAN.replace("-", "−").replace("35", "+35"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "space before quote": CLEAN.replace(",1200", ', "1,200" ').replace("Oslo", ' "Oslo"'),
    "titles": "Sales, by city\nMade in 2024\n\n" + CLEAN,
    "padded titles": "Sales;;\nYear:;2024;\n;;\n" + EUROPEAN,
    "title as wide": "Sales, by city, in euros\n\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n", 2) + "\n  \n,\n",
    "full empty rows": CLEAN + ",,\n",
    "wide spaces": CLEAN + "\u2003,\u00a0,\n",
    "trailing": CLEAN.replace("\n", ",\n"),
    "trailing in header": CLEAN.replace("\n", ",,\n", 1),
    "trailing in rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "endless trailing": CLEAN.replace("\n", "," * 100_000 + "\n"),
    "trailing in one row": CLEAN.replace("Oslo", "Oslo,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_values(write, form):
    path = write(SAVED[form])
    assert_holds(load(path), FRAME)
    assert scan_csv(path)._open([], Run()).n_rows == 3


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,k\n1,0\nNA,0\nN/A,0\n#N/A,0\n NULL ,0\n,0\n", {}, [1, *[NAN] * 5]),
        ("x,k\n,0\n,0\n", {}, [NAN, NAN]),
        ("x,k\nTrue,0\nfalse,0\n", {}, [True, False]),
        ("x,k\nTrue,0\n,0\nFALSE,0\n", {}, pd.array([True, None, False])),
        ("x,k\nTrue,0\nmaybe,0\n", {}, ["True", "maybe"]),
        ("x,k\n1.234,0\n2.500,0\n", {}, [1.234, 2.5]),
        ('x,k\n1.234,"1,2"\n0.500,3\n', {}, [1.234, 0.5]),
        ('x,k\n"1,234",0\n5,0\n', {"thousands": ","}, [1234, 5]),
        ('x,k\n"1,234",0\n5,0\n', {"decimal": ","}, [1.234, 5]),
        ("x;k\n1.5;2,5\n2.5;3,5\n", {}, [1.5, 2.5]),
        ("x,k\n007,0\n1.50,0\n", {"dtype": {"x": str}}, ["007", "1.50"]),
        ("x,k\n1,0\n2,0\n", {"dtype": {"x": float}}, [1.0, 2.0]),
        ("x,k\n-99.0,0\n?,0\n2,0\n", {"na_values": [-99, "?"]}, [NAN, NAN, 2]),
        ("x,k\nNA,0\n,0\nDE,0\n", {"keep_default_na": False}, ["NA", NAN, "DE"]),
        ("x,k\n1e3,0\n-inf,0\n99999999999999999999,0\n", {}, [1e3, -np.inf, 1e20]),
        ('x,k\n5" pipe,0\n"a\r\nb",0\n6" pipe,0\n', {}, ['5" pipe', "a\nb", '6" pipe']),
        ("x,k\n__import__('os'),0\n=1+1,0\n", {}, ["__import__('os')", "=1+1"]),
        ("x,k\nŁódź,0\n".encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"]),
        ('"a,b\nx,k\n1,0\n', {"skiprows": 1}, [1]),
        ("x k\n1 0\n", {"sep": " "}, [1]),
        ("x\n1\n2\n", {}, [1, 2]),
        ("x\n1,5\n2,5\n", {"sep": ";"}, [1.5, 2.5]),
        ("Title,,\nx,k,z\n1,,\n2,,\n3,4,5\n", {}, [1, 2, 3]),
        ('x,k\n$5,0\n"-$1,200.50",0\n$-3,0\n($7.25),0\n,0\n', {}, [5, -1200.5, -3, -7.25, NAN]),
        ("x;k\n1.200,50 €;0.5\n-3 €;0.5\n", {}, [1200.5, -3]),
        ("x,k\n$,0\n$$,0\n", {}, ["$", "$$"]),
        ("x,k\n1,Омск\n2,Нижний Новгород\n".encode("cp1251"), {}, [1, 2]),
        ("x,名前\n1,東京\n".encode("cp932"), {}, [1]),
        ("x,k\n1,é\n".encode() + "2,é\n".encode("cp1252"), {}, [1, 2]),
        ("x,k\na\ufffd,1\n", {}, ["a\ufffd"]),
        (",x\n0,5\n1,6\n", {}, [5, 6]),
        ("x,k,k\n1,a,2\n2,3,4\n", {}, [1, 2]),
        ("x,k\n1," + "a" * 200_000 + "\n", {}, [1]),
    ],
    ids=short,
)
def test_values(write, text, options, expected):
    assert_holds(load(write(text), ["x"], **options), {"x": expected})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,k\n5,0\n"1,234",0\n', r"line 3.*'1,234' in column 'x'.*thousands=','.*decimal=','"),
        ("x;k\n1.234;0\n5;0\n", r"line 2.*'1.234' in column 'x' is ambiguous"),
        ("x;k\n1.5;0\n2,5;0\n", r"line 3.*'2,5'.*another decimal mark"),
        ('x,k\n1,"a\nb"\n\noops,c\n3,d\n', r"line 5 \(row 2\).*'x' holds 'oops'.*na_values"),
        ("x,k\n-,0\n-,0\n-,0\n1,0\n2,0\n", r"line 2.*'-'"),
        ("x,k\n1,0\n0x1F,0\n", "'0x1F'"),
        ("x,k\n$5,0\n€6,0\n", "line 3.*'€6'.*unit"),
        ("x,k\n$5,0\n6,0\n", r"'\$5', with no sign and with \$"),
        ("x,k\n$5,0\n$6,0\nfree,0\n", "line 4.*'free'"),
        ("x,k\n5%,0\n$6,0\n", "'5%'.*unit"),
        ("x,k\n1,2\n3,4\n5", "line 4: the header has 2 cells, but this row has 1"),
        ("x,k\n1,2\n3,4,5\n6,7\n", "line 3: the header has 2 cells, but this row has 3"),
        ("x,k\n1,2,\n3,4,5\n6,7,\n", "line 3"),
        ('x,k\n1,a\n2,"b\n3,c\n', "line 3: a quote is never closed"),
        ('x,k\n1,"a\n2,b\n3,"c"\n', "line 2: a quote is opened"),
        ("x,k\na,1,2\nb,3,4\n", "no clear header.*skiprows"),
        ("1,2\n3,4\n", "no clear header"),
        ("x,x\n1,2\n", "several columns named 'x'"),
        ("", "is empty"),
        ("\n ,\n", "is empty"),
        (gzip.compress(b"x,k\n" + b"1,2\n" * 99)[:-9], "cut short"),
        (zipped(CLEAN)[:-30], "cut short"),
        (zipped(CLEAN, ["a.csv", "b.csv"]), "must hold one CSV"),
        (zipped(CLEAN, ["[Content_Types].xml"]), "workbook"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (
            "x,k\nМосква,1\nНижний Новгород,2\n".encode("cp1251"),
            "does not look like Windows-1252.*encoding=",
        ),
        ("x,k\né,1\n".encode() + "é,2\n".encode("cp1252"), "mixes"),
        (bytes(range(256)), "zero bytes"),
    ],
    ids=short,
)
def test_errors_name_the_file_and_the_cause(write, text, message):
    with pytest.raises(SourceError, match=rf"data\.csv.*{message}"):
        load(write(text), ["x"])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("1", "2.5", (1, 2.5)),
        ("1", "2,5", (1, 2.5)),
        ("1", "NA", (1, NAN)),
        ("1", "+2", (1, 2)),
        ("", "a", (NAN, "a")),
        ("True", "", (True, NAN)),
        ("1,234", "0,5", (1.234, 0.5)),
        ("1,234", "1,234,567", (1234, 1234567)),
        ("a", "Zürich", ("a", "Zürich")),
    ],
)
def test_late_rows_settle_the_type(write, early, late, expected):
    text = "x;k\n" + f"{early};0\n" * 400 + f"{late};0\n" * 200
    frame = load(write(text.encode("cp1252")), ["x"])
    values = [expected[0]] * 400 + [expected[1]] * 200
    assert_holds(frame, {"x": pd.array(values, "boolean") if early == "True" else values})


@pytest.mark.usefixtures("small_blocks")
def test_labels_that_start_as_numbers_keep_their_spelling(write):
    labels = ["01"] * 300 + ["A1", "B2"] * 200
    assert_holds(load(write("x\n" + "\n".join(labels))), {"x": labels})


def test_a_large_file_is_read_in_batches_and_a_late_word_is_found(write):
    text = "x,k\n" + "1234567,ab\n" * 1_000_000
    table = scan_csv(write(text + "0.5,c\n"))._open(["x", "k"], Run(2))
    work = Pass("sum", ["x"], lambda chunk: [(len(chunk), chunk.columns["x"].sum())], list.__add__)
    lengths, sums = zip(*table.reduce(work, Run(2)), strict=True)
    assert (max(lengths), sum(sums)) == (BLOCK_ROWS, 1234567e6 + 0.5)
    with pytest.raises(SourceError, match=r"line 1000002 \(row 1000001\).*'oops'"):
        load(write(text + "oops,c\n"))


def test_files_match_by_name_whatever_their_dialect(write, tmp_path):
    write("x,k\n1,a\n", "part-2.csv")
    write("k,x\n", "part-3.csv")
    write(gzip.compress("k;x\né;2,5\n".encode("utf-16")), "part-10.csv.gz")
    assert_holds(load(tmp_path), {"x": [1, 2.5], "k": ["a", "é"]})
    write("x,z\n1,2\n", "part-11.csv")
    with pytest.raises(SourceError, match=r"part-11\.csv has no column 'k'"):
        load(tmp_path)


@pytest.mark.usefixtures("small_blocks")
def test_a_late_change_of_currency_is_refused(write):
    with pytest.raises(SourceError, match=r"column 'x' holds"):
        load(write("x,k\n" + "$5,0\n" * 400 + "£5,0\n" * 400))


def test_a_header_in_another_letter_case_is_used(write):
    path = write("Y,ID,Wt,Age,AGE\n1,1,1,1,1\n3,2,2,1,1\n4,4,1,2,3\n")
    model = ss.wls("y ~ np.log(id)", scan_csv(path, dtype={"y": float}), weights="wt")
    slope, intercept = np.polyfit(np.log([1, 2, 4]), [1, 3, 4], 1, w=np.sqrt([1, 2, 1]))
    results = model.fit_subsample(9, cov_type="nonrobust")
    assert np.allclose([results.params, model.fit().params], [intercept, slope])
    assert np.isclose(results.predict(path)[0], intercept)
    assert ss.ols("y ~ . - id - AGE", path).exog_names == ["Intercept", "Wt", "Age"]
    wt = np.array([5.0, 7.0, 1.0])
    assert (ss.ols("y ~ wt", path).exog[:, 1] == wt).all()
    with pytest.raises(ValueError, match="'age'"):
        ss.ols("y ~ age", path)


def test_an_unreadable_header_is_explained_if_it_is_needed(write):
    with pytest.raises(SourceError, match="encoding="):
        ss.ols("y ~ возраст", write("y,возраст\n1,2\n".encode("cp1251")))


@pytest.mark.parametrize(
    ("labels", "words"),
    [(["Oslo", "OSLO"], "'OSLO' and 'Oslo'.*letter case"), (["é", "e\u0301"], r"u0301.*xe9")],
)
def test_labels_that_look_alike_are_warned_of(write, labels, words):
    with pytest.warns(match=f"'x'.*{words}"):
        assert_holds(load(write("\n".join(["x", *labels]))), {"x": labels})


def test_a_header_alone_has_no_rows(write):
    assert scan_csv(write("x,k\n"))._open(["x"], Run()).n_rows == 0


def test_rows_are_shown_even_if_an_unused_column_is_doubtful(write):
    frame = scan_csv(write("x,k\n1,5\n2,oops\n3,6\n"))._rows_as_frame(np.array([1, 2]), Run())
    assert frame.to_dict("list") == {"x": [2, 3], "k": ["oops", "6"]}


@pytest.mark.parametrize(
    ("pack", "start", "filler"),
    [
        *((pack, b"", b"a") for pack in (bytes, gzip.compress, zipped)),
        (zipped, b"x,k\n" + b"1,2\n" * 10**6, b"a"),
        (gzip.compress, b'x,k\n1,"', b"a\n"),
    ],
    ids=["no newline", "gzip", "zip", "late", "open quote"],
)
def test_an_endless_row_is_refused_in_bounded_memory(write, pack, start, filler):
    path = write(pack(start + filler * (24 * MAX_CSV_LINE_BYTES // len(filler))))
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=r"data\.csv, line"):
            load(path, ["x"])
        assert tracemalloc.get_traced_memory()[1] < 20 * MAX_CSV_LINE_BYTES
    finally:
        tracemalloc.stop()


def test_a_changed_file_is_noticed(write):
    table = scan_csv(write(CLEAN))._open(["y"], Run())
    write(CLEAN + "1,2,c\n")
    with pytest.raises(SourceError, match=r"data\.csv changed"):
        table.to_frame(["y"], Run())


@pytest.mark.usefixtures("small_blocks")
def test_an_interrupt_leaves_no_thread_or_open_file(write, monkeypatch):
    path, threads, calls = write("x\n" + "1\n" * 50_000), threading.enumerate(), []

    def interrupt(*arguments):
        calls.append(1)
        raise KeyboardInterrupt

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        load(write(CLEAN, "other.csv"))
        monkeypatch.setattr(parsing.FileParser, "parse", interrupt)
        with pytest.raises(KeyboardInterrupt):
            load(path)
        gc.collect()
    assert not caught
    assert len(calls) < 10
    assert threading.enumerate() == threads


def test_a_full_disk_mentions_tmpdir(write, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    with pytest.raises(SourceError, match=r"No space.*TMPDIR"):
        load(write(CLEAN))


def test_the_spool_works_without_pread(write, monkeypatch):
    monkeypatch.delattr(os, "pread", raising=False)
    assert_holds(load(write(CLEAN)), FRAME)


def test_the_extra_is_named_at_the_call(monkeypatch):
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    with pytest.raises(ImportError, match=r"subsampling\[files\]"):
        scan_csv("a.csv")


@pytest.mark.parametrize(
    "options",
    [
        {"sep": r"\s+"},
        {"decimal": ";"},
        {"thousands": ",", "decimal": ","},
        {"encoding": "hex"},
        {"skiprows": [0]},
        {"na_values": {"y": "?"}},
        {"dtype": {"y": complex}},
    ],
)
def test_bad_options_are_named(write, options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} must"):
        scan_csv(write(CLEAN), **options)


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_infinity=False),
            st.integers(-(2**63), 2**63 - 1),
            st.text('ab ,;\t|"\né', max_size=8).map(lambda text: f"<{text}>"),
            st.booleans(),
        ),
        max_size=25,
    ),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n"]),
    block=st.integers(16, 300),
)
def test_round_trip(tmp_path_factory, rows, sep, decimal, encoding, quoting, newline, block):
    rows = [(0.5, 1, "<>", True), *rows]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=sep, quoting=quoting, lineterminator=newline)
    writer.writerow("xnsb")
    writer.writerows((repr(x).replace(".", decimal), *rest) for x, *rest in rows)
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes(out.getvalue().encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "_CHUNK_BYTES", block)
        patch.setattr(records, "BLOCK_BYTES", block)
        frame = load(path)
    assert_holds(frame, dict(zip("xnsb", map(list, zip(*rows, strict=True)), strict=True)))
