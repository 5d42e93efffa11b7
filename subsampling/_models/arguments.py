"""The models' arguments that statsmodels lacks: their checks, and what they rule out."""

from collections.abc import Collection, Sized
from dataclasses import replace

from subsampling._checks import is_number
from subsampling._measured.costly import refuse_all_rows
from subsampling._models.recipe import Recipe
from subsampling._solvers.ridge import Ridge

# Why statsmodels' own methods cannot serve a model that has the argument.
_NOT_IN_STATSMODELS = {
    "penalty": "would ignore the penalty. Call fit_exact() in place of fit().",
    "absorb": "would leave the effects of absorb out. Call fit_exact(), or write the factors in "
    "the formula, as C(name).",
    "survey_weights": "has no survey_weights and would ignore them. Call fit_exact() in place of "
    "fit().",
}


class NotInStatsmodelsError(ValueError, AttributeError):
    """The second kind lets the `hasattr` of a table package say no."""


def checked_arguments(recipe: Recipe, model: str, options: Collection[str]) -> Recipe:
    """The recipe keeps only those of these arguments that ask for something."""
    given = {
        name: value
        for name, value in recipe.arguments.items()
        if value is not None or name not in _NOT_IN_STATSMODELS
    }
    if isinstance(factors := given.get("absorb"), Sized) and not (
        isinstance(factors, str) or len(factors)
    ):
        del given["absorb"]
    if "absorb" in given:
        if "absorb" not in options:
            raise ValueError(
                f"{model} cannot take absorb: effects can be taken out of the other columns only "
                "in least squares and in a GLM. Write the factor in the formula, as C(name)."
            )
        if given.get("hasconst") is not None:
            raise ValueError(
                "hasconst has no meaning with absorb, whose effects hold the constant."
            )
    if "penalty" in given:
        if "penalty" not in options:
            raise ValueError(f"{model} cannot take a penalty: only least squares and a GLM can.")
        if not isinstance(given["penalty"], Ridge):
            raise TypeError(
                "penalty must be a Ridge, such as ss.Ridge() or ss.Ridge(0.01); got "
                f"{given['penalty']!r}. For the lasso, leave it out and call fit_regularized()."
            )
    if "survey_weights" in given:
        if is_number(given["survey_weights"]):
            raise ValueError(
                "survey_weights must be a column's name, or have a value for each row."
            )
        if given.get("freq_weights") is not None:
            raise ValueError(
                "survey_weights cannot go with freq_weights: a row is either one respondent or a "
                "count of them. Give each respondent a row."
            )
    recipe = replace(recipe, arguments=given)
    return recipe if recipe.costly_names else recipe.without_costly()


def refuse_to_build(recipe: Recipe) -> None:
    """Raise an error if statsmodels' own model would be another than the recipe's."""
    if names := recipe.costly_names:
        refuse_all_rows("This comes from statsmodels, which", names)
    for name, reason in _NOT_IN_STATSMODELS.items():
        if name in recipe.arguments:
            raise NotInStatsmodelsError(f"This comes from statsmodels, which {reason}")
