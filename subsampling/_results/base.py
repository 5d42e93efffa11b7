"""The part of the results that statsmodels defines: estimates, tests and predictions."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base._prediction_inference import PredictionResultsMean
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod.families import links
from statsmodels.regression._prediction import PredictionResults

from subsampling._checks import choose, number_in
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder
from subsampling._formula.saved import restore_encoder
from subsampling._losses.families import restore_family
from subsampling._results import summary
from subsampling._results.detached import AbsentError
from subsampling._results.hypotheses import Hypotheses
from subsampling._results.new_data import NewData
from subsampling._results.pairwise import pairwise_tests
from subsampling._results.prediction import Linear, on_new_data, on_own_data
from subsampling._results.refusals import absent, refuse_in_comparison
from subsampling._run import Run
from subsampling._typing import Array, Progress
from subsampling.exceptions import DataError, DataUnavailableError


def interval(params: Array, errors: Array, alpha: float, df: float | None) -> Array:
    number_in("alpha", alpha, 0, 1)
    width = stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)
    return np.column_stack([params - width * errors, params + width * errors])


def label(values: Array, names: list[Any] | None, *, square: bool = False) -> Any:
    if names is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, index=names)
    return pd.DataFrame(values, index=names, columns=names if square else None)


class StatsmodelsInterface(LikelihoodModelResults, ResultsWrapper):
    """Table packages know labelled results by `ResultsWrapper`; the labelling is done here."""

    __getattribute__ = object.__getattribute__

    model: Any
    _state: FitState
    # `None` once the data is gone. `_saved_encoder` and `_namespace` then serve predictions.
    _analysis: Analysis | None
    _saved_encoder: dict[str, Any] | None
    _namespace: Mapping[str, Any]

    def __getattr__(self, name: str) -> Any:
        state = vars(self).get("_state")
        if state is not None and name in state.statistics:
            if not state.is_exact:
                refuse_in_comparison(name)
            return state.statistics[name]
        # Python also comes here when a property says that it is absent.
        descriptor = getattr(type(self), name, None)
        if state is not None and hasattr(descriptor, "__get__"):
            return descriptor.__get__(self, type(self))  # type: ignore[union-attr]
        raise absent(type(self).__name__, name)

    def __dir__(self) -> list[str]:
        return sorted({*object.__dir__(self), *self._state.statistics})

    def _attached(self, call: str, error: type[Exception] = DataUnavailableError) -> Analysis:
        if self._analysis is None:
            raise error(
                f"{call} needs the data, which these results no longer hold: they were loaded, or "
                "remove_data() was called. Build the model and fit it again."
            )
        return self._analysis

    def _label(self, values: Array, *, square: bool = False) -> Any:
        description = self._state.description
        return label(values, description.names if description.labelled else None, square=square)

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
        size, df = np.abs(np.asarray(self.tvalues)), self._df
        return self._label(2 * (stats.norm.sf(size) if df is None else stats.t.sf(size, df)))

    @property
    def nobs(self) -> float:
        """The full data's usable rows, or the sum of their frequency weights."""
        return float(self._state.nobs)

    @property
    def df_model(self) -> float:
        """As in statsmodels."""
        return summary.df_model(self._state)

    @property
    def df_resid(self) -> float:
        """The full data's residual degrees of freedom."""
        return self.nobs - self._state.rank

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: the subsample's, until the errors are exact."""
        return self._state.df_inference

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
        if not self._state.is_exact:
            refuse_in_comparison("llf")
        return self._state.statistics.get("llf", np.nan)

    @property
    def fvalue(self) -> float:
        """For least squares, the F statistic of all coefficients but the constant."""
        return self._overall_f("fvalue")[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._overall_f("f_pvalue")[1]

    def _overall_f(self, name: str) -> tuple[float, float]:
        self._require("squared", name)
        with np.errstate(all="ignore"):
            return self._hypotheses.overall_f()

    def _require(self, kind: str, name: str) -> None:
        if self._state.loss["kind"] != kind:
            raise AttributeError(f"The results of {self._state.description.model} have no {name}.")

    @property
    def q(self) -> float:
        """The quantile of a quantile regression."""
        self._require("quantile", "q")
        return self._state.loss["q"]

    @property
    def family(self) -> Any:
        """The family of a GLM."""
        self._require("glm", "family")
        if self._analysis is not None:
            return self._analysis.loss.family  # type: ignore[attr-defined]
        try:
            return restore_family(self._state.loss, self._namespace)
        except KeyError as missing:
            raise DataError(
                f"The model's family needs {missing}, which is not part of saved results. "
                f"Supply it with load(path, namespace={{{missing}: ...}})."
            ) from None

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """For a GLM, Cox and Snell's ("cs") or McFadden's ("mcf") pseudo R²."""
        self._require("glm", "pseudo_rsquared")
        choose("kind", kind, ["cs", "mcf"])
        llf, llnull = np.float64(self.llf), self._state.statistics["llnull"]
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

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Test all pairs of a categorical term's levels, with p-values corrected for that."""
        return pairwise_tests(self, self._encoder, term_name, method, alpha, factor_labels)

    @functools.cached_property
    def _encoder(self) -> Encoder | None:
        if self._analysis is not None:
            return self._analysis.design.portable
        return self._saved_encoder and restore_encoder(self._saved_encoder, self._namespace)  # type: ignore[return-value]

    def _linear(
        self, exog: Any, transform: bool, with_variance: bool, run: Run, **given: Any
    ) -> Linear:
        is_glm = self._state.loss["kind"] == "glm"
        for name, value in given.items():
            if value is not None and (exog is None or is_glm == (name == "weights")):
                raise ValueError(f"{name} needs new data, and a model that takes {name}.")
        if given["exposure"] is not None and not isinstance(self.family.link, links.Log):
            raise ValueError("exposure can only be used with the log link.")
        if exog is None:
            design = self._attached("Predicting the model's own rows").design
            return on_own_data(self._state, design, with_variance, run)
        encoder = self._encoder if transform else None
        names = self._state.description.names
        data = NewData.of_table(exog, encoder) if encoder else NewData.of_matrix(exog, names)
        return on_new_data(self._state, data, with_variance, given)

    def _mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.family.link.inverse(eta) if self._state.loss["kind"] == "glm" else eta

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Predict new rows, or the model's own.

        Parameters
        ----------
        exog : frame or matrix, optional
            Any kind of data that a model takes. A row with a missing value gets NaN, and so does
            one that needs a coefficient which is not identified.
        transform : bool
            Whether `exog` goes through the formula.
        offset, exposure : array or column name, optional
            If the model took its own from a column, that column of `exog` is the default.
        which : {"mean", "linear"}
        """
        choose("which", which, ["mean", "linear"])
        given = {"offset": offset, "exposure": exposure, "weights": None}
        linear = self._linear(exog, transform, False, Run(n_jobs, progress), **given)
        return linear.label(linear.eta if which == "linear" else self._mean(linear.eta))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        row_labels: Any = None,
        which: str | None = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Predictions with standard errors from the total covariance, as statsmodels' classes.

        The arguments are those of `predict`. For least squares, `weights` are the variance weights
        of the new rows, which the intervals for single observations use.
        """
        choose("which", which, [None, "mean", "linear"])
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        linear = self._linear(exog, transform, True, Run(n_jobs, progress), **given)
        shared = {
            "df": self._state.df_inference,
            "dist": "t" if self.use_t else "norm",
            "row_labels": linear.index if row_labels is None else row_labels,
        }
        kind, scale = self._state.loss["kind"], self._state.statistics["scale"]
        # A quantile says nothing of the spread of single observations.
        spread = {"squared": scale / linear.weights, "glm": scale}.get(kind, np.nan)
        on_link_scale = PredictionResults(linear.eta, linear.variance, spread, **shared)
        if kind != "glm" or which == "linear":
            return on_link_scale
        link = self.family.link
        with np.errstate(all="ignore"):
            variance = link.deriv(self._mean(linear.eta)) ** -2.0 * linear.variance
        return PredictionResultsMean(
            self._mean(linear.eta), variance, scale, linpred=on_link_scale, link=link, **shared
        )

    @functools.cached_property
    def _own_rows(self) -> Linear:
        design = self._attached("resid or fittedvalues", AbsentError).design
        if not design.view.in_memory:
            raise AbsentError(
                "resid and fittedvalues exist only for data in memory; use predict()."
            )
        return on_own_data(self._state, design, False, Run())

    @property
    def fittedvalues(self) -> Any:
        """The fitted means of all usable rows. Absent unless the data is in memory."""
        return self._own_rows.label(np.array(self._mean(self._own_rows.eta)))

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self._own_rows.label(self._own_rows.y - self._mean(self._own_rows.eta))
