"""Fitted values beside the response: residuals, `pred_table`, and `evaluate` on other rows."""

import functools
import operator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import number_in, warn
from subsampling._results.detached import AbsentError
from subsampling._results.linear_predictor import (
    LinearPredictor,
    evaluator,
    limit_counter,
    on_own_data,
    warn_of_limits,
)
from subsampling._results.new_levels import warn_of_new_levels
from subsampling._results.prediction import Predicting
from subsampling._run import Run
from subsampling._sources.base import Pass
from subsampling._sources.columns import Chunk
from subsampling._typing import Array, Progress
from subsampling.exceptions import DataError


class GoodnessOfFit(Predicting):
    def _design_in_memory(self) -> Design:
        design = self._own_design("A residual or fitted value", AbsentError)
        if not design.view.in_memory:
            raise AbsentError(
                "Residuals and fittedvalues exist only for data in memory; use predict()."
            )
        return design

    @functools.cached_property
    def _own_rows(self) -> LinearPredictor:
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

    def evaluate(
        self, data: Any, *, n_jobs: int | None = None, progress: Progress = "auto"
    ) -> pd.Series:
        """How well the fit predicts other rows, from any source and in flat memory.

        Returns
        -------
        Series
            `nobs`; the total `deviance`, which for least squares is the sum of squared errors and
            for a quantile twice the check loss; and `explained`, the share by which that is less
            than the null model's. The null model is an intercept beside any offset, fitted to
            these rows.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
        >>> ss.ols("y ~ x1 + x2", frame[:4_000]).fit_exact().evaluate(frame[4_000:]).index.tolist()
        ['nobs', 'deviance', 'explained']
        """
        state, report, run = self._state, self._report, Run(n_jobs, progress)
        design = self._other_rows(data, run, is_scored=True)
        effects, theta, of_columns = state.fixed_effects, state.theta, evaluator(state)
        count_limits = limit_counter(state)

        def total(function: Any) -> Any:
            def of_block(block: Block) -> Any:
                eta = of_columns(block.x) if effects is None else effects.of_block(theta, block)
                if not (is_known := ~np.isnan(eta[:, 0])).all():
                    block, eta = block.take(is_known), eta[is_known]
                return function(
                    block, eta if state.description.classes else eta[:, 0] + block.offset
                )

            return design.sum("evaluating", of_block, run)

        def sums(block: Block, eta: Array) -> tuple[Any, ...]:
            copies = block.full(1.0 if np.ndim(block.survey) else block.frequency)
            return (
                len(block),
                count_limits(block.x),
                copies.sum(),
                block.full(block.mass) @ report.deviance(block.y, eta, theta),
            )

        count, n_limits, nobs, deviance = total(sums)
        if not count:
            raise DataError("The fit can predict none of these rows.")
        if lost := (design.census(run).n_usable if effects is None else design.n_rows) - count:
            warn(
                f"{lost:,} of the rows are left out, as the fit cannot predict them: they need a "
                "coefficient or an absorbed effect that it does not have, or lack a value.",
                ValueWarning,
            )
        warn_of_limits(state, n_limits)
        warn_of_new_levels(design.maker.predictors, functools.partial(_count_code, design, run))
        null = report.null_deviance(lambda function: total(lambda block, _: function(block)), theta)
        explained = 1 - deviance / null if null > 0 else np.nan
        return pd.Series({"nobs": nobs, "deviance": deviance, "explained": explained})


def _count_code(design: Design, run: Run, number: int, code: int) -> int:
    factor = design.maker.predictors.factors[number]

    def count(chunk: Chunk) -> int:
        return int(np.sum(factor.values(chunk) == code))

    return design.view.reduce(Pass("counting levels", factor.inputs, count, operator.add), run) or 0
