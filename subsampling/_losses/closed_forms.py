"""The common families and links, computed from η instead of μ.

statsmodels clips μ near its bounds. That flattens the loss for badly fitted rows while their score
stays large, so a line search stalls and the optimum moves. These forms are exact there, and faster.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from subsampling._checks import is_number, number_in
from subsampling._kernel import twin
from subsampling._kernel.columns import LOG, LOGIT, Link
from subsampling._kernel.twin import clipped_exp
from subsampling._losses.glm import GlmLoss, has_own_variance
from subsampling._typing import Array, PerRow


class _ClosedForm(GlmLoss):
    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        assert self.kernel_link is not None
        return twin.score(self.kernel_link, y, eta)

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        return self.score_and_value(y, eta)[:2]

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * np.maximum(self.value(y, eta) - self.least_value(y), 0)


class _Binomial(_ClosedForm):
    def least_value(self, y: Array) -> PerRow:
        return 0.0 if is_binary(y) else special.entr(y) + special.entr(1 - y)


class _Logit(_Binomial):
    is_canonical = True
    kernel_link = Link(LOGIT)

    def slope(self, y: Array, eta: Array) -> PerRow:
        return -self.score(y, eta)[1]

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return along * self.slope(y, eta) * (1 - 2 * self.mean(eta))


class _ByTails(_Binomial):
    """With a = μ′/μ and b = μ′/(1 − μ), u = y·a − (1 − y)·b and h = a·b."""

    @abstractmethod
    def _tails(self, eta: Array) -> tuple[Array, ...]:
        """log μ, log(1 − μ), a, b, and the derivatives of a and b."""

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        log_success, log_failure, a, b, *_ = self._tails(eta)
        return y * a - (1 - y) * b, a * b, -y * log_success - (1 - y) * log_failure

    def slope(self, y: Array, eta: Array) -> PerRow:
        *_, a_slope, b_slope = self._tails(eta)
        return y * a_slope - (1 - y) * b_slope


class _Probit(_ByTails):
    def _tails(self, eta: Array) -> tuple[Array, ...]:
        a, b = (np.sqrt(2 / np.pi) / special.erfcx(side * eta / np.sqrt(2)) for side in (-1, 1))
        return special.log_ndtr(eta), special.log_ndtr(-eta), a, b, -a * (a + eta), b * (b - eta)


class _CLogLog(_ByTails):
    def _tails(self, eta: Array) -> tuple[Array, ...]:
        hazard = clipped_exp(eta)
        mu = -np.expm1(-hazard)
        a = hazard * np.exp(-hazard) / mu
        log_mu = np.log(mu) + np.minimum(eta + 700, 0)
        return log_mu, -hazard, a, hazard, a * (1 - hazard - a), hazard


class _LogLog(_CLogLog):
    def _tails(self, eta: Array) -> tuple[Array, ...]:
        log_failure, log_success, b, a, b_slope, a_slope = super()._tails(-eta)
        return log_success, log_failure, a, b, -a_slope, -b_slope


class _LogLink(_ClosedForm):
    def mean(self, eta: Array) -> Array:
        return clipped_exp(eta)

    def least_value(self, y: Array) -> PerRow:
        is_positive = y > 0
        return self.value(y, np.log(y + ~is_positive)) * is_positive


class _PowerVariance(_LogLink):
    """A log link with V = μᵖ, for which u = y·μ^(1 − p) − μ^(2 − p)."""

    def __init__(self, family: families.Family, scale: float | str | None) -> None:
        super().__init__(family, scale)
        self._power = getattr(family.variance, "power", 0)
        self.is_canonical = self._power == 1
        self.kernel_link = Link(LOG, self._power)

    def least_value(self, y: Array) -> PerRow:
        if self._power == 1:
            return y * (1 - np.log(np.maximum(y, 1e-300)))
        if self._power == 2:
            return 1 + np.log(y)
        return np.abs(y) ** (2 - self._power) / ((2 - self._power) * (self._power - 1))

    def _derivative(self, y: Array, eta: Array, order: int) -> Array:
        first, second = (
            k**order * clipped_exp(k * eta) if k else 0.0
            for k in (1 - self._power, 2 - self._power)
        )
        return y * first - second

    def slope(self, y: Array, eta: Array) -> PerRow:
        return self._derivative(y, eta, 1)

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        return along * self._derivative(y, eta, 2)


class _NegativeBinomial(_LogLink):
    """A log link. With s = αμ/(1 + αμ), u = y − (y + 1/α)·s."""

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        size = 1 / self.family.alpha
        share = special.expit(eta - np.log(size))
        value = (y + size) * np.logaddexp(0, eta - np.log(size)) - y * eta
        return y - (y + size) * share, size * share, value

    def slope(self, y: Array, eta: Array) -> PerRow:
        size = 1 / self.family.alpha
        return -(y + size) * special.expit(eta - np.log(size)) * special.expit(np.log(size) - eta)


_FORMS: dict[tuple[type, str], type[GlmLoss]] = {
    (families.Binomial, "logit"): _Logit,
    (families.Binomial, "probit"): _Probit,
    (families.Binomial, "cloglog"): _CLogLog,
    (families.Binomial, "loglog"): _LogLog,
    (families.NegativeBinomial, "log"): _NegativeBinomial,
    (families.Gaussian, "log"): _PowerVariance,
    (families.Poisson, "log"): _PowerVariance,
    (families.Gamma, "log"): _PowerVariance,
    (families.InverseGaussian, "log"): _PowerVariance,
    (families.Tweedie, "log"): _PowerVariance,
}


def glm_loss(family: families.Family, scale: Any = None) -> GlmLoss:
    """`scale` is as in `GLM.fit`."""
    if not isinstance(family, families.Family):
        raise TypeError(f"family must be an instance such as families.Binomial(); got {family!r}.")
    if isinstance(scale, str) and scale.lower() in ("x2", "dev"):
        scale = scale.lower()
    elif is_number(scale):
        scale = number_in("scale", scale, 0, np.inf)
    elif scale is not None:
        raise ValueError(f"scale must be None, 'X2', 'dev' or a number; got {scale!r}.")
    # By name, as older statsmodels has lower-case twins, and most links subclass Logit.
    link = type(family.link)
    is_stock = link.__module__ == families.links.__name__ and not has_own_variance(family)
    # A link can be changed after it is made, by replacing its methods or its distribution.
    is_stock &= all(k == "dbn" and v is stats.norm for k, v in vars(family.link).items())
    name = link.__name__.lower() if is_stock else ""
    return _FORMS.get((type(family), name), GlmLoss)(family, scale)


def is_binary(y: Array) -> bool:
    return not (y * (1 - y)).any()
