"""A fit of several linear predictors, seen from the columns that they share."""

from dataclasses import replace

import numpy as np

from subsampling._fitting.state import FitState


def of_columns(state: FitState) -> FitState:
    """The first equation's fit, in which whatever any equation leaves open is open."""
    description = state.description
    names = description.exog_names[: len(description.exog_names) - description.k_extra]
    own, equations = slice(len(names)), description.equations
    null = np.hstack(np.split(state.null[: equations * len(names)], equations))
    unidentified = state.unidentified[: equations * len(names)].reshape(equations, -1)
    return replace(
        state,
        description=replace(description, names=names, classes=(), columns=(), k_extra=0),
        shift=state.shift[own],
        constant=None if state.constant is None else state.constant[own],
        theta=state.theta[own],
        cov_total=state.cov_total[own, own],
        unidentified=np.logical_or.reduce(unidentified),
        null=null,
        free_directions=None if state.free_directions is None else state.free_directions[own],
        slack=np.tile(state.slack, equations),
    )
