"""Generalized linear models, and `logit`, `probit` and `poisson`, which are three of them."""

from dataclasses import replace
from typing import Any

from statsmodels.genmod import families, generalized_linear_model

from subsampling._blocks.build import Requirements
from subsampling._blocks.design import Design
from subsampling._blocks.maker import ResponseRule
from subsampling._fitting.state import Description
from subsampling._losses.closed_forms import glm_loss
from subsampling._losses.glm import GlmLoss
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel
from subsampling._objective import Objective
from subsampling._reports.base import against_null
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
        "penalty",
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


class _Results(generalized_linear_model.GLMResults):
    """What the inherited `fit` returns."""

    def _against_null(self, name: str) -> float:
        return against_null(self.llf, self.llnull, self.df_model)[name]

    prsquared = property(lambda self: self._against_null("prsquared"))
    llr = property(lambda self: self._against_null("llr"))
    llr_pvalue = property(lambda self: self._against_null("llr_pvalue"))


class _OfSecondLabel(generalized_linear_model.GLM):
    """A formula gives a column for each of two labels, of which statsmodels models the first."""

    def __init__(self, endog: Any, exog: Any, **kwargs: Any) -> None:
        super().__init__(endog.iloc[:, -1:], exog, **kwargs)


class DiscreteGLM(GLM):
    def _requirements(self) -> Requirements:
        return replace(super()._requirements(), models_second_label=True)

    def _statsmodels_for(self, design: Design | None) -> Any:
        response = design and design.maker.response
        is_labels = response and len(response.names) == 1 and response.factors[0].levels
        return _OfSecondLabel if is_labels else self._statsmodels

    def _objective(self, **options: Any) -> Objective:
        objective = super()._objective(**options)
        objective.report.has_observed_information = True
        return objective

    @property
    def _description(self) -> Description:
        return replace(super()._description, is_tested_against_null=True)

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' `GLM.fit`, whose results also get `prsquared`, `llr` and `llr_pvalue`."""
        results = super().fit(*args, **kwargs)
        results._results.__class__ = _Results
        return results


# Table packages print the class's name as the model's.
DiscreteGLM.__name__ = "GLM"


def _model(
    family: families.Family, formula: Any, data: Any, args: tuple[Any, ...], kwargs: Any
) -> GLM:
    if "family" in kwargs or len(args) > 2:
        raise TypeError(
            "logit, probit and poisson set the family, and take offsets and weights by name. For "
            "another family or link, use glm."
        )
    scope = kwargs.pop("eval_env", None) or 0
    if isinstance(scope, int) and scope >= 0:
        # The caller's names lie two frames farther up: past this one, and the shortcut's.
        scope += 2
    return DiscreteGLM.from_formula(formula, data, *args, family=family, eval_env=scope, **kwargs)


def logit(formula: Any, data: Any, *args: Any, **kwargs: Any) -> GLM:
    """Logistic regression: a `GLM` of the Binomial family.

    The arguments are those of `glm`, without `family`. As in R, a boolean response models True,
    and one of two labels models the second level; `glm` models the first, as statsmodels does.

    The results also have `prsquared` (McFadden's), `llr` and `llr_pvalue`, which compare the fit
    with that of an intercept alone.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> results = ss.logit("high ~ x1", frame.assign(high=frame.y > 0)).fit_exact()
    >>> results.endog_names, results.llr_pvalue < 0.05
    ('high[True]', True)
    """
    return _model(families.Binomial(), formula, data, args, kwargs)


def probit(formula: Any, data: Any, *args: Any, **kwargs: Any) -> GLM:
    """As `logit`, with the probit link.

    Examples
    --------
    >>> import subsampling as ss
    >>> ss.probit("I(y > 0) ~ x1", ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame)
    <GLM: 'I(y > 0) ~ x1', Binomial(Probit), 5,000 rows, 2 columns>
    """
    return _model(families.Binomial(families.links.Probit()), formula, data, args, kwargs)


def poisson(formula: Any, data: Any, *args: Any, **kwargs: Any) -> GLM:
    """As `logit`, for the Poisson family with its log link.

    Examples
    --------
    >>> import subsampling as ss
    >>> data = {"claims": [0, 2, 1, 5], "age": [1, 2, 3, 4], "years": [1, 2, 1, 3]}
    >>> ss.poisson("claims ~ age", data, exposure="years")
    <GLM: 'claims ~ age', Poisson(Log), 4 rows, 2 columns>
    """
    return _model(families.Poisson(), formula, data, args, kwargs)
