"""The fit statistics of a GLM. For the common families, one pass gives them all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from subsampling._kernel.columns import LOG
from subsampling._losses.closed_forms import is_binary
from subsampling._losses.glm import GlmLoss
from subsampling._losses.negative_binomial import log_factorial, rising_sum
from subsampling._losses.tweedie import has_series, saturated_likelihood
from subsampling._losses.weighted import Counts, FitStatistics, Total, Weighted
from subsampling._typing import Array, PerRow

_MOST_NULL_STEPS = 50
# The null deviance is corrected for the last step, which leaves far less error than this.
_NULL_GAIN = 1e-2
_LOG_TWO_PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class GlmStatistics(FitStatistics):
    """The null model, an intercept beside the offset, is summed at a `level` near its optimum."""

    loss: GlmLoss
    level: float
    has_offset: bool
    has_short_likelihood: bool

    @property
    def survives_step(self) -> bool:  # type: ignore[override]
        # An estimated scale comes from Pearson's χ², which a step changes to first order.
        return self.loss.fixed_scale is not None

    @classmethod
    def of(cls, loss: GlmLoss, guide: Weighted) -> "GlmStatistics":
        offset, level = (
            guide.block.null_offset,
            loss.central_eta(guide.y, guide.block.full(guide.mass)),
        )
        if np.ndim(offset):
            level -= np.min(offset) if loss.has_power_link else np.mean(offset)
            with np.errstate(all="ignore"):
                level = _null_by_newton(loss, level, guide.total)[0]
        is_short = _likelihood_follows_from_deviance(loss.family, guide.weight)
        return cls(loss, level, bool(np.ndim(offset)), is_short)

    def sums(self, rows: Weighted) -> Array:
        loss, y = self.loss, rows.y
        least = loss.least_value(y)
        u, h, null_values = loss.score_and_value(
            y, np.atleast_1d(self.level + rows.block.null_offset)
        )
        if loss.is_quasi:
            null_values = loss.deviance(y, rows.block.full(self.level + rows.block.null_offset)) / 2
        values = loss.deviance(y, rows.eta) / 2 if loss.is_quasi else _less(rows.value, least)
        pearson = np.maximum(rows.block.full(rows.h), 1e-300)
        np.divide(rows.u * rows.u, pearson, out=pearson)
        return np.array(
            [
                rows.sum(values),
                rows.sum(pearson),
                rows.sum(_less(null_values, least)),
                *(map(rows.sum, (u, h)) if self.has_offset else map(rows.sum, (y, 1.0))),
                _likelihood_constant(loss.family, rows, least) if self.has_short_likelihood else 0,
            ]
        )

    def finish(self, sums: Array, counts: Counts, total: Total) -> dict[str, float]:
        loss, (half, pearson, *null_sums, fixed) = self.loss, sums
        level, null_deviance = self._null(total, *null_sums)
        deviance = max(2 * half, 0.0)
        scale = loss.scale_from(deviance, pearson, counts)
        is_linear = isinstance(loss.family, families.Gaussian) and (
            loss.has_power_link and loss.link.power == 1
        )
        # As in statsmodels, the linear model's likelihood is taken at its own maximum.
        own_scale = deviance / counts.nobs if is_linear else scale

        def likelihoods(rows: Weighted) -> tuple[Any, ...]:
            if has_series(loss.family) and not loss.is_quasi:
                return _tweedie_likelihoods(loss, rows, level, scale)
            null = rows.block.full(level + rows.block.null_offset)
            return tuple(
                rows.sum(loss.log_likelihood(rows.y, eta, rows.weight, phi), rows.count)
                for eta, phi in ((rows.eta, own_scale), (null, scale))
            )

        if self.has_short_likelihood:
            with np.errstate(all="ignore"):
                llf, llnull = (
                    _likelihood(loss.family, fixed, each, phi, counts.nobs)
                    for each, phi in ((deviance, own_scale), (null_deviance, scale))
                )
        else:
            llf, llnull = total(likelihoods)
        fitted = counts.nobs - counts.df_resid
        bic = np.log(counts.nobs) * fitted - 2 * llf
        return {
            "scale": scale,
            "deviance": deviance,
            "null_deviance": null_deviance,
            "pearson_chi2": pearson,
            "llf": llf,
            "llnull": llnull,
            "aic": 2 * fitted - 2 * llf,
            "bic": bic,
            "bic_llf": bic,
        }

    def _null(self, total: Total, half: float, first: float, second: float) -> tuple[float, float]:
        """The null model's intercept and deviance.

        A deviance is a Bregman divergence: Σ D(y, μ) = Σ D(y, ȳ) + n·D(ȳ, μ). Under a log link
        with a power variance the same holds beside an offset, with ȳ = 1 + Σu/Σh, n = Σh, μ = 1.
        """
        loss = self.loss
        is_log = loss.kernel_link is not None and loss.kernel_link.code == LOG
        if self.has_offset and not is_log:
            return _null_by_newton(loss, self.level, total)
        origin = self.level if self.has_offset else 0.0
        with np.errstate(all="ignore"):
            mean = np.array([first / second + self.has_offset])
            excess = second * loss.deviance(mean, np.array([self.level - origin]))[0]
            return origin + float(loss.link(mean)[0]), max(2 * half - excess, 0.0)


def _less(values: Array, least: PerRow) -> Array:
    """Without a copy where nothing is taken off."""
    return values - least if np.ndim(least) or least else values


def _null_by_newton(loss: GlmLoss, level: float, total: Total) -> tuple[float, float]:
    """The intercept beside the offset, and the deviance there."""
    best, step = np.inf, 0.0
    for _ in range(_MOST_NULL_STEPS):

        def sums(rows: Weighted, level: float = level + step) -> tuple[Any, ...]:
            y, eta = rows.y, level + rows.block.null_offset
            with np.errstate(all="ignore"):
                parts = loss.deviance(y, eta), *loss.score(y, eta), -loss.slope(y, eta)
                return tuple(map(rows.sum, parts))

        deviance, gradient, expected, observed = total(sums)
        if not (deviance <= best or (loss.is_quasi and np.isfinite(deviance))):
            if not step:
                break
            step /= 2
            continue
        level, best = level + step, deviance
        step = gradient / (observed if observed > 0 else expected)
        if gradient * step < _NULL_GAIN:
            return level + step, deviance - gradient * step
    return np.nan, np.nan


def _tweedie_likelihoods(
    loss: GlmLoss, rows: Weighted, level: float, scale: float
) -> tuple[float, ...]:
    """The log-likelihoods of the fit and of the null model, which share the density's series."""
    y, null = rows.y, np.atleast_1d(level + rows.block.null_offset)
    with np.errstate(all="ignore"):
        precision = rows.weight / np.float64(scale)
        shared = saturated_likelihood(loss.family.var_power, y, precision)
        shared += precision * loss.least_value(y)
        return tuple(
            rows.sum(shared - precision * each, rows.count)
            for each in (rows.value, loss.value(y, null))
        )


def _likelihood_follows_from_deviance(family: families.Family, weight: PerRow) -> bool:
    """Otherwise the scale enters each row's term, and the likelihood needs a pass of its own."""
    kinds = (
        families.Poisson,
        families.NegativeBinomial,
        families.Gaussian,
        families.InverseGaussian,
    )
    is_plain_gamma = type(family) is families.Gamma and not np.ndim(weight)
    return isinstance(family, families.Binomial) or type(family) in kinds or is_plain_gamma


def _likelihood_constant(family: families.Family, rows: Weighted, least_value: PerRow) -> float:
    """The sum of the terms in y and the weights alone. `least_value` is the loss at μ = y."""
    y = rows.y
    if isinstance(family, families.Binomial):
        trials = rows.block.trials
        if not np.ndim(trials) and is_binary(y):
            return 0.0
        ways = special.gammaln(trials + 1) - special.gammaln(trials * y + 1)
        ways -= special.gammaln(trials * (1 - y) + 1)
        return rows.sum(ways / trials - special.entr(y) - special.entr(1 - y))
    if isinstance(family, families.Poisson):
        saturated = -least_value if np.ndim(least_value) else special.xlogy(y, y) - y
        return rows.sum(saturated - log_factorial(y))
    if isinstance(family, families.NegativeBinomial):
        alpha, saturated = family.alpha, -least_value
        if not np.ndim(least_value):
            saturated = special.xlogy(y, y) - (y + 1 / alpha) * np.log1p(alpha * y)
        return rows.sum(saturated + rising_sum(y, alpha, (0,))[0] - log_factorial(y))
    if isinstance(family, families.Gamma):
        return -rows.sum(np.log(y))
    powers = 3 * np.log(y) if isinstance(family, families.InverseGaussian) else 0.0
    return 0.5 * rows.sum(np.log(rows.weight) - powers - _LOG_TWO_PI, rows.count)


def _likelihood(
    family: families.Family, fixed: float, deviance: float, scale: float, nobs: float
) -> float:
    """As statsmodels has it, whose Binomial family ignores the scale."""
    scale = np.float64(scale)
    if isinstance(family, families.Binomial):
        return fixed - deviance / 2
    if isinstance(family, families.Poisson | families.NegativeBinomial):
        return (fixed - deviance / 2) / scale
    each = -0.5 * np.log(scale)
    if isinstance(family, families.Gamma):
        each = -(np.log(scale) + 1) / scale - special.gammaln(1 / scale)
    return fixed + nobs * each - deviance / (2 * scale)
