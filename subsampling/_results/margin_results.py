"""Marginal effects as results: statsmodels' class, which the table packages can read too."""

import contextlib
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.discrete.discrete_margins import DiscreteMargins

from subsampling._fitting.state import FitState
from subsampling._results import summary
from subsampling._results.detached import detached_model
from subsampling._results.head import outcome
from subsampling._results.labels import labelled
from subsampling._results.tables import Summary, Table
from subsampling._typing import Array


class Margins(DiscreteMargins):
    """`params` and `bse` are `margeff` and `margeff_se` with names, which is what tables read."""

    def __init__(
        self, state: FitState, values: Array, covariance: Array, varies: Array, at: str, method: str
    ) -> None:
        description = state.description
        names = [str(name) for name, kept in zip(description.names, varies, strict=True) if kept]
        self._description = replace(description, names=names)
        # statsmodels reads the design only to see which columns vary.
        exog = np.array([np.zeros(len(names) + 1), np.arange(len(names) + 1)])
        model = SimpleNamespace(exog=exog, exog_names=["const", *names])
        self._cache: dict[str, Any] = {}
        self.results = SimpleNamespace(model=model)
        self.margeff_options = {"method": method, "at": at}
        self.margeff, self.margeff_cov = values, covariance
        self.margeff_se = np.sqrt(np.diag(covariance))
        self.params, self.bse = labelled(values, names), labelled(self.margeff_se, names)
        self.nobs, self.cov_type = state.nobs, state.cov_type
        self.endog_names = str(outcome(description))
        _introduce_to_stargazer()

    @property
    def model(self) -> Any:
        return detached_model(self._description)

    def summary(self, alpha: float = 0.05) -> Summary:
        frame, options = self.summary_frame(alpha), self.margeff_options
        columns = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
        table = summary.coefficients(
            frame.set_axis(columns, axis=1), False, alpha, frame.columns[0]
        )
        left = [("Dep. Variable:", str(outcome(self._description)))]
        right = [("Method:", options["method"]), ("At:", options["at"])]
        title = f"{self._description.model} Marginal Effects"
        return Summary([Table.of_pairs(left, right, title), table])


class _Labelled(SimpleNamespace, ResultsWrapper):
    __getattribute__ = object.__getattribute__


def _introduce_to_stargazer() -> None:
    """It takes only classes that it knows, and wants names where statsmodels gives bare arrays."""
    with contextlib.suppress(ImportError):
        import stargazer.stargazer  # noqa: F401  (It must load before its translators.)
        from stargazer.translators import register_class
        from stargazer.translators.statsmodels import extract_model_data

        def extract(margins: Margins) -> Any:
            names = margins.params.index
            shared = {name: getattr(margins, name) for name in ("params", "bse", "nobs", "model")}
            return extract_model_data(
                _Labelled(
                    pvalues=pd.Series(margins.pvalues, names),
                    conf_int=lambda: pd.DataFrame(margins.conf_int(), names),
                    **shared,
                )
            )

        register_class(Margins, extract)
