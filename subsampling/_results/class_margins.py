"""Marginal effects on the probability of each class of a multinomial model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.design import Design
from subsampling._fitting.state import FitState
from subsampling._losses.multinomial import probabilities
from subsampling._results.margin_results import Margins
from subsampling._results.margins import Asked, Steps, averaged_effects
from subsampling._run import Run
from subsampling._typing import Array, PerRow


def class_margins(
    state: FitState, of_columns: FitState, design: Design, run: Run, asked: Asked
) -> "ClassMargins":
    theta = state.theta.reshape(state.description.equations, -1)
    effects = _Effects(theta, of_columns.basis.to_params, of_columns.shift, asked.method)
    values, jacobian, blank, varies = averaged_effects(of_columns, design, effects, run, asked)
    values = (values + blank)[:, varies]
    jacobian = (jacobian + blank[:, None, None])[:, varies].reshape(values.size, -1)
    return ClassMargins(state, values, jacobian @ state.cov_total @ jacobian.T, varies, asked)


@dataclass(frozen=True)
class _Effects:
    """With π the probabilities and b a column's coefficients, class k's effect is π_k(b_k − πᵀb).

    Effects are by class and column. Their derivatives are also by equation and coefficient.
    """

    theta: Array
    to_params: Array
    shift: Array
    method: str

    def __call__(
        self, x: Array, offset: PerRow, weights: Array, steps: Steps
    ) -> tuple[Array, Array]:
        is_relative, (equations, width) = self.method.startswith("ey"), self.theta.shape
        params = np.vstack([np.zeros(width), self.theta @ self.to_params.T])
        shares = probabilities(self.theta @ x.T)
        mean = shares.T @ params
        times = x + self.shift if self.method.endswith("ex") else np.ones((len(x), 1))
        gaps = [times * (each - mean) for each in params]
        values = np.empty(params.shape)
        jacobian = np.empty((*params.shape, equations, width))
        for k, share in enumerate(shares):
            rate = weights if is_relative else weights * share
            values[k] = rate @ gaps[k]
            for a in range(1, len(shares)):
                own = rate * ((k == a) - shares[a])
                through_eta = gaps[a] * (-rate * shares[a])[:, None]
                if not is_relative:
                    through_eta += gaps[k] * own[:, None]
                jacobian[k, :, a - 1] = through_eta.T @ x + (own @ times)[:, None] * self.to_params
        for column, kind in steps.items():
            values[:, column], jacobian[:, column] = self._difference(x, weights, column, kind)
        return values, jacobian

    def _difference(self, x: Array, weights: Array, column: int, kind: str) -> tuple[Any, Any]:
        """From 0 to 1 for a dummy, and half of that from one less to one more for a count."""
        raw, is_relative = x[:, column] + self.shift[column], self.method.startswith("ey")
        moves, size = ((1 - raw, -raw), 1.0) if kind == "dummy" else ((1.0, -1.0), 0.5)
        values: Any = 0.0
        jacobian: Any = 0.0
        for sign, move in zip((size, -size), moves, strict=True):
            moved = x + np.multiply.outer(move, self.to_params[column])
            shares = probabilities(self.theta @ moved.T)
            slopes = np.eye(len(shares))[:, 1:, None] - shares[1:]
            slopes *= weights if is_relative else weights * shares[:, None]
            values += sign * (np.log(shares) if is_relative else shares) @ weights
            jacobian += sign * slopes @ moved
        return values, jacobian


class ClassMargins(Margins):
    """`margeff` has a column for each class, as in statsmodels. `params` lists them in turn."""

    def __init__(
        self, state: FitState, values: Array, covariance: Array, varies: Array, asked: Asked
    ) -> None:
        description = state.description
        classes = [f"{description.response}={label}" for label in description.classes]
        columns = [
            str(name) for name, kept in zip(description.columns, varies, strict=True) if kept
        ]
        names = [f"{label}: {name}" for label in classes for name in columns]
        listed = replace(state, description=replace(description, names=names, columns=()))
        arguments = listed, values.ravel(), covariance, np.ones(len(names), dtype=bool), *asked[:2]
        super().__init__(*arguments)
        self._listed = Margins(*arguments)
        self._index = pd.MultiIndex.from_product([classes, columns], names=["endog", "exog"])
        self.margeff, self.margeff_se = values.T, self.margeff_se.reshape(values.shape).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._listed.summary_frame(alpha).set_axis(self._index)

    def summary(self, alpha: float = 0.05) -> Any:
        return self._listed.summary(alpha)
