"""What the results of a negative binomial model do in their own way."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families

from subsampling._checks import choose
from subsampling._losses.closed_forms import glm_loss
from subsampling._results.columns import of_columns
from subsampling._results.labels import chosen
from subsampling._results.margins import Asked
from subsampling._results.results import SubsampleResults
from subsampling._run import Run


class NegativeBinomialResults(SubsampleResults, kind="negative binomial"):
    @property
    def _alpha(self) -> float:
        return float(self._state.theta[-1])

    @functools.cached_property
    def _of_mean(self) -> SubsampleResults:
        """With α held, the model is a GLM, whose predictions and effects are these."""
        alpha, results = self._alpha, copy.copy(self)
        loss = glm_loss(families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson())
        results.__class__ = SubsampleResults
        results._state = replace(of_columns(self._state), loss=loss.describe())
        if (analysis := self._analysis) is not None:
            task = replace(analysis.task, design=analysis.design.unstacked, loss=loss)
            results._analysis = replace(analysis, task=task)
        return results

    @property
    def lnalpha(self) -> float:
        """The logarithm of alpha."""
        return float(np.log(self._alpha)) if self._alpha else -np.inf

    @property
    def lnalpha_std_err(self) -> float:
        """Its standard error."""
        return float(np.asarray(self.bse)[-1] / self._alpha) if self._alpha else np.inf

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        y_values: Any = None,
        **arguments: Any,
    ) -> Any:
        """As for a GLM. `which` may also be "var", or "prob" for the chances of `y_values`."""
        choose("which", which, ["mean", "linear", "var", "prob"])
        if (which == "prob") == (y_values is None):
            raise ValueError("which='prob' needs y_values, the counts; no other `which` takes it.")
        scale, alpha = "linear" if which == "linear" else "mean", self._alpha
        mean = self._of_mean.predict(exog, transform, which=scale, **arguments)
        if which != "prob":
            return mean * (1 + alpha * mean) if which == "var" else mean
        mu = np.asarray(mean)[:, None]
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)
        chances = law.pmf(np.ravel(y_values))
        return pd.DataFrame(chances, mean.index) if isinstance(mean, pd.Series) else chances

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """The mean or the linear predictor with its standard error, as for a GLM."""
        return self._of_mean.get_prediction(*args, **kwargs)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """As for a GLM."""
        return self._of_mean.t_test_pairwise(*args, **kwargs)

    def _margins(self, asked: Asked, run: Run) -> Any:
        return self._of_mean._margins(asked, run)

    @property
    def fittedvalues(self) -> Any:
        """As in statsmodels' discrete models, x·β without the offset. `predict` gives the means."""
        self._of_mean._own_rows  # noqa: B018  (It refuses data that is not in memory.)
        return self.predict(which="linear", offset=0, exposure=1)

    resid = resid_response = property(lambda self: self._of_mean.resid)
    resid_pearson = property(lambda self: self._of_mean.resid_pearson)

    def summary_frame(
        self, alpha: float = 0.05, *, exponentiate: bool = False, terms: Any = None
    ) -> pd.DataFrame:
        """As for other models. The row of alpha is never exponentiated."""
        frame = super().summary_frame(alpha, exponentiate=exponentiate, terms=terms)
        if exponentiate:
            is_alpha = chosen(self._state.description, terms) == len(self._state.theta) - 1
            frame.loc[is_alpha] = super().summary_frame(alpha, terms=terms)[is_alpha].to_numpy()
        return frame
