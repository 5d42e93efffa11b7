"""What a model does about `absorb=`, and what it must then refuse."""

from collections.abc import Collection, Sized
from dataclasses import replace
from typing import Any

from subsampling._blas import single_threaded_blas
from subsampling._blocks.design import Design
from subsampling._models.recipe import Recipe
from subsampling._run import Run
from subsampling._solvers.absorb.design import absorbed


class WithoutEffectsError(ValueError, AttributeError):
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


def with_effects_absorbed(model: Any, design: Design, run: Run) -> Design:
    if design.maker.effects is None:
        return design
    with single_threaded_blas():
        return absorbed(design, model._loss(), run)


def refuse_to_build(recipe: Recipe) -> None:
    if "absorb" in recipe.arguments:
        raise WithoutEffectsError(
            "This comes from statsmodels, which would leave the effects of absorb out. Call "
            "fit_exact(), or write the factors in the formula, as C(name)."
        )
