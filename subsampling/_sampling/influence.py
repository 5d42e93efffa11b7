"""The default method."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsampling._blocks.block import Block
from subsampling._checks import choose, number_in, whole_number
from subsampling._linalg import inverse_root, row_squares
from subsampling._sampling.scoring import Context, Method, Scorer, Scores
from subsampling._sampling.targets import sketch_columns, target_matrix
from subsampling._typing import Array

_UNIFORM_SHARE = 0.02
_MOST_SMOOTHING = 2.0
_ROWS_FOR_EACH_LEVEL = 20
# This adds about 5% to the variance. With the coefficients it makes 12 columns, which suits BLAS.
_SKETCH_COLUMNS = 11
_VALUES_WORTH_SKETCHING = 20_000_000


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
        Project L onto this many random columns. "auto" takes 11 when the design has more than
        24 columns and 20 million values.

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
        loss, pilot, width = context.loss, context.pilot, context.design.width
        pilot_u, pilot_h = pilot.score(loss)
        frequency = pilot.rows.frequency
        phi = pilot.mean(frequency * pilot_u**2) / (pilot.mean(frequency * pilot_h) or 1.0)
        added_variance = self.smoothing * phi
        # With very rare events, √h is so far above most |u| that the smoothing would take the
        # whole sample, and leave events out.
        smoothed = pilot.mean(frequency * np.sqrt(added_variance * pilot_h))
        allowed = _MOST_SMOOTHING * pilot.mean(frequency * np.abs(pilot_u))
        if smoothed > allowed:
            added_variance *= (allowed / smoothed) ** 2
        # One product gives η, the leverage and, where it differs, the target's norm.
        matrices = self._matrices(context, pilot_u, pilot_h)
        product = np.column_stack([context.theta, *matrices])
        split = 1 + matrices[0].shape[1]
        rows_for_each = min(_ROWS_FOR_EACH_LEVEL, context.size / (3 * width))
        fixed_floor = self.floor

        def unmixed(block: Block) -> Scores:
            projected = block.x @ product
            u, h = loss.score(block.y, projected[:, 0] + block.offset)
            if np.ndim(block.weight):
                u, h = u * block.weight, h * block.weight
            norm = row_squares(projected[:, 1:split])
            leverage = norm * (h * block.frequency)
            if split < projected.shape[1]:
                norm = row_squares(projected[:, split:])
            if not leverage.max() <= 1:
                # No true leverage passes 1; these rows lie where the pilot saw little or nothing.
                norm, leverage = norm / np.maximum(leverage, 1), np.minimum(leverage, 1)
            score = np.sqrt(norm * (u * u + added_variance * h))
            if np.ndim(block.frequency):
                score *= block.frequency
            if fixed_floor is not None:
                return Scores(score, fixed_floor)
            return Scores(score, np.minimum(rows_for_each * leverage, 1), leverage.sum())

        if fixed_floor is not None:
            return unmixed
        with np.errstate(all="ignore"):
            uniform = _UNIFORM_SHARE * pilot.mean(np.nan_to_num(unmixed(pilot.rows).score))

        def scores(block: Block) -> Scores:
            found = unmixed(block)
            return found._replace(score=found.score + uniform)

        return scores

    def _matrices(self, context: Context, u: Array, h: Array) -> list[Array]:
        """The matrix that gives the leverage, then that of the target if it is another."""
        design, pilot = context.design, context.pilot
        whitener = pilot.whitener(h)

        def prediction_rows() -> Array:
            slope = context.loss.mean_slope(pilot.rows.linear_predictor(context.theta))
            return pilot.rows.x.dense(
                np.sqrt(pilot.weights * pilot.rows.mass) * np.nan_to_num(slope)
            )

        stand_in = whitener if self.information == "full" else self._stand_in(context, u, h)
        target = target_matrix(
            str(context.target), context.terms, stand_in, design, prediction_rows
        )
        matrices = [whitener] if target is whitener else [whitener, target]
        columns = self.sketch
        if columns == "auto":
            is_large = design.n_rows * design.width >= _VALUES_WORTH_SKETCHING
            columns = _SKETCH_COLUMNS if is_large and design.width > 24 else None
        if columns is None:
            return matrices
        generator = context.stream.generator()
        return [sketch_columns(matrix, int(columns), generator) for matrix in matrices]

    def _stand_in(self, context: Context, u: Array, h: Array) -> Array:
        """A whitener for what replaces J. The paper's variants act on the columns as given."""
        pilot, from_params = context.pilot, context.design.basis.from_params
        if self.information == "scores":
            return pilot.whitener(u**2)
        raw = pilot.rows.x.dense(np.sqrt(pilot.weights * pilot.rows.frequency * h)) @ from_params
        diagonal = row_squares(raw.T)
        if self.information == "diagonal":
            return from_params / np.sqrt(np.where(diagonal > 0, diagonal, 1e-12))
        ridge = diagonal.mean() / 10 * np.eye(len(diagonal))
        return from_params @ inverse_root(raw.T @ raw + ridge)
