"""Regression with a loss of the user's choice."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import Model

from subsampling import losses
from subsampling._blocks.design import Design
from subsampling._fitting.state import Description
from subsampling._losses.m_estimator import MLoss
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._sampling.pilot import quick_pilot
from subsampling._sampling.streams import Stream
from subsampling._typing import Array

# The loss is checked on the responses of so many rows.
_CHECKED_ROWS = 512


class _WithLoss(Model):
    """statsmodels' own model holds only the data."""

    def __init__(self, endog: Any, exog: Any, loss: losses.Loss, **kwargs: Any) -> None:
        super().__init__(endog, exog, **kwargs)


class MEstimator(SubsampledModel, Model):
    """The coefficients that minimise a smooth convex loss of one linear predictor.

    Errors are a sandwich by default ("HC1"), and predictions are the linear predictor.

    Parameters
    ----------
    endog, exog, missing, hasconst
        As in statsmodels.
    loss : subsampling.losses.Loss
        Building the model checks that its three methods agree, and that it is convex.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=50_000, p=2, rng=0).frame
    >>> ss.mestimator("y ~ x1 + x2", frame, loss=ss.losses.Huber(10.0)).fit_fast().cov_type
    'HC1'
    """

    _statsmodels = _WithLoss
    _options = ("loss", "missing", "hasconst")
    _default_cov_type = "HC1"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        loss: losses.Loss,
        missing: str = "none",
        hasconst: bool | None = None,
        **kwargs: Any,
    ) -> None:
        arguments = {"loss": loss, "missing": missing, "hasconst": hasconst, **kwargs}
        self._start(Recipe(arguments, endog, exog), Run())

    def _checked(self, recipe: Recipe) -> Recipe:
        if not isinstance(loss := recipe.arguments.get("loss"), losses.Loss):
            raise TypeError(
                "loss must be an instance of ss.losses.Loss, such as loss=ss.losses.Huber(1.345); "
                f"got {loss!r}."
            )
        self.loss = loss
        return recipe

    def _designed(self, recipe: Recipe, run: Run) -> tuple[Recipe, Design]:
        recipe, design = super()._designed(recipe, run)
        self._loss().check(quick_pilot(design, _CHECKED_ROWS, Stream((0,)), run).rows.y)
        return recipe, design

    def _loss(self, **options: Any) -> MLoss:
        return MLoss(self.loss)

    @property
    def _description(self) -> Description:
        return replace(super()._description, model="MEstimator")

    def fit(self, **arguments: Any) -> SubsampleResults:
        """`fit_exact`, as statsmodels has no fit of its own for this model."""
        return self.fit_exact(**arguments)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The linear predictor at `params`, for `exog` or else the model's own rows."""
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)
