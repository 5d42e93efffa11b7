"""Tests between the levels of a term. statsmodels' own would build the design matrix."""

import itertools
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from subsampling._checks import choose
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder
from subsampling._typing import Array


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
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _involve_empty_levels(state: FitState, columns: tuple[int, ...], contrasts: Array) -> Array:
    """An empty level leaves a direction open, and changes what the term's other columns mean."""
    null = state.basis.to_params @ state.null
    null = null[:, null[[j for j in columns if state.dropped[j]]].any(axis=0)]
    return (np.abs(contrasts @ null) > 1e-7 * np.abs(null[list(columns)]).max(axis=0)).any(axis=1)
