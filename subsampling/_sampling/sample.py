"""The rows that were drawn."""

import contextlib
import copy
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling import _storage
from subsampling._blocks.basis import Basis
from subsampling._blocks.design import Census, Design, check_column
from subsampling._blocks.maker import BlockMaker
from subsampling._checks import read_only, warn
from subsampling._formula.encoder import Encoder
from subsampling._run import Run
from subsampling._sampling.records import Records, fingerprints, without_blank_text
from subsampling._sampling.request import Request
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.streams import Stream
from subsampling._sources import as_source
from subsampling._sources.align import Aligner
from subsampling._sources.columns import is_missing
from subsampling._sources.plain import as_numbers
from subsampling._sources.view import View
from subsampling._typing import Array, Progress
from subsampling.exceptions import DataError, SourceError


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

    @classmethod
    def of(
        cls,
        design: Design,
        method: str,
        scheme: str,
        size: int,
        run: Run,
        *,
        uses_response: bool = True,
        predictors_only: bool = False,
    ) -> "Origin":
        census = design.census(run)
        rows = design.n_rows, census.n_usable, census.checksum
        return cls(method, scheme, size, *rows, uses_response, predictors_only)


class Sample:
    """Rows drawn from a data set: `results.sample`, or what `draw` or a model's `draw` returns.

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
    _records = Records()
    _labels: dict[str, Any] | None

    def __init__(self) -> None:
        raise TypeError(
            "A Sample comes from a draw, results.sample, Sample.from_data or Sample.load."
        )

    @classmethod
    def _of(
        cls, origin: Origin, design: Design, rows: Array, expected: Array, counts: Array
    ) -> "Sample":
        """With inverse weights. `expected` and `counts` say how often each row is drawn."""
        sample = cls.__new__(cls)
        probabilities = SCHEMES[origin.scheme].probabilities(expected, origin.size)
        sample._fill(rows, probabilities, counts, counts / expected)
        sample._origin, sample._design, sample._labels = origin, design, None
        return sample

    @classmethod
    def _drawn(cls, request: Request, draws: tuple[Array, Array, Array], run: Run) -> "Sample":
        """`draws` are the rows' positions, and their expected and actual counts."""
        design = request.design
        origin = Origin.of(
            design,
            request.label,
            request.scheme.name,
            request.size,
            run,
            uses_response=request.method._uses_response,
            predictors_only=design.maker.response is None,
        )
        return cls._of(origin, design, *draws)

    @classmethod
    def _of_waves(
        cls,
        origin: Origin,
        design: Design,
        rows: Array,
        chances: Array,
        after: "Sample | None",
        stream: Stream,
    ) -> "Sample":
        """`rows` are those of `after`, and then the new ones."""
        records, waves = (
            (Records(), np.arange(0)) if after is None else (after._records, after.waves)
        )
        added = len(rows) - len(waves)
        sample = cls._of(origin, design, rows, chances, np.ones(len(rows), np.int64))
        sample._records = replace(
            records,
            waves=np.append(waves, np.full(added, waves.max(initial=0) + 1)),
            values={name: [*values, *[None] * added] for name, values in records.values.items()},
            fingerprints={},
            entropy=stream.entropy,
            drawable=None,
        )
        return sample._restricted(np.argsort(rows))

    @classmethod
    def from_data(cls, data: Any, column: str, probability: Any = None) -> "Sample":
        """The rows in which `column` has been measured already.

        A proxy that was trained on these rows makes intervals far too short: cross-fit it.

        Parameters
        ----------
        data
            As for a model.
        probability : str or array, optional
            Each row's chance of having been measured, as a column's name or a value for each row.
            By default the rows are assumed to be a simple random sample, and summaries say so.

        Examples
        --------
        >>> import subsampling as ss
        >>> ss.Sample.from_data({"y": [1.0, None, 0.0, None]}, "y").weights
        array([2., 2.])
        """
        run, source = Run(), as_source(data)
        names = {"column": column}
        if isinstance(probability, str):
            names["probability"] = probability
        for argument, name in names.items():
            check_column(argument, name, source)
        view = View(source._open(list(names.values()), run))
        columns, n_rows = view.table.load(list(names.values()), run).columns, view.n_rows
        if not len(rows := np.flatnonzero(~is_missing(without_blank_text(columns[column])))):
            raise DataError(f"{column!r} is missing in every row, so nothing has been measured.")
        chances: Any = len(rows) / n_rows
        own = np.full(len(rows), chances)
        if probability is not None:
            given = (
                columns[probability]
                if "probability" in names
                else Aligner(source, view, run).align("probability", probability)
            )
            chances = np.array(as_numbers("probability", given), dtype=float).reshape(n_rows)
            own = _checked_chances(chances, rows)
        label = "assumed uniform" if probability is None else "given probabilities"
        design = Design(source, view, BlockMaker(Encoder()), Basis(np.zeros(0)), None)
        # A design without columns can use every row.
        design.known.census = Census(n_rows, n_rows, n_rows * (n_rows - 1) // 2)
        origin = Origin.of(design, label, "poisson", len(rows), run)
        sample = cls._of(origin, design, rows, own, np.ones(len(rows), np.int64))
        sample._records = Records(costly=[column], chances=chances)
        return sample

    @property
    def waves(self) -> Array:
        """Each row's wave, from 1."""
        waves = self._records.waves
        return read_only(np.ones(len(self), np.int64) if waves is None else waves)

    def record(self, frame: pd.DataFrame, on: Any = None) -> "Sample":
        """A new sample that also holds the measured values in `frame`. This one is left as it is.

        The rows may be any of the sample's, in any order. A value replaces an earlier one, and a
        blank leaves it. An identifier that is not in the sample, or is repeated with different
        values, is an error.

        Parameters
        ----------
        on : str or list, optional
            The column that identifies a row, in the frame and in the data. By default the frame's
            index is matched to the data's.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
        >>> model = ss.ols("y ~ x1", frame[["x1"]], measured="y")
        >>> sample = model.draw(200, rng=0)
        >>> sample = sample.record(frame.loc[sample.rows, ["y"]])
        >>> model.fit_subsample(sample=sample).nobs
        5000.0
        """
        sample = self._with_fingerprints(Run())
        sample._records = sample._records.with_frame(frame, on, self._identifiers())
        return sample

    def _with_fingerprints(self, run: Run) -> "Sample":
        sample = copy.copy(self)
        if self._design is not None and not self._records.fingerprints:
            frame = self._design.source._rows_as_frame(self.rows, run)
            found = {k: fingerprints(v) for k, v in frame.items() if _storage.is_plain(k)}
            sample._records = replace(self._records, fingerprints=found)
        return sample

    def _awaiting(self, costly: Sequence[Hashable], read: Sequence[Hashable], run: Run) -> "Sample":
        """The `costly` columns are to be recorded, and those that were `read` must not change."""
        sample = self._with_fingerprints(run)
        records = sample._records
        watched = [k for k in dict.fromkeys([*records.watched, *read]) if k in records.fingerprints]
        sample._records = replace(records, watched=watched, costly=list(costly))
        return sample

    def _noting(self, **fields: Any) -> "Sample":
        """With these fields of its records replaced."""
        sample = copy.copy(self)
        sample._records = replace(self._records, **fields)
        return sample

    def _identifiers(self) -> pd.Index:
        index = self._index()
        return pd.Index(self.rows) if index is None else index

    def _drawable(self, run: Run) -> Array | None:
        """A mask of the rows that had a chance, unless all had or that is not known."""
        origin = self._origin
        if self._records.drawable is not None:
            return np.unpackbits(
                np.frombuffer(self._records.drawable, np.uint8), count=origin.n_rows
            ).astype(bool)
        if self._design is None or origin.n_usable == origin.n_rows:
            return None
        mask = np.zeros(origin.n_rows, dtype=bool)
        mask[self._design.usable_positions(run)] = True
        return mask

    def _assumed_over(self, design: Design, n_found: int, run: Run) -> "Sample":
        """If it is assumed uniform, the `n_found` rows that the design can use stand for all."""
        if not self._records.is_assumed_uniform or self.waves.max() > 1:
            return self
        sample, share = copy.copy(self), n_found / design.census(run).n_usable
        probabilities = np.full(len(self), share)
        sample._fill(self.rows, probabilities, self.counts, 1 / probabilities)
        sample._records = replace(self._records, chances=share)
        return sample

    def _thinned(self, rates: Array) -> "Sample":
        """As if each row had then been kept with this chance."""
        sample = copy.copy(self)
        weights = self.weights / np.where(rates > 0, rates, 1)
        sample._fill(self.rows, self.probabilities * rates, self.counts, weights)
        return sample

    def _fill(self, *arrays: Array) -> None:
        self.rows, self.probabilities, self.counts, self.weights = map(read_only, arrays)

    def _in_fit(self, design: Design, weights: Array) -> "Sample":
        sample = copy.copy(self)
        sample.weights, sample._design = read_only(weights), design
        return sample

    def _restricted(self, usable: Array) -> "Sample":
        sample = copy.copy(self)
        arrays = self.rows, self.probabilities, self.counts, self.weights
        sample._fill(*(each[usable] for each in arrays))
        sample._records = self._records.take(usable)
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

        A sample from a model's `draw` or from `from_data` also has `wave`. If the data has a column
        of one of these names, ours gets the prefix ``sample_``. A loaded sample has only the
        labels, those columns and what was recorded: ``data.iloc[sample.rows]`` has the others.
        """
        if self._design is not None:
            frame = self._design.source._rows_as_frame(self.rows, Run(n_jobs, progress)).copy()
        else:
            frame = pd.DataFrame(index=self._identifiers())
        for name, values in self._records.values.items():
            old = frame[name].tolist() if name in frame.columns else [np.nan] * len(self)
            frame[name] = [
                was if new is None else new for was, new in zip(old, values, strict=True)
            ]
        added = {"weight": self.weights, "probability": self.probabilities, "count": self.counts}
        if self._records.has_waves:
            added["wave"] = self.waves
        for own, numbers in added.items():
            while own in frame.columns or own in self._records.costly:
                own = f"sample_{own}"
            frame[own] = numbers
        return frame

    def save(self, fname: _storage.File) -> None:
        """Write the sample and its records, without the data, to a path or an open file."""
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
        origin, labels = asdict(self._origin), self._plain_labels()
        return {
            "arrays": arrays,
            "origin": origin,
            "labels": labels,
            "ledger": dict(vars(self._records)),
        }

    def _restore(self, state: dict[str, Any]) -> "Sample":
        self._fill(*state["arrays"])
        self._origin, self._design, self._labels = Origin(**state["origin"]), None, state["labels"]
        self._records = Records(**state.get("ledger", {}))
        return self

    def __getstate__(self) -> dict[str, Any]:
        sample, run = self, Run()
        # Without its data, a sample can still be matched by its index and fitted as it was drawn.
        with contextlib.suppress(DataError, SourceError, OSError):
            sample = self._with_fingerprints(run)
            if (drawable := self._drawable(run)) is not None:
                sample._records = replace(sample._records, drawable=np.packbits(drawable).tobytes())
        return _storage.pack(sample._state())

    def __setstate__(self, packed: dict[str, Any]) -> None:
        self._restore(_storage.unpack(packed))


# Saved files name the class by this path, so it must never move.
Sample.__module__ = "subsampling"


def _checked_chances(chances: Any, rows: Array) -> Array:
    is_wrong = (chances <= 0) | (chances > 1)
    is_wrong[rows] |= np.isnan(chances[rows])
    if is_wrong.any():
        row = int(np.argmax(is_wrong))
        raise DataError(
            f"probability must be above 0 and at most 1, but is {chances[row]:g} in row {row} "
            "(from 0). A row that had no chance of being measured must be left out of the data."
        )
    weights = 1 / chances[rows]
    total, error, n_rows = weights.sum(), np.sqrt(weights @ (weights - 1)), len(chances)
    if abs(total - n_rows) > 6 * error + 0.05 * n_rows:
        warn(
            f"With these probabilities the measured rows stand for {total:,.0f} rows, but the data "
            f"has {n_rows:,}. Each should be the row's chance of being in the sample.",
            SpecificationWarning,
        )
    return chances[rows]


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
