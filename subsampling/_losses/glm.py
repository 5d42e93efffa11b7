"""Generalized linear models, for any statsmodels family and link."""

import copy
from collections.abc import Callable

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from subsampling._linalg import EPS
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Counts
from subsampling._typing import Array, PerRow

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_UNIT_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)


class GlmLoss(Loss):
    """Half the deviance. With g the link, u = (y − μ)/(g′V) and h = 1/(g′²V)."""

    has_varying_curvature = True
    is_canonical = False

    def __init__(self, family: families.Family, scale: float | str | None) -> None:
        # statsmodels keeps the binomial trials of its last fit on the family.
        self.family = copy.copy(family)
        self._is_binomial = isinstance(family, families.Binomial)
        if self._is_binomial:
            self.family.n = 1
        self.link = family.link
        self.has_power_link = isinstance(self.link, links.Power)
        self._scale = (1.0 if isinstance(family, _UNIT_SCALE) else "x2") if scale is None else scale
        self.fixed_scale = None if isinstance(self._scale, str) else self._scale
        self.is_quasi = has_own_variance(family)
        self.is_positive = not (
            isinstance(family, families.Gaussian) or getattr(family, "var_power", 1) == 0
        )
        self.bounds = [bound for bound in (0.0, 1.0) if self._lies_at_infinity(bound)]

    def _lies_at_infinity(self, bound: float) -> bool:
        """Whether the mean can approach this bound only as η diverges."""
        if not (self._is_binomial or (bound == 0 and self.is_positive)):
            return False
        with np.errstate(all="ignore"):
            near, nearer = self.link(np.abs(bound - np.array([1e-6, 1e-12])))
        return bool(abs(nearer - near) > 0.5)

    def response_rule(self) -> tuple[str, Callable[[Array], Array] | None]:
        name, family = type(self.family).__name__, self.family
        if self._is_binomial:
            rule = "must lie in [0, 1] for the Binomial family (ss.mnlogit takes several classes)"
            return rule, lambda y: (y >= 0) & (y <= 1)
        is_gamma_like = isinstance(family, families.Gamma | families.InverseGaussian)
        if is_gamma_like or getattr(family, "var_power", 0) >= 2:
            return f"must be positive for the {name} family", lambda y: y > 0
        if isinstance(family, _UNIT_SCALE) or getattr(family, "var_power", 0) >= 1:
            return f"must not be negative for the {name} family", lambda y: y >= 0
        return "may be any number", None

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.link.inverse(eta)

    def mean_slope(self, eta: Array) -> PerRow:
        with np.errstate(all="ignore"):
            return 1 / self.link.deriv(self._valid_mean(eta))

    def _valid_mean(self, eta: Array) -> Array:
        """The mean, kept off bounds that rounding alone reaches, and NaN out of its range."""
        mu = self.mean(eta)
        if not self.is_positive:
            return mu
        inside = (mu >= 0 if 0 in self.bounds else mu > 0) & np.isfinite(mu)
        if self._is_binomial:
            inside &= mu <= 1 if 1 in self.bounds else mu < 1
        if self.has_power_link and self.link.power != 1:
            inside &= eta > 0
        lowest = 0 if self.has_power_link else EPS
        return np.where(inside, np.clip(mu, lowest, 1 - EPS if self._is_binomial else None), np.nan)

    def score_and_value(self, y: Array, eta: Array) -> tuple[Array, PerRow, Array]:
        value = self._quasi_value(y, eta) if self.is_quasi else 0.5 * self.deviance(y, eta)
        return *self.score(y, eta), value

    def _quasi_value(self, y: Array, eta: Array) -> Array:
        """−∫u dη from near y: the family's deviance does not go with another variance function."""
        inside = (y + 0.5) / 2 if self._is_binomial else np.where(y == 0, 0.5, y)
        with np.errstate(all="ignore"):
            start = self.link(inside)
        half = (eta - start) / 2
        scores = (self.score(y, start + half * (1 + node))[0] for node in _NODES)
        total = sum(weight * u for weight, u in zip(_NODE_WEIGHTS, scores, strict=True))
        return np.where(np.isnan(self._valid_mean(eta)), np.nan, -half * total)

    def least_value(self, y: Array) -> PerRow:
        """The value at μ = y."""
        return 0.0

    def deviance(self, y: Array, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.resid_dev(*np.broadcast_arrays(y, self._valid_mean(eta))) ** 2

    def score(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        mu = self._valid_mean(eta)
        with np.errstate(all="ignore"):
            link_slope = self.link.deriv(mu)
            ratio = 1 / (link_slope * self.family.variance(mu))
            return (y - mu) * ratio, ratio / link_slope

    def slope(self, y: Array, eta: Array) -> PerRow:
        mu, variance = self._valid_mean(eta), self.family.variance
        with np.errstate(all="ignore"):
            link_slope, spread = self.link.deriv(mu), variance(mu)
            relative = variance.deriv(mu) / spread + self.link.deriv2(mu) / link_slope
            return -(1 + (y - mu) * relative) / (link_slope**2 * spread)

    def second_slope(self, y: Array, eta: Array, along: PerRow) -> PerRow:
        # statsmodels has no third derivatives, and only the bias needs this one.
        step = 1e-5 * (np.maximum(np.abs(eta), 1e-300) if self.has_power_link else 1.0)
        with np.errstate(all="ignore"):
            change = self.slope(y, eta + step) - self.slope(y, eta - step)
            return along * np.nan_to_num(change / (2 * step), posinf=0, neginf=0)

    def central_eta(self, y: Array, weights: Array) -> float:
        """A linear predictor that is valid for every row."""
        with np.errstate(all="ignore"):
            return float(self.link(np.array([self.central_mean(y, weights)]))[0])

    def central_mean(self, y: Array, weights: Array) -> float:
        """The mean response. Where it lies on a bound, half a row pulls it inside."""
        mean, half_row = float(np.average(y, weights=weights)), 0.5 / (len(y) + 1)
        if mean == 0 and self.is_positive:
            return half_row
        return 1 - half_row if mean >= 1 and self._is_binomial else mean

    def scale_from(self, deviance: float, pearson: float, counts: Counts) -> float:
        if self.fixed_scale is not None:
            return self.fixed_scale
        return counts.per_df(deviance if self._scale == "dev" else pearson)

    def log_likelihood(self, y: Array, eta: Array, weight: PerRow, scale: float) -> Array:
        with np.errstate(all="ignore"):
            return self.family.loglike_obs(y, self._valid_mean(eta), weight, np.float64(scale))


def has_own_variance(family: families.Family) -> bool:
    """Whether the variance function is not the one that the family's deviance goes with."""
    variance, kinds = family.variance, families.varfuncs
    powers = {
        families.Gaussian: 0,
        families.Poisson: 1,
        families.Gamma: 2,
        families.InverseGaussian: 3,
        families.Tweedie: getattr(family, "var_power", None),
    }
    if type(family) in powers:
        power = {kinds.VarianceFunction: 0, kinds.Power: getattr(variance, "power", None)}
        return power.get(type(variance), np.nan) != powers[type(family)]
    if type(family) is families.NegativeBinomial:
        return type(variance) is not kinds.NegativeBinomial or variance.alpha != family.alpha
    if type(family) is families.Binomial:
        return type(variance) is not kinds.Binomial or variance.n != 1
    # A family of the user's own may have any deviance; one that keeps its parent's has that one.
    parent = next(kind for kind in type(family).__mro__ if "_resid_dev" in vars(kind))
    return parent.__module__ == families.Family.__module__
