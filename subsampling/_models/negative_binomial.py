"""Negative binomial regression, with its overdispersion estimated."""

from dataclasses import replace
from typing import Any

from statsmodels.discrete import discrete_model

from subsampling._blocks.build import Requirements
from subsampling._blocks.design import Design
from subsampling._blocks.maker import ResponseRule
from subsampling._blocks.stack import Stacking
from subsampling._fitting.state import Description
from subsampling._losses.negative_binomial import NegativeBinomialLoss
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel
from subsampling._run import Run


class NegativeBinomial(SubsampledModel, discrete_model.NegativeBinomial):
    """statsmodels' negative binomial model, with `fit_fast`, `fit_exact` and `fit_subsample`.

    The variance is μ + αμ² (NB2), and `alpha` is the last of `params`. For an α that is known,
    use `GLM` with the NegativeBinomial family.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=50_000, p=1, rng=0).frame
    >>> frame["visits"] = np.random.default_rng(0).negative_binomial(2, 0.4, 50_000)
    >>> round(float(ss.negativebinomial("visits ~ x1", frame).fit_exact().params["alpha"]), 1)
    0.5
    """

    _statsmodels = discrete_model.NegativeBinomial
    _options = ("loglike_method", "offset", "exposure", "missing", "check_rank", "hasconst")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        loglike_method: str = "nb2",
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        **kwargs: Any,
    ) -> None:
        given = (loglike_method, offset, exposure, missing, check_rank)
        arguments = {**dict(zip(self._options, given, strict=False)), **kwargs}
        self._start(Recipe(arguments, endog, exog), Run())

    def _checked(self, recipe: Recipe) -> Recipe:
        if (method := recipe.arguments.get("loglike_method", "nb2")) != "nb2":
            raise ValueError(
                f"loglike_method must be 'nb2'; got {method!r}. For 'geometric' use ss.glm with "
                "family=NegativeBinomial(alpha=1). For the variance of 'nb1', which is a multiple "
                "of the mean, use ss.poisson and fit with scale='X2'."
            )
        return recipe

    def _requirements(self) -> Requirements:
        rule = "must not be negative for the negative binomial model"
        return Requirements(rule=ResponseRule(rule, lambda y: y >= 0))

    def _designed(self, recipe: Recipe, run: Run) -> tuple[Recipe, Design]:
        recipe, design = super()._designed(recipe, run)
        return recipe, design.stacked(Stacking(constants=("alpha",)))

    @property
    def _description(self) -> Description:
        return replace(super()._description, k_extra=1, is_tested_against_null=True)

    def _loss(self, **options: Any) -> NegativeBinomialLoss:
        return NegativeBinomialLoss()
