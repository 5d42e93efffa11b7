"""What `marginal_effects` and `average_predictions` return."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._fitting.state import FitState
from subsampling._results import plots, table_packages
from subsampling._results.base import interval, two_sided
from subsampling._results.detached import detached_model
from subsampling._results.hypotheses import Hypotheses
from subsampling._results.summary import coefficients, covariance_lines
from subsampling._results.table_packages import Tabled
from subsampling._results.tables import Summary, SummaryTable, number, numbered
from subsampling._typing import Array, PlotAxes


class _Averages(Tabled):
    """`keys` has a row for each average, and a column for each of `parts`.

    A part is "class", "variable", "at" or "by".
    """

    _title: str

    def __init__(
        self,
        state: FitState,
        keys: pd.DataFrame,
        parts: Sequence[str],
        values: Array,
        covariance: Array,
        nobs: float,
        notes: Sequence[str],
    ) -> None:
        self._keys, self._parts, self._notes, self.nobs = keys, list(parts), list(notes), nobs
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

    def _plot(self, ax: Any, alpha: float, quantity: str, observed: Array | None = None) -> Any:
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


class MarginalEffects(_Averages):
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
        names = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.column_stack(columns), self._index, names)

    def _table(self, alpha: float) -> SummaryTable:
        frame = self.summary_frame(alpha).set_axis(self._state.description.names)
        return coefficients(frame, self.use_t, alpha, "effect")

    def plot(self, ax: PlotAxes | None = None, *, alpha: float = 0.05) -> Any:
        """Each effect with its interval, against the variable of `at` or `by` if there is one."""
        return self._plot(ax, alpha, f"Effect on {self.endog_names}")


class AveragePredictions(_Averages):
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

    def __init__(self, *averages: Any, rows: Array, observed: Array | None) -> None:
        super().__init__(*averages)
        self._rows, self._observed = rows, observed

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted`, `std_err`, `ci_lower`, `ci_upper`, `rows` and, without `at`, `observed`."""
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
        return self._plot(ax, alpha, f"Average {quantity}", self._observed)


# Pickles name the classes by this path, so it must never move.
MarginalEffects.__module__ = AveragePredictions.__module__ = "subsampling"
