"""Argument checks, the stated limits, and the wording that their errors and warnings share."""

import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from subsampling._typing import Array
from subsampling.exceptions import LimitError

# A sentence for a fit's summary, and the class of the warning that also says it, if one does.
Note: TypeAlias = tuple[str, type[Warning] | None]

_HELD: ContextVar[list[Note] | None] = ContextVar("held", default=None)
# Each limit is far above real use, and is checked before the costly work.
MAX_COLUMNS = 5_000
MAX_LEVELS = 5_000
# A row of a multinomial model holds a matrix with a row and a column for each class.
MAX_CLASSES = 64
MAX_FORMULA_NESTING = 50
MAX_CSV_LINE_BYTES = 2**20


def choose(argument: str, value: Any, options: Iterable[Any]) -> None:
    """Refuse a value that is not one of `options`, and list those that are."""
    options = list(options)
    if not (isinstance(value, str | bool | None) and value in options):
        valid = ", ".join(map(repr, options))
        raise ValueError(f"{argument} must be one of {valid}; got {quoted(value)}.")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(argument: str, value: Any, minimum: int = 1) -> int:
    if not (is_number(value) and math.isfinite(value) and value == int(value) >= minimum):
        raise ValueError(
            f"{argument} must be a whole number of at least {minimum}; got {quoted(value)}."
        )
    return int(value)


def number_in(argument: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    inside = is_number(value) and (low <= value <= high if closed else low < value < high)
    if not inside:
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{argument} must be a number in {interval}; got {quoted(value)}.")
    return float(value)


def read_only(values: Array) -> Array:
    """A view to hand to the user, through which the array cannot be changed."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def quoted(value: Any) -> str:
    """A value for a message, as the user would write it: 40, and not np.int64(40)."""
    if isinstance(value, tuple):
        return f"({', '.join(map(quoted, value))}{',' * (len(value) == 1)})"
    if isinstance(value, np.number | np.bool_):
        return str(value)
    return repr(str(value) if isinstance(value, np.str_) else value)


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Names for a message: quoted, and cut short when there are many."""
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    names = [str(each) for each in known]
    folded = {each.strip().casefold(): each for each in names}
    close = difflib.get_close_matches(name.strip().casefold(), folded, n=1, cutoff=0.75)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"There are {listed(names, 20)}."


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which the {extra!r} extra installs: "
            f'pip install "subsampling[{extra}]" (in a checkout, pip install ".[{extra}]").'
        ) from error


@contextmanager
def held_warnings() -> Iterator[list[Note]]:
    """Collect what `warn` is told in this thread, for the user's thread to pass on."""
    held: list[Note] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning] | None) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if category is None:
        return
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    warnings.warn(message, category, stacklevel=outside_caller()[1])


def outside_caller() -> tuple[str, int]:
    """The package of the nearest code that is not ours, and its stack level for the caller."""
    frame: FrameType | None = sys._getframe(1)
    level, package = 1, "subsampling"
    while frame:
        if (package := frame.f_globals.get("__name__", "").partition(".")[0]) != "subsampling":
            break
        frame, level = frame.f_back, level + 1
    return package, level


def check_column_count(count: int, where: str = "", remedy: str = "") -> None:
    if count > MAX_COLUMNS:
        raise LimitError(f"The design passes the limit of {MAX_COLUMNS:,} columns{where}.{remedy}")
