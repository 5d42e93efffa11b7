"""The one loop that reaches the full-data fit: rounds, until a pass confirms the last of them."""

import numpy as np

from subsampling._fitting.inference import Survey, survey_all_rows
from subsampling._fitting.progress import Progress, largest_drift, unit_variance
from subsampling._fitting.rounds import Rounds
from subsampling._inference.covariance_type import CovarianceType
from subsampling._losses.weighted import Weighted
from subsampling._typing import Array

MAX_PASSES = 100


class Confirmation:
    """A way to show that the coefficients are within `tol` standard errors of the optimum."""

    # The sums for the exact covariance, if confirming gave them.
    survey: Survey | None = None

    def __init__(self, tol: float, kind: CovarianceType | None = None) -> None:
        """`kind` is that of the exact covariance, if one is wanted."""
        self._tol, self._kind = tol, kind

    def _survey(self, rounds: Rounds) -> tuple[Weighted, Survey]:
        """The sample at the present coefficients, and the sums over all rows there."""
        guide = Weighted.at(rounds.loss, rounds.guide.rows, rounds.theta, rounds.weights)
        fit, kind = (rounds.loss, rounds.theta), self._kind or CovarianceType("nonrobust")
        axes, is_final = rounds.estimate.finite.axes, not rounds.loss.is_smooth
        return guide, survey_all_rows(rounds.design, fit, guide, axes, kind, rounds.run, is_final)

    def is_due(self, rounds: Rounds) -> bool:
        """Whether the error that is thought to be left is small enough to try."""
        raise NotImplementedError

    def confirms(self, rounds: Rounds) -> bool:
        """One pass. It may take a further step."""
        raise NotImplementedError


def converge(rounds: Rounds, confirmation: Confirmation, cap: int | None = None) -> bool:
    while rounds.passes < (cap or MAX_PASSES) and not rounds.is_stuck:
        if rounds.has_nothing_to_estimate:
            return True
        if not confirmation.is_due(rounds):
            rounds.advance()
        elif confirmation.confirms(rounds):
            return True
    return False


class ByGradient(Confirmation):
    """The estimate of the error cannot see a row that no sample has held; an exact gradient can."""

    def is_due(self, rounds: Rounds) -> bool:
        return not rounds.progress.needs_sample

    def confirms(self, rounds: Rounds) -> bool:
        rounds.advance(draws=False)
        step = rounds.progress
        # A short step proves little if the steps barely shrink: a far-out row can have a steep
        # loss that is all but spent. The quarter allows for errors below the model's own.
        is_trusted = step.has_shrunk and step.drift < 0.01
        return (is_trusted and step.length_left < self._tol / 4) or step.length < self._tol / 100


class ByLoss(Confirmation):
    """For quantiles (Portnoy & Koenker 1997). Rows that keep their sign have a linear loss.

    If no weighted row changed its sign, the solve has minimised a lower bound on the loss. Where
    the loss equals that bound, the fit is the optimum.
    """

    def is_due(self, rounds: Rounds) -> bool:
        return rounds.assisted is not None and rounds.progress.rate == 0

    def confirms(self, rounds: Rounds) -> bool:
        assert rounds.assisted is not None
        survey = self._survey(rounds)[1] if self._kind else None
        reading = survey.curvature.reading if survey else rounds.read()
        if reading.value - rounds.assisted.value <= 1e-13 * reading.size:
            self.survey = survey
            return True
        rounds.passes += survey is not None
        # A row that was missed moves the optimum by a small share of a standard error.
        rounds.move_to(rounds.theta, Progress(0.1 * len(rounds.theta) ** 0.5))
        return False


class ByNewton(Confirmation):
    """The pass that gives the exact covariance also gives an exact Newton step.

    That step leaves an error of its length times its drift, and the covariance changes along it
    by less than the drift. Least squares has no drift, so one step solves it from anywhere.
    """

    _has_failed = False

    def _is_near(self, length: float, drift: float, width: int) -> bool:
        return length < 5 * self._tol * np.sqrt(width) and drift < self._tol / 10

    def is_due(self, rounds: Rounds) -> bool:
        if rounds.completed is None:
            return False
        if rounds.loss.is_least_squares and not self._has_failed:
            return True
        step = rounds.progress
        return self._is_near(step.length_left, step.drift_left, len(rounds.theta))

    def confirms(self, rounds: Rounds) -> bool:
        (guide, found), loss, rows = self._survey(rounds), rounds.loss, rounds.guide.rows
        axes = found.curvature.axes
        reading = found.curvature.reading

        def solved(gradient: Array) -> Array:
            return axes.to_theta(found.curvature.bread @ axes.gradient(gradient))

        with np.errstate(all="ignore"):
            step = loss.within_bounds(solved(reading.gradient), guide, solved)
            gain = abs(float(step @ reading.gradient)) / 2
            length = np.sqrt(2 * gain / unit_variance(loss, reading, guide))
            drift = largest_drift(loss, guide, rows.x @ step)
        # Coordinates from a sample that missed the extreme rows can lose digits on all rows.
        is_accurate = found.curvature.is_accurate or rounds.selection is not None
        # The sum of squares after the step is a difference, which must not cancel.
        is_solved = loss.is_least_squares and gain < 0.5 * reading.value
        is_solved &= 1e-7 * length < self._tol
        is_confirmed = is_accurate and (is_solved or self._is_near(length, drift, len(step)))
        # A sandwich needs a pass at the final coefficients anyway, which then sums its bread too.
        is_sandwich = self._kind is not None and self._kind.name != "nonrobust"
        if is_confirmed and not (is_sandwich and loss.has_varying_curvature):
            self.survey = found.after_step(gain)
        if not is_confirmed or not rounds.passes:
            rounds.passes += 1
        if is_accurate and drift < 0.3 and np.isfinite(length):
            rounds.move_to(rounds.theta + step, Progress(length, drift, max(drift, 1e-7), True))
        else:
            self._has_failed = True
            rounds.move_to(rounds.theta, Progress())
        return bool(is_confirmed)
