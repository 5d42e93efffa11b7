"""One method at one size: checked and prepared once, then run many times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.design import Design
from subsampling._checks import choose, listed
from subsampling._fitting.drawn import Drawn
from subsampling._fitting.projection import project, projection_request
from subsampling._fitting.subsample import fit_drawn
from subsampling._fitting.task import Task
from subsampling._inference.covariance_type import CovarianceType, resolve_covariance
from subsampling._losses.base import Loss
from subsampling._models.linear import OLS
from subsampling._models.subsampled import SubsampledModel
from subsampling._results.others import ProjectionResults
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._sampling.drawing import first_pilot, make_plan
from subsampling._sampling.methods import GivenScores
from subsampling._sampling.request import Request, make_request, steering_terms
from subsampling._sampling.streams import Stream
from subsampling._sampling.targets import chosen_columns
from subsampling._sampling.weighting import check_weighting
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
    kind: CovarianceType | None = None
    weighting: Any = "inverse"
    use_t: bool | None = None

    def fit(self, response: Array | None, stream: Stream, run: Run) -> tuple[Array, Array]:
        """The scored coefficients, and their intervals for what they are scored against."""
        request, description = self.request, self.model._description
        estimand = "full_data"
        if response is not None:
            request = replace(request, design=request.design.with_response(response, run))
            estimand = "population"
        drawn = Drawn.anew(request, stream, run)
        if self.kind is None:
            found = project(drawn, self.columns, run, with_bounds=False)
            projection = ProjectionResults(description, self.columns, found, drawn.sample)
            return found.params, np.asarray(projection.conf_int(estimand=estimand))
        task = Task(description, request.design, request.loss, self.kind, self.use_t)
        fit = fit_drawn(task, drawn, self.weighting, run)
        results = SubsampleResults._of(self.model, *fit)
        params = np.ravel(results.params, "F") + (0 if results.converged else np.nan)
        intervals = np.asarray(results.conf_int(estimand=estimand)).reshape(-1, 2)
        return params[self.columns], intervals[self.columns]


def make_arm(
    model: SubsampledModel,
    loss: Loss,
    size: Any,
    shared: Mapping[str, Any],
    own: Mapping[str, Any],
    run: Run,
) -> Arm:
    """`own` are this method's fit arguments, and `shared` those given to all methods."""
    arguments, design = {**shared, **own}, model._design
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
        request = projection_request(design, run, size, method, arguments.get("target"), terms)
        return Arm(model, request, columns)
    kind, design = resolve_covariance(
        arguments.get("cov_type", "HC3"), arguments.get("cov_kwds"), design, run
    )
    how = {key: arguments[key] for key in ("target", "scheme", "pilot") if key in arguments}
    terms = steering_terms(terms, method, design)
    request = make_request(design, loss, run, size, method, terms=terms, **how)
    weighting = arguments.get("weighting", "inverse")
    check_weighting(weighting, loss, request.method._uses_response, request.method._name)
    return Arm(model, request, columns, kind, weighting, arguments.get("use_t"))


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
    return replace(
        arm, request=replace(request, method=given, design=design.with_scores(known[key]))
    )


def _scores(request: Request, design: Design, run: Run) -> Array:
    stream = Stream((0,))
    scorer = make_plan(request, first_pilot(request, stream, run), stream, run).scorer
    positions, values = design.per_row("scoring", lambda block: scorer(block).score, run)
    scores = np.zeros(design.n_rows)
    scores[positions] = values
    return scores
