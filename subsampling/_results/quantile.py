"""The fits of one model at several quantiles."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import held_warnings, is_number, listed, quoted, warn
from subsampling._results import plots
from subsampling._results.labels import chosen
from subsampling._results.results import SubsampleResults
from subsampling._results.summary import ABOUT_SURVEYS, coefficients, head_of_quantiles
from subsampling._results.tables import Summary, SummaryTable, numbered
from subsampling._sources import as_source, has_named_columns
from subsampling._typing import PlotAxes, Terms

# np.arange(0.1, 1, 0.1) holds 0.30000000000000004, which its user means as 0.3.
Q_DECIMALS = 12


class QuantileFits(Mapping[float, SubsampleResults]):
    """A mapping from each quantile to its results: what a `QuantReg` gives for ``q=[...]``.

    It can be pickled, and then holds what saved results hold.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> fits = ss.quantreg("y ~ x1", frame).fit_exact([0.1, 0.5, 0.9])
    >>> fits.params.shape, fits[0.9].q
    ((2, 3), 0.9)
    """

    def __init__(self, fits: Mapping[float, SubsampleResults]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, q: float) -> SubsampleResults:
        for level, fit in self._fits.items():
            if is_number(q) and round(level - float(q), Q_DECIMALS) == 0:
                return fit
        raise KeyError(f"q={quoted(q)} was not fitted. There are {_shown(self)}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<QuantileFits: q = {_shown(self)}>"

    @property
    def _first(self) -> SubsampleResults:
        return next(iter(self._fits.values()))

    def _frame(self, name: str) -> pd.DataFrame:
        values = np.column_stack([getattr(each, name) for each in self.values()])
        names = self._first._state.description.names
        return pd.DataFrame(values, names, pd.Index(list(self), name="q"))

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each and a column for each quantile."""
        return self._frame("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors, subsampling included."""
        return self._frame("bse")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient, with `lower` and `upper` under each quantile."""
        ends = np.hstack([each.conf_int(alpha) for each in self.values()])
        columns = pd.MultiIndex.from_product([list(self), ["lower", "upper"]], names=["q", None])
        return pd.DataFrame(ends, self._first._state.description.names, columns)

    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> pd.DataFrame:
        """A column of predictions for each quantile. Two of them make a prediction interval.

        The arguments are those of `SubsampleResults.predict`.
        """
        if transform and self._first._encoder and has_named_columns(exog):
            # A stream can be read only once, but its source keeps what it has read.
            exog = as_source(exog)
        # Most warnings are the same for every quantile.
        with held_warnings() as held:
            found = {q: each.predict(exog, transform, **options) for q, each in self.items()}
        for note in dict.fromkeys(held):
            warn(*note)
        return pd.DataFrame(found).rename_axis(columns="q")

    def summary(self, alpha: float = 0.05, *, terms: Terms = None) -> Summary:
        """A table of coefficients for each quantile. It reads no data.

        The arguments are those of `SubsampleResults.summary_frame`.
        """
        states = {q: each._state for q, each in self.items()}
        parts = [head_of_quantiles(list(states.values()), self._first._report)]
        for q, fit in self.items():
            table = coefficients(fit.summary_frame(alpha, terms=terms), fit.use_t, alpha)
            share = f"{states[q].statistics['prsquared']:.4f}" + " (est.)" * (
                not states[q].is_exact
            )
            parts.append(
                SummaryTable(table.rows, table.headers, f"q = {q:g}, pseudo R-squared {share}")
            )
        notes = by_quantile({q: state.notes for q, state in states.items()})
        if any(each.has_subsampling_error for each in states.values()):
            notes.append(
                "Standard errors include the subsampling error. Each quantile's own summary, "
                "fits[q].summary(), sets that out."
            )
        if self._first._state.description.is_survey:
            notes.append(ABOUT_SURVEYS)
        return Summary(parts, numbered(notes))

    def plot(self, ax: PlotAxes | None = None, *, terms: Terms = None, alpha: float = 0.05) -> Any:
        """Plot each coefficient against q, and return the figure.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw, if there is one coefficient. Otherwise each gets a panel of a new figure.
        terms : str or list, optional
            The coefficients or formula terms to show; all by default.
        alpha : float
            At each quantile, the band covers with probability 1 − `alpha`.
        """
        columns, order = chosen(self._first._state.description, terms), sorted(self)
        intervals = np.array([np.asarray(self[q].conf_int(alpha))[columns] for q in order])
        return plots.plot_quantiles(self.params[order].iloc[columns], intervals, alpha, ax)


def _shown(levels: Iterable[float]) -> str:
    return listed((round(q, Q_DECIMALS) for q in levels), 20)


def by_quantile(texts: Mapping[float, list[str]]) -> list[str]:
    """Each distinct text once, after the quantiles that it is about."""
    about: dict[str, list[float]] = {}
    for q, own in texts.items():
        for text in own:
            about.setdefault(text, []).append(q)
    return [f"At q = {_shown(levels)}: {text}" for text, levels in about.items()]


# Saved files name the class by this path, so it must never move.
QuantileFits.__module__ = "subsampling"
