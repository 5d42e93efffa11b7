"""The simpler methods, and the table of all methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Metric
from subsampling._checks import choose, number_in
from subsampling._losses.base import Loss, inner, length, outer
from subsampling._sampling import user_methods as own
from subsampling._sampling.assisted import Assisted
from subsampling._sampling.influence import Influence
from subsampling._sampling.leverage import Leverage, RootLeverage, Shrinkage
from subsampling._sampling.scoring import Context, Method, Scorer
from subsampling._sampling.targets import target_matrix
from subsampling._solvers.solver import Scores
from subsampling._solvers.span import full_span, full_triangle
from subsampling._typing import Array


def length_metric(basis: Basis) -> Callable[[Block], Array]:
    """‖x‖² of the rows as given."""
    metric = Metric(basis.from_params)
    return lambda block: metric(block.x)


@dataclass(frozen=True, repr=False)
class Uniform(Method):
    """Give every observation the same probability.

    Examples
    --------
    >>> from subsampling.methods import Uniform
    >>> Uniform()
    Uniform()
    """

    _name = "uniform"

    def _scorer(self, context: Context) -> Scorer:
        return lambda block: Scores(block.full(block.frequency / block.survey))


@dataclass(frozen=True, repr=False)
class Residual(Method):
    """Sample by abs(u) at a pilot (Ting & Brochu). For logit it is local case-control sampling.

    Examples
    --------
    >>> from subsampling.methods import Residual
    >>> Residual()
    Residual()
    """

    _name = "residual"
    _uses_response = True

    def _scorer(self, context: Context) -> Scorer:
        loss, theta = context.loss, context.theta
        return lambda b: Scores(b.mass * length(loss.score(b.y, b.linear_predictor(theta))[0]))


@dataclass(frozen=True, repr=False)
class Gradient(Method):
    """Sample by the gradient's length ‖x‖·abs(u) at a pilot (Zhu).

    Examples
    --------
    >>> from subsampling.methods import Gradient
    >>> Gradient()
    Gradient()
    """

    _name = "gradient"
    _uses_response = True

    def _scorer(self, context: Context) -> Scorer:
        residual, lengths = Residual()._scorer(context), length_metric(context.design.basis)
        loss, theta = context.loss, context.theta

        def of_several(block: Block) -> Scores:
            u = loss.score(block.y, block.linear_predictor(theta))[0]
            return Scores(block.mass * np.sqrt(inner(lengths(block), outer(u))))

        if loss.predictors > 1:
            return of_several
        return lambda b: Scores(residual(b).score * np.sqrt(lengths(b)))


@dataclass(frozen=True, repr=False)
class NoiseOptimal(Method):
    """Sample by ‖Lx‖·√(‖x‖² + NSR), the optimal scores of Chen et al., for least squares.

    ``target="params"`` gives their opt-Est, and ``target="prediction"`` their opt-Pred.

    Parameters
    ----------
    nsr : float, optional
        The noise-to-signal ratio σ²/‖β‖². By default a pilot estimates it.

    Examples
    --------
    >>> from subsampling.methods import NoiseOptimal
    >>> NoiseOptimal(nsr=4.0)
    NoiseOptimal(nsr=4.0)
    """

    nsr: float | None = None

    _name = "noise_optimal"
    _default_target = "params"

    def __post_init__(self) -> None:
        if self.nsr is not None:
            number_in("nsr", self.nsr, 0, np.inf, closed=True)

    def _needs_coefficients(self, loss: Loss) -> bool:
        return self.nsr is None

    def _check(self, loss: Loss) -> None:
        if not loss.is_quadratic:
            raise ValueError(
                "method='noise_optimal' minimises a bound that holds for least squares only. "
                "Use 'influence', or 'root_leverage' for a design that ignores the response."
            )

    def _scorer(self, context: Context) -> Scorer:
        design, run = context.design, context.run
        whitener, lengths = full_span(design, None, run).whitener, length_metric(design.basis)
        matrix = target_matrix(
            str(context.target),
            context.terms,
            whitener,
            design,
            lambda: full_triangle(design, None, run)[0],
        )
        metric = Metric(matrix)
        nsr = min(self._estimate_nsr(context) if self.nsr is None else self.nsr, 1e100)

        def scores(block: Block) -> Scores:
            second_moment = lengths(block) + nsr / block.weight
            return Scores(block.mass * np.sqrt(metric(block.x) * second_moment))

        return scores

    @staticmethod
    def _estimate_nsr(context: Context) -> float:
        pilot, design = context.pilot, context.design
        residuals = pilot.rows.y - pilot.rows.linear_predictor(context.theta)
        correction = len(residuals) / max(len(residuals) - design.width, 1)
        signal = np.sum((design.basis.to_params @ context.theta) ** 2)
        noise = pilot.mean(pilot.rows.weight * residuals**2) * correction
        return float(noise / signal) if signal else np.inf


@dataclass(frozen=True, repr=False)
class GivenScores(Method):
    """Scores that are already attached to the design: the user's own, or shared by a study."""

    label: str = "own scores"

    _name = "own scores"

    @property
    def _label(self) -> str:
        return self.label

    def _scorer(self, context: Context) -> Scorer:
        return lambda block: Scores(own.given_scores(block))


METHODS: dict[str, type[Method]] = {
    kind._name: kind
    for kind in (
        Influence,
        Assisted,
        Gradient,
        Residual,
        Leverage,
        Shrinkage,
        RootLeverage,
        NoiseOptimal,
        Uniform,
    )
}


def resolve_method(method: Any, design: Design) -> tuple[Method, Design]:
    """The method object, and the design with the user's scores attached if those were given."""
    if isinstance(method, Method):
        return method, design
    if isinstance(method, own.Method):
        return own.OwnMethod(method), design
    if isinstance(method, type) and issubclass(method, own.Method):
        raise TypeError(f"method must be an instance: write {method.__name__}().")
    if isinstance(method, type) or np.ndim(method) == 0:
        choose("method", method, METHODS)
        return METHODS[method](), design
    try:
        scores = np.asarray(method, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"method must be a name, a method object or scores: {error}") from error
    if scores.shape != (design.n_rows,):
        raise ValueError(
            f"The scores given as method have the shape {scores.shape}; one score is needed for "
            f"each of the {design.n_rows:,} rows as given."
        )
    return GivenScores(), design.with_scores(method)
