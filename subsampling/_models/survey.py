"""What a model must refuse once it has `survey_weights`."""

from dataclasses import replace

from subsampling._checks import is_number
from subsampling._models.recipe import Recipe


class UnweightedError(ValueError, AttributeError):
    """The second kind lets the `hasattr` of a table package say no."""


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


def refuse_to_ignore_weights(recipe: Recipe) -> None:
    if "survey_weights" in recipe.arguments:
        raise UnweightedError(
            "This comes from statsmodels, which has no survey_weights and would ignore them. "
            "Call fit_exact() in place of fit()."
        )
