"""statsmodels' tests, made safe for coefficients that are NaN."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from subsampling._checks import listed
from subsampling._fitting.state import FitState
from subsampling._results.rounding import is_lost, warn_of_lost
from subsampling._typing import Array


class Hypotheses:
    def __init__(self, state: FitState, use_t: bool) -> None:
        self._state, self._use_t = state, use_t
        self._names = [str(name) for name in state.description.names]
        self._params = np.nan_to_num(state.vector(state.theta))
        covariance = state.matrix(state.cov_total)
        self._cov = np.where(state.unidentified[:, None] | state.unidentified, 0, covariance)

    def _plain(self, params: Array, covariance: Array) -> LikelihoodModelResults:
        names = [f"c{j}" for j in range(len(params))]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        results = LikelihoodModelResults(model, params, covariance, use_t=self._use_t)
        results.df_resid = self._state.df_inference
        return results

    def _constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        if isinstance(hypothesis, pd.DataFrame | pd.Series):
            hypothesis = hypothesis.to_numpy()
        try:
            found = patsy.DesignInfo(self._names).linear_constraint(hypothesis)
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot read the hypothesis: {error}") from error
        return found.coefs, found.constants[:, 0]

    def t_test(self, hypothesis: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
        matrix, values = self._constraints(hypothesis)
        blank = np.where(matrix[:, self._state.unidentified].any(axis=1), np.nan, 0)
        effect = matrix @ self._params + blank
        errors = np.sqrt(np.diag(self._covariance(matrix, cov_p))) + blank
        with np.errstate(all="ignore"):
            statistic = (effect - values) / errors
        if len(matrix) == 1:
            # statsmodels gives these shapes for a single contrast.
            errors, statistic = errors[None], statistic[None]
        shared = {"effect": effect, "sd": errors, "df_denom": self._state.df_inference}
        if self._use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **shared)
        return ContrastResults(statistic=statistic, distribution="norm", **shared)

    def _covariance(self, matrix: Array, cov_p: Any) -> Array:
        if cov_p is not None:
            return matrix @ np.nan_to_num(np.asarray(cov_p)) @ matrix.T
        centred = matrix @ self._state.basis.to_params
        covariance = centred @ self._state.cov_total @ centred.T
        lost = is_lost(centred, self._state.cov_total, np.diag(covariance))
        warn_of_lost(lost)
        return np.where(lost | lost[:, None], np.nan, covariance)

    def wald_test(
        self, hypothesis: Any, cov_p: Any = None, invcov: Any = None, **options: Any
    ) -> ContrastResults:
        matrix, values = self._constraints(hypothesis)
        unknown = np.flatnonzero(matrix.any(axis=0) & self._state.unidentified)
        if len(unknown):
            names = listed(self._names[j] for j in unknown)
            raise ValueError(f"The hypothesis involves {names}, which the fit does not identify.")
        gaps, covariance = matrix @ self._params - values, self._covariance(matrix, cov_p)
        # In standard units, coefficients of very different sizes do not look rank-deficient.
        scale = np.sqrt(np.diag(covariance)) if invcov is None else np.ones(len(gaps))
        scale = np.where(scale > 0, scale, 1.0)
        plain = self._plain(gaps / scale, covariance / np.outer(scale, scale))
        return plain.wald_test(np.eye(len(gaps)), invcov=invcov, **options)

    def wald_test_terms(
        self, skip_single: bool, extra_constraints: Any, combine_terms: Any, scalar: bool
    ) -> WaldTestResults:
        """A term is tested on those of its coefficients that are identified."""
        terms = self._state.description.terms
        groups = [(k, v) for k, v in terms.items() if not (skip_single and len(v) == 1)]
        for part in combine_terms or []:
            groups.append(
                (part, tuple(j for name, js in terms.items() if part in name for j in js))
            )
        identity, known = np.eye(len(self._names)), ~self._state.unidentified
        tests = [(name, identity[[j for j in columns if known[j]]]) for name, columns in groups]
        tests += list(extra_constraints or [])
        rows = []
        for _, constraint in tests:
            statistic, pvalue = np.nan, np.nan
            if len(constraint):
                test = self.wald_test(constraint, scalar=scalar)
                statistic, pvalue = test.statistic, test.pvalue
            count = len(self._constraints(constraint)[0]) if len(constraint) else 0
            rows.append({"statistic": statistic, "pvalue": pvalue, "df_constraint": count})
        table = pd.DataFrame(rows, index=[name for name, _ in tests])
        if self._use_t:
            table["df_denom"] = self._state.df_inference
        return WaldTestResults(None, "F" if self._use_t else "chi2", None, table=table)

    def overall_f(self) -> tuple[float, float]:
        """The F test of all but the constant, with its p-value, as `OLS` gives it."""
        state = self._state
        df_model = state.rank - state.description.k_constant
        if state.cov_type == "nonrobust" and state.is_exact and df_model:
            value = state.statistics["mse_model"] / np.float64(state.statistics["mse_resid"])
            return float(value), float(stats.f.sf(value, df_model, state.df_inference))
        identity = np.eye(len(self._names))
        if state.description.k_constant and state.constant is not None:
            # Differences from the constant's own direction, which may be spread over dummies.
            first = np.argmax((state.constant != 0) & ~state.unidentified)
            identity = identity - np.outer(state.constant / state.constant[first], identity[first])
        matrix = identity[identity.any(axis=1) & ~state.unidentified]
        if (
            not df_model
            or len(matrix) != df_model
            or not (
                np.isfinite(self._cov).all()
                and state.statistics["ssr"] > 1e-25 * state.statistics["uncentered_tss"]
            )
        ):
            return np.nan, np.nan
        test = self.wald_test(matrix, use_f=True, scalar=True)
        return float(test.fvalue), float(test.pvalue)
