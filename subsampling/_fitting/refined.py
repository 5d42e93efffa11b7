"""The refined fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.doubts import announced, doubts
from subsampling._fitting.outcome import Outcome
from subsampling._fitting.quantile import refine_quantile
from subsampling._fitting.smooth import refine_smooth
from subsampling._fitting.state import FitState
from subsampling._inference.clusters import count_clusters
from subsampling._inference.covariance_type import default_use_t, inference_df
from subsampling._inference.sandwich import Curvature, curvature, sandwich, with_kernel
from subsampling._inference.support import effective_rows
from subsampling._inference.weighted import Weighted, over_all_rows
from subsampling._linalg import Span, is_determined
from subsampling._losses.base import Counts, Loss
from subsampling._losses.check import CheckLoss
from subsampling._run import Run
from subsampling._sampling.weighting import Weights
from subsampling._solvers.identify import Completed, open_directions, unidentified
from subsampling._steps import run_together
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning, DataError


def guide_at(completed: Completed, theta: Array, weights: Weights | None = None) -> Weighted:
    """The completed subsample. The rows that were added to it stand for themselves alone."""
    value = completed.weights
    variance, counts = value * np.maximum(value - 1, 0), np.ones(len(value))
    if weights is not None:
        drawn = slice(len(weights.value))
        variance[drawn], counts[drawn] = weights.variance, weights.counts
    return Weighted.at(completed.rows, theta, Weights(value, 1.0, variance, counts))


def _without_separated_rows(
    span: Span, earlier: Callable[[Block], Block] | None
) -> Callable[[Block], Block]:
    """In the limit they are fitted perfectly, however far the other coefficients move."""

    def adjust(block: Block) -> Block:
        block = earlier(block) if earlier else block
        counts = is_determined(block.x, span.null, span.slack)
        return replace(block, weight=block.weight * counts)

    return adjust


def solve_full(
    design: Design,
    loss: Loss,
    completed: Completed,
    guide: Weighted,
    theta: Array,
    counts: Counts,
    run: Run,
    *,
    tol: float,
    cap: int | None = None,
    variances: Array | None = None,
) -> tuple[Outcome, Curvature]:
    """The full-data optimum from `theta`, and the subsample's curvature at that start."""
    span = completed.estimate.finite
    (found,) = run_together(guide.total, curvature(loss, guide, span, counts))
    if not span.rank:
        return Outcome(theta, True, 0), found
    if completed.estimate.is_separated:
        design = replace(design, adjust=_without_separated_rows(span, design.adjust))
    if isinstance(loss, CheckLoss):
        return refine_quantile(design, guide, span, loss.q, theta, cap, run), found
    variances = np.full(design.width, np.nan) if variances is None else variances
    # Wild trial points overflow, and are then rejected.
    with np.errstate(all="ignore"):
        outcome = refine_smooth(
            design, guide, found, theta, variances, tol, cap, run, is_patched=completed.is_patched
        )
    return outcome, found


def refine_fit(
    state: FitState,
    analysis: Analysis,
    tol: float,
    cap: int | None,
    exact_cov: bool,
    keeps_kind: bool,
    run: Run,
) -> FitState:
    design, loss, kind, completed = (
        analysis.design,
        analysis.loss,
        analysis.kind,
        analysis.completed,
    )
    if unmeasured := design.census(run).n_unmeasured:
        raise DataError(
            f"refine() needs every response, but {unmeasured:,} rows have none. It would fit the "
            "measured rows as if they were all the data."
        )
    counts = Counts(state.nobs, state.rank, bool(state.description.k_constant))
    inverse = replace(analysis.weighting, kind="inverse").of_sample(
        analysis.expected, analysis.counts
    )
    start = completed.estimate.theta if state.passes is None else state.theta
    outcome, found = solve_full(
        design,
        loss,
        completed,
        guide_at(completed, start, inverse),
        start,
        counts,
        run,
        tol=tol,
        cap=cap,
        variances=state.variances(state.cov_full_data),
    )

    n_clusters = state.n_clusters if keeps_kind else None
    if kind.is_cluster and n_clusters is None:
        n_clusters = count_clusters(design, run)
    guide = guide_at(completed, outcome.theta, inverse)
    total = over_all_rows(design, outcome.theta, "covariance", run) if exact_cov else guide.total
    unknown, notes = unidentified(design, completed.estimate, completed)
    left = np.zeros_like(state.cov_total)
    if outcome.error_meat is not None:
        left = found.to_theta(found.wrap(outcome.error_meat))

    is_kept = keeps_kind and not (exact_cov or completed.is_patched)
    if is_kept:
        cov_full_data, statistics = state.cov_full_data, state.statistics
    else:
        steps = sandwich(loss, guide, found.span, counts, kind, n_clusters)
        final, statistics = run_together(total, steps, loss.statistics(guide, counts))
        cov_full_data = final.curvature.to_theta(final.remainder)
        statistics, found = with_kernel(statistics, final), final.curvature
    is_exact = exact_cov or (is_kept and state.is_exact)
    null, slack = open_directions(completed.estimate, completed)
    df_resid = counts.df_resid if is_exact else len(completed.rows) - counts.rank
    refined = replace(
        state,
        theta=outcome.theta,
        cov_subsampling=left,
        cov_full_data=cov_full_data,
        cov_total=cov_full_data + left,
        unidentified=unknown,
        null=null,
        slack=slack,
        statistics=statistics,
        cov_type=kind.name,
        n_clusters=n_clusters,
        use_t=default_use_t(analysis.use_t, loss, kind),
        df_inference=inference_df(df_resid, kind, n_clusters),
        is_centred=True,
        is_exact=is_exact,
        converged=outcome.converged,
        passes=outcome.passes,
        call="refine",
    )
    if not outcome.converged and outcome.passes != cap:
        notes.append(
            (
                f"refine() did not converge in {outcome.passes} passes. The optimum may lie on the "
                "edge of the link's range, or tol may be below the rounding error.",
                ConvergenceWarning,
            )
        )
    support = effective_rows(guide, found, design.basis)
    if is_exact:
        support = support._replace(subsample=support.full_data)
    return announced(refined, notes + doubts(refined, found, support, analysis.sample))
