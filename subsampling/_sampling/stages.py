"""From a request to a sample: the pilot, the scores, and a second pilot if one is needed."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._run import Run
from subsampling._sampling.pilot import Pilot, uniform_pilot
from subsampling._sampling.request import Request
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.scoring import Context, guarded
from subsampling._sampling.selection import Plan, Selection, select, select_all
from subsampling._sampling.streams import Stream
from subsampling._typing import Array

_MAX_PILOTS = 3
_BACKGROUND_ROWS = 2_000
_EVENTS_FOR_EACH_COLUMN = 5
# With coefficients given, the pilot's rows only supply J. That is cheap, so it takes many.
_ROWS_FOR_INFORMATION = 50_000


def select_rows(request: Request, stream: Stream, run: Run) -> Selection:
    design, scheme = request.design, request.scheme
    if request.size >= design.n_rows * scheme.cap:
        return select_all(design, scheme, request.size, run)
    pilot = first_pilot(request, stream, run)
    step = -(-len(pilot.rows) // _BACKGROUND_ROWS)
    background = pilot.rows.take(np.arange(0, len(pilot.rows), step))
    for stage in range(_MAX_PILOTS):
        can_improve = request.method._is_tuned and stage < _MAX_PILOTS - 1
        selection = _select(request, pilot, stream.child("stage", stage), run)
        # The verdict does not look at which rows were drawn, so the final draw stays unbiased.
        if not (can_improve and _is_weak(request, pilot, selection, stage, run)):
            break
        if scheme.name != "poisson":
            poisson = replace(request, scheme=SCHEMES["poisson"])
            selection = _select(poisson, pilot, stream.child("again", stage), run)
        pilot = _enlarged(request, pilot, selection)
    return replace(selection, pilot_theta=pilot.theta, background=background)


def first_pilot(request: Request, stream: Stream, run: Run) -> Pilot:
    """Every method gets rows, as they also give the first guess at the sampling rate."""
    design, loss = request.design, request.loss
    size = request.pilot_size or _pilot_size(request)
    if request.pilot_theta is not None and request.target is not None:
        size = max(size, min(_ROWS_FOR_INFORMATION, 5_000_000 // design.width))
    pilot = uniform_pilot(design, size, stream.child("pilot"), run)
    if request.pilot_theta is not None or not request.method._needs_coefficients(loss):
        return Pilot(pilot.rows, pilot.weights, request.pilot_theta)
    return pilot.fitted(request.objective)


def _pilot_size(request: Request) -> int:
    """Half the size, up to where a larger pilot no longer sharpens the scores.

    The tuned method takes a few thousand rows in any case: they cost less than a second pass.
    An assisted fit gains as much from a row of the pilot as from one of the sample.
    """
    width = request.design.width
    if request.method._is_assisted:
        return max(2 * request.size, 5 * width, 200)
    wanted = max(request.size // 2, 5_000 if request.method._is_tuned else 200)
    return max(min(wanted, 2_000 + 80 * width), 5 * width)


def make_plan(request: Request, pilot: Pilot, stream: Stream, run: Run) -> Plan:
    context = Context(
        request.objective,
        request.size,
        request.target,
        request.terms,
        pilot,
        stream.child("scores"),
        run,
    )
    scorer = guarded(request.method._scorer(context), pilot)
    budget = request.size / 2 if request.method._is_tuned else np.inf
    return Plan(scorer, request.scheme, request.size, budget)


def _select(request: Request, pilot: Pilot, stream: Stream, run: Run) -> Selection:
    plan = make_plan(request, pilot, stream, run)
    return select(request.design, plan, pilot, stream.child("draw"), run)


def _is_weak(request: Request, pilot: Pilot, selection: Selection, stage: int, run: Run) -> bool:
    """Whether a better pilot is worth another pass."""
    width, n_usable = request.design.width, request.design.census(run).n_usable
    if len(pilot.rows) == n_usable or request.size >= n_usable * request.scheme.cap:
        return False
    # Leverage sums to p. Much more means that rows lie where the pilot saw too little.
    if selection.total_leverage > 1.2 * width + 0.002 * request.size:
        return True
    if selection.plan.floor_scale < 1 and not request.method._is_assisted:
        return True
    is_fitted = stage == 0 and request.pilot_theta is None
    return (
        is_fitted
        and request.objective.solver.events(pilot.rows.y) < _EVENTS_FOR_EACH_COLUMN * width
    )


def _enlarged(request: Request, pilot: Pilot, selection: Selection) -> Pilot:
    """The old pilot and the sample together, each row weighted by its chance of being in either."""
    if pilot.weights.min() == pilot.weights.max():
        earlier = 1 / pilot.weights[0]
        fresh = ~np.isin(pilot.rows.positions, selection.rows.positions)
        rows = Block.concatenate([selection.rows, pilot.rows.take(fresh)])
        chance = np.minimum(selection.plan.expected(rows), 1)
        weights = 1 / (earlier + chance - earlier * chance)
    else:
        rows, weights = selection.rows, 1 / selection.expected
    enlarged = Pilot(rows, weights, pilot.theta)
    return enlarged.fitted(request.objective) if request.pilot_theta is None else enlarged


def all_probabilities(request: Request, stream: Stream, run: Run) -> Array:
    """The probabilities of the design that this seed gives, for each row as given."""
    plan, design = select_rows(request, stream, run).plan, request.design

    def score_and_floor(block: Block) -> Array:
        score, floor, *_ = plan.scorer(block)
        return np.column_stack([score, block.full(floor)])

    positions, values = design.per_row("scoring", score_and_floor, run)
    expected = plan.solved(*values.T).clip(*values.T)
    probabilities = np.zeros(design.n_rows)
    probabilities[positions] = plan.scheme.probabilities(expected, plan.size)
    return probabilities
