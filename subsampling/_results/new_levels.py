"""Levels that a penalised fit never saw. Their effect is its prior mean, zero."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._checks import warn
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor, OpenFactor
from subsampling._linalg import EPS
from subsampling._typing import Array, PerRow

_DECLARE = (
    " The penalty gives an effect to a level without rows if it is declared: make the column a "
    "pd.Categorical of all levels, and fit again."
)


def _penalised_columns(state: FitState) -> set[int]:
    terms = state.penalty["terms"] if state.penalty else ()
    return {j for term in terms for j in state.description.terms[term]}


def with_remedies(encoder: Encoder, state: FitState) -> Encoder:
    """The error for a penalised factor's unseen level then says how to get its effect."""
    columns = _penalised_columns(state)
    shrunk = {k for each, span in encoder.spans if span.start in columns for k in each.factors}
    factors = (
        replace(f, remedy=_DECLARE) if k in shrunk else f for k, f in enumerate(encoder.factors)
    )
    return replace(encoder, factors=tuple(factors)) if shrunk else encoder


def with_new_levels(encoder: Encoder, state: FitState) -> Encoder:
    """An unseen level of a penalised main effect gets the mean of the levels' rows.

    That is the effect 0 if the effects sum to zero, as they do beside an unpenalised constant. In
    an interaction they need not.
    """
    columns = _penalised_columns(state)
    free = (each for each, span in encoder.spans if span.start not in columns)
    has_constant = any(not each.part(categorical=False).factors for each in free)
    if not (columns and (has_constant or state.fixed_effects)):
        return encoder
    factors, subterms = list(encoder.factors), list(encoder.subterms)
    uses = [k for each in subterms for k in each.factors]
    for subterm, span in encoder.spans:
        if span.start in columns and len(subterm.factors) == 1 and subterm.table is not None:
            (k,), table = subterm.factors, subterm.table
            if uses.count(k) == 1 and subterm.width == len(table) - 1:
                factors[k] = OpenFactor(*(getattr(factors[k], f.name) for f in fields(Factor)))
                contrast = np.vstack([table, table.mean(axis=0)])
                subterms[subterms.index(subterm)] = replace(subterm, contrasts=(contrast,))
    return replace(encoder, factors=tuple(factors), subterms=tuple(subterms))


def warn_of_new_levels(encoder: Encoder, count: Callable[[int, int], int]) -> None:
    """`count` takes a factor's number and a code, and gives how many rows have that code."""
    for k, factor in enumerate(encoder.factors):
        if isinstance(factor, OpenFactor) and (rows := count(k, len(factor.levels or ()))):
            warn(
                f"{rows:,} of the rows have a level of {factor.name!r} that the model has not "
                "seen. The penalty puts them at the factor's mean.",
                ValueWarning,
            )


def prior_variance(encoder: Encoder, values: Sequence[Array], state: FitState) -> PerRow:
    """What each row's unseen levels add to the Bayesian variance of its linear predictor.

    A new effect less the mean of L others has the variance τ²(1 + 1/L). The prior's τ² = φ/λ is not
    stored, but the term's degrees of freedom are L − 1 − Σ var(centred effects)/τ².
    """
    total: PerRow = 0.0
    if not (state.penalty and values and state.cov_type == "nonrobust"):
        return total
    terms = zip(state.penalty["terms"], state.penalty["df"], strict=True)
    df = {state.description.terms[term][0]: each for term, each in terms}
    for subterm, span in encoder.spans:
        if any(isinstance(encoder.factors[k], OpenFactor) for k in subterm.factors):
            assert subterm.table is not None
            centred = subterm.table[:-1] - subterm.table[-1]
            spread = np.vdot(centred @ state.cov_full_data[span, span], centred)
            prior = spread / max(subterm.width - df[span.start], EPS) * (1 + 1 / len(centred))
            total = total + prior * (subterm.codes(values) == len(centred))
    return total
