"""Reasons to doubt a fit. Each becomes a warning, and a note in the summary."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._checks import warn
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.state import FitState
from subsampling._inference.lattice import is_on_lattice
from subsampling._inference.support import (
    ENOUGH_BLIND_ROWS,
    ENOUGH_ROWS,
    small_sample_note,
)
from subsampling._run import Run
from subsampling._solvers.identify import Note
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning

# A sound round draws about 20 rows of a rare level, and under this many once in a thousand times.
_ROWS_FOR_ERRORS = 8

_NOT_CONVERGED = (
    "The fit did not converge, so its numbers cannot be trusted. The optimum may lie on the edge "
    "of the link's range: try another link, or a larger size."
)
_NO_RESIDUALS = (
    "The subsample is fitted perfectly but the full data is not, so the standard errors are far "
    "too small. Use refine(), a larger size, or the default method."
)
_DISCRETE = (
    "The response takes few distinct values near the fit, so the coefficients jump between the "
    "points of a lattice. The standard errors assume a continuous response, and are rough."
)
_NOT_ASSISTED = (
    "The pilot was too poor to assist the fit, so this is the plain weighted fit, with its wider "
    "errors. Use a larger pilot, or fit_fast()."
)


def doubts(state: FitState, analysis: Analysis, run: Run) -> list[Note]:
    bound = analysis.loss.on_bound(state.theta)
    return [*([(bound, ConvergenceWarning)] if bound else []), *_of_errors(state, analysis, run)]


def _of_errors(state: FitState, analysis: Analysis, run: Run) -> list[Note]:
    texts = [analysis.sandwich.curvature.loss.doubt, _too_few_rows(state, analysis)]
    if not texts[0] and is_discrete(state, analysis):
        remedy = "" if state.is_exact else " refine() or fit_exact() gives the full-data fit."
        texts[0] = _DISCRETE + remedy
    if state.passes is not None:
        return [(text, SmallSampleWarning) for text in texts if text]
    if not state.is_exact and _fits_only_the_subsample(analysis, run):
        texts.append(_NO_RESIDUALS)
    if analysis.drawn.anchor is not None and not np.ndim(analysis.fitted.control):
        texts.append(_NOT_ASSISTED)
    notes: list[Note] = [] if state.converged else [(_NOT_CONVERGED, ConvergenceWarning)]
    return notes + [(text, SmallSampleWarning) for text in texts if text]


def stopped_short(state: FitState) -> list[Note]:
    """For a fit that was to reach the full data's optimum."""
    text = (
        f"{state.call}() did not converge in {state.passes} passes. The optimum may lie on the "
        "edge of the link's range, or tol may be below the rounding error."
    )
    return [] if state.converged else [(text, ConvergenceWarning)]


def is_discrete(state: FitState, analysis: Analysis) -> bool:
    loss, rows = analysis.sandwich.curvature.loss, analysis.fitted
    if loss.is_smooth:
        return False
    # A fitted value's variance is on average p/n times the φ of the nonrobust covariance.
    inflation = np.trace(state.cov_total) / np.float64(np.trace(state.cov_full_data) or np.nan)
    variance = loss.nonrobust_scale(state.statistics) * state.rank / state.nobs * inflation
    return loss.doubt is not None or is_on_lattice(rows, np.sqrt(variance))


def is_too_thin_for_errors(state: FitState, analysis: Analysis) -> bool:
    """Whether a few drawn rows stand for the many that hold some coefficient's information.

    An exact gradient can make the coefficients right all the same, but not their errors.
    """
    support = analysis.support
    # Where the sample has a fair share of such rows, all rows would do little better.
    enough = np.minimum(_ROWS_FOR_ERRORS * analysis.loss.row_worth, support.full_data / 4)
    return bool(((support.subsample < enough) & ~state.unidentified).any())


def _too_few_rows(state: FitState, analysis: Analysis) -> str | None:
    # As in statsmodels, classical errors from all rows are taken at the model's word.
    if state.call == "fit_exact" and state.cov_type == "nonrobust":
        return None
    support = analysis.support
    own = support.full_data if state.is_exact else support.subsample
    support = support._replace(subsample=np.where(state.unidentified, np.inf, own))
    origin = analysis.drawn.sample._origin
    enough = ENOUGH_ROWS if origin.uses_response else ENOUGH_BLIND_ROWS
    return small_sample_note(state.description.names, support, enough, origin.size, origin.n_usable)


def _fits_only_the_subsample(analysis: Analysis, run: Run) -> bool:
    loss, rows, theta = analysis.loss, analysis.fitted, analysis.estimate.theta
    if not (loss.is_smooth and loss.predictors == 1 and analysis.estimate.finite.rank):
        return False
    rounding = 1e-10 * np.abs(rows.y).max()
    if np.abs(rows.y - loss.mean(rows.eta)).max() > rounding:
        return False

    def misses(block: Block) -> bool:
        error = np.abs(block.y - loss.mean(block.linear_predictor(theta)))
        return bool((error > 1e3 * rounding + 1e-7 * np.abs(block.y)).any())

    return analysis.design.reduce("checking a perfect fit", misses, max, run)


def warn_of(notes: list[Note]) -> None:
    for text, category in notes:
        warn(text, category)


def announced(state: FitState, notes: list[Note], run: Run) -> FitState:
    warn_of(notes)
    return replace(state, notes=[text for text, _ in notes], reads=run.passes)
