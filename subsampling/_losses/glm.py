"""Generalized linear models, for any statsmodels family and link."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from subsampling._linalg import EPS
from subsampling._losses.base import Counts, Fitted, Loss, Problem, Solution
from subsampling._losses.families import (
    describe_family,
    draw_response,
    log_likelihood,
    saturated_binomial_likelihood,
)
from subsampling._losses.newton import newton
from subsampling._steps import Steps
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError

_SATURATED = 1e-9
_UNIT_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)


class GlmLoss(Loss):
    """Half the deviance. With g the link, u = (y − μ)/(g′V) and h = 1/(g′²V)."""

    has_varying_curvature = True
    is_canonical = False

    def __init__(self, family: Any, scale: float | str | None) -> None:
        # statsmodels keeps the binomial trials of its last fit on the family.
        self.family = copy.copy(family)
        self._is_binomial = isinstance(family, families.Binomial)
        if self._is_binomial:
            self.family.n = 1
        self.link = family.link
        self.has_power_link = isinstance(self.link, links.Power)
        self._scale = (1.0 if isinstance(family, _UNIT_SCALE) else "x2") if scale is None else scale
        self._is_positive = not (
            isinstance(family, families.Gaussian) or getattr(family, "var_power", 1) == 0
        )
        # The Cauchy link's tails are so long that its curvature is gone well before its mean is.
        self._saturation = 5e-4 if isinstance(self.link, links.Cauchy) else _SATURATED
        self._bounds = [bound for bound in (0.0, 1.0) if self._lies_at_infinity(bound)]

    def _lies_at_infinity(self, bound: float) -> bool:
        """Whether the mean can approach this bound only as η diverges."""
        if not (self._is_binomial or (bound == 0 and self._is_positive)):
            return False
        with np.errstate(all="ignore"):
            near, nearer = self.link(np.abs(bound - np.array([1e-6, 1e-12])))
        return bool(abs(nearer - near) > 0.5)

    def response_rule(self) -> tuple[str, Callable[[Array], Array] | None]:
        name, family = type(self.family).__name__, self.family
        if self._is_binomial:
            return "must lie in [0, 1] for the Binomial family", lambda y: (y >= 0) & (y <= 1)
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
        if not self._is_positive:
            return mu
        inside = (mu >= 0 if 0 in self._bounds else mu > 0) & np.isfinite(mu)
        if self._is_binomial:
            inside &= mu <= 1 if 1 in self._bounds else mu < 1
        if self.has_power_link and self.link.power != 1:
            inside &= eta > 0
        lowest = 0 if self.has_power_link else EPS
        return np.where(inside, np.clip(mu, lowest, 1 - EPS if self._is_binomial else None), np.nan)

    def value(self, y: Array, eta: Array) -> Array:
        return 0.5 * self.deviance(y, eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.resid_dev(y, self._valid_mean(eta)) ** 2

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

    def bend(self, y: Array, eta: Array) -> PerRow:
        # statsmodels has no third derivatives, and only the bias needs this one.
        step = 1e-5 * (np.maximum(np.abs(eta), 1e-300) if self.has_power_link else 1.0)
        with np.errstate(all="ignore"):
            change = self.slope(y, eta + step) - self.slope(y, eta - step)
            return np.nan_to_num(change / (2 * step), posinf=0, neginf=0)

    def central_eta(self, y: Array, weights: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.link(np.array([self._central_mean(y, weights)]))[0])

    def _central_mean(self, y: Array, weights: Array) -> float:
        """The mean response. Where it lies on a bound, half a row pulls it inside."""
        mean, half_row = float(np.average(y, weights=weights)), 0.5 / (len(y) + 1)
        if mean == 0 and self._is_positive:
            return half_row
        return 1 - half_row if mean >= 1 and self._is_binomial else mean

    def saturated(self, y: Array, eta: Array) -> Array:
        found = np.zeros(len(y), dtype=bool)
        for bound in self._bounds:
            found |= (y == bound) & (np.abs(self.mean(eta) - bound) < self._saturation)
        return found

    def events(self, y: Array) -> float:
        return min((int(np.sum(y != bound)) for bound in self._bounds), default=len(y))

    def solve(self, problem: Problem, start: Array | None, rough: bool) -> Solution:
        z, y, weights = problem.z, problem.y, problem.weights
        if rough and self._bounds:
            # A little of the mean in every response rules out separation.
            share = 0.5 * z.shape[1] / (len(y) + z.shape[1])
            y = (1 - share) * y + share * self._central_mean(y, weights)
            problem = Problem(z, y, problem.offset, weights)
        starts = [] if start is None else [start]
        level = np.full(len(y), self.central_eta(y, weights))
        starts += [(weights * (level - problem.offset)) @ z, (weights * level) @ z]
        with np.errstate(all="ignore"):
            if self.has_power_link or not np.isfinite(level[0]):
                halfway = self.link((y + np.abs(y).mean()) / 2)
                starts += [(weights * np.nan_to_num(halfway - problem.offset)) @ z]
                starts += [(weights * (level - np.min(problem.offset))) @ z]
            values = np.array([weights @ self.value(y, z @ s + problem.offset) for s in starts])
            if not np.isfinite(values).any():
                raise DataError(
                    f"No start was found at which the {type(self.link).__name__} link gives a "
                    "valid mean in every row. Add an intercept, or use another link."
                )
            best = starts[int(np.argmin(np.where(np.isfinite(values), values, np.inf)))]
            return newton(self, problem, best, 0.1 if rough else 1e-6)

    def dispersion(self, rows: Fitted) -> tuple[Any, ...]:
        if self._scale == "dev":
            return (rows.mass @ self.deviance(rows.y, rows.eta),)
        return (self._pearson(rows) if self._scale == "x2" else 0.0,)

    def _pearson(self, rows: Fitted) -> float:
        u, h = self.score(rows.y, rows.eta)
        with np.errstate(all="ignore"):
            return rows.mass @ (u * u / np.maximum(h, 1e-300))

    def scale_from(self, sums: tuple[Any, ...], counts: Counts) -> float:
        return counts.per_df(sums[0]) if isinstance(self._scale, str) else self._scale

    def statistics(self, guide: Fitted, counts: Counts) -> Steps[dict[str, float]]:
        def first(rows: Fitted) -> tuple[Any, ...]:
            mass = rows.mass
            deviance = mass @ self.deviance(rows.y, rows.eta)
            return deviance, self._pearson(rows), mass @ rows.y, mass.sum()

        deviance, pearson, y_total, mass = yield first
        scale = self.scale_from((deviance if self._scale == "dev" else pearson,), counts)
        is_linear = isinstance(self.family, families.Gaussian) and (
            self.has_power_link and self.link.power == 1
        )
        with np.errstate(all="ignore"):
            null = float(self.link(np.array([y_total / mass]))[0])
        if np.ndim(guide.offset):
            null = yield from self._null_with_offset(guide)

        # As in statsmodels, the linear model's likelihood is taken at its own maximum.
        own_scale = deviance / counts.nobs if is_linear else scale

        def second(rows: Fitted) -> tuple[Any, ...]:
            eta = np.broadcast_to(null + rows.offset, len(rows.y))
            null_deviance = rows.mass @ self.deviance(rows.y, eta)
            if self._is_binomial:
                perfect = saturated_binomial_likelihood(rows)
                return perfect, perfect - null_deviance / 2, null_deviance
            llf = log_likelihood(self.family, rows, self._valid_mean(rows.eta), own_scale)
            return (
                llf,
                log_likelihood(self.family, rows, self._valid_mean(eta), scale),
                null_deviance,
            )

        llf, llnull, null_deviance = yield second
        llf -= deviance / 2 if self._is_binomial else 0
        bic = np.log(counts.nobs) * counts.rank - 2 * llf
        return {
            "scale": scale,
            "deviance": deviance,
            "null_deviance": null_deviance,
            "pearson_chi2": pearson,
            "llf": llf,
            "llnull": llnull,
            "aic": 2 * counts.rank - 2 * llf,
            "bic": bic,
            "bic_llf": bic,
        }

    def _null_with_offset(self, guide: Fitted) -> Steps[float]:
        """The intercept of the model with the offset alone, by Fisher scoring."""
        root = np.sqrt(guide.mass.sum())
        problem = Problem(np.full((len(guide.y), 1), 1 / root), guide.y, guide.offset, guide.mass)
        try:
            level = float(self.solve(problem, None, False).coefficients[0] / root)
        except DataError:
            return np.nan
        for _ in range(20):

            def sums(rows: Fitted, level: float = level) -> tuple[Any, ...]:
                u, h = self.score(rows.y, level + rows.offset)
                return rows.mass @ u, rows.mass @ h

            gradient, information = yield sums
            level += gradient / information
            if not abs(gradient / information) > 1e-3 * (abs(level) if self.has_power_link else 1):
                break
        return level

    def describe(self) -> dict[str, Any]:
        return {"kind": "glm", **describe_family(self.family)}

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        return draw_response(self.family, self.mean(eta), scale, trials, rng)
