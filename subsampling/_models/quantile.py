"""Quantile regression, at one quantile or at several in the same passes."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression import quantile_regression

from subsampling._blocks.design import sharing_passes
from subsampling._checks import Note, held_warnings, listed, number_in, warn
from subsampling._fitting.conclude import Call
from subsampling._fitting.pipeline import Fit, fit
from subsampling._losses.base import Loss
from subsampling._losses.quantile import CheckLoss
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import StopFor, SubsampledModel
from subsampling._results.quantile import Q_DECIMALS, QuantileFits, by_quantile
from subsampling._results.results import SubsampleResults
from subsampling._run import Run


class QuantReg(SubsampledModel, quantile_regression.QuantReg):
    """statsmodels' quantile regression, with `fit_subsample`. Each call takes `q=0.5`.

    The three ways to fit also take a list of quantiles. They then share their passes over the data,
    and return `QuantileFits`.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> ss.quantreg("y ~ x1", frame).fit_subsample(500, q=0.9, rng=0).q
    0.9
    """

    _statsmodels = quantile_regression.QuantReg
    _loss_options = ("q",)
    _default_cov_type = "HC3"

    def __init__(self, endog: Any, exog: Any, **kwargs: Any) -> None:
        self._start(Recipe(kwargs, endog, exog), Run())

    def _loss(self, **options: Any) -> Loss:
        return CheckLoss(number_in("q", options.get("q", 0.5), 0, 1))

    def _fit(
        self,
        call: Call,
        stop: StopFor,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        options: dict[str, Any],
        run: Run,
    ) -> Any:
        if (levels := _several_quantiles(options.get("q"))) is None:
            return super()._fit(call, stop, cov_type, cov_kwds, options, run)
        covariance, first = self._covariance(cov_type, cov_kwds, self._objective(q=levels[0]), run)

        def at(q: float, own: Run) -> tuple[Fit, list[Note]]:
            objective = first.with_loss(CheckLoss(q))
            with held_warnings() as held:
                return fit(objective, stop(objective, covariance, own), covariance, call, own), held

        found = sharing_passes([functools.partial(at, q) for q in levels], run)
        fits, held = (dict(zip(levels, each, strict=True)) for each in zip(*found, strict=True))
        for category in dict.fromkeys(kind for own in held.values() for _, kind in own):
            texts = {q: [text for text, kind in own if kind is category] for q, own in held.items()}
            for text in by_quantile(texts):
                warn(text, category)
        # The passes were shared, so each fit reports them all.
        fits = {q: replace(f, state=replace(f.state, reads=run.passes)) for q, f in fits.items()}
        return QuantileFits({q: SubsampleResults._of(self, each) for q, each in fits.items()})

    def fit_fast(self, q: Any = 0.5, **arguments: Any) -> Any:
        """`OLS.fit_fast` at the quantile `q`, or at each of a list of them.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=50_000, p=1, rng=0).frame
        >>> ss.quantreg("y ~ x1", frame).fit_fast(0.9).q
        0.9
        """
        return super().fit_fast(q=q, **arguments)

    def fit_exact(self, q: Any = 0.5, **arguments: Any) -> Any:
        """`OLS.fit_exact` at the quantile `q`, or at each of a list of them.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=50_000, p=1, rng=0).frame
        >>> ss.quantreg("y ~ x1", frame).fit_exact(0.9).converged
        True
        """
        return super().fit_exact(q=q, **arguments)


def _several_quantiles(q: Any) -> list[float] | None:
    """`None` unless `q` is a list, or like one."""
    if isinstance(q, str | Mapping) or not isinstance(q, Iterable) or getattr(q, "ndim", 1) == 0:
        return None
    levels = [number_in("Each q", each, 0, 1) for each in q]
    if not levels:
        raise ValueError("q is empty. Give at least one quantile.")
    values, counts = np.unique(np.round(levels, Q_DECIMALS), return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"q lists {listed(values[counts > 1].tolist())} more than once.")
    return levels
