"""Wald and t tests of linear hypotheses, made safe for coefficients that are NaN."""

import contextlib
import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from scipy.linalg import lapack, solve_triangular
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from subsampling._checks import choose, listed, warn
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder
from subsampling._linalg import EPS
from subsampling._results.tables import TextTable
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning

# A correlation matrix with a smaller pivot has lost all but a digit or two in that direction.
_SINGULAR = 1e-14

_SINGULAR_IN_CLUSTERS = 1e-11
_SINGULAR_TEST = (
    "The test is NaN: it has {} constraints, but their covariance has the rank {}. That happens "
    "with too few clusters, or with coefficients that have no standard error. Test fewer at once."
)

_PENALISED = (
    "A Wald test is not valid for {}, which the penalty shrinks. Use the intervals of conf_int or "
    "t_test, or leave the term out of the penalty."
)

# A robust F this far above the classical one comes from variances that are zero but for rounding.
_IMPLAUSIBLE_RATIO = 1e8
_ALLOWED_ERROR = 0.02


class _Contrasts(ContrastResults):
    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return TextTable.of(super().summary(xname, alpha, title))


class Hypotheses:
    def __init__(self, state: FitState, use_t: bool) -> None:
        self._state, self._use_t = state, use_t
        self._names = [str(name) for name in state.description.names]
        # Coefficients that are not identified keep their arbitrary values, which cancel in any
        # contrast that is.
        self._params = state.basis.params(state.theta)

    def _plain(self, params: Array, covariance: Array) -> LikelihoodModelResults:
        names = [f"c{j}" for j in range(len(params))]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        results = LikelihoodModelResults(model, params, covariance, use_t=self._use_t)
        results.df_resid = self._state.df_inference
        return results

    def _constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        if isinstance(hypothesis, pd.DataFrame | pd.Series):
            hypothesis = hypothesis.to_numpy()
        # patsy needs distinct names. A repeated one then means its first column.
        first = {name: j for j, name in reversed(list(enumerate(self._names)))}
        names = [
            name if first[name] == j else f"{name} ({j})" for j, name in enumerate(self._names)
        ]
        description = self._state.description
        if description.classes:
            # statsmodels' spelling for a class's coefficient.
            theirs = [f"y{k}_{x}" for k in description.classes[1:] for x in description.columns]
            with contextlib.suppress(patsy.PatsyError, ValueError):
                found = patsy.DesignInfo(theirs).linear_constraint(hypothesis)
                return found.coefs, found.constants[:, 0]
        try:
            found = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot read the hypothesis: {error}") from error
        return found.coefs, found.constants[:, 0]

    def t_test(self, hypothesis: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
        matrix, values = self._constraints(hypothesis)
        blank = np.where(self._state.is_open(matrix), np.nan, 0)
        effect = matrix @ self._params + blank
        errors = np.sqrt(np.diag(self._covariance(matrix, cov_p))) + blank
        with np.errstate(all="ignore"):
            statistic = (effect - values) / errors
        if len(matrix) == 1:
            # statsmodels gives these shapes for a single contrast.
            errors, statistic = errors[None], statistic[None]
        shared = {"effect": effect, "sd": errors, "df_denom": self._state.df_inference}
        if self._use_t if use_t is None else use_t:
            return _Contrasts(t=statistic, **shared)
        return _Contrasts(statistic=statistic, distribution="norm", **shared)

    def _covariance(self, matrix: Array, cov_p: Any) -> Array:
        if cov_p is not None:
            lacking = np.abs(matrix) @ np.isnan(np.diag(cov_p)) > 0
            covariance = matrix @ np.nan_to_num(np.asarray(cov_p)) @ matrix.T
            return np.where(lacking | lacking[:, None], np.nan, covariance)
        centred = self._state.basis.in_theta(matrix)
        covariance = centred @ self._state.cov_total @ centred.T
        lost = is_lost(centred, self._state.cov_total, np.diag(covariance))
        warn_of_lost(lost)
        lost |= self._state.lacks_variance(matrix)
        return np.where(lost | lost[:, None], np.nan, covariance)

    def wald_test(
        self, hypothesis: Any, cov_p: Any = None, invcov: Any = None, **options: Any
    ) -> ContrastResults:
        matrix, values = self._constraints(hypothesis)
        involved = matrix[self._state.is_open(matrix)].any(axis=0)
        unknown = np.flatnonzero(involved & self._state.unidentified)
        if len(unknown):
            names = listed(self._names[j] for j in unknown)
            raise ValueError(f"The hypothesis involves {names}, which the fit does not identify.")
        if (shrunk := matrix.any(axis=0) & self._state.is_penalised).any():
            raise ValueError(_PENALISED.format(listed(itertools.compress(self._names, shrunk))))
        gaps, covariance = matrix @ self._params - values, self._covariance(matrix, cov_p)
        # In standard units, coefficients of very different sizes do not look rank-deficient.
        scale = np.sqrt(np.diag(covariance)) if invcov is None else np.ones(len(gaps))
        scale = np.where(scale > 0, scale, 1.0)
        correlation = covariance / np.outer(scale, scale)
        if invcov is None and options.get("df_constraints") is None:
            count = options["df_constraints"] = _independent(matrix)
            if (rank := self._rank(correlation, cov_p is None)) < count:
                warn(_SINGULAR_TEST.format(count, rank), ValueWarning)
                gaps, correlation, invcov = gaps * np.nan, np.eye(len(gaps)), np.eye(len(gaps))
        plain = self._plain(gaps / scale, correlation)
        return plain.wald_test(np.eye(len(gaps)), invcov=invcov, **options)

    def _rank(self, correlation: Array, is_own: bool) -> int:
        known = np.flatnonzero(np.isfinite(correlation.diagonal()))
        n_clusters = self._state.n_clusters if is_own else None
        # The clusters' scores sum to zero, as far as the fit has converged.
        least = _SINGULAR * len(known) if n_clusters is None else _SINGULAR_IN_CLUSTERS
        rank = int(np.sum(np.linalg.eigvalsh(correlation[np.ix_(known, known)]) > least))
        return rank if n_clusters is None else min(rank, n_clusters - 1)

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
        if shrunk := [name for name, js in groups if self._state.is_penalised[list(js)].any()]:
            warn(_PENALISED.format(listed(shrunk)), InvalidTestWarning)
            groups = [(name, () if name in shrunk else js) for name, js in groups]
        tests = [(name, identity[[j for j in columns if known[j]]]) for name, columns in groups]
        tests += list(extra_constraints or [])
        rows = []
        for _, constraint in tests:
            statistic, pvalue = np.nan, np.nan
            if len(constraint):
                test = self.wald_test(constraint, scalar=scalar)
                statistic, pvalue = test.statistic, test.pvalue
            count = _independent(self._constraints(constraint)[0]) if len(constraint) else 0
            rows.append({"statistic": statistic, "pvalue": pvalue, "df_constraint": count})
        table = pd.DataFrame(rows, index=[name for name, _ in tests])
        if self._use_t:
            table["df_denom"] = self._state.df_inference
        return WaldTestResults(None, "F" if self._use_t else "chi2", None, table=table)


def overall_f(state: FitState) -> tuple[float, float]:
    """The F test of all but the constant, with its p-value, as `OLS` gives it."""
    if state.penalty:
        return np.nan, np.nan
    statistics, df_model = state.statistics, state.rank - state.description.k_constant
    value = classical = float(np.divide(statistics["mse_model"], statistics["mse_resid"]))
    # Beside absorbed effects the test is of the slopes, which the sums of squares do not give.
    if state.n_absorbed or not (state.cov_type == "nonrobust" and state.is_full_fit):
        # The clusters' scores sum to zero, so G of them span at most G − 1 directions.
        is_possible = df_model and (state.n_clusters or np.inf) > df_model
        has_residuals = statistics["ssr"] > 1e-25 * statistics["uncentered_tss"]
        value = _overall_wald(state, df_model) if is_possible and has_residuals else np.nan
        if value > _IMPLAUSIBLE_RATIO * max(classical, 1):
            value = np.nan
    return float(value), float(stats.f.sf(value, df_model, state.df_inference))


def _overall_wald(state: FitState, df_model: int) -> float:
    """Wald's statistic over its degrees of freedom, or NaN if the covariance is singular."""
    tested, constant = ~state.unidentified, state.constant
    if np.any(state.unsupported):
        return np.nan
    contrasts: Callable[[Array], Array] = state.basis.params
    if state.description.k_constant and constant is not None:
        # Differences from the constant's own direction, which may be spread over dummies.
        first = np.argmax((constant != 0) & tested)
        tested[first], along = False, constant / constant[first]

        def contrasts(values: Array) -> Array:
            is_spread = along[tested].any()
            return values - np.multiply.outer(along, values[first]) if is_spread else values

    covariance = contrasts(contrasts(state.cov_total).T)[np.ix_(tested, tested)]
    errors = np.sqrt(np.diag(covariance))
    if len(errors) != df_model or not (np.isfinite(covariance).all() and (errors > 0).all()):
        return np.nan
    covariance /= errors
    covariance /= errors[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(covariance.T, _SINGULAR * df_model, overwrite_a=True)
    if rank < df_model:
        return np.nan
    gaps = (contrasts(state.theta)[tested] / errors)[pivots - 1]
    whitened = solve_triangular(factor, gaps, trans="T", check_finite=False)
    return whitened @ whitened / df_model


def pairwise_tests(
    results: Any, encoder: Encoder | None, term: str, method: Any, alpha: float, labels: Any
) -> MultiCompResult:
    if encoder is None:
        raise ValueError("t_test_pairwise needs a model that was built from a formula.")
    by_columns = {
        tuple(range(span.start, span.stop)): subterm
        for subterm, span in encoder.spans
        if len(subterm.factors) == 1 and subterm.table is not None
    }
    choose("term_name", term, [name for name, js in encoder.terms.items() if js in by_columns])
    columns = encoder.terms[term]
    coding: Any = by_columns[columns].table
    levels: Any = encoder.factors[by_columns[columns].factors[0]].levels
    labels = levels if labels is None else list(labels)
    if len(labels) != len(levels):
        raise ValueError(f"factor_labels has {len(labels)} labels for {len(levels)} levels.")

    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(encoder.names)))
    contrasts[:, columns] = [coding[later] - coding[earlier] for earlier, later in pairs]
    names = [f"{labels[later]}-{labels[earlier]}" for earlier, later in pairs]
    state = results._state
    # A dispersion comes last, and takes no part.
    contrasts = np.pad(contrasts, [(0, 0), (0, state.description.k_extra)])
    frame = results.t_test(np.where(state.dropped, 0, contrasts)).summary_frame(alpha=alpha)
    frame = frame.set_axis(names)
    frame.loc[_involve_empty_levels(state, columns, contrasts)] = np.nan
    # A pair that is not identified has no p-value, and must not spoil the others' corrections.
    pvalues = frame.iloc[:, 3].to_numpy()
    known = np.isfinite(pvalues)
    for name in [method] if isinstance(method, str) else method:
        rejected, corrected = np.zeros(len(pairs), dtype=bool), np.full(len(pairs), np.nan)
        if known.any():
            rejected[known], corrected[known] = multipletests(pvalues[known], alpha, name)[:2]
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = corrected, rejected
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts[:, : len(encoder.names)],
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _involve_empty_levels(state: FitState, columns: tuple[int, ...], contrasts: Array) -> Array:
    """An empty level leaves a direction open, and changes what the term's other columns mean."""
    null = state.basis.to_params @ state.null
    null = null[:, null[[j for j in columns if state.dropped[j]]].any(axis=0)]
    return (np.abs(contrasts @ null) > 1e-7 * np.abs(null[list(columns)]).max(axis=0)).any(axis=1)


def is_lost(x: Array, covariance: Array, variances: Array) -> Array:
    """For each row of x, whether its variance xᵀΣx is too small beside the terms of that sum."""
    terms = (np.abs(x) @ np.sqrt(np.abs(np.diag(covariance)))) ** 2
    return EPS * terms > _ALLOWED_ERROR * variances


def warn_of_lost(lost: Array) -> None:
    if lost.any():
        warn(
            f"{lost.sum():,} standard errors are lost to rounding, and so NaN: the columns are "
            "nearly collinear. Centre values that are far from zero, such as timestamps, before "
            "they enter a power or an interaction: center(x).",
            AliasedWarning,
        )


def _independent(constraints: Array) -> int:
    """The rank of the constraints, whatever the columns' units."""
    used = constraints[:, constraints.any(axis=0)]
    return int(np.linalg.matrix_rank(used / np.abs(used).max(axis=0))) if used.size else 0
