"""The results of `fit_projection`."""

from typing import Any

import numpy as np
import pandas as pd

from subsampling._checks import choose
from subsampling._fitting.projection import Projection
from subsampling._fitting.state import Description
from subsampling._results import summary
from subsampling._results.base import interval, two_sided
from subsampling._results.labels import labelled
from subsampling._results.tables import Summary, SummaryTable, number
from subsampling._sampling.sample import Sample
from subsampling._sampling.schemes import SCHEMES
from subsampling._typing import Array


class ProjectionResults:
    """The subsampled projection of Chen et al., for the chosen coefficients.

    Attributes
    ----------
    params : Series or ndarray
    bse_subsampling : Series or ndarray
        Standard errors about the full-data fit. `bse` has those about the true coefficients.
    mse_bound, prediction_mse_bound : float
        Bounds on E‖β̂₁ − β₁‖² and E‖X₁β̂₁ − X₁β₁‖², with β and σ² estimated from the subsample.
    sample : Sample
    nobs_subsample : int
    """

    def __init__(
        self, description: Description, columns: Array, found: Projection, sample: Sample
    ) -> None:
        self._description, self._names = description, [description.names[j] for j in columns]
        self._labels = self._names if description.labelled else None
        self._cov = found.cov_subsampling + found.cov_full_data
        self.params = labelled(found.params, self._labels)
        self.bse = labelled(np.sqrt(np.diag(self._cov)), self._labels)
        self.bse_subsampling = labelled(
            np.sqrt(np.maximum(np.diag(found.cov_subsampling), 0)), self._labels
        )
        self.mse_bound, self.prediction_mse_bound = found.mse_bound, found.prediction_mse_bound
        self.sample, self.nobs_subsample = sample, len(sample)

    def cov_params(self) -> Any:
        """The covariance about the true coefficients."""
        return labelled(self._cov.copy(), self._labels, square=True)

    def conf_int(self, alpha: float = 0.05, *, estimand: str = "population") -> Any:
        """Intervals for the true coefficients or, with "full_data", for the full-data fit."""
        choose("estimand", estimand, ["population", "full_data"])
        errors = np.asarray(self.bse if estimand == "population" else self.bse_subsampling)
        return labelled(interval(np.asarray(self.params), errors, alpha, None), self._labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates and their bounds as a table."""
        params, errors, origin = np.asarray(self.params), np.asarray(self.bse), self.sample._origin
        frame = pd.DataFrame({"coef": params, "std_err": errors}, self._names)
        frame["statistic"] = frame.coef / frame.std_err
        frame["pvalue"] = two_sided(frame.statistic, None)
        frame[["ci_lower", "ci_upper"]] = np.asarray(self.conf_int(alpha))
        left = [
            ("Dep. Variable:", str(self._description.response)),
            ("Method:", origin.method),
            ("Rows Drawn:", SCHEMES[origin.scheme].label),
        ]
        right = [
            ("Subsample:", f"{len(self.sample):,} of {origin.n_usable:,} rows"),
            ("MSE bound:", number(self.mse_bound)),
            ("Prediction MSE bound:", number(self.prediction_mse_bound)),
        ]
        head = SummaryTable.of_pairs(left, right, "Subsampled Projection Results")
        return Summary([head, summary.coefficients(frame, False, alpha)])

    def __repr__(self) -> str:
        return (
            f"<ProjectionResults: {len(self._names)} coefficients from {len(self.sample):,} rows "
            f"by {self.sample._origin.method}>"
        )
