"""`fit_fast` and `fit_exact`, which stand in for statsmodels' `fit`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from subsampling._blas import blas_for
from subsampling._checks import choose, listed, number_in
from subsampling._fitting.absorbed import fit_absorbed
from subsampling._fitting.exact import fit_exact
from subsampling._fitting.fast import fit_fast
from subsampling._fitting.task import Task
from subsampling._inference.covariance_type import resolve_covariance
from subsampling._losses.base import Loss
from subsampling._models.habits import repeatable
from subsampling._models.lazy import LazyModel
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._typing import Progress, Seed

# What other packages call our arguments.
_ELSEWHERE = {"random_state": "rng", "seed": "rng", "tau": "q", "quantile": "q"}
_SOLVER_OPTIONS = {"method", "maxiter", "max_iter", "start_params", "max_start_irls", "p_tol"}

Fit = Callable[[Task, Run], SubsampleResults]
# Makes the fit once, or once for each of several quantiles.
Fitter = Callable[[Fit, Task, Run], Any]


class StandIns(LazyModel):
    # The options that this kind of model adds to every call.
    _loss_options: tuple[str, ...] = ()
    _default_cov_type: ClassVar[str] = "nonrobust"

    def _loss(self, **options: Any) -> Loss:
        raise NotImplementedError

    def _fitter(self, options: dict[str, Any]) -> tuple[Fitter, dict[str, Any]]:
        """How often to fit, and the options of the first fit."""
        return (lambda fit, task, run: fit(task, run)), options

    def _loss_for(self, call: Any, options: dict[str, Any]) -> Loss:
        if unknown := set(options) - set(self._loss_options):
            code = call.__code__
            valid = [
                *code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount],
                *self._loss_options,
            ]
            meant = [_ELSEWHERE[name] for name in unknown if _ELSEWHERE.get(name) in valid]
            raise TypeError(
                f"{call.__name__} got the unknown argument {listed(sorted(unknown))}. "
                + (f"Use {listed(meant)}." if meant else f"It takes {listed(valid, len(valid))}.")
            )
        return self._loss(**options)

    def _task(self, loss: Loss, cov_type: Any, cov_kwds: Any, use_t: Any, run: Run) -> Task:
        choose("use_t", use_t, [None, True, False])
        if cov_type is None:
            cov_type = "HC1" if self._design.is_survey else self._default_cov_type
        kind, design = resolve_covariance(cov_type, cov_kwds, self._design, run)
        return Task(self._description, design, loss, kind, use_t)

    def _loss_and_run(
        self, call: Any, options: dict[str, Any], n_jobs: int | None, progress: Progress
    ) -> tuple[Loss, Run]:
        """Sorts out the arguments that a call brings along from `fit`."""
        if solver := _SOLVER_OPTIONS.intersection(options):
            raise TypeError(
                f"{call.__name__} chooses its own solver and start, so it needs no "
                f"{listed(sorted(solver))}. Leave that out; tol says how near the optimum to come."
            )
        is_shown = options.pop("disp", True)
        return self._loss_for(call, options), Run(n_jobs, progress if is_shown else False)

    def fit_fast(
        self,
        *,
        tol: float = 1 / 3,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> SubsampleResults:
        """Nearly the precision of `fit`, usually from one read of the data.

        It takes the cheapest route: one assisted round, another if that fell short, or the exact
        fit where that costs no more. The same call gives the same numbers.

        Parameters
        ----------
        tol : float
            The largest subsampling error of any coefficient, as a share of its full-data standard
            error. `bse` counts it, so at the default the errors are at most 5% wider.
        cov_type, cov_kwds, use_t, n_jobs, progress, **options
            As for `fit_exact`.
        rng : seed or generator, optional
            Another seed gives another fit within `tol`.

        Examples
        --------
        >>> import statsmodels.api as sm, subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=400_000, p=2, rng=0).frame
        >>> model = ss.glm("I(1 * (y > 0)) ~ x1 + x2", frame, family=sm.families.Binomial())
        >>> fast, exact = model.fit_fast(), model.fit_exact()
        >>> bool((abs(fast.params - exact.params) < exact.bse).all())
        True
        """
        fitter, options = self._fitter(options)
        loss, run = self._loss_and_run(StandIns.fit_fast, options, n_jobs, progress)
        tol, rng = number_in("tol", tol, 0, np.inf), repeatable(rng)
        task, stream = self._task(loss, cov_type, cov_kwds, use_t, run), Stream.from_seed(rng)

        def fit(task: Task, run: Run) -> SubsampleResults:
            with blas_for(task.design.width):
                return SubsampleResults._of(self, *fit_fast(task, tol, stream, run), rng)

        return fitter(fit, task, run)

    def fit_exact(
        self,
        *,
        tol: float = 0.01,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> SubsampleResults:
        """The table of `fit`, from a few reads of the data and without its design matrix.

        Parameters
        ----------
        tol : float
            The distance allowed from the optimum, in standard errors. The result is usually far
            nearer, and a quantile regression reaches the optimum itself.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            The default is "nonrobust" as in `fit`, but "HC3" for quantiles, and "HC1" under
            survey weights, which refuse "nonrobust".
        cov_kwds, use_t, n_jobs, progress
            As for `fit_subsample`.
        **options
            `q` for `QuantReg`, where it may also come first, and may be a list; `scale` for `GLM`;
            and `disp=False`, which hides the progress bar.

        Examples
        --------
        >>> import numpy as np, subsampling as ss
        >>> model = ss.ols("y ~ x1 + x2", ss.datasets.zhu("GA", n=50_000, p=2, rng=0).frame)
        >>> np.allclose(model.fit_exact().bse, model.fit().bse)
        True
        """
        fitter, options = self._fitter(options)
        loss, run = self._loss_and_run(StandIns.fit_exact, options, n_jobs, progress)
        tol = number_in("tol", tol, 0, np.inf)
        task = self._task(loss, cov_type, cov_kwds, use_t, run)
        route = fit_exact if task.design.absorption is None else fit_absorbed

        def fit(task: Task, run: Run) -> SubsampleResults:
            with blas_for(task.design.width):
                return SubsampleResults._of(self, *route(task, tol, run))

        return fitter(fit, task, run)
