"""A model's data, seen as encoded blocks."""

import copy
import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.maker import BlockMaker
from subsampling._blocks.memo import Memo
from subsampling._blocks.stack import Stacking
from subsampling._checks import check_column_count, suggestion
from subsampling._formula.bind import NO_ROWS
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor, RowError
from subsampling._passes import side_by_side
from subsampling._run import Run, add_each
from subsampling._sources.align import Aligner
from subsampling._sources.base import Pass, Source
from subsampling._sources.columns import Chunk
from subsampling._sources.view import Key, View
from subsampling._typing import Array
from subsampling.exceptions import DataError

T = TypeVar("T")

# Each call into NumPy hands the interpreter's lock over, so large blocks suit threads best.
_BLOCK_VALUES = 2**23
_BLOCK_ROWS = (4_096, 65_536)
# Smaller data takes smaller blocks, to keep the working memory a small part of its size.
_LEAST_BLOCKS, _BLOCK_STEP = 16, 16_384


class Census(NamedTuple):
    """Counts that every full pass yields on the side."""

    n_usable: int
    # The sum of the frequency weights.
    nobs: float
    # The sum of the usable positions: it tells two sets of equal size apart.
    checksum: int


@dataclass
class Known:
    """What passes have shown of a design's usable rows and predictors, whatever the response."""

    census: Census | None = None
    has_gaps: bool = False
    usable_positions: Array | None = None
    # The R of the design matrix's QR factorisation, and the sum of its weights.
    triangle: tuple[Array, float] | None = None


@dataclass(frozen=True, eq=False)
class Work:
    """What a pass does with the encoded blocks of all rows, or of those at some positions."""

    label: str
    function: Callable[[Block], Any]
    merge: Callable[[Any, Any], Any]
    rows: Array | None


@dataclass(frozen=True, eq=False)
class Design:
    """`portable` encodes new data for predictions; it is `None` for a model built from arrays."""

    source: Source
    view: View
    maker: BlockMaker
    basis: Basis
    portable: Encoder | None
    # Applied to each block after it is made.
    adjust: Callable[[Block], Block] | None = None
    known: Known = field(default_factory=Known)
    # Takes absorbed effects out of each block, before `adjust` sees it.
    reduction: Callable[[Block], Block] | None = None
    # For several linear predictors. Blocks, names and the basis are then those of all coefficients.
    stacking: Stacking | None = None

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        names = self.maker.predictors.names
        return names if self.stacking is None else self.stacking.names(names)

    @property
    def spans(self) -> Mapping[str, tuple[int, ...]]:
        """The coefficients of each of the formula's terms."""
        terms, width = self.maker.predictors.terms, len(self.maker.predictors.names)
        return terms if self.stacking is None else self.stacking.spans(terms, width)

    def stacked(self, stacking: Stacking) -> "Design":
        check_column_count(stacking.equations * self.width, " over all its classes")
        return replace(self, stacking=stacking, basis=stacking.basis(self.basis))

    @property
    def unstacked(self) -> "Design":
        """The columns that several predictors share, as a design of their own."""
        if self.stacking is None:
            return self
        own, constant = slice(len(self.maker.predictors.names)), self.basis.constant
        basis = Basis(self.basis.shift[own], None if constant is None else constant[own])
        return self.changed(stacking=None, basis=basis)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def n_rows(self) -> int:
        return self.view.n_rows

    @property
    def n_selected(self) -> int:
        """The rows that `subset` leaves, usable or not."""
        return self.n_rows if self.view.subset is None else len(self.view.subset)

    @property
    def terms(self) -> int:
        """The values that one row holds, which is what its products cost."""
        return self.maker.terms if self.stacking is None else self.stacking.terms(self.maker.terms)

    @property
    def is_survey(self) -> bool:
        return "survey" in self.maker.extras

    def reduce(
        self, label: str, function: Callable[[Block], T], merge: Callable[[T, T], T], run: Run
    ) -> T:
        """One pass over all usable rows."""

        def counted(block: Block) -> tuple[Census, T]:
            has_copies = np.ndim(block.frequency) and not np.ndim(block.survey)
            nobs = float(block.frequency.sum()) if has_copies else len(block)
            return Census(len(block), nobs, int(block.positions.sum())), function(block)

        found = self._run(
            label, counted, lambda a, b: (add_each(a[0], b[0]), merge(a[1], b[1])), None, run
        )
        if found is None:
            raise DataError(f"{NO_ROWS}: each has a missing value or a weight of zero.")
        self.known.census = Census(*found[0])
        return found[1]

    def sum(self, label: str, function: Callable[[Block], tuple[Any, ...]], run: Run) -> Any:
        return self.reduce(label, function, add_each, run)

    def take(self, positions: Array, run: Run, label: str = "fetching rows") -> Block | None:
        """The usable rows among these sorted positions."""
        blocks = self._run(label, lambda block: [block], operator.add, positions, run)
        if sum(map(len, blocks or [])) < len(positions):
            self.known.has_gaps = True
        return Block.sample_of(blocks, run) if blocks else None

    def changed(self, **parts: Any) -> "Design":
        """This design with other rows or predictors, of which nothing is known yet."""
        return replace(self, known=Known(), **parts)

    def census(self, run: Run) -> Census:
        if self.known.census is None:
            self.sum("counting rows", lambda block: (), run)
        assert self.known.census is not None
        return self.known.census

    def per_row(self, label: str, function: Callable[[Block], Array], run: Run) -> Any:
        """The usable rows' positions, and a value for each."""
        parts = self.reduce(label, lambda b: [(b.positions, function(b))], operator.add, run)
        return tuple(np.concatenate(each) for each in zip(*parts, strict=True))

    def usable_positions(self, run: Run) -> Array:
        return np.concatenate(
            self.reduce("finding rows", lambda b: [b.positions], operator.add, run)
        )

    @property
    def transform(self) -> Callable[[Block], Block]:
        """From a block as it is encoded to the block that a pass sees."""
        steps = [each for each in (self.reduction, self.stacking, self.adjust) if each is not None]
        return lambda block: functools.reduce(lambda done, step: step(done), steps, block)

    def _run(
        self,
        label: str,
        function: Callable[[Block], T],
        merge: Callable[[T, T], T],
        rows: Array | None,
        run: Run,
    ) -> T | None:
        transform = self.transform
        work = Work(label, lambda block: function(transform(block)), merge, rows)
        return run.shared_pass((self, work)) if run.shared_pass else self.serve(work, run)

    def serve(self, work: Work, run: Run) -> Any:
        """Read and encode the blocks, which `adjust` and the reduction have yet to see."""
        maker, function = self.maker, work.function
        hopeful = work.rows is None and not self.known.has_gaps

        def on_chunk(chunk: Chunk) -> Any:
            return maker.apply(function, chunk, hopeful)

        steps = max(self.n_rows // (_LEAST_BLOCKS * _BLOCK_STEP), 1)
        block_rows = min(_BLOCK_VALUES // self.terms, steps * _BLOCK_STEP)
        # Scattered rows are slow to fetch, so even a few are worth sharing among threads.
        block_rows = block_rows if work.rows is None else len(work.rows) // 4
        block_rows = int(np.clip(block_rows, *_BLOCK_ROWS))
        try:
            return self.view.reduce(
                Pass(work.label, maker.inputs, on_chunk, work.merge, work.rows, block_rows), run
            )
        except RowError as error:
            raise DataError(str(self._first_fault(run) or error)) from None

    def _first_fault(self, run: Run) -> RowError | None:
        """A pilot, or a worker that is ahead, may meet a bad row that is not the first."""
        maker = self.maker

        def fault(chunk: Chunk) -> RowError | None:
            found = None
            while len(chunk):
                try:
                    maker(chunk)
                    break
                except RowError as error:
                    # Another kind of fault may lie earlier in the chunk.
                    found = error.with_traceback(None)
                    chunk = chunk.select(np.flatnonzero(chunk.positions < error.row))
            return found

        return self.view.reduce(Pass("finding a bad row", maker.inputs, fault, lambda a, _: a), run)

    @property
    def stands_for(self) -> "Design | None":
        """The design of all rows, if this one's passes read a measured sample only."""
        return None

    def require_all_rows(self, call: str) -> None:
        """Refuse the call if some columns are known for a sample only."""

    def with_response(self, y: Array, run: Run) -> "Design":
        """The same usable rows with another response, given for each of them."""
        key = Key("response")
        if self.known.usable_positions is None:
            self.known.usable_positions = self.usable_positions(run)
        values = np.full(self.n_rows, np.nan)
        values[self.known.usable_positions] = y
        maker = replace(self.maker, response=Encoder.of_matrix(key, ["the simulated response"]))
        return replace(self, view=self.view.attach(key, values), maker=maker)

    def with_scores(self, scores: Any) -> "Design":
        """The caller's scores, one for each row as given."""
        key, aligner = Key("method"), Aligner(self.source, View(self.view.table), Run())
        column = aligner.align("method", scores)
        return self._with_extra("scores", key, self.view.attach(key, column))

    def _with_extra(self, role: str, stored: Hashable, view: View) -> "Design":
        extras = {**self.maker.extras, role: Factor(role, stored=stored)}
        return replace(self, view=view, maker=replace(self.maker, extras=extras))


def check_column(argument: str, name: str, source: Source) -> None:
    if source._spelling(name) is None:
        raise DataError(
            f"{argument} names the column {name!r}, which the data does not have. "
            f"{suggestion(name, source._names)}"
        )


def sharing_passes(fits: Sequence[Callable[[Run], T]], run: Run) -> list[T]:
    """Each fit's result. One pass reads and encodes a block once, and hands it to all of them."""

    def with_own_run(fit: Callable[[Run], T], ask: Callable[[tuple[Design, Work]], Any]) -> T:
        own = copy.copy(run)
        own.shared_pass = ask
        return fit(own)

    calculations = [functools.partial(with_own_run, fit) for fit in fits]
    return side_by_side(calculations, functools.partial(_serve_together, run=run), run.n_jobs)


def _serve_together(asked: dict[int, tuple[Design, Work]], run: Run) -> dict[int, Any]:
    # Fetching a few rows comes first, so that the fits which need that can join the full pass.
    design, first = min(asked.values(), key=lambda each: each[1].rows is None)
    served = {
        number: work
        for number, (other, work) in asked.items()
        if other.view is design.view
        and other.maker is design.maker
        and np.array_equal(work.rows, first.rows)  # type: ignore[arg-type]
    }
    works = list(served.values())

    def for_all(block: Block) -> list[Any]:
        block.x.memo = Memo() if len(works) > 1 else None
        try:
            return [work.function(block) for work in works]
        finally:
            # A fit may keep the block, and use it on its own thread.
            block.x.memo = None

    def merge(left: list[Any], right: list[Any]) -> list[Any]:
        return [work.merge(a, b) for work, a, b in zip(works, left, right, strict=True)]

    found = design.serve(replace(first, function=for_all, merge=merge), run)
    return dict(zip(served, found or [None] * len(works), strict=True))
