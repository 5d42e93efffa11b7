"""Tell what the full data cannot identify from what only the subsample cannot."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import Note, listed
from subsampling._formula.encoder import Subterm
from subsampling._linalg import is_determined
from subsampling._losses.base import applied, length
from subsampling._run import Run, add_each
from subsampling._solvers.estimate import fit_rows
from subsampling._solvers.problem import FINE, Accuracy, Estimate
from subsampling._solvers.solver import Solver
from subsampling._solvers.span import Span, span_of_rows
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk
from subsampling._typing import Array, PerRow
from subsampling.exceptions import AliasedWarning, SeparationWarning

_MAX_ROUNDS = 25
_WITNESSES = 4


@dataclass(frozen=True)
class Identification:
    """The subsample, with the fewest further rows that identify all that the full data does."""

    rows: Block
    weights: PerRow
    estimate: Estimate
    # The columns that are not aliased in the full data, in order of priority.
    order: Array
    # The directions that the full data leaves open, with their slack.
    aliases: Span
    level_notes: tuple[str, ...] = ()
    # Whether any rows had to be added.
    has_witnesses: bool = False


def identify(
    design: Design,
    solver: Solver,
    sample: tuple[Block, PerRow],
    start: Array | None,
    run: Run,
    accuracy: Accuracy = FINE,
) -> tuple[Estimate, Identification]:
    """The subsample's fit on the columns that the full data identifies, and what that identifies.

    The full data is read only if the subsample leaves something open.
    """
    (rows, weights), basis, order = sample, design.basis, design.basis.priority
    own = fit_rows(solver, rows, weights, basis, order, start, accuracy)
    if own.finite.rank == design.width:
        return own, Identification(rows, weights, own, order, own.span)
    more, more_weights, full = _with_witnesses(design, solver, rows, weights, own, run)
    aliases = full.span
    notes: list[str] = []
    if len(aliases.dropped):
        replaced, notes = replace_empty_baselines(design, run)
        order = order[np.argsort(replaced[order], kind="stable")]
        aliases = solver.span(more, more_weights * more.mass, basis, order)
        order = aliases.kept
        full = fit_rows(solver, more, more_weights, basis, order, full.theta)
        own = full if more is rows else fit_rows(solver, rows, weights, basis, order, own.theta)
    return own, Identification(
        more, more_weights, full, order, aliases, tuple(notes), more is not rows
    )


def _with_witnesses(
    design: Design, solver: Solver, rows: Block, weights: PerRow, estimate: Estimate, run: Run
) -> tuple[Block, PerRow, Estimate]:
    """Add rows that bear on the open directions, and refit, until no such row is left.

    A single number as the weights says that these are all the rows.
    """
    for _ in range(_MAX_ROUNDS):
        if not estimate.finite.null.size or not np.ndim(weights):
            break
        witnesses = _find_witnesses(design, solver, estimate, rows.positions, run)
        if witnesses is None:
            break
        rows = Block.concatenate([rows, witnesses])
        weights = np.append(weights, np.ones(len(witnesses)))
        in_order = np.argsort(rows.positions)
        rows, weights = rows.take(in_order), weights[in_order]
        estimate = fit_rows(solver, rows, weights, design.basis, design.basis.priority)
    return rows, weights, estimate


def _find_witnesses(
    design: Design, solver: Solver, estimate: Estimate, known: Array, run: Run
) -> Block | None:
    """For each open direction, the unsaturated rows whose scores along it are the most extreme."""
    theta, null, slack = estimate.theta, estimate.finite.null, estimate.finite.slack

    def strongest(block: Block) -> Block | None:
        bearing = np.flatnonzero(~is_determined(block.x, null, slack))
        bearing = bearing[~np.isin(block.positions[bearing], known)]
        if not len(bearing):
            return None
        rows = block.take(bearing)
        eta, along = rows.linear_predictor(theta), rows.x @ null
        along[np.abs(along) <= slack] = 0
        u = np.nan_to_num(solver.loss.score(rows.y, eta)[0], nan=1e100, posinf=1e100, neginf=-1e100)
        u = applied(solver.unsaturated(rows.y, eta), np.where(np.abs(u) > 1e-100, u, 1e-100))
        scores = (along * u[..., None]).reshape(-1, len(rows), len(slack)).sum(axis=0)
        # Moves of several predictors can cancel in all that is not saturated.
        scores[np.abs(scores) <= slack * length(u)[:, None]] = 0
        ranked = np.argsort(scores, axis=0, kind="stable")
        ends = np.concatenate([ranked[:_WITNESSES], ranked[-_WITNESSES:]])
        chosen = np.unique(ends[np.take_along_axis(scores, ends, axis=0) != 0])
        return rows.take(chosen) if len(chosen) else None

    def merge(left: Block | None, right: Block | None) -> Block | None:
        if left is None or right is None:
            return right if left is None else left
        return strongest(Block.concatenate([left, right]))

    return design.reduce("checking the rank", strongest, merge, run)


def involved(span: Span, basis: Basis) -> Array:
    """Which of the user's coefficients change along a span's open directions."""
    size = np.abs(span.null)
    if basis.constant is not None:
        size = size + np.outer(np.abs(basis.constant), np.abs(basis.shift) @ size)
    return np.asarray((np.abs(basis.params(span.null)) > 1e-7 * size).any(axis=1))


def _causes(design: Design, own: Estimate, identification: Identification) -> list[Array]:
    """The coefficients that are aliased, separated, unseen by the sample, and separated in it."""
    basis = design.basis
    if own.finite.rank == design.width:
        return [np.zeros(design.width, dtype=bool)] * 4
    aliased = np.isin(np.arange(design.width), identification.aliases.dropped)
    separated = involved(identification.estimate.finite, basis) & ~aliased
    unseen = involved(own.span, basis) & ~(aliased | separated)
    return [
        aliased,
        separated,
        unseen,
        involved(own.finite, basis) & ~(aliased | separated | unseen),
    ]


def unidentified_mask(design: Design, own: Estimate, identification: Identification) -> Array:
    return np.logical_or.reduce(_causes(design, own, identification))


def unidentified(
    design: Design, own: Estimate, identification: Identification, run: Run
) -> tuple[Array, list[Note]]:
    """Which coefficients must be NaN, and one note for each cause."""
    aliased, separated, unseen, diverging = _causes(design, own, identification)
    data, is_separated, wave = "the full data", "The full data is separated", ""
    remedy = "Use refine(), a larger size, or the default method."
    if design.stands_for is not None:
        data, is_separated = "the measured rows", "The measured rows are separated"
        remedy = "Draw a further wave."
        wave = " A further wave may identify them."
    causes: list[tuple[Array, str, type[Warning]]] = [
        (
            aliased,
            f"Aliased in {data}, and so NaN: {{}}. The other coefficients are those of the "
            f"model without these columns.{wave}",
            AliasedWarning,
        ),
        (
            separated,
            f"{is_separated}: no finite estimate exists for {{}}, which are NaN.{wave} "
            f"{'If not, merge' if wave else 'Merge'} or drop the levels or terms concerned.",
            SeparationWarning,
        ),
        (
            unseen,
            "The subsample cannot identify {}, which are NaN; the full data can. " + remedy,
            AliasedWarning,
        ),
        (
            diverging,
            "Only the subsample is separated: it has no finite estimate for {}, which are NaN. "
            + remedy,
            SeparationWarning,
        ),
    ]
    notes: list[Note] = []
    for mask, text, category in causes:
        if mask.any():
            sentences = [text.format(listed((design.names[j] for j in np.flatnonzero(mask)), 20))]
            if mask is aliased:
                sentences += [*identification.level_notes, *_lost_baselines(design, aliased)]
            elif mask is separated:
                sentences += _separated_cells(design, identification.estimate.finite, run)
            notes.append((" ".join(sentences), category))
    return aliased | separated | unseen | diverging, notes


def left_to_penalty(design: Design, rows: Block, mass: PerRow, run: Run) -> Iterator[str]:
    """A penalty gives a value to what a sample cannot identify, but no subsampling error."""
    span = span_of_rows(rows.x, mass, design.basis, design.basis.priority)
    null, slack = span.null, span.slack
    if not null.size:
        return

    def unseen(block: Block) -> tuple[Array]:
        x = block.x.take(np.flatnonzero(~is_determined(block.x, null, slack)))
        return ((np.abs(x @ null) > slack).sum(axis=0),)

    (counts,) = design.sum("checking the rank", unseen, run)
    if counts.any():
        missed = involved(replace(span, null=null[:, counts > 0]), design.basis)
        yield (
            f"The subsample cannot identify {listed(itertools.compress(design.names, missed), 20)} "
            "without the penalty; the full data can. Their subsampling errors are too small. Use "
            "refine(), a larger size, or the default method."
        )


def _lost_baselines(design: Design, aliased: Array) -> Iterator[str]:
    """In `a:C(b)` every level has a column. If their sum is aliased, the last is left out."""
    encoder = design.maker.predictors
    for subterm, span in encoder.spans:
        names = [encoder.factors[k].name for k in subterm.factors]
        codings = list(zip(names, subterm.contrasts, strict=True))
        full = [name for name, c in codings if c is not None and len(c) == c.shape[1] > 1]
        if len(names) > 1 and full and aliased[span.stop - 1] > aliased[span.start]:
            term, rest = ":".join(names), ":".join(name for name in names if name != full[-1])
            # With several cohorts, the product would compare each with the last of them.
            is_one_group = all(c is None or len(c) == 2 for k, c in codings if k != full[-1])
            product = f" {'*'.join(names)} keeps it too." if is_one_group else ""
            yield (
                f"In {term}, every level of {full[-1]} has a column, so an aliased level takes "
                f"the place of its baseline. To keep the declared baseline, write {rest} + {term}."
                f"{product}"
            )


def _separated_cells(design: Design, finite: Span, run: Run) -> list[str]:
    """Sentences on the levels, or cells of an interaction, all of whose rows are separated."""
    encoder, null, slack = design.maker.predictors, finite.null, finite.slack
    terms = {frozenset(each.factors): each for each, _ in encoder.spans if each.table is not None}
    subterms = sorted(terms.values(), key=lambda each: len(each.factors))
    transform = design.transform

    def is_separated(block: Block) -> Array:
        return ~is_determined(transform(block).x, null, slack)

    cells: list[dict[int, int]] = []
    has_baseline = False
    for subterm, (rows, lost) in zip(
        subterms, _cell_counts(design, subterms, is_separated, run), strict=True
    ):
        shape = [len(encoder.factors[k].levels or ()) for k in subterm.factors]
        for code in np.flatnonzero((rows > 0) & (lost == rows)):
            cell = dict(
                zip(subterm.factors, map(int, np.unravel_index(code, shape, "F")), strict=True)
            )
            if not any(each.items() <= cell.items() for each in cells):
                cells.append(cell)
                has_baseline |= subterm.table is not None and not subterm.table[code].any()
    if not cells:
        return []
    shown = (
        " and ".join(
            f"{encoder.factors[k].name} = {(encoder.factors[k].levels or ())[j]}"
            for k, j in cell.items()
        )
        for cell in cells
    )
    advice = (
        "That involves a baseline, so every coefficient that is measured from it is lost too. "
        "Choose another baseline, or a penalty."
    )
    return [f"At fault are the rows with {listed(shown)}.", *[advice] * has_baseline]


def open_directions(estimate: Estimate, identification: Identification) -> tuple[Any, Any]:
    """Rows along these cannot be predicted. Separation in the full data predicts its own limit."""
    is_shared = estimate.finite.rank == identification.estimate.finite.rank
    spans = [identification.aliases, estimate.span if is_shared else estimate.finite]
    return np.hstack([each.null for each in spans]), np.hstack([each.slack for each in spans])


def replace_empty_baselines(design: Design, run: Run) -> tuple[Array, list[str]]:
    """The columns of each level that takes an empty baseline's place, and sentences that say so."""
    encoder = design.maker.predictors
    counts = _level_counts(design, run)
    replaced = np.zeros(len(encoder.names), dtype=bool)
    baselines, without_baseline = {}, set()
    for subterm, span in encoder.spans:
        widths = [
            encoder.factors[k].width if contrast is None else contrast.shape[1]
            for k, contrast in zip(subterm.factors, subterm.contrasts, strict=True)
        ]
        for place, (k, contrast) in enumerate(zip(subterm.factors, subterm.contrasts, strict=True)):
            if contrast is None:
                continue
            baseline = np.flatnonzero(~contrast.any(axis=1))
            if not len(baseline) and contrast.shape[1] < len(contrast):
                without_baseline.add(k)
            if len(baseline) == 1 and not counts[k][baseline[0]]:
                baselines[k] = int(baseline[0]), int(np.argmax(counts[k] > 0))
                masks: list[Array] = [np.ones(width) for width in widths]
                masks[place] = contrast[baselines[k][1]]
                replaced[span] |= functools.reduce(lambda a, b: np.kron(b, a), masks) != 0

    sentences = []
    for k, count in counts.items():
        name, levels = encoder.factors[k].name, encoder.factors[k].levels or ()
        if not count.all():
            empty = listed(levels[code] for code in np.flatnonzero(count == 0))
            sentences.append(f"{name!r} has no usable rows at {empty}.")
        if k in without_baseline and not count.all():
            sentences.append(
                "Its coding needs every level, so its other coefficients and the intercept do not "
                "have their usual meaning. Remove the empty levels."
            )
        if k in baselines:
            old, new = (levels[code] for code in baselines[k])
            sentences.append(f"{new!r} takes the place of {old!r} as its baseline.")
    return replaced if design.stacking is None else design.stacking.repeated(replaced), sentences


def _cell_counts(
    design: Design, subterms: Sequence[Subterm], marks: Callable[[Block], PerRow], run: Run
) -> list[Array]:
    """For each cell of each of these categorical terms: its usable rows, and those with a mark."""
    maker = design.maker
    if not subterms:
        return []

    def count(chunk: Chunk) -> tuple[Array, ...] | None:
        if (block := maker(chunk)) is None:
            return None
        values = maker.predictors.values(
            chunk.select(np.searchsorted(chunk.positions, block.positions))
        )
        weights = None, block.full(marks(block))
        return tuple(
            np.array([np.bincount(each.codes(values), w, each.n_cells) for w in weights])
            for each in subterms
        )

    return list(
        design.view.reduce(Pass("counting levels", maker.inputs, count, add_each), run) or ()
    )


def _level_counts(design: Design, run: Run) -> dict[int, Array]:
    factors = enumerate(design.maker.predictors.factors)
    alone = {
        k: Subterm((k,), (np.empty((len(f.levels), 0)),), 0)
        for k, f in factors
        if f.levels is not None
    }
    counts = _cell_counts(design, list(alone.values()), lambda block: 0, run)
    return {k: each[0] for k, each in zip(alone, counts, strict=True)}
