"""Facts about a fit that reports need, and that must outlast the data."""

from dataclasses import replace

import numpy as np

from subsampling._fitting.analysis import Analysis
from subsampling._fitting.state import FitState
from subsampling._results.absorbed import with_effects
from subsampling._typing import Seed


def with_facts(state: FitState, analysis: Analysis, rng: Seed) -> FitState:
    estimates = [analysis.completed.estimate]
    if is_subsample(state):
        estimates.append(analysis.estimate)
    if analysis.loss.on_bound(state.theta):
        # Rounding leaves a trace of the step that stopped there.
        state = replace(state, theta=np.append(state.theta[:-1], 0.0))
    state = replace(
        state,
        seed=int(rng) if isinstance(rng, int | np.integer) else state.seed,
        n_dropped=analysis.design.n_selected - analysis.sample._origin.n_usable,
        free_directions=state.basis.params(np.hstack([each.finite.null for each in estimates])),
    )
    return with_effects(state, analysis.task)


def is_subsample(state: FitState) -> bool:
    """Whether the coefficients rest on drawn rows, and were not taken on to the optimum."""
    if state.call == "fit_fast" and np.diag(state.cov_subsampling).any():
        return True
    return state.passes is None and not state.is_exact


def has_subsampling_error(state: FitState) -> bool:
    """A refinement that stopped early has some left."""
    return is_subsample(state) or (state.passes is not None and not state.converged)


def is_full_fit(state: FitState) -> bool:
    """Whether the coefficients, the covariance and the statistics are all the full data's."""
    return state.is_exact and not has_subsampling_error(state)
