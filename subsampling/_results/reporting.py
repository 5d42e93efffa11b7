"""The part of the results that reports them: tidy frames, summaries and the coefficients' plot."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import choose
from subsampling._formula.terms import chosen_columns, plain_term
from subsampling._results import plots, summary
from subsampling._results.base import StatsmodelsInterface
from subsampling._results.elemental import elemental_scope, elemental_table
from subsampling._results.labels import chosen, entries
from subsampling._results.summary import head
from subsampling._results.tables import Summary, Summary2, SummaryTable, numbered
from subsampling._sampling.sample import Sample
from subsampling._typing import Array, PlotAxes, Terms

_NOT_FITS = "results must be one or more fits: this package's, or statsmodels' of one equation."


class Reporting(StatsmodelsInterface):
    """`SubsampleResults` supplies what is only declared here."""

    sample: Sample
    nobs_subsample: Any
    bse_subsampling: Any
    bias: Any
    _elemental: Any

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        terms: Terms = None,
        baselines: bool = False,
    ) -> pd.DataFrame:
        """A tidy frame with a row for each coefficient.

        Its columns are `coef`, `std_err`, `statistic`, `pvalue`, `ci_lower`, `ci_upper`,
        `std_err_subsampling`, `bias` and `variance_share`, the part of the variance that is due
        to subsampling.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability 1 − `alpha`.
        exponentiate : bool
            Give exp(coef), such as an odds or rate ratio, and its interval. The standard errors
            and the bias are multiplied by it (the delta method); the tests do not change.
        terms : str or list, optional
            The coefficients, formula terms or variables to show.
        baselines : bool
            Add the columns `term` and `level`, and a row for each baseline level. With
            `exponentiate`, that is a table of relativities.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
        >>> results = ss.ols("y ~ x1 + x2", frame).fit_subsample(500, rng=0)
        >>> list(results.summary_frame(terms="x2").index)
        ['x2']
        """
        choose("exponentiate", exponentiate, [True, False])
        choose("baselines", baselines, [True, False])
        state, (lower, upper) = self._state, np.asarray(self.conf_int(alpha)).reshape(-1, 2).T
        columns = {
            "coef": self.params,
            "std_err": self.bse,
            "statistic": self.tvalues,
            "pvalue": self.pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
            "std_err_subsampling": self.bse_subsampling,
            "bias": self.bias,
        }
        values = {name: np.ravel(each, "F") for name, each in columns.items()}
        with np.errstate(all="ignore"):
            values["variance_share"] = (values["std_err_subsampling"] / values["std_err"]) ** 2
            if exponentiate:
                # A dispersion belongs to no column, and is left as it is.
                is_ratio = np.arange(len(state.theta)) < len(state.column_theta.ravel())
                for name in ("coef", "ci_lower", "ci_upper"):
                    values[name] = np.where(is_ratio, np.exp(values[name]), values[name])
                for name in ("std_err", "std_err_subsampling", "bias"):
                    values[name] = values[name] * np.where(is_ratio, values["coef"], 1)
        frame = pd.DataFrame(values, state.description.names)
        if not baselines:
            return frame if terms is None else frame.iloc[chosen(state.description, terms)]
        # A baseline is fixed, and so has no error and no test.
        baseline = dict.fromkeys(["coef", "ci_lower", "ci_upper"], float(exponentiate))
        baseline |= dict.fromkeys(["std_err", "std_err_subsampling", "bias"], 0.0)
        shown = entries(state.description, self._coding, chosen(state.description, terms))
        frame = pd.concat([frame, pd.DataFrame([baseline])]).iloc[[e.position for e in shown]]
        frame = frame.set_axis([each.name for each in shown])
        frame.insert(0, "term", [plain_term(each.term) for each in shown])
        frame.insert(1, "level", pd.Series([each.level for each in shown], frame.index, object))
        return frame

    def _fit_statistics(self) -> dict[str, float]:
        statistics, offers = dict(self._state.statistics), self._report.offers
        if "fvalue" in offers and not np.isnan(self.fvalue):
            statistics |= {"fvalue": self.fvalue, "f_pvalue": self.f_pvalue}
        elif "pseudo_rsquared" in offers and not self._state.description.is_tested_against_null:
            statistics["pseudo_rsquared"] = self.pseudo_rsquared()
            del statistics["llnull"]
        if not self._state.is_exact or self._state.n_absorbed:
            statistics.pop("llr_pvalue", None)
        return statistics

    def _summary_parts(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        **shown: Any,
    ) -> tuple[list[SummaryTable], list[str], pd.DataFrame]:
        """`shown` holds the keywords of `summary_frame`."""
        state, frame = self._state, self.summary_frame(alpha, **shown)
        columns = chosen(state.description, shown["terms"])
        if xname is not None:
            names = list(xname)
            is_for_all = len(names) == len(state.description.names)
            frame = frame.set_axis([names[j] for j in columns] if is_for_all else names)
        heading = self._report.ratio_name if shown["exponentiate"] else "coef"
        wider, is_drawn = (
            summary.widening(state)[columns],
            state.has_sample and not state.is_full_fit,
        )
        drawn = (self.sample._origin, self.nobs_subsample) if is_drawn else None
        parts = [
            head(state, self._report, drawn, self._fit_statistics(), yname, title),
            summary.coefficients(frame, self.use_t, alpha, heading),
            *summary.penalty(state),
        ]
        notes = summary.notes(state, frame, wider)
        if state.is_subsample:
            distances = self._elemental.get("distances")
            distances = None if distances is None else distances[columns]
            parts.append(summary.subsampling_error(frame, wider, distances))
            parts.append(elemental_table(state, self._elemental))
            notes += elemental_scope(self._report, state)
        elif state.has_subsampling_error:
            parts.append(summary.subsampling_error(frame, wider, None))
        if shown["exponentiate"]:
            notes.append(
                "Estimates and intervals are exponentiated, and their errors follow by the delta "
                "method. Each test is of a ratio of 1."
                + " alpha is left as it is."
                * state.description.k_extra
            )
        if hidden := len(state.description.names) - len(columns):
            notes.append(f"Coefficients that were fitted but are not shown: {hidden:,}.")
        return parts, numbered(notes), frame

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        terms: Terms = None,
    ) -> Summary:
        """The report, with `as_text`, `as_html`, `as_latex` and `as_csv`. It reads no data.

        `exponentiate` and `terms` are those of `summary_frame`.
        """
        shown = {"exponentiate": exponentiate, "terms": terms}
        return Summary(*self._summary_parts(yname, xname, title, alpha, **shown)[:2])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        exponentiate: bool = False,
        terms: Terms = None,
    ) -> Summary2:
        """The same report as statsmodels' second kind of summary, whose tables are frames."""
        shown = {"exponentiate": exponentiate, "terms": terms}
        parts, notes, frame = self._summary_parts(yname, xname, title, alpha, **shown)
        heading, _, *others = parts[1].headers or []
        headers = [heading if exponentiate else "Coef.", "Std.Err.", *others]
        numbers = frame.iloc[:, :6].set_axis(headers, axis=1)
        rows = parts[1].rows
        if float_format is not None:
            rows = [
                [str(name), *(float_format % v for v in row)] for name, *row in numbers.itertuples()
            ]
        parts[1] = SummaryTable(rows, headers)
        return Summary2(parts, notes, numbers)

    def plot_coefficients(
        self,
        ax: PlotAxes | None = None,
        *,
        terms: Terms = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
    ) -> Any:
        """Each coefficient but the intercept, or those in `terms`, with its intervals.

        A categorical term that `terms` names is shown by its levels, with its baseline. Alone, it
        runs from left to right, as an event study does. With `exponentiate`, odds or rate ratios
        are on a logarithmic axis.
        """
        return plot_coefficients(
            [self], None, ax, terms=terms, alpha=alpha, exponentiate=exponentiate
        )

    def _chosen(self, terms: Terms) -> Array:
        return chosen(self._state.description, terms)

    def _points(
        self, label: str | None, terms: Terms, alpha: float, exponentiate: bool
    ) -> plots.Points:
        state, columns = self._state, self._chosen(terms)
        # A constant that is spread over dummies is no intercept.
        if terms is None and state.constant is not None and len(columns) > 1:
            is_spread = np.count_nonzero(state.constant) > state.description.equations
            columns = columns if is_spread or state.constant.all() else columns[state.constant == 0]
        if exponentiate and state.description.k_extra:
            columns = columns[columns < len(state.theta) - state.description.k_extra]
        estimands = {"population": "the population"}
        if state.has_subsampling_error:
            estimands["full_data"] = "the full-data fit"
        shown = entries(state.description, None if terms is None else self._coding, columns)
        positions = [each.position for each in shown]

        def picked(values: Array) -> Array:
            return np.concatenate([values, np.zeros_like(values[:1])])[positions]

        intervals = {
            f"{100 * (1 - alpha):g}% for {words}": picked(
                np.asarray(self.conf_int(alpha, estimand=name)).reshape(-1, 2)
            )
            for name, words in estimands.items()
        }
        is_plain = [each.level is not None and not state.description.classes for each in shown]
        levels = [
            (plain_term(each.term), each.level) if plain else None
            for each, plain in zip(shown, is_plain, strict=True)
        ]
        return plots.Points(
            label,
            [each.name for each in shown],
            picked(np.ravel(self.params, "F")),
            intervals,
            levels,
            np.less(positions, 0),
        )


def plot_coefficients(
    results: Any,
    labels: Sequence[str] | None = None,
    ax: PlotAxes | None = None,
    *,
    terms: Terms = None,
    alpha: float = 0.05,
    exponentiate: bool = False,
) -> Any:
    """The coefficients of several fits, side by side. It returns the figure.

    Parameters
    ----------
    results : list or mapping
        The fits, which may be statsmodels' too. A mapping's keys are their labels.
    labels : list of str, optional
        For the legend; by default the fits are numbered.
    ax, terms, alpha, exponentiate
        As for `SubsampleResults.plot_coefficients`. A fit may lack some of the `terms`.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
    >>> fits = [ss.ols(formula, frame).fit_exact() for formula in ("y ~ x1", "y ~ x1 + x2")]
    >>> figure = ss.plot_coefficients(fits, ["short", "long"])
    """
    choose("exponentiate", exponentiate, [True, False])
    if isinstance(results, Mapping):
        results, labels = list(results.values()), list(results) if labels is None else labels
    fits = list(results) if isinstance(results, list | tuple) else [results]
    if not fits:
        raise TypeError(_NOT_FITS)
    fits = [each if isinstance(each, Reporting) else _StatsmodelsFit(each) for each in fits]
    names: list[Any] = [None] * len(fits) if labels is None else list(map(str, labels))
    if isinstance(labels, str) or len(names) != len(fits):
        raise ValueError(f"labels must be a list with one label for each of {len(fits)} fits.")
    series = [
        fit._points(name, own, alpha, exponentiate)
        for fit, name, own in zip(fits, names, _terms_of_each(fits, terms), strict=True)
        if own != []
    ]
    # statsmodels' coefficients go beside ours of the same name, which may be shown by level.
    level_of = {k: v for each in series for k, v in zip(each.names, each.levels, strict=False)}
    series = [
        s if s.levels else s._replace(levels=list(map(level_of.get, s.names))) for s in series
    ]
    ratios = {fit._report.ratio_name if isinstance(fit, Reporting) else "exp(coef)" for fit in fits}
    ratio = ratios.pop() if len(ratios) == 1 else "exp(coef)"
    return plots.plot_coefficients(series, ratio if exponentiate else None, ax)


class _StatsmodelsFit:
    """What `plot_coefficients` asks of a fit."""

    def __init__(self, results: Any) -> None:
        if not hasattr(results, "conf_int") or np.ndim(results.params) != 1:
            raise TypeError(_NOT_FITS)
        self._results, data = results, getattr(results.model, "data", None)
        self._names = list(getattr(results.params, "index", results.model.exog_names))
        self._constant = getattr(data, "const_idx", None)
        # statsmodels 0.15 renamed it.
        design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
        slices = getattr(design, "term_name_slices", {})
        self._spans = {term: tuple(range(own.start, own.stop)) for term, own in slices.items()}

    def _chosen(self, terms: Terms) -> Array:
        return chosen_columns(terms, self._names, self._spans)

    def _points(
        self, label: str | None, terms: Terms, alpha: float, exponentiate: bool
    ) -> plots.Points:
        results, columns = self._results, self._chosen(terms)
        if terms is None and len(columns) > 1:
            columns = columns[columns != self._constant]
        if exponentiate:
            columns = columns[columns < len(self._names) - getattr(results.model, "k_extra", 0)]
        ends = np.asarray(results.conf_int(alpha))[columns]
        names, values = [self._names[j] for j in columns], np.asarray(results.params)[columns]
        return plots.Points(
            label, names, values, {f"{100 * (1 - alpha):g}% for the population": ends}
        )


def _terms_of_each(fits: Sequence[Reporting | _StatsmodelsFit], terms: Terms) -> list[Any]:
    """The `terms` that each fit has. One that no fit has is an error."""
    if terms is None:
        return [None] * len(fits)
    wanted = [terms] if isinstance(terms, str | int | np.integer) else list(terms)
    found: list[list[Any]] = [[] for _ in fits]
    for term in wanted:
        for fit, own in zip(fits, found, strict=True):
            with contextlib.suppress(ValueError):
                fit._chosen([term])
                own.append(term)
    lacking = [term for term in wanted if not any(term in own for own in found)]
    if lacking or not wanted:
        fits[0]._chosen(lacking)
    return found
