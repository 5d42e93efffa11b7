"""The default method."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Metric
from subsampling._checks import choose, number_in, whole_number
from subsampling._linalg import inverse_root
from subsampling._losses.base import along, inner, outer, squared, squared_length, trace
from subsampling._losses.weighted import Weighted
from subsampling._sampling.pilot import StackMetric
from subsampling._sampling.scoring import (
    UNIFORM_SHARE,
    Context,
    Method,
    Scorer,
    rows_for_each_level,
)
from subsampling._sampling.targets import automatic_sketch, sketch_columns, target_matrix
from subsampling._solvers.solver import Scores
from subsampling._solvers.span import root_of
from subsampling._typing import Array

# With very rare events, √h is so far above most |u| that the smoothing would take the whole
# sample, and leave events out. So it may add at most this many times the mean |u|.
_MOST_SMOOTHING = 2.0
# The sketch of the paper's own design, which a seed must go on repeating.
_PAPERS_SKETCH = 11

# A row of this leverage may decide a coefficient.
_DECISIVE = 0.5


@dataclass(frozen=True, repr=False, kw_only=True)
class Influence(Method):
    """Sample by each row's influence on the fit (Ting & Brochu). This is the default.

    The score is ‖Lx‖·√(u² + smoothing·φh) at a pilot, where `target` and `terms` choose L.

    Parameters
    ----------
    smoothing : float
        Keeps a row that the pilot happens to fit from getting a huge weight. It is cut back where
        it would add over twice the residuals' mean to the score, as with very rare events.
    floor : float, optional
        The least inclusion probability, the paper's α. It replaces the default's leverage floor
        and its 2% of uniform sampling: ``Influence(smoothing=0, floor=α)`` is the paper's design.
    information : {"full", "diagonal", "ridge", "scores"}
        What stands for the information matrix J in L: itself, its diagonal, J + tr(J)/(10p)·I,
        or the covariance of the scores.
    sketch : int, None or "auto"
        Project L onto this many random columns. "auto" takes about a dozen when the design has
        more than 24 columns and 20 million values.

    Examples
    --------
    >>> from subsampling.methods import Influence
    >>> Influence(smoothing=0, floor=0.001)
    Influence(smoothing=0, floor=0.001)
    """

    smoothing: float = 0.1
    floor: float | None = None
    information: Literal["full", "diagonal", "ridge", "scores"] = "full"
    sketch: int | Literal["auto"] | None = "auto"

    _name = "influence"
    _uses_response = True
    _default_target = "loss"

    def __post_init__(self) -> None:
        number_in("smoothing", self.smoothing, 0, 1e6, closed=True)
        if self.floor is not None:
            number_in("floor", self.floor, 0, 1, closed=True)
        choose("information", self.information, ["full", "diagonal", "ridge", "scores"])
        if self.sketch not in ("auto", None):
            whole_number("sketch", self.sketch)

    @property
    def _is_tuned(self) -> bool:
        return self.floor is None

    def _scorer(self, context: Context) -> Scorer:
        loss, pilot, theta, fixed_floor = context.loss, context.pilot, context.theta, self.floor
        u, h = pilot.score(loss)
        # The first gives the leverage, and the last the target's norm.
        metric, *target = self._metrics(context, u, h)
        uncertainty = pilot.uncertainty(u, h, metric(pilot.rows.x))
        added_variance = self._added_variance(context, u, h, uncertainty.phi)
        rows_for_each = rows_for_each_level(context.size, context.design.width)
        solver = context.objective.solver

        def unmixed(block: Block) -> Scores:
            rows = Weighted.at(loss, block, theta, metric=metric)
            leverage = block.mass * inner(rows.norms, rows.h)
            norms = target[0](block.x) if target else rows.norms
            if not leverage.max() <= 1:
                # No true leverage passes 1; these rows lie where the pilot saw little or nothing.
                norms, leverage = norms / np.maximum(leverage, 1), np.minimum(leverage, 1)
            moment = outer(rows.u) + (added_variance / block.weight) * rows.h
            score = block.mass * np.sqrt(inner(norms, moment))
            if fixed_floor is not None:
                return Scores(score, fixed_floor)
            total = leverage.sum()
            if (cautious := solver.cautious_curvature(rows, uncertainty)) is not rows.h:
                # Only a row that might decide a coefficient is drawn on suspicion. With rare events
                # the pilot is unsure of very many ordinary rows, which would fill the sample.
                suspected = np.minimum(block.mass * inner(rows.norms, cautious), 1)
                leverage = np.maximum(leverage, suspected * np.minimum(suspected / _DECISIVE, 1))
            if solver.class_floor:
                # A class is to the response what a level is to a predictor, and gets a floor too.
                influence = block.mass * block.weight * along(rows.norms, rows.u)
                leverage = np.maximum(leverage, solver.class_floor * influence)
            floor = np.minimum(rows_for_each * leverage, 1)
            return Scores(score, floor, total)

        if fixed_floor is not None:
            return unmixed
        with np.errstate(all="ignore"):
            uniform = UNIFORM_SHARE * pilot.mean(np.nan_to_num(unmixed(pilot.rows).score))

        def scores(block: Block) -> Scores:
            found = unmixed(block)
            return found._replace(score=found.score + uniform)

        return scores

    def _added_variance(self, context: Context, u: Array, h: Array, phi: float) -> float:
        pilot, wanted = context.pilot, self.smoothing * phi
        smoothed = pilot.mean(pilot.rows.frequency * np.sqrt(wanted * trace(h)))
        allowed = _MOST_SMOOTHING * pilot.mean(pilot.rows.frequency * np.sqrt(squared_length(u)))
        return wanted * (allowed / smoothed) ** 2 if smoothed > allowed else wanted

    def _metrics(self, context: Context, u: Array, h: Array) -> list[Metric]:
        if context.loss.predictors == 1 or self.sketch != "auto":
            return [Metric.like(context.pilot.rows.x, m) for m in self._matrices(context, u, h)]
        is_plain = (context.target, self.information) == ("loss", "full") and context.terms is None
        targets = [] if is_plain else self._matrices(context, u, h)[1:]
        return [StackMetric(context.pilot, h), *map(Metric, targets)]

    def _matrices(self, context: Context, u: Array, h: Array) -> list[Array]:
        """The matrix that gives the leverage, then that of the target if it is another."""
        design, pilot = context.design, context.pilot
        whitener = pilot.whitener(h)

        def prediction_rows() -> Array:
            slope = context.loss.mean_slope(pilot.rows.linear_predictor(context.theta))
            weights = pilot.weights * pilot.rows.mass * squared(np.nan_to_num(slope))
            return root_of(pilot.rows.x, weights)

        stand_in = whitener if self.information == "full" else self._stand_in(context, u, h)
        target = target_matrix(
            str(context.target), context.terms, stand_in, design, prediction_rows
        )
        matrices = [whitener] if target is whitener else [whitener, target]
        columns = self.sketch
        if columns == "auto" and context.loss.predictors > 1:
            columns = None
        elif columns == "auto" and self.floor is None:
            columns = automatic_sketch(design, pilot.rows.x)
        elif columns == "auto":
            is_large = design.n_rows * design.width >= 20_000_000 and design.width > 24
            columns = _PAPERS_SKETCH if is_large else None
        if columns is None:
            return matrices
        generator = context.stream.generator()
        return [sketch_columns(matrix, int(columns), generator) for matrix in matrices]

    def _stand_in(self, context: Context, u: Array, h: Array) -> Array:
        """A whitener for what replaces J. The paper's variants act on the columns as given."""
        pilot, from_params = context.pilot, context.design.basis.from_params
        if self.information == "scores":
            return pilot.whitener(outer(u))
        centred = pilot.rows.x.gram(pilot.weights * pilot.rows.frequency * h).matrix()
        raw = from_params.T @ centred @ from_params
        diagonal = raw.diagonal()
        if self.information == "diagonal":
            return from_params / np.sqrt(np.where(diagonal > 0, diagonal, 1e-12))
        ridge = diagonal.mean() / 10 * np.eye(len(diagonal))
        return from_params @ inverse_root(raw + ridge)
