"""Tests of a fit against a smaller model that is nested in it."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from subsampling._blocks.block import Block
from subsampling._checks import warn
from subsampling._run import Run
from subsampling._typing import Array, PerRow

# Rounding, and coefficients that stop a hundredth of an error short, cannot cost more than this.
_SLACK = 0.1


class _RoughError(ValueError, AttributeError):
    """Release 0.1.0 raised the second kind, as it had no nested tests."""


def too_rough(name: str, *, can_refine: bool) -> str:
    return (
        f"A subsample's {name} is too rough an estimate to compare models by. Test the larger "
        f"model with f_test or wald_test_terms{', or refine() each fit first' * can_refine}."
    )


class NestedTest(NamedTuple):
    """statsmodels' triple."""

    statistic: float
    pvalue: float
    df_diff: float


def likelihood_ratio_test(full: Any, restricted: Any) -> NestedTest:
    df = _checked_df(full, restricted, "compare_lr_test")
    # An estimated scale enters each GLM's llf differently, so both take the larger model's.
    if full._report.discrepancy == "deviance":
        statistic = (restricted.deviance - full.deviance) / full.scale
    else:
        statistic = 2 * (full.llf - restricted.llf)
    _check_order(statistic)
    return NestedTest(float(statistic), float(stats.chi2.sf(statistic, df)), df)


def nested_f_test(full: Any, restricted: Any) -> NestedTest:
    df = _checked_df(full, restricted, "compare_f_test")
    if (loss := full._report.discrepancy) is None:
        raise ValueError(
            "compare_f_test needs a scale, which this model lacks: use compare_lr_test."
        )
    statistic = (getattr(restricted, loss) - getattr(full, loss)) / df / full.scale
    _check_order(statistic * df)
    return NestedTest(float(statistic), float(stats.f.sf(statistic, df, full.df_resid)), df)


def _checked_df(full: Any, restricted: Any, call: str) -> float:
    """`restricted` may be statsmodels' own results."""
    if not hasattr(restricted, "df_resid"):
        raise TypeError(f"restricted must be a fit's results; got {type(restricted).__name__}.")
    ours = [each for each in (full, restricted) if hasattr(each, "_state")]
    if "llf" not in full._state.statistics:
        raise ValueError(
            f"{call} needs a likelihood, which {full._state.description.model} lacks. Use f_test "
            "or wald_test_terms."
        )
    if any(each._state.description.is_survey for each in ours):
        raise ValueError(
            f"{call} is not valid under survey_weights. Use f_test or wald_test_terms."
        )
    if any(each._state.penalty for each in ours):
        raise ValueError(f"{call} is not valid under a penalty. Compare the fits on held-out rows.")
    if not all(each._state.is_full_fit for each in ours):
        can_refine = not any(each._state.measurement for each in ours)
        raise _RoughError(too_rough("likelihood", can_refine=can_refine))
    kinds = {type(each._report) for each in ours}
    if len(kinds) > 1 or len({_family(each) for each in (full, restricted)}) > 1:
        raise ValueError(f"{call} needs two fits of the same kind of model, family and link.")
    rows = {(each._state.n_usable, each._state.checksum) for each in ours}
    if len(rows) > 1 or (len(ours) == 1 and not np.isclose(_nobs(restricted), full.nobs, 1e-12)):
        raise ValueError(
            f"{call} needs two fits of the same rows, but theirs differ ({full.nobs:,.0f} "
            f"and {_nobs(restricted):,.0f}). Drop the rows that the larger model lacks from both."
        )
    if full.model.endog_names != restricted.model.endog_names:
        raise ValueError(
            f"{call} needs two fits of one response; got {full.model.endog_names} and "
            f"{restricted.model.endog_names}."
        )
    if differing := _differing_arguments(full, restricted):
        raise ValueError(f"{call} needs two fits with the same {differing}, but theirs differ.")
    df = float(restricted.df_resid - full.df_resid)
    if df <= 0:
        raise ValueError(f"Call {call} on the larger model, with the smaller one as restricted.")
    if {full.cov_type, restricted.cov_type} != {"nonrobust"}:
        warn(
            f"{call} takes the model's variance to be right, and ignores a robust covariance. "
            "f_test and wald_test_terms use it.",
            InvalidTestWarning,
        )
    return df


def _differing_arguments(full: Any, restricted: Any) -> str | None:
    """The per-row arguments, if any, that make the two likelihoods those of different data."""
    ours, theirs = _argument_moments(full), _argument_moments(restricted)
    if ours is None or theirs is None:
        # Without the data, only what was given can be compared.
        given = [_given(each) for each in (full, restricted) if hasattr(each, "_state")]
        return None if given[0] == given[-1] else "offset, exposure and weights"
    names = "offset and exposure", "variance weights", "frequency weights"
    differs = ~np.isclose(ours, theirs, rtol=1e-8, atol=1e-8).all(axis=1)
    return " and ".join(itertools.compress(names, np.atleast_1d(differs))) or None


def _given(results: Any) -> dict[str, str | None]:
    description = results._state.description
    return dict.fromkeys(description.extras) | description.named_extras


def _argument_moments(results: Any) -> Array | None:
    """For the offset and each kind of weight: sums that change with any of its values."""

    def moments(y: Array, *arguments: PerRow) -> tuple[Array]:
        values = [np.broadcast_to(each, len(y)) for each in arguments]
        # Rows of zero weight do not count.
        used = values[1] * values[2] > 0
        return (np.array([[v.sum(), v @ v, v @ y[used]] for v in (each[used] for each in values)]),)

    if hasattr(results, "_state"):
        if results._fit is None:
            return None

        def of_block(block: Block) -> tuple[Array]:
            return moments(block.y, block.null_offset, block.weight / block.trials, block.frequency)

        return results._own_design("").sum("comparing the fits", of_block, Run())[0]
    model = results.model

    def argument(name: str, default: float) -> PerRow:
        return default if getattr(model, name, None) is None else getattr(model, name)

    # statsmodels keeps the logarithm of the exposure.
    offset = argument("offset", 0.0) + argument("exposure", 0.0)
    weight = argument("var_weights", argument("weights", 1.0))
    return (
        None
        if np.ndim(model.endog) > 1 or hasattr(model, "J")
        else moments(model.endog, offset, weight, argument("freq_weights", 1.0))[0]
    )


def _family(results: Any) -> tuple[type, type] | None:
    family = getattr(results, "family", None)
    return None if family is None else (type(family), type(family.link))


def _nobs(results: Any) -> float:
    """statsmodels' GLM counts frequency weights only in `wnobs`."""
    return (
        getattr(results.model, "wnobs", results.nobs)
        if not hasattr(results, "_state")
        else results.nobs
    )


def _check_order(chi2: float) -> None:
    if chi2 < -_SLACK:
        raise ValueError("The smaller model fits better, so it is not nested in the larger one.")
