"""The models' arguments that statsmodels lacks: their checks, and what they rule out."""

from collections.abc import Collection, Sized
from dataclasses import replace

from subsampling._checks import is_number
from subsampling._measured.costly import refuse_all_rows
from subsampling._models.recipe import Recipe
from subsampling._solvers.ridge import Ridge


class NotInStatsmodelsError(ValueError, AttributeError):
    """The second kind lets the `hasattr` of a table package say no."""


def checked_absorb(recipe: Recipe, model: str, options: Collection[str]) -> Recipe:
    """A recipe has the argument only if there is something to absorb."""
    arguments = dict(recipe.arguments)
    given = arguments.pop("absorb", None)
    if given is None or (
        isinstance(given, Sized) and not isinstance(given, str) and not len(given)
    ):
        return replace(recipe, arguments=arguments)
    if "absorb" not in options:
        raise ValueError(
            f"{model} cannot take absorb: effects can be taken out of the other columns only in "
            "least squares and in a GLM. Write the factor in the formula, as C(name)."
        )
    if arguments.get("hasconst") is not None:
        raise ValueError("hasconst has no meaning with absorb, whose effects hold the constant.")
    return recipe


def checked_penalty(recipe: Recipe, model: str, options: Collection[str]) -> Recipe:
    """A recipe has the argument only if there is a penalty."""
    arguments = dict(recipe.arguments)
    if (given := arguments.pop("penalty", None)) is None:
        return replace(recipe, arguments=arguments)
    if "penalty" not in options:
        raise ValueError(f"{model} cannot take a penalty: only least squares and a GLM can.")
    if not isinstance(given, Ridge):
        raise TypeError(
            f"penalty must be a Ridge, such as ss.Ridge() or ss.Ridge(0.01); got {given!r}. For "
            "the lasso, leave it out and call fit_regularized()."
        )
    return recipe


def refuse_to_build(recipe: Recipe) -> None:
    if names := recipe.costly_names:
        refuse_all_rows("This comes from statsmodels, which", names)
    if "penalty" in recipe.arguments:
        raise NotInStatsmodelsError(
            "This comes from statsmodels, which would ignore the penalty. Call fit_exact() in "
            "place of fit()."
        )
    if "absorb" in recipe.arguments:
        raise NotInStatsmodelsError(
            "This comes from statsmodels, which would leave the effects of absorb out. Call "
            "fit_exact(), or write the factors in the formula, as C(name)."
        )
    if "survey_weights" in recipe.arguments:
        raise NotInStatsmodelsError(
            "This comes from statsmodels, which has no survey_weights and would ignore them. "
            "Call fit_exact() in place of fit()."
        )


def checked_survey_weights(recipe: Recipe) -> Recipe:
    """A recipe has the argument only if there are such weights."""
    arguments = dict(recipe.arguments)
    weights = arguments.pop("survey_weights", None)
    if weights is None:
        return replace(recipe, arguments=arguments)
    if is_number(weights):
        raise ValueError("survey_weights must be a column's name, or have a value for each row.")
    if arguments.get("freq_weights") is not None:
        raise ValueError(
            "survey_weights cannot go with freq_weights: a row is either one respondent or a count "
            "of them. Give each respondent a row."
        )
    return recipe
