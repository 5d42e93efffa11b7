"""The calls that every model shares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from subsampling._blas import blas_for
from subsampling._checks import choose, listed
from subsampling._fitting.drawn import Drawn
from subsampling._fitting.subsample import fit_drawn
from subsampling._fitting.task import Task
from subsampling._fitting.taylor import expand
from subsampling._models.habits import repeatable, warn_if_meant_as_quantile
from subsampling._models.stand_ins import StandIns
from subsampling._results.detached import outcome_first
from subsampling._results.others import TaylorResults, taylor_results
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._sampling.drawing import all_probabilities
from subsampling._sampling.request import make_request
from subsampling._sampling.sample import Sample
from subsampling._sampling.streams import Stream
from subsampling._sampling.weighting import check_weighting
from subsampling._typing import Array, Progress, Seed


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


class SubsampledModel(StandIns):
    @property
    def endog_names(self) -> Any:
        """As in statsmodels. A binomial response's two names print as the one that is modelled."""
        return outcome_first(self.data.ynames)

    def fit_subsample(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Any = None,
        scheme: str = "poisson",
        weighting: str | float = "inverse",
        pilot: Any = None,
        sample: Sample | None = None,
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
        scheme : {"poisson", "replacement"}
        weighting : {"inverse", "count", "unit", "conditional"} or float
            A number mixes count (0) and inverse (1) weights. Only "inverse" and, for logit,
            "conditional" suit scores that depend on the response.
        pilot : size, coefficients or results, optional
            By default a uniform pilot of half the size is drawn, or twice it for "assisted".
        sample : Sample, optional
            Rows drawn earlier, used instead of drawing.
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
        fitter, options = self._fitter(options)
        loss, run = self._loss_for(SubsampledModel.fit_subsample, options), Run(n_jobs, progress)
        if "q" in self._loss_options and "q" not in options:
            warn_if_meant_as_quantile(size)
        task = self._task(loss, cov_type, cov_kwds, use_t, run)
        design = task.design
        how = {"target": target, "terms": terms, "scheme": scheme, "pilot": pilot}
        if sample is None:
            request = make_request(design, loss, run, size, method, **how)
            check_weighting(weighting, loss, request.method._uses_response, request.method._name)
            rng = repeatable(rng)
            stream = Stream.from_seed(rng)
        else:
            defaults = {"method": "influence", "scheme": "poisson"}
            refuse_beside_sample(sample, defaults, size=size, method=method, rng=rng, **how)
            origin = sample._origin
            check_weighting(weighting, loss, origin.uses_response, origin.method)
            if weighting == "conditional" and origin.uses_response:
                raise ValueError(
                    "weighting='conditional' needs the scores that a sample was drawn with, "
                    "and a Sample does not keep them. Draw anew with the same seed."
                )

        def fit(task: Task, run: Run) -> SubsampleResults:
            with blas_for(design.width):
                if sample is None:
                    drawn = Drawn.anew(replace(request, loss=task.loss), stream, run)
                else:
                    drawn = Drawn.earlier(sample, design, run)
                return SubsampleResults._of(self, *fit_drawn(task, drawn, weighting, run), rng)

        return fitter(fit, task, run)

    def sampling_probabilities(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Any = None,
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
        loss = self._loss_for(SubsampledModel.sampling_probabilities, options)
        run, how = Run(n_jobs, progress), {"target": target, "terms": terms, "pilot": pilot}
        request = make_request(self._design, loss, run, size, method, scheme=scheme, **how)
        with blas_for(self._design.width):
            return all_probabilities(request, Stream.from_seed(rng), run)

    def taylor(
        self,
        size: float | None = None,
        method: Any = "influence",
        *,
        target: str | None = None,
        terms: Any = None,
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
        With `conditional=False` the response is random too. The expansion is too hopeful where
        a sample often misses rows of high leverage, as uniform sampling of heavy tails does.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = ss.datasets.ma("T1", rng=0)
        >>> model = ss.OLS(data.endog, data.exog)
        >>> model.taylor(200, "shrinkage").mse < model.taylor(200, "uniform").mse
        True
        """
        loss, run = self._loss_for(SubsampledModel.taylor, options), Run(n_jobs, progress)
        choose("conditional", conditional, [True, False])
        how = {"target": target, "terms": terms, "scheme": scheme, "pilot": pilot}
        request = make_request(self._design, loss, run, size, method, **how)
        check_weighting(weighting, loss, request.method._uses_response, request.method._name)
        with blas_for(self._design.width):
            moments = expand(request, weighting, conditional, Stream.from_seed(rng), run)
        design = [
            ("Method:", request.label),
            ("Size:", f"{request.size:,} rows"),
            ("Sampling:", request.scheme.label),
            ("Weighting:", str(weighting)),
            ("Expansion:", "given the data" if conditional else "unconditional"),
        ]
        return taylor_results(self._description, design, *moments)
