"""The results of a subsample fit or a refined one."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling import _storage
from subsampling._checks import choose, number_in, whole_number
from subsampling._effects.fitted import FixedEffects
from subsampling._fitting.diagnostics import Diagnostics
from subsampling._fitting.pipeline import Fit, refine
from subsampling._fitting.state import Description, FitState
from subsampling._formula.saved import save_encoder
from subsampling._inference.bound import ErrorBound, error_bound
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.precision import PrecisionCurve
from subsampling._objective import saved_report
from subsampling._results import plots
from subsampling._results.base import interval
from subsampling._results.detached import detached_model
from subsampling._results.elemental import DEFAULT_DRAWS, ElementalDiagnostics, diagnose
from subsampling._results.goodness_of_fit import GoodnessOfFit
from subsampling._results.labels import chosen
from subsampling._results.margeff import MargeffOptions, column_effects
from subsampling._results.marginal_effects import ByVariable
from subsampling._results.reporting import Reporting
from subsampling._run import Run, threads_for
from subsampling._sampling.sample import Sample
from subsampling._typing import Array, PlotAxes, Progress, Seed, Terms

_CURVES_SHOWN = 6


class SubsampleResults(Reporting, GoodnessOfFit, ByVariable):
    """A statsmodels results object, with the error that subsampling causes set out beside it.

    Full-data statistics have statsmodels' names: `rsquared`, `rsquared_adj`, `ssr`, `scale`, `llf`,
    `aic` and `bic` for least squares; `deviance`, `null_deviance`, `pearson_chi2` and `llnull` too
    for a GLM; `prsquared`, `bandwidth` and `sparsity` for quantiles. They are weighted estimates
    until `refine` makes them exact.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("MG1", n=50_000, p=2, rng=0).frame
    >>> quick = ss.ols("y ~ x1 + x2", frame).fit_subsample(1_000, rng=0)
    >>> exact = quick.refine()
    >>> bool((abs(quick.params - exact.params) < 4 * quick.bse_subsampling).all())
    True
    """

    def __init__(self) -> None:
        raise TypeError("Results come from a model's fits, from refine, or from load.")

    @classmethod
    def _of(cls, model: Any, fit: Fit) -> "SubsampleResults":
        results = object.__new__(cls)
        results.model, results.use_t = model, fit.state.use_t
        results._state, results._report, results._fit = (
            fit.state,
            fit.solution.objective.report,
            fit,
        )
        results._saved_encoder, results._saved_response, results._namespace = None, None, {}
        return results

    def _diagnostics(self, call: str) -> Diagnostics:
        return self._attached(call).diagnostics

    @functools.cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        """The rows that were drawn. An exact fit gives those that guided its last step."""
        return self._diagnostics("sample").sample

    @functools.cached_property
    def _n_drawn(self) -> int:
        return len(self.sample)

    def __repr__(self) -> str:
        state, rows = self._state, f"all {self._state.n_usable:,} rows"
        if state.has_sample and not state.is_full_fit:
            method = self.sample._origin.method
            rows = f"{self.nobs_subsample:,} of {state.n_usable:,} rows by {method}"
            rows = rows if state.is_subsample else f"refined from {rows}"
        name = state.description.model + self._report.title_suffix
        return f"<SubsampleResults: {name}, {len(state.theta)} coefficients, {rows}>"

    @property
    def nobs_subsample(self) -> int:
        """The number of distinct rows drawn."""
        return self._n_drawn

    @property
    def cov_subsampling(self) -> Any:
        """The Taylor variance about the full-data fit, given the data."""
        return self._label(self._state.matrix(self._state.cov_subsampling), square=True)

    @property
    def bse_subsampling(self) -> Any:
        """The standard errors of `cov_subsampling`."""
        return self._label(self._errors(self._state.cov_subsampling))

    @property
    def cov_full_data(self) -> Any:
        """The variance that the full-data fit would have."""
        return self._label(self._state.matrix(self._state.cov_full_data), square=True)

    @property
    def bias(self) -> Any:
        """The Taylor estimate of the mean of `params` less the full-data fit, given the data."""
        state = self._state
        return self._label(state.vector(0 * state.theta if state.is_full_fit else self._bias))

    @functools.cached_property
    def _bias(self) -> Array:
        state = self._state
        return (
            self._diagnostics("bias").bias() if state.is_subsample else np.zeros_like(state.theta)
        )

    @property
    def penalty(self) -> pd.DataFrame | None:
        """Each penalised term's strength `alpha` and effective degrees of freedom `df`."""
        if (found := self._state.penalty) is None:
            return None
        return pd.DataFrame({name: found[name] for name in ("alpha", "df")}, found["terms"])

    @property
    def fixed_effects(self) -> dict[str, Any]:
        """For each absorbed factor, a Series of its levels' effects; empty without `absorb`.

        The first factor's include the constant, and each other factor's first level is zero.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"y": [1, 3, 6, 8], "x": [0, 1, 0, 1], "shop": list("aabb")}
        >>> results = ss.ols("y ~ x", data, absorb="shop").fit_subsample(cov_type="nonrobust")
        >>> results.fixed_effects["shop"].round(6).to_dict()
        {'a': 1.0, 'b': 6.0}
        """
        state = self._state
        return {} if state.fixed_effects is None else state.fixed_effects.series(state.theta)

    @property
    def converged(self) -> bool:
        """Whether the fit reached its optimum: the full data's, if it was refined."""
        return self._state.converged

    @property
    def passes(self) -> int:
        """The passes spent on the coefficients after the first draw, without the covariance's."""
        return self._state.passes

    def conf_int(self, alpha: float = 0.05, *, estimand: str = "population") -> Any:
        """Intervals for the population's coefficients or, with "full_data", the full-data fit."""
        choose("estimand", estimand, ["population", "full_data"])
        state = self._state
        is_narrow = estimand == "full_data" and state.is_centred
        errors = self._errors(state.cov_subsampling if is_narrow else state.cov_total)
        return self._label(interval(state.vector(state.theta), errors, alpha, self._df))

    def refine(
        self,
        tol: float = 0.01,
        *,
        passes: int | None = None,
        exact_cov: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> "SubsampleResults":
        """The full-data fit, in a few passes. These results are left as they are.

        Parameters
        ----------
        tol : float
            The distance allowed from the optimum, in full-data standard errors. Quantile
            regression reaches the optimum exactly.
        passes : int, optional
            The most passes to spend on the coefficients; 1 gives the one-step estimator.
            `cov_subsampling` then describes the error that is left.
        exact_cov : bool
            Compute the covariance and the fit statistics from all rows. Otherwise they stay the
            subsample's estimates.
        cov_type, cov_kwds : optional
            As for `fit_subsample`. By default they are inherited.
        """
        earlier, run = self._attached("refine()"), Run(n_jobs, progress)
        tol = number_in("tol", tol, 0, np.inf)
        passes = None if passes is None else whole_number("passes", passes)
        choose("exact_cov", exact_cov, [True, False])
        covariance, objective = earlier.inference.covariance, earlier.solution.objective
        if cov_kwds is not None or cov_type not in (None, covariance.name):
            covariance, objective = resolve_covariance(
                cov_type or self.cov_type, cov_kwds, objective, run
            )
        return self._of(
            self.model, refine(earlier, objective, covariance, tol, passes, exact_cov, run)
        )

    def elemental(
        self,
        draws: int = DEFAULT_DRAWS,
        rng: Seed = None,
        *,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> ElementalDiagnostics:
        """Check, in two passes, whether the sample missed rows that dominate a coefficient.

        The verdict and the distances then join `summary`, and are saved with the results.

        Parameters
        ----------
        draws : int
            The elemental estimates to draw from the data, and from the sample. Their time grows
            as draws·p³, and not with n. Above about 100 columns the default falls, to 200 at least.
        rng : seed or generator, optional

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=20_000, p=2, rng=0).frame
        >>> found = ss.ols("y ~ x1 + x2", frame).fit_subsample(500, rng=0).elemental(rng=0)
        >>> bool(found.distances.max() < found.noise)
        True
        """
        diagnostics, run = self._diagnostics("elemental()"), Run(n_jobs, progress)
        draws = whole_number("draws", draws, 2)
        with threads_for(diagnostics.design.width):
            self._elemental, found = diagnose(self._state, diagnostics, draws, rng, run)
        return found

    @functools.cached_property
    def _elemental(self) -> dict[str, Any]:
        return self._diagnostics("The elemental diagnostics").estimated_coverage()

    @functools.cached_property
    def _precision(self) -> PrecisionCurve:
        return self._diagnostics("required_size()").precision()

    @functools.cached_property
    def _bound(self) -> dict[str, Any] | None:
        return self._diagnostics("error_bound()").bound_constants()

    def required_size(self, bse: Any) -> int:
        """The size at which this design's subsampling standard errors fall to `bse`.

        An exact fit has no design, and answers for uniform sampling.

        Parameters
        ----------
        bse : number, array or mapping
            One value for all coefficients, one for each, or one for each of some names of
            coefficients or terms.
        """
        names, unknown = self._state.description.names, self._state.unidentified
        if isinstance(bse, Mapping | pd.Series):
            wanted = {
                int(column): value
                for name, value in dict(bse).items()
                for column in chosen(self._state.description, [name], "bse")
            }
        elif np.shape(bse) in ((), (len(names),), np.shape(self.params)):
            wanted = dict(enumerate(np.broadcast_to(np.ravel(bse, "F"), len(names)).tolist()))
            wanted = {column: value for column, value in wanted.items() if not unknown[column]}
        else:
            raise ValueError(
                f"bse must be one number, or one for each of {len(names)} coefficients."
            )
        sizes = [float(len(names))]
        for column, value in wanted.items():
            if unknown[column] or np.isnan(self._precision.variances[0, column]):
                raise ValueError(f"{names[column]!r} has no standard error to extrapolate from.")
            number_in("bse", value, 1e-150, np.inf, closed=True)
            sizes.append(self._precision.size_for(column, value**2))
        return int(np.ceil(max(sizes) - 1e-6))

    def error_bound(self, delta: float = 0.05) -> ErrorBound:
        """Zhu's bound on the subsample fit's distance from the full-data fit, for least squares.

        It holds with probability 1 − `delta`, and is loose; `bse_subsampling` is the sharp figure.
        """
        if self._bound is None:
            raise ValueError(
                "Zhu's bound holds for least squares with inverse weights only, unassisted "
                "and without a penalty."
            )
        return error_bound(self._bound, number_in("delta", delta, 0, 1))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Marginal effects over all rows, with errors from the total covariance.

        The arguments and the result are those of statsmodels, without ``at="all"``. Offsets and
        frequency and survey weights count.
        """
        self._require("get_margeff", ValueError)
        self._refuse_with_effects("get_margeff", "Write the factors in the formula.")
        state, design = self._state, self._own_design("get_margeff()")
        options, run = MargeffOptions(at, method, atexog, dummy, count), Run(n_jobs, progress)
        return column_effects(
            state, design, self._report, self._covariance_of_averages, options, run
        )

    def plot_sample(self, ax: PlotAxes | None = None) -> Any:
        """The drawn rows by leverage and residual, against a thinned background of all rows.

        A measured sample has no background, as the other rows' residuals are not known.
        """
        return plots.plot_sample(self._diagnostics("plot_sample()"), ax, Run())

    def plot_precision(self, ax: PlotAxes | None = None, *, terms: Terms = None) -> Any:
        """Standard errors against the size, as multiples of the full-data floor.

        Without `terms`, six coefficients are shown, from the nearest to that floor to the farthest.
        """
        state, origin = self._state, self.sample._origin
        columns = chosen(state.description, terms)
        floor = state.variances(state.cov_full_data)
        if terms is None:
            known = np.flatnonzero(floor > 0)
            ranked = known[np.argsort(self._precision.variances[0, known] / floor[known])]
            picks = np.linspace(0, len(ranked) - 1, min(len(ranked), _CURVES_SHOWN))
            columns = ranked[np.rint(picks).astype(int)][::-1]
        size = min(origin.size, origin.n_usable)
        return plots.plot_precision(
            state.description.names, columns, self._precision, floor, size, origin.n_usable, ax
        )

    def save(self, fname: _storage.File, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file. The data is never written.

        As in statsmodels, `remove_data` also drops the data from this object.
        """
        _storage.save(self, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(
        cls, fname: _storage.File, namespace: Mapping[str, Any] | None = None
    ) -> "SubsampleResults":
        """Read saved results. The file is a pickle, so load only files that you trust.

        Parameters
        ----------
        namespace : mapping, optional
            The user's own functions that the formula calls, by name. `predict` needs them.
        """
        results = _storage.load(cls, fname)
        results._use_names(dict(namespace or {}))
        return results

    def _use_names(self, namespace: Mapping[str, Any]) -> None:
        self._namespace, self._report = namespace, self._report.with_names(namespace)

    def remove_data(self) -> None:
        """Let go of the data and the model. What a loaded result can do still works."""
        packed, namespace = self.__getstate__(), self._namespace
        encoders = {k: v for k in ("_encoder", "_response_encoder") if (v := vars(self).get(k))}
        self.__dict__.clear()
        self.__setstate__(packed)
        self._use_names(namespace)
        self.__dict__.update(encoders)

    def __getstate__(self) -> dict[str, Any]:
        saved, response = self._saved_encoder, self._saved_response
        if self._fit is not None and self._encoder is not None:
            saved = save_encoder(self._encoder)
            response = save_encoder(self._response_encoder) if self._response_encoder else None
        if (
            self._state.n_absorbed
            and self._fit
            and self._fit.solution.objective.design.view.in_memory
        ):
            # The test against the effects alone cannot be made without the data.
            hasattr(self, "llr")
        description = self._state.description
        names, columns = (
            [name if _storage.is_plain(name) else str(name) for name in each]
            for each in (description.names, description.columns)
        )
        description = replace(description, names=names, columns=tuple(columns))
        fit = replace(self._state, use_t=self.use_t, description=description)
        sample = self.sample if self._state.has_sample else self.sample._restricted(np.arange(0))
        plain = {"sample": sample._state(), "n_drawn": self._n_drawn, "encoder": saved}
        plain["response"] = response
        if self._state.has_sample:
            plain |= {
                "elemental": self._elemental,
                "precision": asdict(self._precision),
                "bound": self._bound,
                "bias": self._bias,
            }
        effects = fit.fixed_effects and fit.fixed_effects.saved()
        parts = {"description": asdict(fit.description), "fixed_effects": effects}
        return _storage.pack({"fit": vars(fit) | parts, **plain})

    def __setstate__(self, packed: dict[str, Any]) -> None:
        saved = _storage.unpack(packed)
        description = Description(**saved["fit"]["description"])
        effects = saved["fit"].get("fixed_effects")
        parts = {
            "description": description,
            "fixed_effects": effects and FixedEffects.restore(effects),
        }
        self._state = FitState(**saved["fit"] | parts)
        self._report = saved_report(self._state.loss)
        self.model, self.use_t = detached_model(description), self._state.use_t
        self.sample = Sample.__new__(Sample)._restore(saved["sample"])
        self._n_drawn = saved.get("n_drawn", len(self.sample))
        self._fit, self._saved_encoder, self._namespace = None, saved["encoder"], {}
        self._saved_response = saved.get("response")
        if self._state.has_sample:
            self._elemental, self._bound = saved["elemental"], saved["bound"]
            self._bias, self._precision = saved["bias"], PrecisionCurve(**saved["precision"])

    def __copy__(self) -> "SubsampleResults":
        results = type(self).__new__(type(self))
        results.__dict__.update(self.__dict__)
        return results

    def __deepcopy__(self, memo: dict[int, Any]) -> "SubsampleResults":
        # Nothing inside is ever changed, and a copy through the saved state would lose the data.
        return self.__copy__()


# Saved files name the class by this path, so it must never move.
SubsampleResults.__module__ = "subsampling"
