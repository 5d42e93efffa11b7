"""A file's text as chunks of UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import charset_normalizer

from subsampling._checks import MAX_CSV_LINE_BYTES, listed
from subsampling._sources.file_kinds import HEAD_BYTES, WORKBOOK, kind_of, not_csv
from subsampling.exceptions import SourceError

# A byte grows to at most three in UTF-8, so no chunk can hide a line that is past the limit.
_CHUNK_BYTES = MAX_CSV_LINE_BYTES // 4
# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CODE_PAGES = [*(f"cp{n}" for n in [*range(1250, 1259), 932, 949, 950]), "gbk", "mac_roman"]
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Read as Windows-1252, other scripts give runs of accents, and other Latin code pages give
# symbols inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\x00-\x7f]{6}|[a-zà-ÿ][³¹¿¾¶¥£¯¼][a-zà-ÿ]|[£¥¯][a-zà-ÿ]{2}")
# Stands for bytes that the detected encoding cannot read.
UNREADABLE = "\ufffd"


def require_readable(file: Path, encoding: str | None) -> None:
    """Raise the error that explains an `UNREADABLE`, unless the file itself spells one."""
    with _unpacked(file) as stream:
        for _ in _as_utf8(file, stream, encoding, strict=True):
            pass


def read_text(file: Path, encoding: str | None, skip: int = 0) -> Generator[bytes, None, None]:
    """The text after its first `skip` lines. Lines end in LF or CRLF.

    Bytes of an unknown encoding are marked and not refused, as a model may never use them.
    """
    ends_in_cr = None
    with _unpacked(file) as stream:
        for chunk in _as_utf8(file, stream, encoding, strict=False):
            _refuse_binary(file, chunk)
            if ends_in_cr is None and (b"\n" in chunk or b"\r" in chunk[:-1]):
                ends_in_cr = b"\r\n" not in chunk and chunk.count(b"\r") > chunk.count(b"\n")
            if ends_in_cr:
                chunk = chunk.replace(b"\r", b"\n")
            if skip:
                *skipped, chunk = chunk.split(b"\n", skip)
                skip -= len(skipped)
            if chunk and not skip:
                yield chunk


def _refuse_binary(file: Path, chunk: bytes) -> None:
    if b"\0" in chunk:
        raise SourceError(
            f"{file} holds zero bytes, so it is damaged or is not CSV. If it is text in a wide "
            "encoding, name that, as in scan_csv(..., encoding='utf-16-le')."
        )


@contextmanager
def _unpacked(file: Path) -> Iterator[Any]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(file.open("rb"))
            magic = stream.peek(10)
            if magic.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
            elif re.match(rb"BZh\d(1AY&SY|\x17rE8P)", magic):
                stream = stack.enter_context(bz2.open(stream))
            elif magic.startswith(b"\xfd7zXZ\0"):
                stream = stack.enter_context(lzma.open(stream))
            elif magic.startswith((b"PK\3\4", b"PK\5\6")):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(_open_member(file, archive))
            if kind := kind_of(stream.peek(HEAD_BYTES)[:HEAD_BYTES]):
                raise not_csv(file, kind)
            yield stream
    except PermissionError as error:
        raise SourceError(f"{file} cannot be read: {error.strerror}.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise SourceError(
            f"{file} cannot be read; it is cut short or damaged ({error})."
        ) from error


def _open_member(file: Path, archive: zipfile.ZipFile) -> Any:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise not_csv(file, WORKBOOK)
    # macOS adds hidden files to the archives that it makes.
    names = [name for name in names if not re.search(r"(^|/)(\.[^./]|__MACOSX/)|/$", name)]
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise SourceError(
            f"{file} must hold one CSV file, but holds {listed(tables) or 'none'}. Unpack it first."
        )
    try:
        return archive.open(tables[0])
    except RuntimeError as error:
        raise SourceError(f"{file} cannot be unpacked ({error}). Unpack it first.") from error


def _as_utf8(file: Path, stream: Any, encoding: str | None, strict: bool) -> Iterator[bytes]:
    chunk = stream.read(_CHUNK_BYTES)
    marked = next((name for name in _MARKED if chunk.startswith("\ufeff".encode(name))), None)
    if marked:
        chunk = chunk.removeprefix("\ufeff".encode(marked))
    encoding = marked or encoding or _wide_encoding(chunk)
    guessed = encoding is None
    if encoding is None:
        # The candidates agree on ASCII, so the choice can wait for the first other byte.
        while chunk and chunk.isascii():
            yield chunk
            chunk = stream.read(_CHUNK_BYTES)
        chunk += stream.readline(_CHUNK_BYTES // 4)
        encoding = _narrow_encoding(file, chunk, strict)
    marks = guessed and not strict
    decoder = codecs.getincrementaldecoder(encoding)("replace" if marks else "strict")
    try:
        while chunk:
            if marks and encoding == "cp1252":
                # Windows-1252 has no character for this byte.
                chunk = _UTF8_LETTER.sub(b"\x81", chunk)
            elif guessed and encoding == "cp1252" and (found := _UTF8_LETTER.search(chunk)):
                raise SourceError(
                    f"{file} mixes UTF-8, as in {_around(chunk, found.start())!r}, with another "
                    "encoding. Save it in one encoding, or choose with scan_csv(..., encoding=...)."
                )
            text = decoder.decode(chunk)
            yield text.encode()
            chunk = stream.read(_CHUNK_BYTES)
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        place = _around(getattr(error, "object", chunk), getattr(error, "start", 0))
        raise SourceError(
            f"{file} is not valid {encoding} at {place!r}. It is cut short, mixes encodings, or "
            "needs another one: scan_csv(..., encoding=...)."
        ) from error


def _around(data: bytes, position: int) -> bytes:
    return data[max(position - 15, 0) : position + 15]


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a mark: separators and digits put their zero bytes on one side."""
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) <= max(4 * min(even, odd), len(head[:4096]) // 10):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _narrow_encoding(file: Path, chunk: bytes, strict: bool) -> str:
    _refuse_binary(file, chunk)
    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])
    try:
        # The chunk may end inside a character, but one whole character must vouch for UTF-8.
        if not sample or not codecs.getincrementaldecoder("utf-8")().decode(sample).isascii():
            return "utf-8"
    except UnicodeDecodeError:
        pass
    text = sample.decode("cp1252", errors="replace")
    if "\ufffd" not in text and not _NOT_WESTERN.search(text):
        return "cp1252"
    if not strict:
        return "ascii"
    # Code pages cannot be told apart for certain, so the detector's answer is only offered.
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    raise SourceError(
        f"{file} is not UTF-8, and does not look like Windows-1252. Name its encoding, which may "
        f"be scan_csv(..., encoding={best.encoding if best else 'cp1252'!r})."
    )
