"""The part of the results that gives a value for each row: predictions and residuals."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.families import links
from statsmodels.regression._prediction import PredictionResults
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.new_data import NewData
from subsampling._checks import choose, number_in, warn
from subsampling._formula.factors import Factor
from subsampling._reports.base import Expansion
from subsampling._results.averaging import (
    Contributions,
    MeanFunction,
    Scan,
    delta_covariance,
)
from subsampling._results.averaging import average as averaged
from subsampling._results.base import StatsmodelsInterface
from subsampling._results.detached import AbsentError
from subsampling._results.linear_predictor import (
    Linear,
    evaluator,
    on_new_data,
    on_own_data,
    over_adjusted_rows,
    over_new_rows,
    over_own_rows,
    warn_of_scale,
)
from subsampling._run import Run
from subsampling._sources import as_source
from subsampling._sources.columns import Chunk
from subsampling._typing import Array, Progress
from subsampling.exceptions import DataError, DataUnavailableError


class Predicting(StatsmodelsInterface):
    def _own_design(self, call: str, error: type[Exception] = DataUnavailableError) -> Design:
        """With the columns that all predictors share, and any effects in the offset."""
        objective = self._attached(call, error).solution.objective
        return objective.effects.in_offset(objective.design.unstacked)

    def _covariance_of_averages(
        self, jacobian: Array, contributions: Contributions | None
    ) -> Array:
        """Of k averages with these k × p derivatives in theta.

        Only averages over the fit's own rows have `contributions`. The rows are taken as given, so
        those count only where a measured sample stands for them.
        """
        covariance = delta_covariance(self._state, jacobian)
        if contributions is None or not (self._state.measurement and self._state.is_subsample):
            return covariance
        diagnostics = self._attached("An average").diagnostics
        return covariance + diagnostics.error_of_averaging(jacobian, *contributions())

    def _refuse_with_effects(self, call: str, instead: str) -> None:
        if self._state.fixed_effects is not None:
            raise ValueError(
                f"{call} is not offered with absorb: its standard errors would leave out the "
                f"uncertainty of the absorbed effects. {instead}"
            )

    def _rows(self, exog: Any, transform: bool, given: dict[str, Any]) -> Design | NewData:
        """The rows to predict. `given` holds the caller's offset, exposure and weights."""
        for name, value in given.items():
            if value is not None and name not in self._report.row_arguments:
                raise ValueError(f"{self._state.description.model} takes no {name}.")
        if given["exposure"] is not None and not isinstance(self._report.link, links.Log):
            raise ValueError("exposure can only be used with the log link.")
        fitted = {*self._state.description.extras, *self._state.description.named_extras}
        for name, other, neutral in (("exposure", "offset", 0), ("offset", "exposure", 1)):
            is_kept = exog is None or other in self._state.description.named_extras
            if (
                given[name] is not None
                and given[other] is None
                and is_kept
                and fitted & {name, other} == {other}
            ):
                warn(
                    f"The model was fitted with an {other}, which these predictions keep beside "
                    f"the {name} that is given. To leave it out, pass {other}={neutral} too.",
                    SpecificationWarning,
                )
        if exog is None:
            return self._own_design("Predicting the model's own rows")
        if encoder := self._encoder if transform else None:
            found = NewData.of_table(exog, encoder)
            self._require_own_values(found)
            return found
        has_levels = self._state.fixed_effects is not None and hasattr(exog, "columns")
        found = NewData.of_matrix(exog, self._state.of_columns().description.names)
        return replace(found, source=as_source(exog) if has_levels else None)

    def _require_own_values(self, data: NewData) -> None:
        """Code that looks across rows, as `pd.qcut` does, is right only on the fit's rows."""
        state = self._state
        for factor, values in data.depending_on_other_rows():
            text = (
                f"{factor.name!r} depends on other rows than its own, so on new data it does not "
                "mean what it did in the fit. Compute the column beforehand, or use center(), "
                "standardize() or fixed edges in pd.cut."
            )
            if self._fit is None and data.n_rows == state.n_usable + state.n_dropped:
                warn(text, SpecificationWarning)
            elif self._fit is None or not np.array_equal(
                values, self._fitted_values_of(factor), True
            ):
                raise DataError(text)

    def _fitted_values_of(self, factor: Factor) -> Array:
        design = self._own_design("predict()")
        own = next(each for each in design.maker.predictors.factors if each.name == factor.name)
        view, rows = design.view, design.view.subset
        if own.stored is None:
            return np.zeros(0)
        values = own.values(Chunk(range(view.n_rows), {own.stored: view.arrays[own.stored]}))
        return values if rows is None else values[rows]

    def _linear(
        self,
        rows: Design | NewData,
        with_variance: bool,
        given: dict[str, Any],
        run: Run,
        invalid: str = "raise",
    ) -> Linear:
        if isinstance(rows, NewData):
            return on_new_data(self._state, rows, with_variance, given, invalid)
        return on_own_data(self._state, rows, with_variance, given, run, invalid)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        y_values: Any = None,
        invalid: str = "raise",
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
            A multinomial model has a column for each class. A negative binomial model also takes
            "var", and "prob" for the chances of the counts `y_values`.
        invalid : {"raise", "nan"}
            For a level that the model has not seen, a value outside a spline's range, and an
            exposure that is not positive. "nan" warns, with a count for each cause.
        """
        choose("invalid", invalid, ["raise", "nan"])
        choose("which", which, self._report.predictions)
        if (which == "prob") == (y_values is None):
            raise ValueError("which='prob' needs y_values, the counts; no other `which` takes it.")
        given = {"offset": offset, "exposure": exposure, "weights": None}
        rows = self._rows(exog, transform, given)
        linear = self._linear(rows, False, given, Run(n_jobs, progress), invalid)
        return linear.label(self._report.predicted(which, linear.eta, self._state.theta, y_values))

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
        self._require("get_prediction", NotImplementedError)
        self._refuse_with_effects("get_prediction", "predict gives the values alone.")
        choose("which", which, [None, "mean", "linear"])
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        choose("average", average, [True, False])
        if (weights if average else agg_weights) is not None:
            raise ValueError("agg_weights are for average=True, and weights for average=False.")
        rows, run = self._rows(exog, transform, given), Run(n_jobs, progress)
        dist = "t" if self.use_t else "norm"
        shared: dict[str, Any] = {"df": self._state.df_inference, "dist": dist}
        if average:
            found = averaged(self._state, self._scan(rows, which, given, agg_weights, run))
            warn_of_scale(found.observed.item())
            contributions = found.contributions if isinstance(rows, Design) else None
            variance = self._covariance_of_averages(found.jacobian, contributions)[0]
            variance = variance + 0 * found.values
            return PredictionResultsBase(found.values, variance, row_labels=row_labels, **shared)
        linear = self._linear(rows, True, given, run)
        shared["row_labels"] = linear.index if row_labels is None else row_labels
        report, scale = self._report, self._state.statistics["scale"]
        spread = report.observation_variance(scale, linear.weights)
        on_link_scale = PredictionResults(linear.eta, linear.variance, spread, **shared)
        if report.link is None or which == "linear":
            return on_link_scale
        with np.errstate(all="ignore"):
            variance = report.mean_slope(linear.eta) ** 2 * linear.variance
        return PredictionResultsMean(
            report.mean(linear.eta),
            variance,
            scale,
            linpred=on_link_scale,
            link=report.link,
            **shared,
        )

    def _scan(
        self,
        rows: Design | NewData,
        which: str | None,
        given: dict[str, Any],
        agg_weights: Any,
        run: Run,
    ) -> Scan:
        expand = Expansion.identity if which == "linear" else self._report.expansion
        function = MeanFunction.of(self._state, expand)
        if isinstance(rows, Design) and all(v is None for v in [agg_weights, *given.values()]):
            return over_own_rows(function, rows, run)
        linear = self._linear(rows, False, given, run)
        if isinstance(rows, Design):
            return over_adjusted_rows(function, rows, linear, agg_weights, run)
        return over_new_rows(
            function, self._state.of_columns().shift, rows, linear.eta, agg_weights
        )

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

    def _design_in_memory(self) -> Design:
        design = self._own_design("A residual or fitted value", AbsentError)
        if not design.view.in_memory:
            raise AbsentError(
                "Residuals and fittedvalues exist only for data in memory; use predict()."
            )
        return design

    @functools.cached_property
    def _own_rows(self) -> Linear:
        return on_own_data(self._state, self._design_in_memory(), False, {}, Run())

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        rows = self._own_rows
        assert rows.y is not None
        return self._report.observed(rows.y), self._report.mean(rows.eta)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means of all usable rows. Absent unless the data is in memory.

        As in statsmodels, multinomial and negative binomial models have x·β, without any offset.
        """
        if not self._report.has_linear_fittedvalues:
            return self._own_rows.label(np.array(self._report.mean(self._own_rows.eta)))
        neutral = {"offset": 0, "exposure": 1}
        linear = on_own_data(self._state, self._design_in_memory(), False, neutral, Run())
        return linear.label(linear.eta)

    @property
    def resid(self) -> Any:
        """The response, or each class's indicator, less its fitted mean."""
        return self._own_rows.label(np.subtract(*self._observed_and_fitted()))

    resid_response = resid

    @property
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation. As in statsmodels, a GLM's leave out the scale."""
        self._require("resid_pearson", AbsentError)
        rows, state, (y, mean) = self._own_rows, self._state, self._observed_and_fitted()
        variance = self._report.variance(mean, state.statistics["scale"], state.theta)
        with np.errstate(all="ignore"):
            return rows.label((y - mean) * np.sqrt(rows.weights / variance))

    @property
    def resid_deviance(self) -> Any:
        """For a GLM, the signed root of each row's deviance."""
        self._require("resid_deviance")
        rows = self._own_rows
        return rows.label(self.family.resid_dev(*self._observed_and_fitted(), rows.weights))

    @property
    def resid_dev(self) -> Any:
        """For `logit` and `probit`, statsmodels' name for `resid_deviance`."""
        if not self._is_binary:
            self._require("resid_dev")
        return self.resid_deviance

    @property
    def _is_binary(self) -> bool:
        is_discrete = self._state.description.is_tested_against_null
        return is_discrete and self._state.loss.get("family") == "Binomial"

    @property
    def resid_misclassified(self) -> Any:
        """For a multinomial model, 1 where the likeliest class is not the row's own, else 0."""
        self._require("resid_misclassified")
        y, mean = self._observed_and_fitted()
        return self._own_rows.label((mean.argmax(axis=1) != y.argmax(axis=1)) + 0 * mean[:, 0])

    def pred_table(
        self,
        threshold: float | None = None,
        *,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Array:
        """Counts of rows by their own class (down) and their likeliest class (across).

        `logit` and `probit` predict a success where its probability is above `threshold`, which is
        0.5 by default. Each binomial trial counts.
        """
        if not (is_binary := self._is_binary):
            self._require("pred_table")
            if threshold is not None:
                raise ValueError(
                    "threshold is for logit and probit: this model has several classes."
                )
        cut = number_in("threshold", 0.5 if threshold is None else threshold, 0, 1, closed=True)
        report, evaluate = self._report, evaluator(self._state)

        def cells(block: Block) -> tuple[Array]:
            eta, observed = evaluate(block.x), report.observed(block.y)
            if is_binary:
                predicted = 1 * (report.mean(eta[:, 0] + block.offset) > cut)
                observed = np.column_stack([1 - observed, observed])
            else:
                predicted = report.mean(eta).argmax(axis=1)
            is_known = ~np.isnan(eta[:, 0] + block.y)
            counts = (observed.T * (block.frequency * block.trials))[:, is_known]
            return (np.array([np.bincount(predicted[is_known], c, len(counts)) for c in counts]),)

        design, run = self._own_design("pred_table()"), Run(n_jobs, progress)
        return design.sum("classifying", cells, run)[0]
