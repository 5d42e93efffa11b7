"""The subsample fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._fitting.analysis import Analysis
from subsampling._fitting.doubts import (
    NO_RESIDUALS,
    NOT_CONVERGED,
    announced,
    doubts,
    fits_only_the_subsample,
)
from subsampling._fitting.drawn import Drawn, with_conditional_offset
from subsampling._fitting.state import Description, FitState
from subsampling._inference.clusters import count_clusters
from subsampling._inference.covariance_type import CovarianceType, default_use_t, inference_df
from subsampling._inference.sandwich import Sandwich, sandwich, with_kernel
from subsampling._inference.secant import widened
from subsampling._inference.support import effective_rows
from subsampling._inference.weighted import Weighted
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._solvers.estimate import Estimate, fit_rows
from subsampling._solvers.identify import identify, open_directions, unidentified
from subsampling._steps import run_together


def fit_drawn(
    description: Description,
    loss: Loss,
    drawn: Drawn,
    weighting_kind: Any,
    kind: CovarianceType,
    use_t: bool | None,
    run: Run,
) -> tuple[FitState, Analysis]:
    design, rows, sample = drawn.design, drawn.rows, drawn.sample
    weighting = drawn.weighting(weighting_kind, run)
    expected, draws = sample._expected, sample.counts
    inverse = replace(weighting, kind="inverse").of_sample(expected, draws)
    start = None if drawn.selection is None else drawn.selection.pilot_theta
    plain, completed = identify(design, loss, rows, inverse.value, start, run)
    counts = completed.counts(design, run, bool(description.k_constant))
    n_clusters = count_clusters(design, run) if kind.is_cluster else None

    def infer(fitted: Weighted, estimate: Estimate) -> Sandwich:
        steps = sandwich(loss, fitted, estimate.finite, counts, kind, n_clusters)
        (found,) = run_together(fitted.total, steps)
        return widened(found, fitted, design.basis) if kind.leverage_power else found

    estimate, fitted = plain, Weighted.at(rows, plain.theta, inverse)
    own = of_full_data = infer(fitted, plain)
    (statistics,) = run_together(fitted.total, loss.statistics(fitted, counts))
    if not weighting.is_inverse:
        if weighting.kind == "conditional" and drawn.selection is not None:
            rows = with_conditional_offset(drawn.selection.plan)(rows)
        weights = weighting.of_sample(expected, draws)
        estimate = fit_rows(loss, rows, weights.value, design.basis, completed.order, plain.theta)
        fitted = Weighted.at(rows, estimate.theta, weights)
        own = infer(fitted, estimate)

    unknown, notes = unidentified(design, estimate, completed)
    null, slack = open_directions(estimate, completed)
    is_everything = len(rows) == weighting.n_usable and not np.any(inverse.variance)
    state = FitState(
        description=description,
        loss=loss.describe(),
        shift=design.basis.shift,
        constant=design.basis.constant,
        theta=estimate.theta,
        cov_subsampling=own.curvature.to_theta(own.subsampling),
        cov_full_data=of_full_data.curvature.to_theta(of_full_data.remainder),
        cov_total=own.curvature.to_theta(own.subsampling + own.remainder),
        unidentified=unknown,
        null=null,
        slack=slack,
        nobs=counts.nobs,
        rank=counts.rank,
        statistics=with_kernel(statistics, of_full_data),
        cov_type=kind.name,
        n_clusters=n_clusters,
        use_t=default_use_t(use_t, loss, kind),
        df_inference=inference_df(
            counts.df_resid if is_everything else len(rows) - counts.rank, kind, n_clusters
        ),
        weighting=weighting.label,
        is_centred=weighting.is_inverse,
        is_exact=is_everything,
        converged=estimate.converged,
        passes=None,
        notes=[],
    )
    if not estimate.converged:
        notes.append(NOT_CONVERGED)
    if not is_everything and fits_only_the_subsample(design, fitted, own.curvature, estimate, run):
        notes.append(NO_RESIDUALS)
    support = effective_rows(fitted, own.curvature, design.basis)
    notes += doubts(state, own.curvature, support, sample)
    sample = sample._in_fit(design, fitted.block.full(fitted.weights.value))
    analysis = Analysis(
        design,
        loss,
        kind,
        use_t,
        sample,
        drawn.selection,
        weighting,
        expected,
        draws,
        fitted,
        estimate,
        estimate.theta - plain.theta,
        own,
        completed,
    )
    return announced(state, notes), analysis
