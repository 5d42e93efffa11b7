"""From a solution to its covariance and statistics, on a subsample or on all rows."""

from dataclasses import replace

import numpy as np

from subsampling._checks import listed
from subsampling._fitting.solution import Inference, Solution
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.covariance import Classical, Covariance
from subsampling._inference.precision import RowShares
from subsampling._inference.sandwich import KnownSums, Sandwich, first_sums, sandwich
from subsampling._losses.weighted import AllRows, Weighted
from subsampling._run import Run
from subsampling._solvers.identify import unidentified_mask
from subsampling._typing import Array
from subsampling.exceptions import SmallSampleWarning

# Shares of a plainer estimate's variance. Rounding leaves less than the first of a variance that is
# zero. Pooled scores cancel only as far as the fit has converged, and leave less than the second.
_ROUNDING, _SPENT = 1e-14, 1e-6
# Pooling rows seldom halves a standard error, unless the pools are too few to show it.
_SUSPECT = 0.25
_NEGATIVE = (
    "The covariance gives {} a negative variance, so their errors are NaN. Use one way of "
    "clustering, or more clusters; or, for autocorrelation, Bartlett's kernel."
)
_ZERO = (
    "The errors of {} are NaN, as their variance is zero by construction: each rests on rows or "
    "clusters that the model fits exactly. Use more or finer clusters, or cov_type='nonrobust'."
)
_TOO_SMALL = (
    "The errors of {} are under half of those that treat rows as independent. Too few clusters "
    "or periods probably stand behind them, in which case their tests are not valid."
)


def infer(solution: Solution, covariance: Covariance, run: Run) -> Inference:
    return _with_support(
        solution.inference or estimate_covariance(solution, covariance, run), solution, run
    )


def estimate_covariance(solution: Solution, covariance: Covariance, run: Run) -> Inference:
    is_sampled = solution.rows.weights.is_sampled
    if solution.draw is None or not is_sampled:
        found = _sandwich(solution, covariance, _all_rows(solution, run), run)
        return _in_theta(solution, covariance, found, None)
    if covariance.pools_rows and np.ndim(solution.rows.control):
        # A is summed anew too: its error would mix the large variances into the small ones.
        found = _sandwich(solution, Classical.of(solution.objective, run), solution.rows, run)
        exact = replace(solution, known=KnownSums())
        full_data = _sandwich(exact, covariance, _all_rows(solution, run), run).full_data
        found = replace(found, full_data=full_data)
    else:
        sampled = covariance.for_sample(solution.objective.design, run)
        found = _sandwich(solution, sampled, solution.rows, run)
    inference = _in_theta(solution, covariance, found, len(solution.rows.block))
    if solution.inverse_weighted is None:
        return inference
    plain = estimate_covariance(solution.inverse_weighted, covariance, run)
    return replace(inference, full_data=plain.full_data, statistics=plain.statistics)


def _with_support(inference: Inference, solution: Solution, run: Run) -> Inference:
    """Find the variances that the data cannot show, by comparing them with a plainer estimate."""
    covariance, found, objective = inference.covariance, inference.sandwich, solution.objective
    if not covariance.has_residuals:
        return inference
    design, information = objective.design, found.information

    def variances(matrix: Array) -> Array:
        return design.basis.variances(information.axes.covariance(matrix))

    own = design.basis.variances(inference.total)
    plain = covariance.bread.unit_variance(information) * variances(information.inverse)
    is_known = ~unidentified_mask(design, solution.estimate, solution.identification)
    if covariance.pools_rows and (own < _SUSPECT * plain)[is_known].any():
        # Uneven noise can explain that too, which the rows' own sandwich allows for.
        hc0 = resolve_covariance("HC0", None, objective, run)[0]
        anew = replace(solution, known=KnownSums(statistics=solution.known.statistics))
        plain = np.maximum(
            design.basis.variances(estimate_covariance(anew, hc0, run).total),
            _ROUNDING * plain / _SPENT,
        )
    is_negative = np.zeros(len(own), dtype=bool)
    if found.full_data.unrepaired is not None and inference.n_sampled is None:
        is_negative = is_known & (variances(found.full_data.unrepaired) == 0)
    is_zero = (
        is_known & ~is_negative & (own < (_SPENT if covariance.pools_rows else _ROUNDING) * plain)
    )
    is_suspect = (
        is_known & ~is_negative & ~is_zero & (own < _SUSPECT * plain) & covariance.pools_rows
    )
    notes = [
        (
            text.format(listed((design.names[j] for j in np.flatnonzero(mask)), 20)),
            SmallSampleWarning,
        )
        for mask, text in ((is_negative, _NEGATIVE), (is_zero, _ZERO), (is_suspect, _TOO_SMALL))
        if mask.any()
    ]
    return replace(inference, unsupported=is_negative | is_zero, notes=(*inference.notes, *notes))


def infer_from_earlier(
    solution: Solution, covariance: Covariance, origin: Solution, earlier: Inference, run: Run
) -> Inference:
    """The estimates of the sample of `origin`, for the coefficients that it was refined to."""
    objective, found = solution.objective, origin.identification
    if not np.ndim(found.weights):
        return infer(solution, covariance, run)
    is_same = covariance is earlier.covariance
    block = found.rows if is_same else objective.design.take(found.rows.positions, run)
    assert block is not None
    rows = Weighted.at(objective.loss, block, solution.theta, origin.identifying_weights)
    axes = found.estimate.finite.axes
    moved = replace(solution, rows=rows, axes=axes, draw=origin.draw, known=KnownSums())
    inference = infer(moved, covariance, run)
    if found.has_witnesses or not is_same:
        return inference
    kept = ("full_data", "statistics", "n_clusters", "n_sampled", "unsupported", "notes")
    return replace(inference, **{name: getattr(earlier, name) for name in kept})


def with_error_left(inference: Inference, solution: Solution, run: Run) -> Inference:
    """For a refinement, whose subsampling error is that of its last solve, if it stopped early."""
    full_data, rows = inference.full_data, solution.last_solve
    if rows is None:
        return replace(inference, subsampling=np.zeros(full_data.shape), total=full_data)
    plain = resolve_covariance("HC0", None, solution.objective, run)[0]
    last = replace(solution, rows=rows, known=KnownSums())
    left = solution.axes.covariance(_sandwich(last, plain, rows, run).subsampling)
    return replace(inference, subsampling=left, total=full_data + left)


def _all_rows(solution: Solution, run: Run) -> Weighted | AllRows:
    if not solution.rows.weights.is_sampled:
        return solution.rows
    return solution.objective.rows_at(solution.theta, "covariance", run)


def _sandwich(
    solution: Solution, covariance: Covariance, rows: Weighted | AllRows, run: Run
) -> Sandwich:
    objective, guide, known = solution.objective, solution.rows, solution.known
    if known.information is None:
        axes = solution.axes
        known = first_sums(objective, covariance, rows, guide, axes, statistics=known.statistics)
    return sandwich(objective, covariance, rows, guide, known, solution.counts(run))


def _in_theta(
    solution: Solution, covariance: Covariance, found: Sandwich, n_sampled: int | None
) -> Inference:
    axes, objective = found.information.axes, solution.objective
    total = full_data = axes.covariance(found.full_data.matrix)
    subsampling = np.zeros(full_data.shape)
    if n_sampled is not None:
        subsampling = axes.covariance(found.subsampling)
        total = full_data + subsampling
    given = solution.rows, found.information, objective.design.basis, objective.report.row_worth
    return Inference(
        covariance,
        subsampling,
        full_data,
        total,
        found.statistics,
        found.full_data.n_clusters,
        n_sampled,
        found.full_data.notes,
        found,
        RowShares(*given),
    )
