"""A fit as plain values: all that results need to summarise, test and predict."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from subsampling._blocks.basis import Basis, RepeatedBasis
from subsampling._blocks.matrix import BlockMatrix
from subsampling._effects.fitted import FixedEffects
from subsampling._linalg import is_determined
from subsampling._typing import Array, PerRow

# A sum that is below this share of its terms is zero but for rounding.
_ROUNDING = 1e-7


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
    def outcome(self) -> Any:
        """Of a binomial response's two names, the one that is modelled."""
        return self.response[0] if isinstance(self.response, list) else self.response

    @property
    def exog_names(self) -> list[Any]:
        return list(self.columns or self.names)

    @property
    def is_survey(self) -> bool:
        return "survey_weights" in self.extras

    def with_names(self, names: list[Any], terms: dict[str, tuple[int, ...]]) -> "Description":
        """For a plain vector of other coefficients: one equation, and no dispersion."""
        return replace(self, names=names, terms=terms, classes=(), columns=(), k_extra=0)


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
    # What the coefficients are: a subsample's, the full data's optimum, or a point short of it.
    reach: Literal["sample", "optimum", "short"]
    # Whether the user's call drew a sample, or went on from one.
    has_sample: bool
    # The usable rows: how many, and the sum of their positions.
    n_usable: int
    checksum: int
    # Those spent on the coefficients after the first draw.
    passes: int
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
    # The coefficients that have an estimate, but no standard error.
    unsupported: PerRow = False
    # For a measured sample: its costly columns, proxies, waves, and what it is worth.
    measurement: dict[str, Any] | None = None
    # A penalty's `terms` with their `alpha`, `is_chosen` and `df`; which coefficients it reaches,
    # as `is_penalised`; and the degrees of freedom that it takes away.
    penalty: dict[str, Any] | None = None
    shrinkage: float = 0.0

    @property
    def is_subsample(self) -> bool:
        return self.reach == "sample"

    @property
    def has_subsampling_error(self) -> bool:
        """A refinement that stopped early has some left."""
        return self.is_subsample or (self.reach == "short" and self.has_sample)

    @property
    def is_full_fit(self) -> bool:
        """Whether the coefficients, the covariance and the statistics are all the full data's."""
        return self.is_exact and self.reach == "optimum"

    @property
    def df_resid(self) -> float:
        fitted = self.rank - self.shrinkage + self.n_absorbed
        return float(self.nobs - fitted + self.description.k_extra)

    @property
    def is_penalised(self) -> Array:
        return self.penalty["is_penalised"] if self.penalty else np.zeros(len(self.theta), bool)

    @property
    def basis(self) -> Basis:
        return RepeatedBasis.of(self.shift, self.constant, self.description.equations)

    @property
    def dropped(self) -> Array:
        """The unidentified coefficients that the fit holds at zero. The others are arbitrary."""
        return self.unidentified & (self.theta == 0)

    def of_columns(self) -> "FitState":
        """The first equation's fit, in which whatever any equation leaves open is open."""
        description = self.description
        if not (description.classes or description.k_extra):
            return self
        names = description.exog_names[: len(description.exog_names) - description.k_extra]
        own, equations = slice(len(names)), description.equations
        null = np.hstack(np.split(self.null[: equations * len(names)], equations))
        unidentified = self.unidentified[: equations * len(names)].reshape(equations, -1)
        return replace(
            self,
            description=description.with_names(names, description.terms),
            shift=self.shift[own],
            constant=None if self.constant is None else self.constant[own],
            theta=self.theta[own],
            cov_total=self.cov_total[own, own],
            unidentified=np.logical_or.reduce(unidentified),
            unsupported=np.broadcast_to(self.unsupported, len(self.theta))[own],
            null=null,
            free_directions=None if self.free_directions is None else self.free_directions[own],
            slack=np.tile(self.slack, equations),
        )

    def for_workers(self) -> "FitState":
        """`of_columns` without covariances or effects, so that it is small enough to send."""
        empty = np.zeros(0)
        return replace(
            self.of_columns(),
            fixed_effects=None,
            cov_total=empty,
            cov_subsampling=empty,
            cov_full_data=empty,
        )

    @property
    def column_theta(self) -> Array:
        """theta for the design's columns: a vector, or a column for each class but the first."""
        description = self.description
        if description.classes:
            return self.theta.reshape(description.equations, -1).T
        return self.theta[: len(self.theta) - description.k_extra]

    def vector(self, values: Array) -> Array:
        """From theta's coordinates to the user's, with NaN for the unidentified coefficients."""
        return np.where(self.unidentified, np.nan, self.basis.params(values))

    def matrix(self, values: Array) -> Array:
        unknown = self.unidentified | self.unsupported
        return np.where(unknown[:, None] | unknown, np.nan, self.basis.covariance(values))

    def variances(self, values: Array) -> Array:
        """The diagonal of `matrix(values)`."""
        return np.where(self.unidentified | self.unsupported, np.nan, self.basis.variances(values))

    # What the fit can say of any combination of its coefficients. Predictions, tests and
    # marginal effects all ask here.

    def determines(self, x: BlockMatrix) -> PerRow:
        """Which centred rows have a prediction, if only as a limit."""
        return is_determined(x, self.null, self.slack) if self.null.size else True

    def is_open(self, contrasts: Array) -> Array:
        """Which combinations of `params` have no estimate. Some have, though their terms do not."""
        free, involves = self.free_directions, contrasts[:, self.unidentified].any(axis=1)
        if free is None:
            return np.asarray(involves)
        is_aliased = self.unidentified & ~free.any(axis=1)
        return contrasts[:, is_aliased].any(axis=1) | (involves & self.diverges(contrasts))

    def diverges(self, contrasts: Array) -> PerRow:
        """Which combinations of `params` change along a direction that the fit leaves free."""
        if (free := self.free_directions) is None:
            return False
        return (np.abs(contrasts @ free) > _ROUNDING * (np.abs(contrasts) @ np.abs(free))).any(
            axis=1
        )

    def lacks_variance(self, contrasts: Array) -> Array:
        """Which combinations of `params` need a coefficient that has no standard error."""
        return (contrasts * self.unsupported).any(axis=1)
