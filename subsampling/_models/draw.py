"""Choose rows to measure, before any response exists."""

import contextlib
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from subsampling._blocks.build import Requirements, from_formula
from subsampling._blocks.design import Design
from subsampling._checks import warn
from subsampling._losses.squared import SquaredLoss
from subsampling._models.recipe import caller_scope
from subsampling._objective import Objective
from subsampling._run import Run, threads_for
from subsampling._sampling.draw import Draw
from subsampling._sampling.request import Request, make_request
from subsampling._sampling.sample import Sample
from subsampling._sampling.selection import EmptySampleError
from subsampling._sampling.streams import Stream, repeatable, seed_of
from subsampling._typing import Progress, Seed, Terms

# A sample of this size is empty once in 10¹¹ draws.
_NEVER_EMPTY = 25
_SAME_SEED = (
    "The rows that this seed favours are left out, as if they had been drawn before, so other "
    "random numbers were used. To add a wave to a sample, use a model's draw(size, after=sample)."
)
_MANY_LEVELS = 1_000


def draw(
    formula: str,
    data: Any,
    size: float | None = None,
    method: Any = "root_leverage",
    *,
    target: str | None = None,
    terms: Terms = None,
    scheme: str = "poisson",
    subset: Any = None,
    rng: Seed = None,
    eval_env: Any = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Sample:
    """Choose which rows to measure, from the predictors alone.

    Fit them afterwards with ``fit_subsample(sample=…)``, on the same rows in the same order. The
    rows that were not drawn need no response.

    Parameters
    ----------
    formula : str
        The predictors, such as ``"~ x1 + x2"``.
    method : str, method object or array
        Any that needs no response: "root_leverage" (Chen et al.), "leverage", "shrinkage",
        "uniform", ``NoiseOptimal(nsr=…)``, or your own scores.
    data, subset, eval_env
        As for `from_formula`.
    size, target, terms, scheme, rng, n_jobs, progress
        As for `fit_subsample`.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> frame = ss.datasets.zhu("MG1", n=5_000, p=2, rng=0).frame
    >>> sample = ss.draw("~ x1 + x2", frame, 300, rng=0)
    >>> measured = frame.assign(y=frame.y.where(np.isin(np.arange(5_000), sample.rows)))
    >>> ss.ols("y ~ x1 + x2", measured).fit_subsample(sample=sample).nobs
    5000.0
    """
    run, loss = Run(n_jobs, progress), SquaredLoss()
    needs = Requirements(response_columns=0)
    design = from_formula(formula, data, caller_scope(eval_env, 1), needs, run, subset)[0]
    _warn_of_identifiers(design)
    request = make_request(
        Objective.of(design, loss), run, size, method, target=target, terms=terms, scheme=scheme
    )
    if request.method._needs_coefficients(loss):
        raise ValueError(
            f"method={request.method._name!r} needs a response, and draw() has none. Use "
            "'root_leverage', 'leverage', 'shrinkage', 'uniform' or NoiseOptimal(nsr=...)."
        )
    rng = repeatable(rng)
    with threads_for(design.width):
        return _full_sample(request, Stream.from_seed(rng), run)._noting(seed=seed_of(rng))


def _full_sample(request: Request, stream: Stream, run: Run) -> Sample:
    with contextlib.suppress(EmptySampleError):
        sample = Draw.anew(request, stream, run).sample
        wanted = min(request.size, request.design.census(run).n_usable)
        if sample.counts.sum() >= wanted - 5 * wanted**0.5:
            return sample
    if request.size < _NEVER_EMPTY:
        return Draw.anew(request, stream, run).sample
    warn(_SAME_SEED, SpecificationWarning)
    return Draw.anew(request, stream.child("again"), run).sample


def _warn_of_identifiers(design: Design) -> None:
    """A dot takes in every column, and data that is drawn for review often has an identifier."""
    for factor in design.maker.predictors.factors:
        if len(factor.levels or ()) >= _MANY_LEVELS:
            warn(
                f"{factor.name!r} has {len(factor.levels or ()):,} levels, so the draw must invert "
                f"a matrix of {design.width:,} columns, which is slow and takes "
                f"{8 * design.width**2 / 1e6:,.0f} MB for each copy. If it is an identifier, leave "
                f"it out, as in '~ . - {factor.name}'.",
                ValueWarning,
            )
