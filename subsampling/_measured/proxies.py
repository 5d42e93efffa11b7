"""The proxies' fit, whose scores are known for every row and resemble the true ones.

It decides only how much is gained, never what is estimated. So it is made on a uniform pilot, and a
model of several predictors is taken one predictor at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special
from statsmodels.genmod import families

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.base import Loss
from subsampling._losses.closed_forms import glm_loss
from subsampling._losses.glm import GlmLoss
from subsampling._losses.quantile import CheckLoss
from subsampling._losses.squared import SquaredLoss
from subsampling._measured.costly import Costly
from subsampling._objective import solver_for
from subsampling._run import Run
from subsampling._sampling.pilot import uniform_pilot
from subsampling._sampling.streams import Stream
from subsampling._solvers.estimate import fit_rows
from subsampling._solvers.problem import ROUGH
from subsampling._typing import Array, PerRow

PerBlock: TypeAlias = Callable[[Block], Array]

# With so many rows, the pilot's own error takes under a hundredth of the gain.
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 15_000, 200
# Before anything is measured, a proxy is not taken entirely at its word.
_TRUST = 0.85
# In mean weights. It keeps a proxy that happens to separate the measured rows finite.
_RIDGE = 0.3
_ENOUGH_IN_A_CELL = 12
_LOGIT = glm_loss(families.Binomial())


@dataclass(frozen=True, eq=False)
class Equation:
    """One predictor's fit to `response`, which is the true one or stands in for it."""

    loss: Loss
    theta: Array
    response: PerBlock
    # For a costly 0/1 response, the chance of a 1.
    chance: PerBlock | None = None

    def scores(self, block: Block) -> tuple[Array, Array]:
        """Each row's score u and curvature h, with 0 where they are not finite."""
        with np.errstate(all="ignore"):
            u, h = self.loss.score(self.response(block), block.linear_predictor(self.theta))
        return _finite(u), block.full(_finite(h))

    def curvature(self, block: Block) -> PerRow:
        return self.scores(block)[1] if self.loss.has_varying_curvature else 1.0

    def score_variance(self, block: Block) -> Array:
        """The variance of u, given the proxy, up to a factor."""
        if self.chance is None:
            return self.curvature(block)
        with np.errstate(all="ignore"):
            chance, slope = self.chance(block), 1.0
            if not self.loss.is_canonical:
                eta = block.linear_predictor(self.theta)
                one, zero = (self.loss.score(block.full(y), eta)[0] for y in (1.0, 0.0))
                slope = _finite(one - zero)
            return chance * (1 - chance) * slope**2


def _finite(values: PerRow) -> PerRow:
    return values if np.isfinite(np.sum(values)) else np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class ProxyModel:
    """`loss` is the model's own, or `None` if its response is a class."""

    costly: Costly
    loss: Loss | None
    pilot: Block

    @classmethod
    def of(cls, costly: Costly, loss: Loss | None, run: Run) -> "ProxyModel":
        design = costly.design
        size = _PILOT_ROWS + _PILOT_ROWS_PER_COLUMN * min(design.width, 200)
        if loss is not None and loss.predictors > 1:
            loss = glm_loss(families.Poisson())
        return cls(costly, loss, uniform_pilot(design, size, Stream((0,)), run).rows)

    @property
    def _design(self) -> Design:
        return self.costly.design

    def _fitted(
        self, loss: Loss, response: PerBlock, rows: Block | None = None, weights: PerRow = 1.0
    ) -> Equation:
        rows, basis = self.pilot if rows is None else rows, self._design.basis
        rows = replace(rows, y=np.asarray(response(rows), dtype=float))
        solver = solver_for(loss).scaled_to(rows.y)
        with np.errstate(all="ignore"):
            found = fit_rows(solver, rows, weights, basis, basis.priority, None, ROUGH)
        return Equation(loss, np.nan_to_num(found.theta), response)

    def before_measuring(self) -> list[Equation]:
        if not self.costly.has_response:
            return [self._fitted(self.loss or _LOGIT, each) for each in self._parts(self.pilot.y)]
        if not self.costly.n_guesses:
            return [Equation(SquaredLoss(), np.zeros(self._design.width), lambda b: b.full(0.0))]
        return [self._of_guess(column) for column in range(self.costly.n_guesses)]

    def _parts(self, y: Array) -> list[PerBlock]:
        """The response, or an indicator for each class but the first."""
        if self.loss is not None:
            return [lambda block: block.y]
        return [_indicator(value) for value in np.unique(y)[1:]]

    def _of_guess(self, column: int) -> Equation:
        def guess(block: Block) -> Array:
            return block.proxies[:, column]

        values, loss = guess(self.pilot), self.loss or _LOGIT
        is_chance = 0 <= values.min() < values.max() <= 1
        if isinstance(loss, GlmLoss):
            is_valid = loss.response_rule()[1]
            if np.ptp(values) == 0 or not (is_valid is None or is_valid(values).all()):
                loss = SquaredLoss()
        found = self._fitted(loss if isinstance(loss, GlmLoss) else SquaredLoss(), guess)
        if not is_chance or isinstance(self.loss, CheckLoss):
            return found

        def chance(block: Block) -> Array:
            mean = found.loss.mean(block.linear_predictor(found.theta))
            return _TRUST * np.clip(guess(block), 0, 1) + (1 - _TRUST) * np.clip(mean, 0, 1)

        return replace(found, chance=chance)

    def is_known_from(self, rows: Block) -> bool:
        """Whether the measured rows show the proxy's errors well enough to steer a wave.

        A 0/1 proxy's few mistakes would raise their own probabilities, which biases the fit.
        """
        if self.costly.n_guesses != 1:
            return True
        guess = rows.proxies[:, 0]
        if not (_is_binary(guess) and _is_binary(rows.y)):
            return True
        cells = np.bincount((2 * guess + rows.y).astype(int), minlength=4)
        return bool(cells.min() >= _ENOUGH_IN_A_CELL)

    def after_measuring(self, rows: Block, weights: Array) -> list[Equation]:
        """`rows` are the measured ones in the proxies' design, with their true response."""
        first = self.before_measuring()
        if not self.costly.has_response:
            return first
        if self.costly.n_guesses:
            thetas = np.column_stack([each.theta for each in first])
        else:
            own = [self._fitted(self.loss or _LOGIT, f, rows, weights) for f in self._parts(rows.y)]
            thetas = np.column_stack([each.theta for each in own] or [first[0].theta])

        def inputs(block: Block) -> Array:
            offset = [block.offset[None]] if np.ndim(block.offset) else []
            return np.concatenate([block.proxies.T, (block.x @ thetas).T, *offset]).T

        return list(self._recalibrated(inputs, rows, weights))

    def _recalibrated(self, inputs: PerBlock, rows: Block, weights: Array) -> Iterator[Equation]:
        mass = weights * rows.mass
        if isinstance(self.loss, CheckLoss):
            # A quantile's score only says on which side of the fit a row lies.
            mean = _regression(inputs, rows, rows.y, mass)
            theta = self._fitted(self.loss, lambda block: block.y, rows, weights).theta

            def gap(block: Block) -> Array:
                return np.column_stack([inputs(block), mean(block) - block.linear_predictor(theta)])

            is_above = 1.0 * (rows.y > rows.linear_predictor(theta))
            chance = _regression(gap, rows, is_above, mass)
            yield replace(self._fitted(SquaredLoss(), chance), chance=chance)
            return
        for part in self._parts(rows.y):
            y = part(rows)
            mean = _regression(inputs, rows, y, mass)
            if np.ptp(y) > 0:
                found = self._fitted(self.loss or _LOGIT, mean)
                yield replace(found, chance=mean if _is_binary(y) else None)


def _indicator(value: float) -> PerBlock:
    return lambda block: 1.0 * (block.y == value)


def _is_binary(y: Array) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _regression(inputs: PerBlock, rows: Block, y: Array, mass: Array) -> PerBlock:
    """The mean of `y` given the inputs: a logit for a 0/1 response, and otherwise linear."""
    x, mass = inputs(rows), mass / mass.mean()
    centre = np.average(x, axis=0, weights=mass)
    spread = np.sqrt(np.average((x - centre) ** 2, axis=0, weights=mass))
    spread[spread <= 1e-10 * np.abs(centre)] = np.inf
    z = np.column_stack([np.ones(len(y)), (x - centre) / spread])
    ridge = np.diag([1e-9, *[_RIDGE] * x.shape[1]])
    if not (is_binary := _is_binary(y)):
        beta = np.linalg.solve((z.T * mass) @ z + ridge, (mass * y) @ z)
    else:
        beta = np.zeros(z.shape[1])
        for _ in range(50):
            mean = special.expit(z @ beta)
            curvature = (z.T * (mass * mean * (1 - mean))) @ z + ridge
            step = np.linalg.solve(curvature, (mass * (y - mean)) @ z - ridge @ beta)
            beta += step / max(np.abs(step).max() / 2, 1)
            if np.abs(step).max() < 1e-6:
                break
    slopes, (low, high) = beta[1:] / spread, (y.min(), y.max())
    level = beta[0] - centre @ slopes

    def fitted(block: Block) -> Array:
        eta = inputs(block) @ slopes + level
        # Within the range of the measured values, a mean is valid for any family.
        return 1 / (1 + np.exp(-np.clip(eta, -30, 30))) if is_binary else np.clip(eta, low, high)

    return fitted
