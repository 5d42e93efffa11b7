"""The fit statistics of a GLM. For the common families, one pass gives them all."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.genmod import families

from subsampling._kernel.columns import LOG
from subsampling._losses import likelihood
from subsampling._losses.base import Counts, Ledger
from subsampling._losses.weighted import Weighted
from subsampling._steps import Steps, run_together
from subsampling._typing import Array

if TYPE_CHECKING:
    from subsampling._losses.glm import GlmLoss

_MOST_NULL_STEPS = 50
# The null deviance is corrected for the last step, which leaves far less error than this.
_NULL_GAIN = 1e-2


@dataclass(frozen=True)
class GlmLedger(Ledger):
    """The null model, an intercept beside the offset, is summed at a `level` near its optimum."""

    loss: "GlmLoss"
    level: float
    has_offset: bool
    has_short_likelihood: bool

    @classmethod
    def of(cls, loss: "GlmLoss", guide: Weighted) -> "GlmLedger":
        offset, level = (
            guide.block.null_offset,
            loss.central_eta(guide.y, guide.block.full(guide.mass)),
        )
        if np.ndim(offset):
            level -= np.min(offset) if loss.has_power_link else np.mean(offset)
            with np.errstate(all="ignore"):
                level = run_together(guide.total, _null_by_newton(loss, level))[0][0]
        is_short = likelihood.follows_from_deviance(loss.family, guide.weight)
        return cls(loss, level, bool(np.ndim(offset)), is_short)

    def entries(self, rows: Weighted) -> Array:
        loss, y = self.loss, rows.y
        least = loss.least_value(y)
        u, h, null_values = loss.score_and_value(
            y, np.atleast_1d(self.level + rows.block.null_offset)
        )
        if loss.is_quasi:
            null_values = loss.deviance(y, rows.block.full(self.level + rows.block.null_offset)) / 2
        values = loss.deviance(y, rows.eta) / 2 if loss.is_quasi else rows.value - least
        return np.array(
            [
                rows.sum(values),
                rows.sum(rows.u * rows.u / np.maximum(rows.h, 1e-300)),
                rows.sum(null_values - least),
                *(map(rows.sum, (u, h)) if self.has_offset else map(rows.sum, (y, 1.0))),
                likelihood.fixed_part(loss.family, rows, least) if self.has_short_likelihood else 0,
            ]
        )

    def statistics(self, entries: Array, counts: Counts) -> Steps[dict[str, float]]:
        loss, (half, pearson, *null_sums, fixed) = self.loss, entries
        level, null_deviance = yield from self._null(*null_sums)
        deviance = max(2 * half, 0.0)
        scale = loss.scale_from(deviance, pearson, counts)
        is_linear = isinstance(loss.family, families.Gaussian) and (
            loss.has_power_link and loss.link.power == 1
        )
        # As in statsmodels, the linear model's likelihood is taken at its own maximum.
        own_scale = deviance / counts.nobs if is_linear else scale

        def likelihoods(rows: Weighted) -> tuple[Any, ...]:
            null = rows.block.full(level + rows.block.null_offset)
            return tuple(
                rows.sum(loss.log_likelihood(rows.y, eta, rows.weight, phi), rows.count)
                for eta, phi in ((rows.eta, own_scale), (null, scale))
            )

        if self.has_short_likelihood:
            with np.errstate(all="ignore"):
                llf, llnull = (
                    likelihood.from_deviance(loss.family, fixed, each, phi, counts.nobs)
                    for each, phi in ((deviance, own_scale), (null_deviance, scale))
                )
        else:
            llf, llnull = yield likelihoods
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

    def _null(self, half: float, first: float, second: float) -> Steps[tuple[float, float]]:
        """The null model's intercept and deviance.

        A deviance is a Bregman divergence: Σ D(y, μ) = Σ D(y, ȳ) + n·D(ȳ, μ). Under a log link
        with a power variance the same holds beside an offset, with ȳ = 1 + Σu/Σh, n = Σh, μ = 1.
        """
        loss = self.loss
        is_log = loss.kernel_link is not None and loss.kernel_link.code == LOG
        if self.has_offset and not is_log:
            return (yield from _null_by_newton(loss, self.level))
        origin = self.level if self.has_offset else 0.0
        with np.errstate(all="ignore"):
            mean = np.array([first / second + self.has_offset])
            excess = second * loss.deviance(mean, np.array([self.level - origin]))[0]
            return origin + float(loss.link(mean)[0]), max(2 * half - excess, 0.0)


def _null_by_newton(loss: "GlmLoss", level: float) -> Steps[tuple[float, float]]:
    """The intercept beside the offset, and the deviance there."""
    best, step = np.inf, 0.0
    for _ in range(_MOST_NULL_STEPS):

        def sums(rows: Weighted, level: float = level + step) -> tuple[Any, ...]:
            y, eta = rows.y, level + rows.block.null_offset
            with np.errstate(all="ignore"):
                parts = loss.deviance(y, eta), *loss.score(y, eta), -loss.slope(y, eta)
                return tuple(map(rows.sum, parts))

        deviance, gradient, expected, observed = yield sums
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
