"""The part of the results that statsmodels defines: estimates and tests."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from subsampling._blocks.new_data import by_columns
from subsampling._checks import choose, number_in, warn
from subsampling._fitting.pipeline import Fit
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.factors import Factor
from subsampling._formula.resolve import Names, resolve
from subsampling._formula.saved import restore_encoder
from subsampling._reports.base import Report
from subsampling._reports.glm import GlmReport
from subsampling._results import table_packages
from subsampling._results.detached import AbsentError
from subsampling._results.hypotheses import Hypotheses, overall_f, pairwise_tests
from subsampling._results.labels import as_coefficients
from subsampling._results.nested import NestedTest, likelihood_ratio_test, nested_f_test, too_rough
from subsampling._results.summary import df_model
from subsampling._run import Run, threads_for
from subsampling._typing import Array
from subsampling.exceptions import DataError, DataUnavailableError

_COVARIANCE = "Pass cov_type to the call that fits the model, or to refine."
_ROW_BY_ROW = "It needs the whole design matrix: use model.fit()."
_INSTEAD = {
    "compare_lm_test": "Test the larger model with f_test or wald_test_terms.",
    **dict.fromkeys(["get_robustcov_results", *(f"HC{k}_se" for k in range(4))], _COVARIANCE),
    **dict.fromkeys(["get_influence", "outlier_test", "condition_number"], _ROW_BY_ROW),
    **dict.fromkeys(["resid_working", "wresid"], _ROW_BY_ROW),
}
_DIFFERENCED = ("llf", "ssr", "llr_pvalue")


def interval(params: Array, errors: Array, alpha: float, df: float | None) -> Array:
    number_in("alpha", alpha, 0, 1)
    width = stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)
    return np.column_stack([params - width * errors, params + width * errors])


def two_sided(statistics: Any, df: float | None) -> Array:
    size = np.abs(np.ravel(statistics, "F"))
    return 2 * (stats.norm.sf(size) if df is None else stats.t.sf(size, df))


class StatsmodelsInterface(LikelihoodModelResults, table_packages.Tabled):
    model: Any
    _state: FitState
    _report: Report
    # `None` once the data is gone. `_saved_encoder` and `_namespace` then serve predictions.
    _fit: Fit | None
    _saved_encoder: dict[str, Any] | None
    _saved_response: dict[str, Any] | None
    _namespace: Mapping[str, Any]

    def __getattr__(self, name: str) -> Any:
        state = vars(self).get("_state")
        if state is not None and name in state.statistics:
            return self._statistic(name)
        # Python also comes here when a property says that it is absent.
        descriptor = getattr(type(self), name, None)
        if state is not None and hasattr(descriptor, "__get__"):
            return descriptor.__get__(self, type(self))  # type: ignore[union-attr]
        message = (
            f"{type(self).__name__!r} object has no attribute {name!r}. {_INSTEAD.get(name, '')}"
        )
        raise AttributeError(message.rstrip())

    def _statistic(self, name: str) -> float:
        # A test of nested models subtracts two fits' statistics, and an estimate's noise swamps
        # that difference. statsmodels' tests offer no hook, so reading one has to warn.
        is_rough = name in _DIFFERENCED and not self._state.is_exact
        # Table packages only print what they read.
        if is_rough and not table_packages.reader():
            warn(too_rough(name, can_refine=not self._state.measurement), InvalidTestWarning)
        return self._state.statistics[name]

    def _attached(self, call: str, error: type[Exception] = DataUnavailableError) -> Fit:
        if self._fit is None:
            raise error(
                f"{call} needs the data, which these results no longer hold: they were loaded, or "
                "remove_data() was called. Build the model and fit it again."
            )
        return self._fit

    def _require(self, name: str, error: type[Exception] = AttributeError) -> None:
        if name not in self._report.offers:
            model, instead = self._state.description.model, self._report.instead.get(name, "")
            raise error(f"The results of {model} have no {name}. {instead}".rstrip())

    def __dir__(self) -> list[str]:
        return sorted({*object.__dir__(self), *self._state.statistics})

    def _label(self, values: Array, *, square: bool = False) -> Any:
        return as_coefficients(self._state.description, values, square=square)

    def _errors(self, covariance: Array) -> Array:
        return np.sqrt(self._state.variances(covariance))

    @property
    def _df(self) -> float | None:
        return self._state.df_inference if self.use_t else None

    @property
    def params(self) -> Any:
        """The coefficients. One that cannot be identified is NaN."""
        return self._label(self._state.vector(self._state.theta))

    @property
    def bse(self) -> Any:
        """Standard errors about the population's coefficients, subsampling included."""
        return self._label(self._errors(self._state.cov_total))

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values."""
        table_packages.decline_generic_reading()
        return self._label(two_sided(self.tvalues, self._df))

    @property
    def nobs(self) -> float:
        """The full data's usable rows, or the sum of their frequency weights."""
        return float(self._state.nobs)

    @property
    def df_model(self) -> float:
        """As in statsmodels."""
        return df_model(self._state, self._report)

    @property
    def df_resid(self) -> float:
        """The full data's residual degrees of freedom."""
        return self._state.df_resid

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: the subsample's, until the errors are exact."""
        return self._state.df_inference

    @property
    def endog_names(self) -> str:
        """The name of the outcome that is modelled, which tables put above the fit."""
        return str(self._state.description.outcome)

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant."""
        return self._state.description.k_constant

    @property
    def cov_type(self) -> str:
        """The covariance type."""
        return self._state.cov_type

    @property
    def llf(self) -> float:
        """The full data's log-likelihood; NaN for quantile regression."""
        return self._statistic("llf") if "llf" in self._state.statistics else np.nan

    @property
    def fvalue(self) -> float:
        """For least squares, the F statistic of all coefficients but the constant.

        It is NaN under a penalty, and if their covariance is singular, as with too few clusters.
        """
        self._require("fvalue")
        return self._overall_f[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        self._require("f_pvalue")
        return self._overall_f[1]

    @functools.cached_property
    def _overall_f(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return overall_f(self._state)

    @property
    def q(self) -> float:
        """The quantile of a quantile regression."""
        self._require("q")
        return self._state.loss["q"]

    @property
    def family(self) -> families.Family:
        """The family of a GLM."""
        self._require("family")
        return cast(GlmReport, self._report).family

    @property
    def J(self) -> int:
        """The number of a multinomial model's classes."""
        self._require("J")
        return len(self._state.description.classes)

    @property
    def K(self) -> int:
        """The number of its columns."""
        self._require("K")
        return len(self._state.description.columns)

    @property
    def lnalpha(self) -> float:
        """The logarithm of a negative binomial model's alpha."""
        self._require("lnalpha")
        return float(np.log(alpha)) if (alpha := self._state.theta[-1]) else -np.inf

    @property
    def lnalpha_std_err(self) -> float:
        """Its standard error."""
        self._require("lnalpha_std_err")
        alpha = self._state.theta[-1]
        return float(np.asarray(self.bse)[-1] / alpha) if alpha else np.inf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of the slopes, for `logit` and the like.

        With `absorb`, the first use fits the effects alone, which takes a few passes.
        """
        return self._null_test("llr")

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        return self._null_test("llr_pvalue")

    def _null_test(self, name: str) -> float:
        state, description = self._state, self._state.description
        if name in state.statistics:
            return self._statistic(name)
        if not description.is_tested_against_null or description.is_survey or state.penalty:
            raise AttributeError(
                f"The results of this {description.model} have no {name}."
                + " A penalty makes that test invalid." * bool(state.penalty)
            )
        objective = self._attached(f"With absorb, {name}", AbsentError).solution.objective
        with threads_for(objective.design.width):
            gain = objective.effects.null_gain(objective.design, objective.solver, Run())
        llr = 2 * gain / state.statistics["scale"]
        test = {"llr": llr, "llr_pvalue": float(stats.chi2.sf(llr, state.rank))}
        self._state = replace(state, statistics=state.statistics | test)
        return test[name]

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """For a GLM, Cox and Snell's ("cs") or McFadden's ("mcf") pseudo R²."""
        self._require("pseudo_rsquared")
        choose("kind", kind, ["cs", "mcf"])
        llf, llnull = (np.float64(self._state.statistics[name]) for name in ("llf", "llnull"))
        with np.errstate(all="ignore"):
            return float(
                1 - llf / llnull if kind == "mcf" else -np.expm1((llnull - llf) * 2 / self.nobs)
            )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The total covariance: that of the full-data fit, plus what subsampling adds."""
        if scale is not None:
            raise ValueError("scale has no meaning here, as the covariance is a sandwich.")
        total = self._state.matrix(self._state.cov_total) if cov_p is None else np.asarray(cov_p)
        if r_matrix is None and column is None and other is None:
            return self._label(total, square=True)
        return super().cov_params(r_matrix, column, None, total, other)

    @property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses(self._state, self.use_t)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses, given as in statsmodels."""
        return self._hypotheses.t_test(r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test some linear hypotheses jointly, given as in statsmodels."""
        return self._hypotheses.wald_test(
            r_matrix, cov_p, invcov, use_f=use_f, df_constraints=df_constraints, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test for each term, on those of its coefficients that are identified."""
        return self._hypotheses.wald_test_terms(
            skip_single, extra_constraints, combine_terms, scalar
        )

    def compare_lr_test(self, restricted: Any, large_sample: bool = False) -> NestedTest:
        """The likelihood-ratio statistic, p-value and degrees of freedom, as in statsmodels.

        Both fits must be exact, and of the same rows. A GLM's statistic is the difference in
        deviance over this fit's `scale`.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
        >>> small, large = (
        ...     ss.ols(formula, frame).fit_subsample(cov_type="nonrobust").refine()
        ...     for formula in ("y ~ x1", "y ~ x1 + x2")
        ... )
        >>> large.compare_lr_test(small).df_diff
        1.0
        """
        if large_sample:
            raise ValueError("large_sample needs the whole design matrix: use model.fit().")
        return likelihood_ratio_test(self, restricted)

    def compare_f_test(self, restricted: Any) -> NestedTest:
        """The F test against a smaller model, on the terms of `compare_lr_test`."""
        return nested_f_test(self, restricted)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Test all pairs of a categorical term's levels, with p-values corrected for that."""
        self._require("t_test_pairwise", ValueError)
        return pairwise_tests(self, self._encoder, term_name, method, alpha, factor_labels)

    @functools.cached_property
    def _encoder(self) -> Encoder | None:
        if self._fit is not None:
            return self._fit.solution.objective.design.portable
        return self._saved_encoder and restore_encoder(self._saved_encoder, self._namespace)  # type: ignore[return-value]

    @property
    def _coding(self) -> Encoder | None:
        """The encoder's terms and levels, which need none of the user's functions."""
        if self._fit is not None or not (saved := self._saved_encoder):
            return self._encoder
        factors = (
            Factor(f["code"], levels=f["levels"], width=f["width"]) for f in saved["factors"]
        )
        subterms = (Subterm(*each) for each in saved["subterms"])
        return Encoder(tuple(factors), tuple(subterms), saved["names"], saved["terms"])

    @functools.cached_property
    def _response_encoder(self) -> Encoder | None:
        """The encoder of the response on new rows; `None` if it cannot be computed there."""
        description = self._state.description
        if self._fit is None and self._saved_encoder:
            saved = self._saved_response
            return restore_encoder(saved, self._namespace) if saved else None
        if self._fit is None or self._encoder is None:
            names = description.response
            is_coded = bool(description.classes)
            return None if is_coded else by_columns(names if isinstance(names, list) else [names])
        design = self._fit.solution.objective.design
        assert design.maker.response is not None
        factors = list(design.maker.response.factors)
        for number, factor in enumerate(factors):
            if factor.expression is None:
                # Code that may look across rows was evaluated once, and only its values were kept.
                source, scope = design.source, self.model._recipe.scope
                try:
                    code = resolve(factor.name, Names(source._names, scope, source._spelling))
                except DataError:
                    return None
                if code.transforms or not code.columns:
                    return None
                factors[number] = replace(factor, expression=code, stored=None)
        return replace(design.maker.response, factors=tuple(factors))
