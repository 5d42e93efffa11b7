"""`predict` and `get_prediction`, and the rows that they and the other predictions are for."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.families import links
from statsmodels.regression._prediction import PredictionResults
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.build import ROLES
from subsampling._blocks.design import Design
from subsampling._blocks.maker import BlockMaker
from subsampling._blocks.new_data import KeepingUnobserved, NewData, by_columns, design_of
from subsampling._checks import choose, warn
from subsampling._formula.encoder import Encoder
from subsampling._formula.factors import Factor
from subsampling._reports.base import Expansion
from subsampling._results.averaging import (
    BlockSums,
    Contributions,
    FittedRows,
    MeanFunction,
    Scan,
    delta_covariance,
    scan_of,
)
from subsampling._results.averaging import average as averaged
from subsampling._results.base import StatsmodelsInterface
from subsampling._results.linear_predictor import (
    LinearPredictor,
    for_each_row,
    on_new_data,
    on_own_data,
)
from subsampling._results.new_levels import with_new_levels, with_remedies
from subsampling._results.variables import (
    require_own_values,
)
from subsampling._run import Run, merge_all
from subsampling._sources import as_source
from subsampling._sources.columns import Chunk
from subsampling._typing import Array, Progress
from subsampling.exceptions import DataError, DataUnavailableError


class Predicting(StatsmodelsInterface):
    def _own_design(self, call: str, error: type[Exception] = DataUnavailableError) -> Design:
        """The fit's rows, in the columns that all predictors share, with effects in the offset."""
        objective = self._attached(call, error).solution.objective
        return objective.effects.in_offset(objective.design.unstacked)

    def _covariance_of_averages(
        self, jacobian: Array, contributions: Contributions | None
    ) -> Array:
        """The k × k covariance of averages with these k × p derivatives in theta.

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

    def _rows(
        self, exog: Any, transform: bool, given: dict[str, Any], *, to_average: bool = False
    ) -> Design | NewData:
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
        if transform and self._encoder:
            encoder = self._variable_encoder if to_average else self._scoring_encoder
            found = NewData.of_table(exog, encoder, self._text_columns)
            self._require_own_values(found)
            return found
        has_levels = self._state.fixed_effects is not None and hasattr(exog, "columns")
        found = NewData.of_matrix(exog, self._state.of_columns().description.names)
        return replace(found, source=as_source(exog) if has_levels else None)

    @property
    def _variable_encoder(self) -> Encoder:
        """In a model of arrays, each column is a variable."""
        encoder = self._encoder or by_columns(self._state.of_columns().description.names)
        return with_remedies(encoder, self._state)

    @property
    def _scoring_encoder(self) -> Encoder:
        """Not for averages, whose errors would need to know which rows share an unseen level."""
        return with_new_levels(self._variable_encoder, self._state)

    @property
    def _text_columns(self) -> list[Hashable]:
        coded = (self._encoder, self._state.fixed_effects)
        return [name for each in coded if each for name in each.text_inputs]

    def _other_rows(self, data: Any, run: Run, *, is_scored: bool) -> Design:
        """Rows that `is_scored` need a response, their weights and their absorbed levels."""
        state, source = self._state, as_source(data)._with_text(self._text_columns)
        encoder = self._scoring_encoder if is_scored else self._variable_encoder
        description, extras = state.description, {}

        def has(names: Sequence[Hashable]) -> bool:
            return all(source._spelling(name) is not None for name in names)

        for argument in dict.fromkeys([*description.extras, *description.named_extras]):
            is_needed = is_scored or argument in ("offset", "exposure")
            if (name := description.named_extras.get(argument)) is None and is_needed:
                raise DataError(
                    f"The model's {argument} was given as values, which other rows do not have. "
                    f"Fit it with a column's name: {argument}='...'."
                )
            if name is not None and (is_needed or has([name])):
                extras[ROLES[argument]] = Factor(f"{argument} {name!r}", stored=name)
        try:
            response = self._response_encoder
        except DataError:
            # Loaded results may lack a function that only the response calls. Trials need it.
            if is_scored or isinstance(description.response, list):
                raise
            response = None
        if response is None and is_scored:
            raise DataError(
                "evaluate cannot compute the response of other rows: it is not a column of these "
                "saved results, or depends on the fit's own rows. Fit a column of the data."
            )
        if response is not None and not (is_scored or has(response.inputs)):
            response = None
        effects = state.fixed_effects if is_scored else None
        maker = (BlockMaker if is_scored else KeepingUnobserved)(
            encoder,
            response,
            extras,
            self._report.response_rule,
            shift=state.of_columns().shift if effects is None else effects.shift,
            absorbed=None if effects is None else effects.for_new_data,
        )
        design = design_of(source, maker, run)
        require_own_values([*encoder.factors, *(response.factors if response else ())], design, run)
        return design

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
    ) -> LinearPredictor:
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
            Any kind of data that a model takes; the result has the index that pandas would give
            it. A row with a missing value gets NaN, and so does one that needs an aliased
            coefficient. Where the data is separated, as in a level without events, a new row gets
            the limit that the fit runs off to, with a warning.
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
            exposure that is not positive. "nan" warns, with a count for each cause. A row with an
            infinite term always gets NaN and that warning.
            An unseen level of a penalised main effect is valid, and gets the factor's mean.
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
        rows, run = self._rows(exog, transform, given, to_average=average), Run(n_jobs, progress)
        dist = "t" if self.use_t else "norm"
        shared: dict[str, Any] = {"df": self._state.df_inference, "dist": dist}
        if average:
            found = averaged(self._state, self._scan(rows, which, given, agg_weights, run))
            _warn_of_scale(found.observed.item())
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
            return _over_own_rows(function, rows, run)
        linear = self._linear(rows, False, given, run)
        if isinstance(rows, Design):
            return _over_adjusted_rows(function, rows, linear, agg_weights, run)
        return _over_new_rows(
            function, self._state.of_columns().shift, rows, linear.eta, agg_weights
        )


def _block_sums(function: MeanFunction, block: Block, times: Array | None = None) -> BlockSums:
    """As in statsmodels, variance weights and trials do not count."""
    rows = FittedRows(function, block, block.frequency)
    return BlockSums(rows, [rows.mean(times=times)], times if times is None else times[None])


def _adjusted(function: MeanFunction, block: Block, eta: Array, times: Array) -> BlockSums:
    """`_block_sums` with the offset that gives these linear predictors."""
    return _block_sums(function, replace(block, offset=eta - block.x @ function.theta[:, 0]), times)


def _over_new_rows(
    function: MeanFunction, shift: Array, data: NewData, eta: Array, agg_weights: Any
) -> Scan:
    """As in statsmodels, rows with a missing predictor are left out."""
    times = for_each_row("agg_weights", 1.0 if agg_weights is None else agg_weights, data.n_rows)

    def scan(of_sums: Callable[[BlockSums], Any], merge: Callable[[Any, Any], Any]) -> Any:
        parts = (_adjusted(function, Block(x, k), eta[k], times[k]) for k, x in data.blocks(shift))
        if (total := merge_all(map(of_sums, parts), merge)) is None:
            raise DataError(
                "exog has no row without a missing value, so there is nothing to average."
            )
        return total

    return scan


def _over_own_rows(function: MeanFunction, design: Design, run: Run) -> Scan:
    return scan_of(design, "averaging predictions", lambda block: _block_sums(function, block), run)


def _over_adjusted_rows(
    function: MeanFunction, design: Design, linear: LinearPredictor, agg_weights: Any, run: Run
) -> Scan:
    """The model's own rows, where the caller has given a value for each of them."""
    assert linear.positions is not None
    order = np.argsort(linear.positions)
    times = for_each_row("agg_weights", 1.0 if agg_weights is None else agg_weights, len(order))
    positions, eta, times = linear.positions[order], linear.eta[order], times[order]

    def block_sums(block: Block) -> BlockSums:
        rows = np.searchsorted(positions, block.positions)
        return _adjusted(function, block, eta[rows], times[rows])

    return scan_of(design, "averaging predictions", block_sums, run)


def _warn_of_scale(mean_weight: float) -> None:
    # Weights with a mean of 0 are a contrast of two groups.
    if np.isfinite(mean_weight) and round(mean_weight, 3) not in (0, 1):
        warn(
            f"agg_weights have a mean of {mean_weight:.6g} in the rows used. As in statsmodels "
            "they are not rescaled, so the result is that many times the weighted average. Divide "
            "them by their mean.",
            SpecificationWarning,
        )
