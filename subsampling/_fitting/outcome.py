"""A fit's numbers, and the plain state that results are made of."""

from dataclasses import dataclass

import numpy as np

from subsampling._fitting.inference import Inference
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._inference.clusters import CLIPPED
from subsampling._inference.covariance_type import default_use_t, inference_df
from subsampling._run import Run
from subsampling._solvers.estimate import Estimate
from subsampling._solvers.identify import Completed, Note, open_directions, unidentified
from subsampling.exceptions import SmallSampleWarning


@dataclass(frozen=True)
class Outcome:
    """`estimate` has the coefficients, and says what their own rows identify."""

    estimate: Estimate
    completed: Completed
    inference: Inference
    # The rows behind the covariance, or `None` if those are all the rows.
    n_sampled: int | None


def state_of(task: Task, outcome: Outcome, run: Run) -> tuple[FitState, list[Note]]:
    """The state of an inverse-weighted fit, and notes on what it cannot identify."""
    estimate, completed, found = outcome.estimate, outcome.completed, outcome.inference.sandwich
    design, axes, counts = task.design, found.curvature.axes, task.counts(completed, run)
    unknown, notes = unidentified(design, estimate, completed)
    null, slack = open_directions(estimate, completed)
    is_exact = outcome.n_sampled is None
    df_resid = counts.df_resid
    if outcome.n_sampled is not None:
        df_resid = min(outcome.n_sampled - counts.rank, df_resid if counts.absorbed else np.inf)
    fewer, more, *_ = (*sorted(found.n_clusters), None, None)
    notes += [(CLIPPED, SmallSampleWarning)] * found.is_clipped
    full_data = axes.covariance(found.remainder)
    subsampling = np.zeros(full_data.shape) if is_exact else axes.covariance(found.subsampling)
    state = FitState(
        description=task.description,
        loss=task.loss.describe(),
        shift=design.basis.shift,
        constant=design.basis.constant,
        theta=estimate.theta,
        cov_subsampling=subsampling,
        cov_full_data=full_data,
        cov_total=full_data if is_exact else full_data + subsampling,
        unidentified=unknown,
        null=null,
        slack=slack,
        nobs=counts.nobs,
        rank=counts.rank,
        statistics=outcome.inference.statistics,
        cov_type=task.kind.name,
        n_clusters=fewer,
        n_other_clusters=more,
        use_t=default_use_t(task.use_t, task.loss, task.kind),
        df_inference=inference_df(df_resid, task.kind, fewer),
        weighting="inverse",
        is_centred=True,
        is_exact=is_exact,
        converged=estimate.converged,
        passes=None,
        notes=[],
        reads=run.passes,
    )
    return state, notes
