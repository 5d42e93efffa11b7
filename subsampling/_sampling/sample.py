"""The rows that were drawn."""

import copy
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsampling import _storage
from subsampling._blocks.design import Design
from subsampling._run import Run
from subsampling._sampling.request import Request
from subsampling._sampling.schemes import SCHEMES
from subsampling._typing import Array, Progress


@dataclass(frozen=True)
class Origin:
    """How a sample was drawn, and from which rows."""

    method: str
    scheme: str
    size: int
    n_rows: int
    n_usable: int
    checksum: int
    uses_response: bool
    # Drawn before any response existed, so that the predictors alone decide which rows count.
    predictors_only: bool


class Sample:
    """Rows drawn from a data set: `results.sample`, or what `draw` returns.

    Attributes
    ----------
    rows : ndarray
        Sorted positions in the data as given. Each row is listed once.
    probabilities : ndarray
        Inclusion probabilities under Poisson sampling; those of one draw under replacement.
    counts : ndarray
        How often each row was drawn.
    weights : ndarray
        The rows' weights in the fit. A sample from `draw` has inverse weights.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
    >>> sample = ss.draw("~ x1 + x2", frame, 100, scheme="replacement", rng=0)
    >>> int(sample.counts.sum())
    100
    """

    rows: Array
    probabilities: Array
    counts: Array
    weights: Array
    _origin: Origin
    _design: Design | None
    _labels: dict[str, Any] | None

    def __init__(self) -> None:
        raise TypeError("A Sample comes from subsampling.draw, results.sample or Sample.load.")

    @classmethod
    def _drawn(cls, request: Request, draws: tuple[Array, Array, Array], run: Run) -> "Sample":
        """`draws` are the rows' positions, and their expected and actual counts."""
        positions, expected, counts = draws
        design, scheme = request.design, request.scheme
        census = design.census(run)
        origin = Origin(
            request.label,
            scheme.name,
            request.size,
            design.n_rows,
            census.n_usable,
            census.checksum,
            request.method._uses_response,
            design.maker.response is None,
        )
        sample = cls.__new__(cls)
        sample._fill(
            positions, scheme.probabilities(expected, request.size), counts, counts / expected
        )
        sample._origin, sample._design, sample._labels = origin, design, None
        return sample

    def _fill(self, *arrays: Array) -> None:
        self.rows, self.probabilities, self.counts, self.weights = map(_read_only, arrays)

    def _in_fit(self, design: Design, weights: Array) -> "Sample":
        sample = copy.copy(self)
        sample.weights, sample._design = _read_only(weights), design
        return sample

    def _restricted(self, usable: Array) -> "Sample":
        sample = copy.copy(self)
        arrays = self.rows, self.probabilities, self.counts, self.weights
        sample._fill(*(each[usable] for each in arrays))
        return sample

    def __copy__(self) -> "Sample":
        sample = Sample.__new__(Sample)
        vars(sample).update(vars(self))
        return sample

    @property
    def _expected(self) -> Array:
        return SCHEMES[self._origin.scheme].expected(self.probabilities, self._origin.size)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        origin = self._origin
        return (
            f"<Sample: {len(self):,} of {origin.n_usable:,} usable rows, by {origin.method}, "
            f"{SCHEMES[origin.scheme].label}>"
        )

    def to_frame(self, *, n_jobs: int | None = None, progress: Progress = "auto") -> pd.DataFrame:
        """The drawn rows under their own labels, with `weight`, `probability` and `count` added.

        If the data has a column of one of these names, ours gets the prefix ``sample_``. A loaded
        sample has the labels and those three columns only.
        """
        if self._design is not None:
            frame = self._design.source._rows_as_frame(self.rows, Run(n_jobs, progress)).copy()
        else:
            index = self._index()
            frame = pd.DataFrame(index=self.rows if index is None else index)
        added = {"weight": self.weights, "probability": self.probabilities, "count": self.counts}
        for name, values in added.items():
            while name in frame.columns:
                name = f"sample_{name}"
            frame[name] = values
        return frame

    def save(self, fname: _storage.File) -> None:
        """Write the sample, without the data, to a path or an open binary file."""
        _storage.save(self, fname)

    @classmethod
    def load(cls, fname: _storage.File) -> "Sample":
        """Read a saved sample. The file is a pickle, so load only files that you trust."""
        return _storage.load(cls, fname)

    def _index(self) -> pd.Index | None:
        """The drawn rows' labels, if their source had any."""
        labels = self._plain_labels()
        if labels is None:
            return None
        levels = [_label_values(each) for each in labels["levels"]]
        index = pd.MultiIndex.from_arrays(levels, names=labels["names"])
        return index if len(levels) > 1 else index.get_level_values(0)

    def _plain_labels(self) -> dict[str, Any] | None:
        if self._design is None:
            return self._labels
        index = self._design.source._index()
        if index is None:
            return None
        index = index[self.rows]
        return {
            "levels": [_plain_level(index.get_level_values(k)) for k in range(index.nlevels)],
            "names": [name if _storage.is_plain(name) else str(name) for name in index.names],
        }

    def _state(self) -> dict[str, Any]:
        arrays = [self.rows, self.probabilities, self.counts, self.weights]
        return {"arrays": arrays, "origin": asdict(self._origin), "labels": self._plain_labels()}

    def _restore(self, state: dict[str, Any]) -> "Sample":
        self._fill(*state["arrays"])
        self._origin, self._design, self._labels = Origin(**state["origin"]), None, state["labels"]
        return self

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack(self._state())

    def __setstate__(self, packed: dict[str, Any]) -> None:
        self._restore(_storage.unpack(packed))


# Saved files name the class by this path, so it must never move.
Sample.__module__ = "subsampling"


def _read_only(array: Array) -> Array:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _plain_level(level: pd.Index) -> dict[str, Any]:
    values = level.to_numpy()
    if _storage.is_plain(values) and level.dtype.kind not in "mM":
        return {"values": values, "dtype": None}
    return {"values": level.astype(str).tolist(), "dtype": str(level.dtype)}


def _label_values(level: dict[str, Any]) -> pd.Index:
    try:
        return pd.Index(level["values"], dtype=level["dtype"], tupleize_cols=False)
    except (TypeError, ValueError):
        return pd.Index(level["values"])
