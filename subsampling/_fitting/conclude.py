"""From a solution and its inference to the final state, with every reason to doubt it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from subsampling._blocks.block import Block
from subsampling._checks import Note, warn
from subsampling._fitting.solution import Inference, Solution
from subsampling._fitting.state import Description, FitState
from subsampling._inference.precision import small_sample_note
from subsampling._linalg import inverse_of
from subsampling._losses.base import outer
from subsampling._losses.weighted import Counts
from subsampling._reports.base import against_null
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._solvers.identify import left_to_penalty, open_directions, unidentified
from subsampling._solvers.newton import SmoothSolver
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning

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
_MOSTLY_MISSING = (
    "{:,} of {:,} rows were dropped for a missing value, so the fit stands only for the rest. If a "
    "column was measured on a sample, name it in measured=, and fit Sample.from_data() of it."
)
_NOT_ASSISTED = (
    "The pilot was too poor to assist the fit, so this is the plain weighted fit, with its wider "
    "errors. Use a larger pilot, or fit_fast()."
)


@dataclass(frozen=True, eq=False)
class Call:
    """What the user called, as the results describe it."""

    name: str
    description: Description
    # As given, since the default depends on the covariance.
    use_t: bool | None = None
    seed: int | None = None
    # For a refinement: the fit and the sample that it goes on from, and its cap on the passes.
    earlier: FitState | None = None
    start: Draw | None = None
    cap: int | None = None


def conclude(solution: Solution, inference: Inference, call: Call, run: Run) -> FitState:
    objective, found, draw = solution.objective, solution.identification, solution.draw
    design, effects, counts = objective.design, objective.effects, solution.counts(run)
    information = inference.sandwich.information
    counts = counts._replace(shrinkage=information.shrinkage)
    basis, census, covariance = design.basis, design.census(run), inference.covariance
    unknown, notes = unidentified(design, solution.estimate, found, run)
    theta, converged = solution.theta, solution.estimate.converged and effects.converged
    notes += inference.notes
    if bound := objective.solver.on_bound(theta):
        theta, notes = bound[0], [*notes, (bound[1], ConvergenceWarning)]
    notes += _convergence_warnings(solution, call)
    notes += [
        (text, SmallSampleWarning)
        for text in _error_warnings(solution, inference, call, unknown, run)
    ]
    notes += [*effects.notes(), *(draw.notes if draw else ())]
    n_dropped = design.n_selected - census.n_usable - effects.n_dropped
    if n_dropped > census.n_usable and not {"weight", "frequency"} & set(design.maker.extras):
        notes.append((_MOSTLY_MISSING.format(n_dropped, design.n_selected), SpecificationWarning))
    measurement = draw and draw.measurement
    if covariance.caveat:
        # Elsewhere the type may be the default, which nobody asked for.
        is_asked = call.name in ("fit_exact", "fit_fast")
        notes.append((covariance.caveat, ValueWarning if is_asked else None))
    for note in notes:
        warn(*note)

    is_sample = draw is not None and inference.n_sampled is not None
    df_resid = counts.df_resid
    if inference.n_sampled is not None:
        own = inference.n_sampled - counts.rank + counts.shrinkage
        df_resid = min(own, df_resid if counts.absorbed else np.inf)
    null, slack = open_directions(solution.estimate, found)
    estimates = [found.estimate, *[solution.estimate] * is_sample]
    fewer, more, *_ = (*sorted(inference.n_clusters), None, None)
    is_classical = not covariance.has_residuals or covariance.rule.always_t
    return FitState(
        description=call.description,
        loss=dict(objective.report.description),
        shift=basis.shift,
        constant=basis.constant,
        theta=theta,
        cov_subsampling=inference.subsampling,
        cov_full_data=inference.full_data,
        cov_total=inference.total,
        unidentified=unknown,
        unsupported=np.broadcast_to(inference.unsupported, len(theta)),
        null=null,
        slack=slack,
        free_directions=basis.params(np.hstack([each.finite.null for each in estimates])),
        nobs=counts.nobs,
        n_usable=census.n_usable,
        checksum=census.checksum,
        n_dropped=n_dropped,
        rank=counts.rank,
        n_absorbed=counts.absorbed,
        penalty=objective.penalty.described(information.inverse, information.axes),
        shrinkage=counts.shrinkage,
        fixed_effects=effects.fitted(theta, null, slack),
        statistics=_with_null_test(inference.statistics, call.description, counts),
        cov_type=covariance.name,
        n_clusters=fewer,
        n_other_clusters=more,
        use_t=objective.report.uses_t(is_classical) if call.use_t is None else bool(call.use_t),
        df_inference=float(covariance.degrees_of_freedom(df_resid, inference.n_clusters)),
        call=call.name,
        reach="sample" if is_sample else "optimum" if converged else "short",
        has_sample=(draw or call.start) is not None,
        weighting="inverse"
        if solution.inverse_weighted is None or draw is None
        else draw.weighting.label,
        is_centred=solution.inverse_weighted is None,
        is_exact=inference.n_sampled is None,
        converged=converged,
        passes=solution.passes,
        reads=run.passes + (call.earlier.reads if call.earlier else 0),
        seed=call.seed,
        notes=[text for text, _ in notes],
        measurement=measurement | {"worth": _equivalent_size(solution, inference, census.n_usable)}
        if measurement
        else None,
    )


def _equivalent_size(solution: Solution, inference: Inference, n_usable: int) -> float:
    """The size r of a uniform sample without proxies that is as precise, in expected loss.

    Such a sample's variance is (n/r − 1)·Σ, where Σ is the full-data fit's sandwich.
    """
    rows, found = solution.rows, inference.sandwich
    information, n_drawn = found.information, len(rows.block)
    metric = inverse_of(information.inverse)[0]
    meat = information.axes.rows(rows.block.x).gram(
        rows.weights.value * outer(rows.block.mass * rows.u)
    )
    plain = (
        np.sum(metric * information.wrap(meat.matrix())) * n_drawn / max(n_drawn - len(metric), 1)
    )
    with np.errstate(all="ignore"):
        return float(n_usable / (1 + np.sum(metric * found.subsampling) / plain))


def _with_null_test(
    statistics: dict[str, float], description: Description, counts: Counts
) -> dict[str, float]:
    if not description.is_tested_against_null:
        return statistics
    df_model = counts.rank - description.equations - description.k_extra
    test = against_null(statistics["llf"], statistics["llnull"], df_model)
    # Under survey weights or a penalty the ratio is not χ². Beside effects, its null model is a
    # fit of its own.
    if description.is_survey or counts.shrinkage or counts.absorbed:
        del test["llr"], test["llr_pvalue"]
    return statistics | test


def _convergence_warnings(solution: Solution, call: Call) -> list[Note]:
    if solution.estimate.converged or solution.passes == call.cap:
        return []
    if solution.draw is not None:
        return [(_NOT_CONVERGED, ConvergenceWarning)]
    text = (
        f"{call.name}() did not converge in {solution.passes} passes, and gives its best point. "
        + solution.objective.solver.why_unconverged
    )
    return [(text, ConvergenceWarning)]


def _error_warnings(
    solution: Solution, inference: Inference, call: Call, unknown: Array, run: Run
) -> Iterator[str]:
    """Warnings that the standard errors may be wrong."""
    draw, is_exact = solution.draw, inference.n_sampled is None
    can_refine = not is_exact and solution.objective.design.stands_for is None
    if doubt := inference.sandwich.information.doubt or solution.objective.report.doubt:
        yield doubt
    elif inference.is_discrete(solution, run):
        yield _DISCRETE + " refine() or fit_exact() gives the full-data fit." * can_refine
    # As in statsmodels, classical errors from all rows are taken at the model's word.
    is_plainly_exact = draw is None and call.earlier is None
    is_modelled = isinstance(solution.objective.solver, SmoothSolver)
    if inference.covariance.has_residuals or not (is_plainly_exact and is_modelled):
        support, source = inference.shares.support, draw or call.start
        own = support.full_data if is_exact else support.subsample
        support = support._replace(subsample=np.where(unknown, np.inf, own))
        origin = None if is_exact or source is None else source.sample._origin
        if note := small_sample_note(
            call.description.names, support, origin, can_refine=can_refine
        ):
            yield note
    if draw is not None and not is_exact and _fits_only_the_subsample(solution, run):
        yield _NO_RESIDUALS
    if draw is not None and draw.anchor is not None and not np.ndim(solution.rows.control):
        yield _NOT_ASSISTED
    if draw is not None and not is_exact and solution.objective.penalty:
        rows = solution.rows
        yield from left_to_penalty(solution.objective.design, rows.block, rows.mass, run)


def _fits_only_the_subsample(solution: Solution, run: Run) -> bool:
    loss, rows, theta = solution.objective.loss, solution.rows, solution.theta
    is_smooth = isinstance(solution.objective.solver, SmoothSolver)
    if not (is_smooth and loss.predictors == 1 and solution.estimate.finite.rank):
        return False
    rounding = 1e-10 * np.abs(rows.y).max()
    if np.abs(rows.y - loss.mean(rows.eta)).max() > rounding:
        return False

    def misses(block: Block) -> bool:
        error = np.abs(block.y - loss.mean(block.linear_predictor(theta)))
        return bool((error > 1e3 * rounding + 1e-7 * np.abs(block.y)).any())

    return solution.objective.design.reduce("checking a perfect fit", misses, max, run)
