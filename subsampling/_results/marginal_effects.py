"""`marginal_effects` and `average_predictions`, and the results that they return."""

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.design import Design
from subsampling._checks import MAX_COLUMNS, listed, warn
from subsampling._fitting.state import FitState
from subsampling._formula.encoder import Encoder
from subsampling._results import plots, table_packages
from subsampling._results.averaging import MeanFunction, average, observed_response
from subsampling._results.base import interval, two_sided
from subsampling._results.counterfactuals import (
    Counterfactuals,
    Groups,
    settings,
    with_stored_factors,
)
from subsampling._results.detached import detached_model
from subsampling._results.hypotheses import Hypotheses
from subsampling._results.prediction import Predicting
from subsampling._results.summary import TEST_COLUMNS, coefficients, covariance_lines
from subsampling._results.table_packages import Tabled
from subsampling._results.tables import Summary, SummaryTable, number, numbered
from subsampling._results.variables import (
    Variable,
    offset_columns,
    require_own_values,
    require_variable,
    require_whole_constant,
    with_kinds,
)
from subsampling._run import Run
from subsampling._typing import Array, PlotAxes, Progress
from subsampling.exceptions import AliasedWarning, LimitError

T = TypeVar("T", bound="_AverageResults")


class _AverageResults(Tabled):
    """`keys` has a row for each average, and a column for each of `parts`.

    A part is "class", "variable", "at" or "by". `rows` has each group's count of rows.
    """

    _title: str

    def __init__(
        self,
        state: FitState,
        keys: pd.DataFrame,
        parts: Sequence[str],
        values: Array,
        covariance: Array,
        rows: Array,
        observed: Array | None,
        notes: Sequence[str],
    ) -> None:
        self._keys, self._parts, self._notes = keys, list(parts), list(notes)
        self.nobs, self._rows = float(rows.sum()), np.resize(rows, len(values))
        self._observed = observed
        names = [_name(keys.columns, parts, row) for row in keys.to_numpy()] or ["all rows"]
        description = state.description.with_names(names, {})
        # As a fit whose coefficients are the averages, they are tested as any others are.
        self._state = replace(
            state,
            description=description,
            shift=np.zeros(len(values)),
            constant=None,
            theta=np.nan_to_num(values),
            cov_total=np.nan_to_num(covariance),
            unidentified=np.isnan(values),
            unsupported=np.isnan(np.diag(covariance)),
            free_directions=None,
            statistics={},
            # Any average may rest on a coefficient that is shrunk.
            penalty=state.penalty and state.penalty | {"is_penalised": np.ones(len(values), bool)},
        )
        self._df = state.df_inference if state.use_t else None
        self.use_t, self.cov_type = state.use_t, state.cov_type
        self.endog_names = str(description.outcome)

    @property
    def model(self) -> Any:
        return detached_model(self._state.description)

    @property
    def _index(self) -> pd.Index:
        if self._keys.empty or table_packages.reader():
            return pd.Index(self._state.description.names)
        index = pd.MultiIndex.from_frame(self._keys.infer_objects())
        return index if index.nlevels > 1 else index.get_level_values(0)

    @property
    def params(self) -> pd.Series:
        """The averages. One that the fit does not determine is NaN."""
        return pd.Series(self._state.vector(self._state.theta), self._index)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, by the delta method from the fit's total covariance."""
        return pd.Series(np.sqrt(self._state.variances(self._state.cov_total)), self._index)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        table_packages.decline_generic_reading()
        return pd.Series(two_sided(self.tvalues, self._df), self._index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that cover with probability 1 − `alpha`."""
        ends = interval(self.params.to_numpy(), self.bse.to_numpy(), alpha, self._df)
        return pd.DataFrame(ends, self._index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._state.matrix(self._state.cov_total), self._index, self._index)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses, given as a matrix or in the names that `summary` prints."""
        return Hypotheses(self._state, self.use_t).t_test(r_matrix, None, None)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test some linear hypotheses jointly."""
        return Hypotheses(self._state, self.use_t).wald_test(r_matrix, scalar=True)

    def _table(self, alpha: float) -> SummaryTable:
        raise NotImplementedError

    def summary(self, alpha: float = 0.05) -> Summary:
        """The report, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        state = self._state
        left = [("Dep. Variable:", self.endog_names), *covariance_lines(state)]
        right = [("Rows Averaged:", f"{self.nobs:,.0f}")]
        head = SummaryTable.of_pairs(left, right, f"{state.description.model} {self._title}")
        included = ["Standard errors include the subsampling error."] * state.has_subsampling_error
        return Summary([head, self._table(alpha)], numbered([*self._notes, *included]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _plot(self, ax: Any, alpha: float, quantity: str) -> Any:
        observed = self._observed
        estimates = np.column_stack([self.params, self.conf_int(alpha)])
        if not {"at", "by"} & set(self._parts):
            names = self._state.description.names
            points = plots.Points(None, names, estimates[:, 0], {"": estimates[:, 1:]})
            return plots.plot_averages_by_name(points, observed, quantity, alpha, ax)
        return plots.plot_averages(
            self._keys, self._parts, estimates, observed, quantity, alpha, ax
        )


def _name(columns: Sequence[Any], parts: Sequence[str], row: Sequence[Any]) -> str:
    """As in "k=2: age (sex=f)"."""
    texts: dict[str, list[str]] = {"class": [], "variable": [], "where": []}
    for column, part, value in zip(columns, parts, row, strict=True):
        text = value if part == "variable" else f"{column}={plots.level_text(value)}"
        texts.get(part, texts["where"]).append(text)
    where = ", ".join(texts["where"])
    if texts["variable"]:
        where = texts["variable"][0] + f" ({where})" * bool(where)
    return ": ".join(filter(None, [*texts["class"], where]))


class MarginalEffects(_AverageResults):
    """Average effects of variables on the mean: what `marginal_effects` returns.

    `params` is indexed by the effect, and by any class, values of `at` and groups of `by`.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
    >>> effects = ss.ols("y ~ x1 * x2", frame).fit_exact().marginal_effects("x1", at={"x2": [0, 1]})
    >>> effects.params.index.tolist()
    [('x1', 0), ('x1', 1)]
    >>> test = effects.t_test("x1 (x2=1) - x1 (x2=0)")
    """

    _title = "Average Marginal Effects"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each effect's `coef`, `std_err`, `statistic`, `pvalue`, `ci_lower` and `ci_upper`."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(columns), self._index, TEST_COLUMNS)

    def _table(self, alpha: float) -> SummaryTable:
        frame = self.summary_frame(alpha).set_axis(self._state.description.names)
        return coefficients(frame, self.use_t, alpha, "effect")

    def plot(self, ax: PlotAxes | None = None, *, alpha: float = 0.05) -> Any:
        """Each effect with its interval, against the variable of `at` or `by` if there is one."""
        return self._plot(ax, alpha, f"Effect on {self.endog_names}")


class AveragePredictions(_AverageResults):
    """Mean predictions: what `average_predictions` returns.

    `params` is indexed by any class, values of `at` and groups of `by`.

    Examples
    --------
    >>> import subsampling as ss
    >>> data = {"y": [1, 3, 6, 8], "shop": list("aabb")}
    >>> means = ss.ols("y ~ shop", data).fit_exact().average_predictions(by="shop")
    >>> means.summary_frame().observed.to_dict()
    {'a': 2.0, 'b': 7.0}
    """

    _title = "Average Predictions"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted`, `std_err`, `ci_lower`, `ci_upper`, `rows` and, without `at`, `observed`.

        For a measured sample, `rows` and `observed` are weighted estimates.
        """
        columns = np.column_stack([self.params, self.bse, self.conf_int(alpha), self._rows])
        names = ["predicted", "std_err", "ci_lower", "ci_upper", "rows"]
        frame = pd.DataFrame(columns, self._index, names)
        return frame if self._observed is None else frame.assign(observed=self._observed)

    def _table(self, alpha: float) -> SummaryTable:
        frame = self.summary_frame(alpha)
        headers = [
            "predicted",
            "std err",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
            *frame.columns[4:],
        ]
        rows = [
            [name, *(f"{v:,.0f}" if k == "rows" else number(v, 4) for k, v in row.items())]
            for name, (_, row) in zip(self._state.description.names, frame.iterrows(), strict=True)
        ]
        return SummaryTable(rows, headers)

    def plot(self, ax: PlotAxes | None = None, *, alpha: float = 0.05) -> Any:
        """The predictions against the variable of `at` or `by`, with any observed means."""
        quantity = "probability" if "class" in self._parts else self.endog_names
        return self._plot(ax, alpha, f"Average {quantity}")


class ByVariable(Predicting):
    def marginal_effects(
        self,
        variables: Any = None,
        *,
        by: Any = None,
        at: Mapping[Any, Any] | None = None,
        data: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> MarginalEffects:
        """The average effect of each variable on the mean, through every term that it enters.

        A number has a slope. A label, a boolean or a 0/1 column has the difference between each
        level and the baseline. Rows count by their weights and binomial trials.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all that the formula's terms use.
        by : str, values or a list of those, optional
            Average within the groups of these columns.
        at : mapping, optional
            Values to give variables in all rows. Each combination has its own averages.
        data : optional
            Other rows than the fit's, from any source.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"x": [1, 2, 3, 4, 5], "y": [1.1, 3.8, 9, 16.2, 24.9]}
        >>> results = ss.ols("y ~ x + I(x**2)", data).fit_exact()
        >>> results.marginal_effects().params.round(6).to_dict()
        {'x': 6.0}
        """
        if not self._report.is_linear:
            self._refuse_with_effects(
                "marginal_effects of a nonlinear mean",
                "Write the factors in the formula, or report summary(exponentiate=True).",
            )
        run = Run(n_jobs, progress)
        design, encoder = self._to_average("marginal_effects()", data, run)
        offsets = offset_columns(design.maker)
        names = self._variable_names(variables, encoder, list(offsets.values()))
        chosen = [Variable.of(name, encoder, offsets) for name in names]
        require_own_values([f for each in chosen for f in each.factors.values()], design, run)
        # A few new rows might pass a count off as a 0/1 column.
        typical = design if data is None or not self._fit else self._to_average("", None, run)[0]
        chosen = with_kinds(chosen, encoder, typical, bool(self._state.null.size), run)
        if not any(each.labels for each in chosen):
            raise ValueError("No variable of the model varies, so there are no marginal effects.")
        return self._averages(MarginalEffects, design, encoder, chosen, by, at, data is None, run)

    def average_predictions(
        self,
        *,
        by: Any = None,
        at: Mapping[Any, Any] | None = None,
        data: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> AveragePredictions:
        """The mean prediction, beside the mean response. The arguments are `marginal_effects`'.

        Each row keeps its offset and exposure, unless `at` sets their columns.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"claims": [0, 2, 1, 5], "town": list("aabb"), "years": [1, 3, 1, 2]}
        >>> results = ss.poisson("claims ~ town", data, exposure="years").fit_exact()
        >>> results.average_predictions(by="town", at={"years": 1}).params.round(2).tolist()
        [0.5, 2.0]
        """
        self._refuse_with_effects(
            "average_predictions", "predict gives the values alone, and evaluate their deviance."
        )
        run = Run(n_jobs, progress)
        design, encoder = self._to_average("average_predictions()", data, run)
        return self._averages(AveragePredictions, design, encoder, [], by, at, data is None, run)

    def _to_average(self, call: str, data: Any, run: Run) -> tuple[Design, Encoder]:
        encoder = self._variable_encoder
        if data is not None:
            return self._other_rows(data, run, is_scored=False), encoder
        design = self._own_design(f"Without data=, {call}")
        if self._encoder is None:
            view = design.view
            matrix: Any = view.whole(["exog"]).columns["exog"]
            columns = dict(zip(encoder.inputs, matrix.reshape(len(matrix), -1).T, strict=True))
            design = replace(design, view=replace(view, arrays={**view.arrays, **columns}))
        return design, encoder

    def _variable_names(self, given: Any, encoder: Encoder, offsets: list[Hashable]) -> list[Any]:
        state = self._state.of_columns()
        used = sorted({k for subterm, _ in encoder.spans for k in subterm.factors})
        known = list(dict.fromkeys(name for k in used for name in encoder.factors[k].inputs))
        if (
            self._encoder is None
            and state.constant is not None
            and np.count_nonzero(state.constant) == 1
        ):
            del known[int(np.flatnonzero(state.constant)[0])]
        absorbed = state.fixed_effects.effects.inputs if state.fixed_effects else []
        if given is None:
            return [name for name in known if name not in absorbed]
        names = list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]
        if not names:
            raise ValueError("variables is empty: name at least one, or leave it out.")
        for name in names:
            if name in absorbed:
                self._refuse_with_effects(f"The effect of {name!r}", "Write it in the formula.")
            require_variable("variables", name, [*known, *offsets])
        return names

    def _averages(
        self,
        kind: type[T],
        design: Design,
        encoder: Encoder,
        variables: Sequence[Variable],
        by: Any,
        at: Mapping[Any, Any] | None,
        is_own: bool,
        run: Run,
    ) -> T:
        """The effects of `variables` or, without any, the mean predictions."""
        state, description = replace(self._state, use_t=self.use_t), self._state.description
        grid = settings(
            at, dict.fromkeys([*encoder.inputs, *offset_columns(design.maker).values()])
        )
        touched = [each for each in encoder.factors if grid[0].keys() & set(each.inputs)]
        require_own_values(touched, design, run)
        changed = [*grid[0], *(each.name for each in variables)]
        require_whole_constant(changed, encoder, state.of_columns().basis)
        groups, design = Groups.on(design, by, [*design.maker.inputs, *encoder.inputs], run)
        is_observed = not (variables or at or design.maker.response is None)
        counterfactuals = Counterfactuals(
            MeanFunction.of(state, self._report.expansion),
            with_stored_factors(design, encoder, changed),
            variables,
            grid,
            groups,
            functools.partial(observed_response, self._report) if is_observed else None,
        )
        found = average(state, counterfactuals.scan(design, run), groups.order(design, run))
        if len(found.values) > MAX_COLUMNS:
            raise LimitError(
                f"There are {len(found.values):,} averages, and the limit is {MAX_COLUMNS:,}. Ask "
                "for fewer variables, groups or values at a time."
            )
        covariance = self._covariance_of_averages(
            found.jacobian, found.contributions if is_own else None
        )

        labels = [label for each in variables for label in each.labels]
        ways = {
            "class": ([description.response], [(each,) for each in description.classes]),
            "variable": (["variable"], [(each,) for each in labels]),
            "at": (list(grid[0]), [tuple(each.values()) for each in grid]),
            "by": ([f"own {k}" if k in grid[0] else k for k in groups.names], found.keys),
        }
        ways = {part: way for part, way in ways.items() if all(way)}
        rows = [sum(each, ()) for each in itertools.product(*(keys for _, keys in ways.values()))]
        columns = [name for names, _ in ways.values() for name in names]
        keys = pd.DataFrame(rows if ways else [], columns=columns, dtype=object)
        parts = [part for part, (names, _) in ways.items() for _ in names]
        notes = _notes(variables)
        if is_own and not variables and design.stands_for is not None:
            notes.append(
                "The counts of rows and any observed means are estimates too, from the measured "
                "rows and their weights."
            )
        if count := int(np.isnan(found.values).sum()):
            notes.append(
                f"The fit does not determine {count:,} of the averages, which are NaN: they need a "
                "coefficient that is aliased or separated, or a combination that no row has."
            )
            warn(notes[-1], AliasedWarning)
        observed = found.observed.ravel() if is_observed else None
        results = kind(state, keys, parts, found.values, covariance, found.rows, observed, notes)
        is_flat = (found.values == 0) & ~found.jacobian.any(axis=1)
        if variables and not at and is_flat.any():
            warn(
                f"{listed(itertools.compress(results._state.description.names, is_flat))} changes "
                "the mean in none of the rows. If it acts in steps, compare "
                "average_predictions(at=...).",
                SpecificationWarning,
            )
        return results


def _notes(variables: Sequence[Variable]) -> list[str]:
    notes = []
    if compared := [each.name for each in variables if each.levels]:
        notes.append(
            f"For {listed(compared)}, each effect is a difference from the baseline level."
            + " The others are slopes." * (len(compared) < len(variables))
        )
    if steps := [name for each in variables for name in each.steps]:
        notes.append(f"The slopes leave out the jumps of {listed(dict.fromkeys(steps))}.")
    return notes


# Pickles name the classes by this path, so it must never move.
MarginalEffects.__module__ = AveragePredictions.__module__ = "subsampling"
