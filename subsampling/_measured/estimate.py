"""A measured sample as the pipeline's draw, with weights that are raked to the proxies' scores."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import Note
from subsampling._losses.multinomial import MultinomialLoss
from subsampling._losses.squared import SquaredLoss
from subsampling._losses.weighted import Weighted, Weights
from subsampling._measured.costly import Costly, MeasuredDesign
from subsampling._measured.leakage import leakage_notes
from subsampling._measured.measurements import MeasuredSample, measured_rows
from subsampling._measured.proxies import Equation, ProxyModel
from subsampling._measured.raking import rake
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.leverage import curvature_at
from subsampling._sampling.streams import Stream
from subsampling._solvers.estimate import fit_rows
from subsampling._solvers.problem import ROUGH
from subsampling._typing import Array


@dataclass(frozen=True, kw_only=True)
class MeasuredDraw(Draw):
    costly: Costly
    raked: Weights | None
    # Whether the weights are raked to the proxies' scores, and not to the count of rows alone.
    uses_scores: bool
    equations: Sequence[Equation]
    remarks: tuple[Note, ...]

    @property
    def weights(self) -> Weights:
        return self.raked or super().weights

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.remarks

    @property
    def measurement(self) -> dict[str, Any]:
        return {
            "costly": [str(name) for name in self.costly.names],
            "proxies": [str(each.name) for each in self.costly.proxies.values()],
            "waves": np.bincount(self.sample.waves)[1:].tolist(),
            "raked_to": None if self.raked is None else "scores" if self.uses_scores else "count",
        }

    def known_everywhere(self, theta: Array, run: Run) -> Draw:
        """The same sample in the proxies' fit. Noise stands in for a response without a proxy."""
        costly, own, stream = self.costly, self.objective.loss, Stream((0,))
        # Where the proxies' design has the same columns, the noise takes the fit's curvature.
        curvature = None
        if own.predictors == 1 and costly.design.names == self.design.names:
            shift = costly.design.basis.from_params @ self.design.basis.to_params
            curvature = curvature_at(own, shift @ theta)
        equation = self.equations[0] if self.equations else None

        def adjust(block: Block) -> Block:
            if equation is not None:
                return replace(block, y=equation.response(block))
            block = replace(block, y=special.ndtri(stream.uniforms(block.positions)))
            if curvature is None:
                return block
            return replace(block, weight=block.weight * curvature(block))

        design = replace(costly.design, adjust=adjust)
        rows = design.take(self.sample.rows, run)
        assert rows is not None
        return Draw(
            Objective.of(design, equation.loss if equation else SquaredLoss()), self.sample, rows
        )


def measured_draw(
    costly: Costly, measured: MeasuredSample, objective: Objective, weighting: str | float, run: Run
) -> MeasuredDraw:
    sample, loss = measured.sample, objective.loss
    design = objective.design
    assert isinstance(design, MeasuredDesign)
    rows, cheap = measured_rows(measured, design, run)
    objective = objective.with_penalty(objective.penalty.on(costly.design, run))
    weights, notes = sample.counts / sample._expected, list(_about_the_sample(measured))
    raked, equations, uses_scores = None, [], False
    # Without a proxy, a costly response leaves no score that is known for all rows.
    if costly.n_guesses or not costly.has_response:
        model = ProxyModel.of(costly, None if isinstance(loss, MultinomialLoss) else loss, run)
        equations = model.after_measuring(cheap, weights)
        notes += leakage_notes(costly, measured, model.pilot.positions, run)
    if equations and weighting in ("inverse", 1) and sample._origin.scheme != "replacement":
        raked, uses_scores, remarks = _raked(
            costly.design, equations, cheap, objective, rows, weights, run
        )
        weights, notes = raked.value, notes + remarks
    elif equations and costly.proxies:
        text = "The proxies went unused, as they need inverse weights and no replacement."
        notes.append((text, SpecificationWarning))
    if np.ndim(rows.trials):
        # Costly counts of trials are part of the weight that the penalty is set against.
        objective = objective.with_penalty(objective.penalty.for_mass(np.sum(weights * rows.mass)))
    objective = _standing_for_all(objective, design.weighted(sample.rows, weights), rows, weights)
    return MeasuredDraw(
        objective,
        sample,
        rows,
        weighting_kind=weighting,
        costly=costly,
        raked=raked,
        uses_scores=uses_scores,
        equations=equations,
        remarks=tuple(notes),
    )


def _standing_for_all(
    objective: Objective, design: Design, rows: Block, weights: Array
) -> Objective:
    """The objective on the weighted `design`, with the classes' masses estimated for all rows."""
    objective, loss = replace(objective, design=design), objective.loss
    if not isinstance(loss, MultinomialLoss):
        return objective
    masses = (rows.y == loss.classes.values[:, None]) @ (weights * rows.mass)
    return objective.with_loss(MultinomialLoss(replace(loss.classes, masses=masses), loss.columns))


def _raked(
    population: Design,
    equations: Sequence[Equation],
    cheap: Block,
    objective: Objective,
    rows: Block,
    weights: Array,
    run: Run,
) -> tuple[Weights, bool, list[Note]]:
    def totals_of(block: Block) -> tuple[Array, ...]:
        return tuple(
            block.x.transpose_dot(block.mass * each.scores(block)[0]) for each in equations
        )

    totals = np.concatenate(population.sum("summing the proxies' scores", totals_of, run))
    values = np.hstack([cheap.x.dense(cheap.mass * each.scores(cheap)[0]) for each in equations])
    n_rows, variance = population.census(run).n_usable, _variance_under(objective, rows, weights)
    plain = rake(weights, values[:, :0], totals[:0], n_rows)
    full = rake(weights, values, totals, n_rows)
    # Many totals for few rows add more noise than a weak proxy takes away.
    if variance(plain.weights) < variance(full.weights):
        note = "The proxies' fit gains nothing here, so it was not used."
        return plain.weights, False, [(note, None)]
    wanted = int(np.count_nonzero(totals))
    note = (
        f"The weights meet {full.n_met} of the {wanted} totals of the proxies' fit. The others are "
        "redundant, or rest on too few measured rows."
    )
    return full.weights, full.n_met > 0, [(note, None)] * (full.n_met < wanted)


def _variance_under(
    objective: Objective, rows: Block, weights: Array
) -> Callable[[Weights], float]:
    """The sum of the whitened scores' variances, with each row left out of its own calibration."""
    basis, solver = objective.design.basis, objective.solver.scaled_to(rows.y)
    found = fit_rows(solver, rows, weights, basis, basis.priority, None, ROUGH)
    at = Weighted.at(objective.loss, rows, found.theta, Weights.inverse(weights))
    scores = np.nan_to_num(at.written_scores() @ found.span.whitener)

    def variance(raked: Weights) -> float:
        if (calibration := raked.calibration) is None:
            return 0.0
        left = calibration.left_out(scores)
        return float(raked.variance @ (left**2).sum(axis=1))

    return variance


def _about_the_sample(measured: MeasuredSample) -> Iterator[Note]:
    if measured.sample._records.is_assumed_uniform:
        yield "The measured rows were assumed to be a simple random sample of all rows.", None
    if measured.n_lost:
        text = (
            f"{measured.n_lost:,} drawn rows were not measured, and the others of their wave stand "
            "for them. That is valid only if they are missing at random."
        )
        yield text, None
