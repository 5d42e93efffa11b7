"""The calls that every model shares."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import choose, is_number, listed, number_in, warn
from subsampling._fitting.conclude import Call
from subsampling._fitting.pipeline import fit
from subsampling._fitting.stopping import OneDraw, Optimal, Stop, WithinError
from subsampling._fitting.taylor import expand
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.covariance import Covariance
from subsampling._measured.costly import refuse_all_rows
from subsampling._measured.estimate import measured_draw
from subsampling._measured.measurements import gather, require_every_wave
from subsampling._models.measured import MeasuringModel
from subsampling._objective import Objective
from subsampling._results.detached import outcome_first
from subsampling._results.results import SubsampleResults
from subsampling._results.taylor import TaylorResults, taylor_results
from subsampling._run import Run, threads_for
from subsampling._sampling.draw import Draw, check_weighting_of
from subsampling._sampling.request import make_request
from subsampling._sampling.sample import Sample
from subsampling._sampling.stages import all_probabilities
from subsampling._sampling.streams import Stream, repeatable, seed_of
from subsampling._typing import Array, Progress, Seed, Terms
from subsampling.exceptions import DataError

# What other packages call our arguments.
_ELSEWHERE = {"random_state": "rng", "seed": "rng", "tau": "q", "quantile": "q"}
_SOLVER_OPTIONS = {"method", "maxiter", "max_iter", "start_params", "max_start_irls", "p_tol"}
# Smaller fractions are common as sizes, and rare as quantiles.
_LEAST_LIKELY_QUANTILE = 0.05

# Gives a call's stopping rule, which for a subsample means drawing it.
StopFor: TypeAlias = Callable[[Objective, Covariance, Run], Stop]


def _warn_if_meant_as_quantile(size: float | None) -> None:
    """statsmodels' `fit` takes the quantile first, where `fit_subsample` takes the size."""
    if is_number(size) and _LEAST_LIKELY_QUANTILE <= size < 1:
        warn(
            f"The first argument is the size, so this fits the median to {100 * size:g}% of the "
            f"rows. For that quantile, write q={size:g}. If you meant the median, add q=0.5.",
            SpecificationWarning,
        )


def refuse_beside_sample(sample: Any, defaults: Mapping[str, str], **given: Any) -> None:
    """A sample is already drawn, so nothing may say how to draw one."""
    if not isinstance(sample, Sample):
        raise TypeError(f"sample must be a Sample; got {type(sample).__name__}.")
    clashing = [
        name
        for name, value in given.items()
        if value is not None and not (isinstance(value, str) and value == defaults.get(name))
    ]
    if clashing:
        raise ValueError(f"sample is already drawn, so {listed(clashing)} would have no effect.")


class SubsampledModel(MeasuringModel):
    # The options that this kind of model adds to every call.
    _loss_options: tuple[str, ...] = ()
    _default_cov_type: ClassVar[str] = "nonrobust"

    @property
    def endog_names(self) -> Any:
        """As in statsmodels. A binomial response's two names print as the one that is modelled."""
        return outcome_first(self.data.ynames)

    def _check_options(self, call: Callable[..., Any], options: dict[str, Any]) -> None:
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

    def _run_for(
        self,
        call: Callable[..., Any],
        options: dict[str, Any],
        n_jobs: int | None,
        progress: Progress,
    ) -> Run:
        """Sorts out the arguments that a call brings along from `fit`."""
        if solver := _SOLVER_OPTIONS.intersection(options):
            raise TypeError(
                f"{call.__name__} chooses its own solver and start, so it needs no "
                f"{listed(sorted(solver))}. Leave that out; tol says how near the optimum to come."
            )
        is_shown = options.pop("disp", True)
        self._check_options(call, options)
        return Run(n_jobs, progress if is_shown else False)

    def _call(self, name: str, use_t: bool | None, rng: Seed = None) -> Call:
        choose("use_t", use_t, [None, True, False])
        return Call(name, self._description, use_t, seed_of(rng))

    def _covariance(
        self,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        objective: Objective,
        run: Run,
    ) -> tuple[Covariance, Objective]:
        if cov_type is None:
            cov_type = "HC1" if self._design.is_survey else self._default_cov_type
        return resolve_covariance(cov_type, cov_kwds, objective, run)

    def _fit(
        self,
        call: Call,
        stop: StopFor,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        options: dict[str, Any],
        run: Run,
    ) -> Any:
        covariance, objective = self._covariance(
            cov_type, cov_kwds, self._objective(**options), run
        )
        found = fit(objective, stop(objective, covariance, run), covariance, call, run)
        return SubsampleResults._of(self, found)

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
        run = self._run_for(SubsampledModel.fit_fast, options, n_jobs, progress)
        tol, rng = number_in("tol", tol, 0, np.inf), repeatable(rng)
        stream, call = Stream.from_seed(rng), self._call("fit_fast", use_t, rng)

        def stop(objective: Objective, covariance: Covariance, run: Run) -> Stop:
            return WithinError(tol, covariance, stream)

        return self._fit(call, stop, cov_type, cov_kwds, options, run)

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
            survey weights, which refuse "nonrobust". "HAC", "hac-panel" and "hac-groupsum" allow
            for autocorrelation, with statsmodels' `cov_kwds`.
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
        run = self._run_for(SubsampledModel.fit_exact, options, n_jobs, progress)
        tol = number_in("tol", tol, 0, np.inf)

        def stop(objective: Objective, covariance: Covariance, run: Run) -> Stop:
            return Optimal(tol, covariance)

        return self._fit(self._call("fit_exact", use_t), stop, cov_type, cov_kwds, options, run)

    def fit_subsample(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Terms = None,
        scheme: str = "poisson",
        weighting: str | float = "inverse",
        pilot: Any = None,
        sample: Sample | None = None,
        nonresponse: str | None = None,
        cov_type: str = "HC3",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> SubsampleResults:
        """Fit the model on a subsample, and say how far that can be from the full-data fit.

        Parameters
        ----------
        size : int or float, optional
            Rows (expected, under Poisson sampling), or a fraction in (0, 1) of the usable rows.
            The default is 5,000 + 200p, or 15,000 + 20p if that is less. Under Poisson sampling,
            n or more gives the full fit.
        method : str, method object or array
            "influence", "assisted", "gradient", "residual", "leverage", "shrinkage",
            "root_leverage", "noise_optimal" or "uniform"; an object of `subsampling.methods`; or
            your own positive scores, one for each row as given.
        target : {"loss", "prediction", "params"}, optional
            What to make precise. For "influence" (default "loss") and "noise_optimal" ("params").
        terms : str or list, optional
            The coefficients or formula terms that matter, for the same two methods.
        scheme : {"poisson", "fixed", "replacement"}
            "fixed" draws exactly `size` rows, without replacement.
        weighting : {"inverse", "count", "unit", "conditional"} or float
            A number mixes count (0) and inverse (1) weights. Only "inverse" and, for logit,
            "conditional" suit scores that depend on the response.
        pilot : size, coefficients or results, optional
            By default a uniform pilot of half the size is drawn, or twice it for "assisted".
        sample : Sample, optional
            Rows drawn earlier, used instead of drawing.
        nonresponse : "random", optional
            Lets the measured rows stand for drawn rows that were not measured, which is otherwise
            an error.
        cov_type : {"HC3", "HC2", "HC1", "HC0", "nonrobust", "cluster"}
        cov_kwds : dict, optional
            For "cluster": `groups`, an array or a column's name, or two for two-way clusters; and
            statsmodels' `use_correction` and `df_correction`.
        use_t : bool, optional
            Whether tests use the t distribution. The default is statsmodels'.
        rng : seed or generator, optional
            It alone decides the sample, whatever the source, its partitions or the threads.
        n_jobs : int, optional
            Threads for each pass. The default is all cores.
        progress : "auto" or bool
            "auto" shows a bar for long work in a terminal or a notebook.
        **options
            `q` (0.5) for `QuantReg`, where a list gives `QuantileFits`; `scale` for `GLM`, as in
            `GLM.fit`.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("MG1", n=50_000, p=2, rng=0).frame
        >>> results = ss.quantreg("y ~ x1 + x2", frame).fit_subsample(1_000, q=0.75, rng=0)
        >>> results.nobs, 900 < results.nobs_subsample < 1_100
        (50000.0, True)
        """
        self._check_options(SubsampledModel.fit_subsample, options)
        if "q" in self._loss_options and "q" not in options:
            _warn_if_meant_as_quantile(size)
        how = {"target": target, "terms": terms, "scheme": scheme, "pilot": pilot}
        if sample is None:
            rng = repeatable(rng)
            stream = Stream.from_seed(rng)
        else:
            defaults = {"method": "influence", "scheme": "poisson"}
            refuse_beside_sample(sample, defaults, size=size, method=method, rng=rng, **how)

        def stop(objective: Objective, covariance: Covariance, run: Run) -> Stop:
            with threads_for(objective.design.width):
                if sample is not None:
                    check_weighting_of(sample, weighting, objective.report)
                    return OneDraw(Draw.earlier(sample, objective, run).weighted(weighting))
                request = make_request(objective, run, size, method, **how)
                request.check_weighting(weighting)
                return OneDraw(Draw.anew(request, stream, run).weighted(weighting))

        run = Run(n_jobs, progress)
        choose("nonresponse", nonresponse, [None, "random"])
        costly = self._costly_beside(sample, run)
        sample = None if sample is None else self._without_unused_records(sample, costly)
        if costly is None:
            call = self._call("fit_subsample", use_t, rng)
            return self._fit(call, stop, cov_type, cov_kwds, options, run)
        if sample is None:
            refuse_all_rows("Without sample=, fit_subsample()", costly.names)
        measured = gather(costly, sample, nonresponse is not None, run)
        if measured is None:
            raise DataError(f"No drawn row has a value of {listed(costly.names)}.")
        require_every_wave(sample, measured.sample)
        model = self._of_measured(costly, measured, run)

        def measured_stop(objective: Objective, covariance: Covariance, run: Run) -> Stop:
            check_weighting_of(sample, weighting, objective.report)
            with threads_for(objective.design.width):
                return OneDraw(measured_draw(costly, measured, objective, weighting, run))

        call = model._call("fit_subsample", use_t, sample._records.seed)
        found = model._fit(call, measured_stop, cov_type, cov_kwds, options, run)
        # The results' model keeps its names, and refuses what needs all rows.
        model._recipe, model._costly = self._recipe, costly
        return found

    def sampling_probabilities(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Terms = None,
        scheme: str = "poisson",
        pilot: Any = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> Array:
        """The probabilities that `fit_subsample` uses with the same arguments.

        Returns
        -------
        ndarray
            One value for each row as given, 0 where it is unusable. Under Poisson sampling they
            are inclusion probabilities that sum to `size`; under replacement, the probabilities
            of one draw, which sum to 1.

        Examples
        --------
        >>> import subsampling as ss
        >>> model = ss.ols("y ~ x1", ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame)
        >>> round(float(model.sampling_probabilities(200, "leverage").sum()), 6)
        200.0
        """
        self._check_options(SubsampledModel.sampling_probabilities, options)
        run, how = Run(n_jobs, progress), {"target": target, "terms": terms, "pilot": pilot}
        request = make_request(self._objective(**options), run, size, method, scheme=scheme, **how)
        with threads_for(self._design.width):
            return all_probabilities(request, Stream.from_seed(rng), run)

    def taylor(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Terms = None,
        scheme: str = "poisson",
        weighting: str | float = "inverse",
        pilot: Any = None,
        conditional: bool = True,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> TaylorResults:
        """The bias and variance that a design would give, from all rows (Ma, Mahoney & Yu 2015).

        The arguments are those of `fit_subsample`; `rng` matters only through a pilot or a sketch.
        With `conditional=False` the response is random too. The expansion fails, and warns, where
        a sample often misses rows of high leverage, as uniform sampling of heavy tails does.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = ss.datasets.ma("T1", rng=0)
        >>> model = ss.OLS(data.endog, data.exog)
        >>> model.taylor(200, "shrinkage").mse < model.taylor(200, "uniform").mse
        True
        """
        self._check_options(SubsampledModel.taylor, options)
        run = Run(n_jobs, progress)
        choose("conditional", conditional, [True, False])
        how = {"target": target, "terms": terms, "scheme": scheme, "pilot": pilot}
        request = make_request(self._objective(**options), run, size, method, **how)
        request.check_weighting(weighting)
        with threads_for(self._design.width):
            moments = expand(request, weighting, conditional, Stream.from_seed(rng), run)
        design = [
            ("Method:", request.label),
            ("Size:", f"{request.size:,} rows"),
            ("Sampling:", request.scheme.label),
            ("Weighting:", str(weighting)),
            ("Expansion:", "given the data" if conditional else "unconditional"),
        ]
        return taylor_results(self._description, design, *moments)
