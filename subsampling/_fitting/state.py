"""A fit as plain values: all that results need to summarise, test and predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.basis import Basis, RepeatedBasis
from subsampling._fitting.fixed_effects import FixedEffects
from subsampling._typing import Array


@dataclass(frozen=True)
class Description:
    """What was fitted."""

    model: str
    formula: str | None
    names: list[Any]
    response: Any
    terms: dict[str, tuple[int, ...]]
    # Whether results carry pandas labels.
    labelled: bool
    k_constant: int
    # The columns from which new data takes its offset, exposure and weights.
    named_extras: dict[str, str]
    # The per-row arguments that the model was given, such as "exposure" or "freq_weights".
    extras: tuple[str, ...] = ()
    # Whether the results have `prsquared`, `llr` and `llr_pvalue`, as a GLM's otherwise do not.
    is_tested_against_null: bool = False
    # A multinomial model's classes, the baseline first, and the columns that each other one has.
    classes: tuple[str, ...] = ()
    columns: tuple[Any, ...] = ()
    # As in statsmodels: the last coefficients, such as alpha, that belong to no column.
    k_extra: int = 0

    @property
    def equations(self) -> int:
        return max(len(self.classes) - 1, 1)

    @property
    def exog_names(self) -> list[Any]:
        return list(self.columns or self.names)

    @property
    def is_survey(self) -> bool:
        return "survey_weights" in self.extras


@dataclass(frozen=True)
class FitState:
    """Vectors and matrices are in the centred coordinates of `shift` and `constant`.

    These fields are the saved format. A change to them needs a new format and a migration; a new
    field's default is what older files get.
    """

    description: Description
    loss: dict[str, Any]
    shift: Array
    constant: Array | None
    theta: Array
    cov_subsampling: Array
    cov_full_data: Array
    cov_total: Array
    unidentified: Array
    # A row x can be predicted if |x·null| is within the slack.
    null: Array
    slack: Array
    nobs: float
    rank: int
    statistics: dict[str, float]
    cov_type: str
    n_clusters: int | None
    use_t: bool
    df_inference: float
    weighting: str
    # Whether the fit centres on the plain full-data fit, as it does with inverse weights.
    is_centred: bool
    # Whether the covariance and the statistics come from all rows.
    is_exact: bool
    converged: bool
    # `None` for a fit that one draw gave, with no further pass for its coefficients.
    passes: int | None
    notes: list[str]
    # The method that gave the fit: "fit_subsample", "fit_fast", "fit_exact" or "refine".
    call: str = "fit_subsample"
    # All passes over the data, those for the pilot and the covariance included; 0 if unknown.
    reads: int = 0
    # The `rng` that repeats the fit, if that is a number.
    seed: int | None = None
    # The rows that a missing value or a weight of zero made unusable.
    n_dropped: int = 0
    # Columns along which `params` can move without changing the fit, aliased columns apart.
    free_directions: Array | None = None
    # With two-way clusters, `n_clusters` is the smaller count and this the larger.
    n_other_clusters: int | None = None
    fixed_effects: FixedEffects | None = None
    # Their degrees of freedom.
    n_absorbed: int = 0

    @property
    def df_resid(self) -> float:
        return float(self.nobs - self.rank - self.n_absorbed + self.description.k_extra)

    @property
    def basis(self) -> Basis:
        return RepeatedBasis.of(self.shift, self.constant, self.description.equations)

    @property
    def dropped(self) -> Array:
        """The unidentified coefficients that the fit holds at zero. The others are arbitrary."""
        return self.unidentified & (self.theta == 0)

    def vector(self, values: Array) -> Array:
        """For the user's coefficients, with NaN for those that are not identified."""
        return np.where(self.unidentified, np.nan, self.basis.params(values))

    def matrix(self, values: Array) -> Array:
        unknown = self.unidentified[:, None] | self.unidentified
        return np.where(unknown, np.nan, self.basis.covariance(values))

    def variances(self, values: Array) -> Array:
        """The diagonal of `matrix(values)`."""
        return np.where(self.unidentified, np.nan, self.basis.variances(values))
