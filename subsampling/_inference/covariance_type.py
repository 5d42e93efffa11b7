"""`cov_type` and `cov_kwds`, checked."""

from dataclasses import dataclass, replace
from typing import Any

from subsampling._blocks.design import Design
from subsampling._blocks.groups import with_groups
from subsampling._checks import choose, listed
from subsampling._inference.nesting import nested_effects
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._typing import Array

_NAMES = ("HC0", "HC1", "HC2", "HC3", "nonrobust", "cluster")
_CLUSTER_KEYS = ("groups", "use_correction", "df_correction")


@dataclass(frozen=True, eq=False)
class EffectRules:
    """With absorbed effects, errors follow fixest and not statsmodels."""

    # Only a single factor's leverage is known: a row's weight over its level's total.
    is_single: bool
    totals: Array | None = None
    # The degrees of freedom of the factors that are nested in the clusters.
    nested: int = 0
    # For each way of clustering, its slots if it is an absorbed factor.
    spans: tuple[slice | None, ...] = ()

    def weighted_by(self, design: Design) -> "EffectRules":
        assert design.absorption is not None
        return replace(self, totals=design.absorption.totals if self.is_single else None)


@dataclass(frozen=True)
class CovarianceType:
    name: str
    use_correction: bool = True
    df_correction: bool = True
    effects: EffectRules | None = None

    @property
    def is_cluster(self) -> bool:
        return self.name == "cluster"

    @property
    def needs_leverage(self) -> bool:
        """Whether the full data's filling can only be summed once J is known."""
        return self.name in ("HC2", "HC3") and not self.lacks_leverage

    @property
    def lacks_leverage(self) -> bool:
        """Whether the full data's part takes the correction of HC1 in place of its own."""
        return self.name in ("HC2", "HC3") and not (self.effects is None or self.effects.is_single)

    @property
    def leverage_power(self) -> int:
        """The power of 1 − k that squared scores are divided by.

        "nonrobust" and "cluster" describe the full data's part only. Their subsampling part is
        that of HC3, without which intervals are too short.
        """
        return {"HC0": 0, "HC1": 0, "HC2": 1}.get(self.name, 2)


def resolve_covariance(
    cov_type: Any, cov_kwds: Any, design: Design, run: Run
) -> tuple[CovarianceType, Design]:
    """The type, and the design with the cluster groups attached."""
    spellings = {name.lower(): name for name in _NAMES}
    name = spellings.get(cov_type.lower(), cov_type) if isinstance(cov_type, str) else cov_type
    choose("cov_type", name, _NAMES)
    if name == "nonrobust" and design.is_survey:
        raise ValueError(
            "cov_type='nonrobust' is wrong under survey_weights, whose errors must be a sandwich. "
            "Use 'HC1', or 'cluster' with the survey's sampling units as groups."
        )
    options = dict(cov_kwds or {})
    if name != "cluster":
        if options:
            raise ValueError(f"cov_kwds is for cov_type='cluster' only; got {listed(options)}.")
        return CovarianceType(name, effects=_effect_rules(design)), design
    if unknown := set(options) - set(_CLUSTER_KEYS):
        raise ValueError(f"cov_kwds takes {listed(_CLUSTER_KEYS)}; got {listed(unknown)}.")
    groups = options.pop("groups", None)
    if groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
    flags = {key: bool(value) for key, value in options.items() if value is not None}
    design = with_groups(design, groups, run)
    if effects := _effect_rules(design):
        spans = (
            design.effects.spans[w] if isinstance(w, int) else None for w in design.maker.groups
        )
        effects = replace(effects, nested=nested_effects(design, run), spans=tuple(spans))
    return CovarianceType(name, **flags, effects=effects), design


def _effect_rules(design: Design) -> EffectRules | None:
    if design.absorption is None:
        return None
    return EffectRules(len(design.effects.factors) == 1).weighted_by(design)


def default_use_t(use_t: bool | None, loss: Loss, kind: CovarianceType) -> bool:
    """As in statsmodels: t for classical least squares and for quantiles, otherwise the normal."""
    if use_t is not None:
        return bool(use_t)
    # fixest has t tests for all least squares.
    has_t = kind.name == "nonrobust" or kind.effects is not None
    return not loss.is_smooth or (loss.is_least_squares and has_t)


def inference_df(df_resid: float, kind: CovarianceType, n_clusters: int | None) -> float:
    return float(n_clusters - 1 if n_clusters and kind.df_correction else df_resid)
