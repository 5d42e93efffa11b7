"""The saved form of results and samples: a versioned dictionary of plain values."""

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from subsampling.exceptions import FormatVersionError

T = TypeVar("T")
File: TypeAlias = str | os.PathLike[str] | IO[bytes]

FORMAT = 3
_ARRAY = "__array__"


def to_plain(value: Any) -> Any:
    """Built-in types only, so that no library's pickle format can lock a file out."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        widest = {"b": "|b1", "f": "<f8"}.get(value.dtype.kind, "<i8")
        kind = "|i1" if value.dtype == np.int8 else widest
        return {_ARRAY: kind, "shape": value.shape, "bytes": value.astype(kind).tobytes()}
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    if type(value) is dict:
        return {to_plain(key): to_plain(each) for key, each in value.items()}
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    raise TypeError(f"{type(value).__name__} is not a plain value.")


def from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(from_plain, value))
    if type(value) is not dict:
        return value
    if _ARRAY in value:
        return np.frombuffer(value["bytes"], value[_ARRAY]).reshape(value["shape"]).copy()
    return {key: from_plain(each) for key, each in value.items()}


def is_plain(value: Any) -> bool:
    try:
        to_plain(value)
    except TypeError:
        return False
    return True


def pack(state: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, **to_plain(state)}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """The saved dictionary, in the present format."""
    if packed.get("format") not in range(1, FORMAT + 1):
        raise FormatVersionError(
            f"This was saved in format {packed.get('format')!r} by a newer release of subsampling; "
            f"this release reads formats up to {FORMAT}. Upgrade the package."
        )
    saved = from_plain(packed)
    for migrate in (_from_format_1, _from_format_2)[saved["format"] - 1 :]:
        saved = migrate(saved)
    return saved


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 2 only adds fields. Those that are not set here have defaults."""
    if "fit" in saved:
        saved["fit"]["call"] = "fit_subsample" if saved["fit"]["passes"] is None else "refine"
    return saved


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 3 states what kind of fit it holds, which had to be deduced."""
    if (fit := saved.get("fit")) is None:
        return saved
    is_fast_sample = fit["call"] == "fit_fast" and np.diag(fit["cov_subsampling"]).any()
    if is_fast_sample or (fit["passes"] is None and not fit["is_exact"]):
        fit["reach"] = "sample"
    else:
        fit["reach"] = "optimum" if fit["passes"] is None or fit["converged"] else "short"
    fit["has_sample"] = "precision" in saved
    fit["passes"] = fit["passes"] or 0
    fit |= {name: saved["sample"]["origin"][name] for name in ("n_usable", "checksum")}
    if effects := fit.get("fixed_effects"):
        effects["null_space"] = effects.pop("freedom")
    return saved


def save(value: Any, file: File) -> None:
    """Write beside the file and then rename, so that a failure leaves an existing one whole."""
    content = pickle.dumps(value, protocol=4)
    if not isinstance(file, str | os.PathLike):
        file.write(content)
        return
    path = Path(file).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def load(kind: type[T], file: File) -> T:
    is_path = isinstance(file, str | os.PathLike)
    content = Path(file).expanduser().read_bytes() if is_path else file.read()  # type: ignore[arg-type, union-attr]
    try:
        value = pickle.loads(content)
    except FormatVersionError:
        raise
    except Exception as error:
        raise ValueError(
            f"{file} is cut short, or is not a saved {kind.__name__}: {error}"
        ) from error
    if not isinstance(value, kind):
        raise ValueError(f"{file} holds a {type(value).__name__}, not a {kind.__name__}.")
    return value
