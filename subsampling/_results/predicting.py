"""The part of the results that gives a value for each row: predictions and residuals."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsMean
from statsmodels.genmod.families import links
from statsmodels.regression._prediction import PredictionResults

from subsampling._blocks.design import Design
from subsampling._checks import choose
from subsampling._results.absorbed import refuse_with_effects
from subsampling._results.average import (
    Sums,
    averaged,
    over_adjusted_rows,
    over_new_rows,
    over_own_rows,
    summand,
)
from subsampling._results.base import StatsmodelsInterface
from subsampling._results.detached import AbsentError
from subsampling._results.new_data import NewData
from subsampling._results.prediction import Linear, on_new_data, on_own_data
from subsampling._run import Run
from subsampling._sources import as_source
from subsampling._typing import Array, Progress


class Predicting(StatsmodelsInterface):
    def _rows(self, exog: Any, transform: bool, given: dict[str, Any]) -> Design | NewData:
        """The rows to predict. `given` holds the caller's offset, exposure and weights."""
        is_glm = self._state.loss["kind"] == "glm"
        for name, value in given.items():
            if value is not None and is_glm == (name == "weights"):
                raise ValueError(f"{self._state.description.model} takes no {name}.")
        if given["exposure"] is not None and not isinstance(self.family.link, links.Log):
            raise ValueError("exposure can only be used with the log link.")
        if exog is None:
            return self._attached("Predicting the model's own rows").design
        encoder = self._encoder if transform else None
        names = self._state.description.names
        if encoder:
            return NewData.of_table(exog, encoder)
        has_levels = self._state.fixed_effects is not None and hasattr(exog, "columns")
        return replace(
            NewData.of_matrix(exog, names), source=as_source(exog) if has_levels else None
        )

    def _linear(
        self, rows: Design | NewData, with_variance: bool, given: dict[str, Any], run: Run
    ) -> Linear:
        if isinstance(rows, NewData):
            return on_new_data(self._state, rows, with_variance, given)
        return on_own_data(self._state, rows, with_variance, given, run)

    def _mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.family.link.inverse(eta) if self._state.loss["kind"] == "glm" else eta

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Predict new rows, or the model's own.

        Parameters
        ----------
        exog : frame or matrix, optional
            Any kind of data that a model takes. A row with a missing value gets NaN, and so does
            one that needs a coefficient which is not identified.
        transform : bool
            Whether `exog` goes through the formula.
        offset, exposure : array or column name, optional
            If the model took its own from a column, that column of `exog` is the default.
            For the model's own rows, a number or an array takes the place of the fit's.
        which : {"mean", "linear"}
        """
        choose("which", which, ["mean", "linear"])
        given = {"offset": offset, "exposure": exposure, "weights": None}
        rows = self._rows(exog, transform, given)
        linear = self._linear(rows, False, given, Run(n_jobs, progress))
        return linear.label(linear.eta if which == "linear" else self._mean(linear.eta))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        row_labels: Any = None,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """Predictions with standard errors from the total covariance, as statsmodels' classes.

        The arguments are those of `predict`. For least squares, `weights` are the variance weights
        of the new rows, which the intervals for single observations use.

        With `average`, the result is one number: the mean over the rows of the predictions, each
        times its `agg_weights`, which should have a mean of 1.
        """
        refuse_with_effects(self._state, "get_prediction", "predict gives the values alone.")
        choose("which", which, [None, "mean", "linear"])
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        choose("average", average, [True, False])
        if (weights if average else agg_weights) is not None:
            raise ValueError("agg_weights are for average=True, and weights for average=False.")
        rows, run = self._rows(exog, transform, given), Run(n_jobs, progress)
        dist = "t" if self.use_t else "norm"
        shared: dict[str, Any] = {"df": self._state.df_inference, "dist": dist}
        if average:
            total = self._summed(rows, which, given, agg_weights, run)
            return averaged(self._state, total, row_labels=row_labels, **shared)
        linear = self._linear(rows, True, given, run)
        shared["row_labels"] = linear.index if row_labels is None else row_labels
        kind, scale = self._state.loss["kind"], self._state.statistics["scale"]
        # A quantile says nothing of the spread of single observations.
        spread = {"squared": scale / linear.weights, "glm": scale}.get(kind, np.nan)
        on_link_scale = PredictionResults(linear.eta, linear.variance, spread, **shared)
        if kind != "glm" or which == "linear":
            return on_link_scale
        link = self.family.link
        with np.errstate(all="ignore"):
            variance = link.deriv(self._mean(linear.eta)) ** -2.0 * linear.variance
        return PredictionResultsMean(
            self._mean(linear.eta), variance, scale, linpred=on_link_scale, link=link, **shared
        )

    def _summed(
        self,
        rows: Design | NewData,
        which: str | None,
        given: dict[str, Any],
        agg_weights: Any,
        run: Run,
    ) -> Sums:
        state = self._state
        has_link = state.loss["kind"] == "glm" and which != "linear"
        sums = summand(state, self.family.link if has_link else None)
        if isinstance(rows, Design) and all(v is None for v in [agg_weights, *given.values()]):
            return over_own_rows(sums, rows, state.theta, run)
        linear = self._linear(rows, False, given, run)
        if isinstance(rows, Design):
            return over_adjusted_rows(sums, rows, linear, agg_weights, run)
        return over_new_rows(sums, state, rows, linear.eta, agg_weights)

    @property
    def fixed_effects(self) -> dict[str, Any]:
        """For each absorbed factor, a Series of its levels' effects; empty without `absorb`.

        The first factor's include the constant, and each other factor's first level is zero.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"y": [1, 3, 6, 8], "x": [0, 1, 0, 1], "shop": list("aabb")}
        >>> results = ss.ols("y ~ x", data, absorb="shop").fit_subsample(cov_type="nonrobust")
        >>> results.fixed_effects["shop"].round(6).to_dict()
        {'a': 1.0, 'b': 6.0}
        """
        state = self._state
        return {} if state.fixed_effects is None else state.fixed_effects.series(state.theta)

    @functools.cached_property
    def _own_rows(self) -> Linear:
        design = self._attached("A residual or fitted value", AbsentError).design
        if not design.view.in_memory:
            raise AbsentError(
                "Residuals and fittedvalues exist only for data in memory; use predict()."
            )
        return on_own_data(self._state, design, False, {}, Run())

    @property
    def fittedvalues(self) -> Any:
        """The fitted means of all usable rows. Absent unless the data is in memory."""
        return self._own_rows.label(np.array(self._mean(self._own_rows.eta)))

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self._own_rows.label(self._own_rows.y - self._mean(self._own_rows.eta))

    resid_response = resid

    @property
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation. As in statsmodels, a GLM's leave out the scale."""
        rows, is_glm = self._own_rows, self._state.loss["kind"] == "glm"
        mean = self._mean(rows.eta)
        variance = self.family.variance(mean) if is_glm else self._state.statistics["scale"]
        with np.errstate(all="ignore"):
            return rows.label((rows.y - mean) * np.sqrt(rows.weights / variance))

    @property
    def resid_deviance(self) -> Any:
        """For a GLM, the signed root of each row's deviance."""
        self._require("glm", "resid_deviance")
        rows = self._own_rows
        return rows.label(self.family.resid_dev(rows.y, self._mean(rows.eta), rows.weights))
