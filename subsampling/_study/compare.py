"""`compare`, and the study that it returns."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import choose, listed, whole_number
from subsampling._models.subsampled import SubsampledModel
from subsampling._results.plots import plot_study
from subsampling._results.tables import Summary, SummaryTable, number
from subsampling._run import Run, threads_for
from subsampling._sampling import user_methods as own_methods
from subsampling._sampling.scoring import Method
from subsampling._sampling.selection import EmptySampleError
from subsampling._sampling.streams import Stream
from subsampling._study.arms import FIT_KEYS, PROJECTION_KEYS, Arm, make_arm, with_shared_scores
from subsampling._study.reference import Reference, make_reference
from subsampling._typing import Array, PlotAxes, Progress, Seed
from subsampling.exceptions import (
    AliasedWarning,
    ConvergenceWarning,
    SeparationWarning,
    SmallSampleWarning,
)

_MEASURES = ("squared_bias", "variance", "mse", "excess_loss", "coverage", "failures", "time")
_ERRORS = ("mse_se", "excess_loss_se", "coverage_se")


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """A Monte Carlo comparison.

    Attributes
    ----------
    table : DataFrame
        A row for each `method` and `size`. `squared_bias`, `variance` and `mse` are sums over the
        coefficients. `excess_loss` is the mean excess of the loss over all rows (half the deviance,
        or the check loss). `coverage` is that of the 95% intervals. `failures` counts the repeats
        with a NaN coefficient or no convergence, which the other columns leave out. `time` is the
        mean seconds for a fit, without the work that repeats share. `mse_se`, `excess_loss_se`
        and `coverage_se` are the Monte Carlo standard errors of those three.
    errors : dict
        For each (method, size), a frame of the estimates less their target, a row for each repeat.
    """

    table: pd.DataFrame
    errors: dict[tuple[str, int], pd.DataFrame]
    _scope: str = field(compare=False)

    def summary(self) -> Summary:
        """The table, as a report."""
        rows = [
            [
                str(row.method),
                f"{row.size:,}",
                number(row.squared_bias),
                number(row.variance),
                number(row.mse),
                number(row.excess_loss),
                f"{row.coverage:.3f}",
                f"{row.failures}",
            ]
            for row in self.table.itertuples()
        ]
        headers = ["size", "sq. bias", "variance", "mse", "exc. loss", "coverage", "failures"]
        notes = [f"{self._scope}."]
        table = self.table
        notes.append(
            f"Monte Carlo errors are at most {(table.mse_se / table.mse).max():.0%} of the mse, "
            f"and {table.coverage_se.max():.3f} in the coverage."
        )
        if table.failures.any():
            notes.append(
                "The other columns leave failed repeats out, which flatters a method that has many."
            )
        return Summary([SummaryTable(rows, headers, "Monte Carlo Comparison")], notes)

    def plot(self, measure: str = "mse", *, ax: PlotAxes | None = None) -> Any:
        """Plot a column of the table against the size, with bars of two Monte Carlo errors."""
        choose("measure", measure, [*_MEASURES, *_ERRORS])
        return plot_study(self.table, measure, ax)

    def __repr__(self) -> str:
        return f"<Study: {self._scope}>\n{self.table.to_string(index=False)}"


def compare(
    model: Any,
    sizes: Any,
    methods: Any,
    *,
    replications: int = 200,
    simulate: Any = None,
    params: Any = None,
    sigma: float | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    **arguments: Any,
) -> Study:
    """Compare sampling methods by Monte Carlo.

    Parameters
    ----------
    model : any of the package's models
    sizes : size or list of sizes
    methods : list or mapping
        Names or method objects; or a mapping from labels to those, or to dictionaries of arguments
        for `fit_subsample`. With ``"estimator": "projection"`` they are for `fit_projection`.
    replications : int
        Within one repeat, all methods share their random numbers, so their errors are paired.
    simulate : True, coefficients or function, optional
        By default the data is fixed, and estimates are scored against the full-data fit. Otherwise
        each repeat has a new response, and is scored against the true coefficients. True draws it
        from the full-data fit, and coefficients from the model with those. A function takes a NumPy
        generator, and returns a response for each row as given.
    params : coefficients, optional
        The truth behind a `simulate` function.
    sigma : float, optional
        The square root of the scale of simulated responses; by default the full-data fit's.
    rng, n_jobs, progress
        As for `fit_subsample`.
    **arguments
        Fit arguments for all methods that take them, such as `scheme` or `q`. With `terms`,
        only those coefficients are scored, and the methods that can aim at them do.

    Examples
    --------
    >>> import subsampling as ss
    >>> data = ss.datasets.ma("T1", rng=0)
    >>> model = ss.OLS(data.endog, data.exog)
    >>> study = ss.compare(model, [200], ["uniform", "shrinkage"], replications=20, rng=0)
    >>> bool(study.table.mse[1] < study.table.mse[0])
    True
    """
    if not isinstance(model, SubsampledModel):
        raise TypeError("model must be one of subsampling's models, such as OLS or GLM.")
    replications, run, quiet = (
        whole_number("replications", replications, 2),
        Run(n_jobs, progress),
        Run(n_jobs, False),
    )
    valid = [*FIT_KEYS, *model._loss_options]
    if unknown := set(arguments) - set(valid):
        raise TypeError(
            f"compare got the unknown argument {listed(unknown)}. Fits take {listed(valid, 12)}."
        )
    objective = model._objective(
        **{key: arguments.pop(key) for key in model._loss_options if key in arguments}
    )
    labelled = _labelled(methods)
    estimators = {{**arguments, **own}.get("estimator") for own in labelled.values()}
    if estimators == {"projection"} and (unused := set(arguments) - set(PROJECTION_KEYS)):
        raise TypeError(f"The projection estimator does not take {listed(unused)}.")
    arms: dict[tuple[str, int], Arm] = {}
    shared_scores: dict[Any, Array] = {}
    with threads_for(model._design.width):
        for label, own in labelled.items():
            for size in [sizes] if np.ndim(sizes) == 0 else sizes:
                arm = make_arm(model, objective, size, arguments, own, run)
                arms[label, arm.request.size] = with_shared_scores(arm, shared_scores, run)
        if not arms:
            raise ValueError("compare needs at least one size and one method.")
        reference = make_reference(objective, simulate, params, sigma, run)
        with run.bar("comparing", replications, "repeats") as advance:
            outcomes = _repeat(arms, reference, replications, Stream.from_seed(rng), quiet, advance)
        scored = {key: _score(arms[key], reference, found, run) for key, found in outcomes.items()}
    table = pd.DataFrame([{"method": k[0], "size": k[1], **row} for k, (row, _) in scored.items()])
    against = "the true coefficients" if reference.respond else "the full-data fit"
    errors = {key: frame for key, (_, frame) in scored.items()}
    return Study(table, errors, f"{replications:,} repeats, scored against {against}")


def _labelled(methods: Any) -> dict[str, Mapping[str, Any]]:
    if not isinstance(methods, Mapping):
        kinds = str | Method | own_methods.Method
        given: list[Any] = [methods] if isinstance(methods, kinds) else list(methods)
        if not all(isinstance(each, kinds) for each in given):
            raise TypeError("To compare scores or fit arguments, map a label to each.")
        methods = {}
        for each in given:
            is_own = isinstance(each, own_methods.Method)
            label = type(each).__name__ if is_own else getattr(each, "_label", each)
            if is_own and label in methods:
                raise ValueError(f"Two methods are called {label!r}. Map a label to each.")
            methods[label] = each
    return {k: v if isinstance(v, Mapping) else {"method": v} for k, v in methods.items()}


def _repeat(
    arms: dict[Any, Arm],
    reference: Reference,
    replications: int,
    stream: Stream,
    run: Run,
    advance: Any,
) -> dict[Any, list[tuple[Array, Array, float]]]:
    outcomes: dict[Any, list[tuple[Array, Array, float]]] = {key: [] for key in arms}
    with warnings.catch_warnings():
        # What these would say is counted in the table.
        for category in (AliasedWarning, SeparationWarning, SmallSampleWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        for repeat in range(replications):
            respond = reference.respond
            response = respond(stream.child("response", repeat).generator()) if respond else None
            for key, arm in arms.items():
                start = time.perf_counter()
                try:
                    params, intervals = arm.run_once(response, stream.child("repeat", repeat), run)
                except EmptySampleError:
                    params = np.full(len(arm.columns), np.nan)
                    intervals = np.column_stack([params, params])
                outcomes[key].append((params, intervals, time.perf_counter() - start))
            advance(1)
    return outcomes


def _score(
    arm: Arm, reference: Reference, outcomes: list[tuple[Array, Array, float]], run: Run
) -> tuple[dict[str, Any], pd.DataFrame]:
    design, known = reference.design, reference.known[arm.columns]
    columns = arm.columns[known]
    truth = (design.basis.to_params @ reference.theta)[columns]
    params, intervals, seconds = map(np.array, zip(*outcomes, strict=True))
    errors = params[:, known] - truth
    fitted = np.isfinite(errors).all(axis=1)
    row: dict[str, Any] = dict.fromkeys(_MEASURES, np.nan)
    row |= {"failures": int((~fitted).sum()), "time": seconds.mean()}
    row |= dict.fromkeys(_ERRORS, np.nan)
    if fitted.any():
        good, bounds = errors[fitted], intervals[fitted][:, known]
        # An interval of no width, as when every row is drawn, covers up to rounding.
        rounding = 1e-9 * np.abs(truth)
        losses = reference.excess_loss(good @ design.basis.from_params[:, columns].T, run)
        covers = (bounds[..., 0] <= truth + rounding) & (truth - rounding <= bounds[..., 1])
        means = {
            "mse": (good**2).sum(axis=1),
            "excess_loss": losses,
            "coverage": covers.mean(axis=1),
        }
        row |= {name: each.mean() for name, each in means.items()}
        row |= {f"{name}_se": pd.Series(each).sem() for name, each in means.items()}
        row |= {
            "squared_bias": np.sum(good.mean(axis=0) ** 2),
            "variance": good.var(axis=0).sum(),
        }
    return row, pd.DataFrame(errors, columns=[design.names[j] for j in columns])
