"""Generalized linear models."""

from dataclasses import replace
from typing import Any

from statsmodels.genmod import families, generalized_linear_model

from subsampling._blocks.build import Requirements
from subsampling._blocks.maker import ResponseRule
from subsampling._losses.closed_forms import glm_loss
from subsampling._losses.glm import GlmLoss
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel
from subsampling._run import Run


class GLM(SubsampledModel, generalized_linear_model.GLM):
    """statsmodels' generalized linear model, with `fit_subsample`, for every family and link.

    Examples
    --------
    >>> import statsmodels.api as sm, subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> ss.glm("I(1 * (y > 0)) ~ x1", frame, family=sm.families.Binomial())
    <GLM: 'I(1 * (y > 0)) ~ x1', Binomial(Logit), 5,000 rows, 2 columns>
    """

    _statsmodels = generalized_linear_model.GLM
    _options = (
        "family",
        "offset",
        "exposure",
        "freq_weights",
        "var_weights",
        "missing",
        "hasconst",
        "absorb",
    )
    _loss_options = ("scale",)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        given = (family, offset, exposure, freq_weights, var_weights, missing)
        arguments = {**dict(zip(self._options, given, strict=False)), **kwargs}
        self._start(Recipe(arguments, endog, exog), Run())

    def _checked(self, recipe: Recipe) -> Recipe:
        family = recipe.arguments.get("family")
        self.family = families.Gaussian() if family is None else family
        link = self._loss().link
        if "exposure" in recipe.extras and not isinstance(link, families.links.Log):
            raise ValueError("exposure can only be used with the log link.")
        return replace(recipe, arguments={**recipe.arguments, "family": self.family})

    def _requirements(self) -> Requirements:
        columns = 2 if isinstance(self.family, families.Binomial) else 1
        return Requirements(
            rule=ResponseRule(*self._loss().response_rule()), response_columns=columns
        )

    def _loss(self, **options: Any) -> GlmLoss:
        return glm_loss(self.family, options.get("scale"))
