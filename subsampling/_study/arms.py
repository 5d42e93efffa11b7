"""One method at one size: checked and prepared once, then run many times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.design import Design
from subsampling._checks import choose, listed
from subsampling._fitting.conclude import Call
from subsampling._fitting.pipeline import fit
from subsampling._fitting.projection import project, projection_request
from subsampling._fitting.stopping import OneDraw
from subsampling._formula.terms import chosen_columns
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.covariance import Covariance
from subsampling._models.linear import OLS
from subsampling._models.subsampled import SubsampledModel
from subsampling._objective import Objective
from subsampling._results.projection import ProjectionResults
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.methods import GivenScores
from subsampling._sampling.request import Request, make_request, steering_terms
from subsampling._sampling.stages import first_pilot, make_plan
from subsampling._sampling.streams import Stream
from subsampling._typing import Array

PROJECTION_KEYS = ("estimator", "method", "target", "terms")
FIT_KEYS = (*PROJECTION_KEYS, "scheme", "weighting", "pilot", "cov_type", "cov_kwds", "use_t")


@dataclass(frozen=True)
class Arm:
    model: SubsampledModel
    request: Request
    # The coefficients that are scored.
    columns: Array
    # `None` for the projection estimator.
    covariance: Covariance | None = None
    weighting: Any = "inverse"
    use_t: bool | None = None

    def run_once(self, response: Array | None, stream: Stream, run: Run) -> tuple[Array, Array]:
        """The scored coefficients, and their intervals for what they are scored against."""
        request, description = self.request, self.model._description
        estimand = "full_data"
        if response is not None:
            request = replace(request, objective=request.objective.with_response(response, run))
            estimand = "population"
        drawn = Draw.anew(request, stream, run)
        if self.covariance is None:
            found = project(drawn, self.columns, run, with_bounds=False)
            projection = ProjectionResults(description, self.columns, found, drawn.sample)
            return found.params, np.asarray(projection.conf_int(estimand=estimand))
        stop, call = (
            OneDraw(drawn.weighted(self.weighting)),
            Call("fit_subsample", description, self.use_t),
        )
        results = SubsampleResults._of(
            self.model, fit(request.objective, stop, self.covariance, call, run)
        )
        params = np.ravel(results.params, "F") + (0 if results.converged else np.nan)
        intervals = np.asarray(results.conf_int(estimand=estimand)).reshape(-1, 2)
        return params[self.columns], intervals[self.columns]


def make_arm(
    model: SubsampledModel,
    objective: Objective,
    size: float | None,
    shared: Mapping[str, Any],
    own: Mapping[str, Any],
    run: Run,
) -> Arm:
    """`own` are this method's fit arguments, and `shared` those given to all methods."""
    arguments, design = {**shared, **own}, objective.design
    estimator = arguments.get("estimator", "subsample")
    choose("estimator", estimator, ["subsample", "projection"])
    is_projection = estimator == "projection"
    keys = PROJECTION_KEYS if is_projection else FIT_KEYS
    if unknown := set(own) - set(keys):
        raise TypeError(
            f"The {estimator} estimator takes {listed(keys, 12)}; got {listed(unknown)}."
        )
    method = arguments.get("method", "noise_optimal" if is_projection else "influence")
    terms = arguments.get("terms")
    columns = chosen_columns(terms, design.names, design.spans)
    if is_projection:
        if not isinstance(model, OLS):
            raise ValueError("The projection estimator is for OLS only.")
        request = projection_request(objective, run, size, method, arguments.get("target"), terms)
        return Arm(model, request, columns)
    covariance, objective = resolve_covariance(
        arguments.get("cov_type", "HC3"), arguments.get("cov_kwds"), objective, run
    )
    how = {key: arguments[key] for key in ("target", "scheme", "pilot") if key in arguments}
    terms = steering_terms(terms, method, design)
    request = make_request(objective, run, size, method, terms=terms, **how)
    weighting = arguments.get("weighting", "inverse")
    request.check_weighting(weighting)
    return Arm(model, request, columns, covariance, weighting, arguments.get("use_t"))


def with_shared_scores(arm: Arm, known: dict[Any, Array], run: Run) -> Arm:
    """Scores that no seed changes are computed once, for all sizes and repeats."""
    request = arm.request
    method, design = request.method, request.design
    if (
        method._is_random(request.loss)
        or isinstance(method, GivenScores)
        or not design.view.in_memory
    ):
        return arm
    key = (method, request.target, None if request.terms is None else tuple(request.terms))
    if key not in known:
        known[key] = _scores(request, design, run)
    given = GivenScores(request.label)
    objective = replace(request.objective, design=design.with_scores(known[key]))
    return replace(arm, request=replace(request, method=given, objective=objective))


def _scores(request: Request, design: Design, run: Run) -> Array:
    stream = Stream((0,))
    scorer = make_plan(request, first_pilot(request, stream, run), stream, run).scorer
    positions, values = design.per_row("scoring", lambda block: scorer(block).score, run)
    scores = np.zeros(design.n_rows)
    scores[positions] = values
    return scores
