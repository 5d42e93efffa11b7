"""The common families and links, computed from η instead of μ.

statsmodels clips μ near its bounds. That flattens the loss for badly fitted rows while their score
stays large, so a line search stalls and the optimum moves. These forms are exact there, and faster.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from subsampling._blocks.matrix import native
from subsampling._checks import is_number, number_in, quoted
from subsampling._kernel import kernel, twin
from subsampling._kernel.columns import (
    CLOGLOG,
    LOG,
    LOGIT,
    LOGLOG,
    NEGATIVE_BINOMIAL,
    POWER,
    PROBIT,
    Columns,
    Link,
)
from subsampling._kernel.twin import clipped_exp
from subsampling._losses.glm import GlmLoss, has_own_variance
from subsampling._typing import Array, PerRow


def _scores(link: Link, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
    """By the kernel, unless all rows share one η, whose functions NumPy then takes once."""
    if np.ndim(eta) != 1 or len(eta) == 1:
        return twin.score(link, y, eta)
    panels = tuple(np.broadcast_to(native(each), len(eta))[:, None] for each in (y, eta))
    u, h, value = found = np.empty((3, len(eta)))
    kernel.scores(Columns(len(eta), panels, np.zeros(2)), link, found)
    return u, h, value


class _ClosedForm(GlmLoss):
    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        assert self.kernel_link is not None
        return _scores(self.kernel_link, y, eta)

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

    def _rates(self, eta: Array) -> tuple[Array, Array]:
        """a and b."""
        return self.score(np.ones(1), eta)[0], -self.score(np.zeros(1), eta)[0]

    @abstractmethod
    def _log_slopes(self, eta: Array, a: Array, b: Array) -> tuple[PerRow, PerRow]:
        """The derivatives of log a and log b."""

    def slope(self, y: Array, eta: Array) -> PerRow:
        a, b = self._rates(eta)
        of_a, of_b = self._log_slopes(eta, a, b)
        return y * a * of_a - (1 - y) * b * of_b


class _Probit(_ByTails):
    kernel_link = Link(PROBIT)

    def _log_slopes(self, eta: Array, a: Array, b: Array) -> tuple[PerRow, PerRow]:
        return -eta - a, b - eta


class _Cauchy(_ByTails):
    def _tails(self, eta: Array) -> tuple[Array, ...]:
        """μ, 1 − μ, a and b."""
        tail, density = np.arctan2(1, np.abs(eta)) / np.pi, 1 / (np.pi * (1 + eta * eta))
        gap, is_positive = 1 - 2 * tail, eta > 0
        mu, rest = tail + gap * is_positive, tail + gap * ~is_positive
        return mu, rest, density / mu, density / rest

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        mu, rest, a, b = self._tails(eta)
        return twin.binomial(y, (np.log(mu), np.log(rest), a, b))

    def _rates(self, eta: Array) -> tuple[Array, Array]:
        *_, a, b = self._tails(eta)
        return a, b

    def _log_slopes(self, eta: Array, a: Array, b: Array) -> tuple[PerRow, PerRow]:
        of_density = -2 * eta / (1 + eta * eta)
        return of_density - a, of_density + b


class _CLogLog(_ByTails):
    kernel_link = Link(CLOGLOG)

    def _log_slopes(self, eta: Array, a: Array, b: Array) -> tuple[PerRow, PerRow]:
        return 1 - b - a, 1.0


class _LogLog(_ByTails):
    kernel_link = Link(LOGLOG)

    def _log_slopes(self, eta: Array, a: Array, b: Array) -> tuple[PerRow, PerRow]:
        return -1.0, a + b - 1


class _LogLink(_ClosedForm):
    def mean(self, eta: Array) -> Array:
        return clipped_exp(eta)

    def least_value(self, y: Array) -> PerRow:
        is_positive = y > 0
        return self.value(y, np.log(y + ~is_positive)) * is_positive


def _least_value(power: float, y: Array) -> Array:
    """The loss at μ = y, where V = μᵖ."""
    if power == 1:
        return y * (1 - np.log(np.maximum(y, 1e-300)))
    if power == 2:
        return 1 + np.log(y)
    return np.abs(y) ** (2 - power) / ((2 - power) * (power - 1))


class _PowerVariance(_LogLink):
    """A log link with V = μᵖ, for which u = y·μ^(1 − p) − μ^(2 − p)."""

    def __init__(self, family: families.Family, scale: float | str | None) -> None:
        super().__init__(family, scale)
        self._power = getattr(family.variance, "power", 0)
        self.is_canonical = self._power == 1
        self.kernel_link = Link(LOG, self._power)

    def least_value(self, y: Array) -> PerRow:
        return _least_value(self._power, y)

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


class _PowerLink(_ClosedForm):
    """μ = ηᵏ with V = μᵖ, for which u′ = u·((1 − p)k − 1)/η − h."""

    kernel_link: Link

    def __init__(self, family: families.Family, scale: float | str | None) -> None:
        super().__init__(family, scale)
        self.kernel_link = Link(POWER, family.variance.power, exponent=1 / family.link.power)

    def least_value(self, y: Array) -> PerRow:
        return _least_value(self.kernel_link.power, y)

    def slope(self, y: Array, eta: Array) -> PerRow:
        (u, h), link = self.score(y, eta), self.kernel_link
        return u * ((1 - link.power) * link.exponent - 1) / eta - h


class _NegativeBinomial(_LogLink):
    """A log link. With s = αμ/(1 + αμ), u = y − (y + 1/α)·s."""

    def __init__(self, family: families.Family, scale: float | str | None) -> None:
        super().__init__(family, scale)
        if not family.alpha > 0:
            raise ValueError(
                f"The NegativeBinomial family's alpha must be positive; got {family.alpha}. "
                "For 0, use the Poisson family."
            )
        self.kernel_link = Link(NEGATIVE_BINOMIAL, alpha=family.alpha)

    def slope(self, y: Array, eta: Array) -> PerRow:
        alpha = self.family.alpha
        return -(y + 1 / alpha) * _scores(Link(LOGIT), y, eta + np.log(alpha))[1]


_FORMS: dict[tuple[type, str], type[GlmLoss]] = {
    (families.Binomial, "logit"): _Logit,
    (families.Binomial, "probit"): _Probit,
    (families.Binomial, "cauchy"): _Cauchy,
    (families.Binomial, "cloglog"): _CLogLog,
    (families.Binomial, "loglog"): _LogLog,
    (families.NegativeBinomial, "log"): _NegativeBinomial,
    (families.Gaussian, "log"): _PowerVariance,
    (families.Poisson, "log"): _PowerVariance,
    (families.Gamma, "log"): _PowerVariance,
    (families.InverseGaussian, "log"): _PowerVariance,
    (families.Tweedie, "log"): _PowerVariance,
    (families.Poisson, "power"): _PowerLink,
    (families.Gamma, "power"): _PowerLink,
    (families.InverseGaussian, "power"): _PowerLink,
    (families.Tweedie, "power"): _PowerLink,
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
        raise ValueError(f"scale must be None, 'X2', 'dev' or a number; got {quoted(scale)}.")
    # By name, as older statsmodels has lower-case twins, and most links subclass Logit.
    link = type(family.link)
    is_stock = link.__module__ == families.links.__name__ and not has_own_variance(family)
    # A link can be changed after it is made, by replacing its methods or its distribution.
    own = stats.cauchy if isinstance(family.link, families.links.Cauchy) else stats.norm
    is_stock &= all(k == "power" or (k == "dbn" and v is own) for k, v in vars(family.link).items())
    name = link.__name__.lower() if is_stock else ""
    # Below a variance power of 1, the mean or the response may be negative.
    link_power, power = (getattr(each, "power", 0) for each in (family.link, family.variance))
    if name and link_power and power >= 1:
        name = "power"
    return _FORMS.get((type(family), name), GlmLoss)(family, scale)


def is_binary(y: Array) -> bool:
    return bool((y * y == y).all())
