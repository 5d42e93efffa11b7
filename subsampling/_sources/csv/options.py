"""The options of `scan_csv`, checked once."""

import contextlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from subsampling._checks import choose, is_number, whole_number

# The markers of pandas.read_csv, so that both give a model the same rows.
_DEFAULT_MISSING = (
    "#N/A", "#N/A N/A", "#NA", "-1.#IND", "-1.#QNAN", "-NaN", "-nan", "1.#IND", "1.#QNAN", "<NA>",
    "N/A", "NA", "NULL", "NaN", "None", "n/a", "nan", "null",
)  # fmt: skip


@dataclass(frozen=True)
class Options:
    """What the user has settled; `None` is left to detection."""

    sep: str | None
    decimal: str | None
    thousands: str | None
    encoding: str | None
    skiprows: int | None
    missing: tuple[str, ...]
    missing_numbers: tuple[float, ...]
    dtype: Mapping[Hashable, type]


def check_options(
    sep: Any,
    decimal: Any,
    thousands: Any,
    encoding: Any,
    skiprows: Any,
    na_values: Any,
    keep_default_na: Any,
    dtype: Any,
) -> Options:
    if sep is not None and not (_is_mark(sep) and sep.isascii()):
        raise ValueError(f"sep must be one ASCII character, such as ';' or '\\t'; got {sep!r}.")
    choose("decimal", decimal, [None, ".", ","])
    if thousands is not None and (not _is_mark(thousands) or thousands in (decimal, "+", "-")):
        raise ValueError(
            f"thousands must be one character, and not the decimal mark; got {thousands!r}."
        )
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, UnicodeError):
            raise ValueError(
                f"encoding must name a text encoding, such as 'cp1250'; got {encoding!r}."
            ) from None
    choose("keep_default_na", keep_default_na, [True, False])
    markers = _markers(na_values)
    return Options(
        sep=sep,
        decimal=decimal or {",": ".", ".": ","}.get(thousands),
        thousands=thousands,
        encoding=encoding,
        skiprows=None if skiprows is None else whole_number("skiprows", skiprows, 0),
        missing=("", *markers, *(_DEFAULT_MISSING if keep_default_na else ())),
        missing_numbers=_numbers_among(markers),
        dtype=_types({} if dtype is None else dtype),
    )


def _is_mark(value: Any) -> bool:
    is_character = isinstance(value, str) and len(value) == 1
    return is_character and not value.isalnum() and value not in '"\r\n\0'


def _markers(values: Any) -> list[str]:
    if values is None:
        return []
    is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    markers = list(values) if is_list else [values]
    if not all(isinstance(marker, str) or is_number(marker) for marker in markers):
        raise TypeError(f"na_values must be a string, a number or a list of them; got {values!r}.")
    return [str(marker).strip() for marker in markers]


def _numbers_among(markers: list[str]) -> tuple[float, ...]:
    """A marker such as -999 also stands for -999.0 and -999,00."""
    numbers = []
    for marker in markers:
        with contextlib.suppress(ValueError):
            numbers.append(float(marker))
    return tuple(numbers)


def _types(dtype: Any) -> dict[Hashable, type]:
    if not (isinstance(dtype, Mapping) and all(t is str or t is float for t in dtype.values())):
        raise TypeError(
            f"dtype must map column names to str or float, as in {{'zip': str}}; got {dtype!r}."
        )
    return dict(dtype)
