"""The subsample fit."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._checks import warn
from subsampling._data.block import Block
from subsampling._data.design import Design
from subsampling._data.runner import Run, single_threaded_blas
from subsampling._estimation.estimate import Estimate, fit_rows
from subsampling._estimation.identify import Completed, Note, identify, unidentified
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.state import Description, FitState
from subsampling._inference.clusters import count_clusters
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.sandwich import Curvature, Sandwich, sandwich
from subsampling._inference.secant import widened
from subsampling._inference.support import (
    ENOUGH_BLIND_ROWS,
    ENOUGH_ROWS,
    Support,
    effective_rows,
    small_sample_note,
)
from subsampling._inference.weighted import Weighted
from subsampling._losses.base import Counts, Loss
from subsampling._sampling.drawing import draw_rows
from subsampling._sampling.request import Request
from subsampling._sampling.sample import Sample, rows_of
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.selection import Plan, Selection
from subsampling._sampling.streams import Stream
from subsampling._sampling.weighting import Weighting
from subsampling._steps import run_together
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning

_COLUMNS_WORTH_THREADS = 128


@dataclass(frozen=True)
class Drawn:
    """A sample, and its rows as the model encodes them."""

    design: Design
    sample: Sample
    rows: Block
    selection: Selection | None = None

    @classmethod
    def anew(cls, request: Request, stream: Stream, run: Run) -> "Drawn":
        selection = draw_rows(request, stream, run)
        sample = Sample._drawn(request, selection, run)
        return cls(request.design, sample, selection.rows, selection)

    @classmethod
    def earlier(cls, sample: Sample, design: Design, run: Run) -> "Drawn":
        design, rows, usable = rows_of(sample, design, run)
        return cls(design, sample._restricted(usable), rows)

    def weighting(self, kind: Any, run: Run) -> Weighting:
        origin = self.sample._origin
        return Weighting(
            kind, SCHEMES[origin.scheme], origin.size, self.design.census(run).n_usable
        )


def blas_for(design: Design) -> Any:
    """BLAS threads slow small products down, and then spin while a pass needs the cores."""
    return single_threaded_blas() if design.width < _COLUMNS_WORTH_THREADS else nullcontext()


def with_conditional_offset(plan: Plan) -> Callable[[Block], Block]:
    """Adds log p(x, 1)/p(x, 0), which is what sampling adds to the log odds of a drawn row."""

    def adjust(block: Block) -> Block:
        if np.ndim(block.mass) or not ((block.y == 0) | (block.y == 1)).all():
            raise ValueError("weighting='conditional' needs a 0/1 response without weights.")
        zero, one = (plan.expected(replace(block, y=np.full(len(block), y))) for y in (0.0, 1.0))
        return replace(block, offset=block.offset + np.log(one / zero))

    return adjust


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
    counts = Counts(design.census(run).nobs, len(completed.order), bool(description.k_constant))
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
        notes.append((_NOT_CONVERGED, ConvergenceWarning))
    if not is_everything and _fits_only_the_subsample(design, fitted, own.curvature, estimate, run):
        notes.append((_NO_RESIDUALS, SmallSampleWarning))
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


_NOT_CONVERGED = (
    "The fit did not converge, so its numbers cannot be trusted. The optimum may lie on the edge "
    "of the link's range: try another link, or a larger size."
)


_NO_RESIDUALS = (
    "The subsample is fitted perfectly but the full data is not, so the standard errors are far "
    "too small. Use refine(), a larger size, or the default method."
)


def _fits_only_the_subsample(
    design: Design, rows: Weighted, found: Curvature, estimate: Estimate, run: Run
) -> bool:
    loss, theta = found.loss, estimate.theta
    rounding = 1e-10 * np.abs(rows.y).max()
    if (
        not (loss.is_smooth and found.span.rank)
        or np.abs(rows.y - loss.mean(rows.eta)).max() > rounding
    ):
        return False

    def misses(block: Block) -> bool:
        error = np.abs(block.y - loss.mean(block.linear_predictor(theta)))
        return bool((error > 1e3 * rounding + 1e-7 * np.abs(block.y)).any())

    return design.reduce("checking a perfect fit", misses, max, run)


def announced(state: FitState, notes: list[Note]) -> FitState:
    for text, category in notes:
        warn(text, category)
    return replace(state, notes=[text for text, _ in notes])


def doubts(state: FitState, found: Curvature, support: Support, sample: Sample) -> list[Note]:
    support = support._replace(subsample=np.where(state.unidentified, np.inf, support.subsample))
    origin = sample._origin
    enough = ENOUGH_ROWS if origin.uses_response else ENOUGH_BLIND_ROWS
    thin = small_sample_note(state.description.names, support, enough, origin.size, origin.n_usable)
    return [(text, SmallSampleWarning) for text in (found.loss.doubt, thin) if text]


def open_directions(estimate: Estimate, completed: Completed) -> tuple[Any, Any]:
    """Rows along these cannot be predicted. Separation in the full data predicts its own limit."""
    is_shared = estimate.finite.rank == completed.estimate.finite.rank
    spans = [completed.aliases, estimate.span if is_shared else estimate.finite]
    return np.hstack([each.null for each in spans]), np.hstack([each.slack for each in spans])


def with_kernel(statistics: dict[str, float], found: Sandwich) -> dict[str, float]:
    extra = found.curvature.loss.kernel_statistics(found.curvature.scale)
    return {name: float(value) for name, value in {**statistics, **extra}.items()}


def default_use_t(use_t: bool | None, loss: Loss, kind: CovarianceType) -> bool:
    """As in statsmodels: t for classical least squares and for quantiles, otherwise the normal."""
    if use_t is not None:
        return bool(use_t)
    return not loss.is_smooth or (loss.is_least_squares and kind.name == "nonrobust")


def inference_df(df_resid: float, kind: CovarianceType, n_clusters: int | None) -> float:
    return float(n_clusters - 1 if n_clusters and kind.df_correction else df_resid)
