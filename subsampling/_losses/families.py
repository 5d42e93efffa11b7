"""What statsmodels' families need around them: plain descriptions, and draws."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from subsampling._typing import Array, PerRow


def has_own_variance(family: Any) -> bool:
    """Whether the variance function is not the one that the family's deviance goes with."""
    variance, kinds = family.variance, families.varfuncs
    powers = {
        families.Gaussian: 0,
        families.Poisson: 1,
        families.Gamma: 2,
        families.InverseGaussian: 3,
        families.Tweedie: getattr(family, "var_power", None),
    }
    if type(family) in powers:
        power = {kinds.VarianceFunction: 0, kinds.Power: getattr(variance, "power", None)}
        return power.get(type(variance), np.nan) != powers[type(family)]
    if type(family) is families.NegativeBinomial:
        return type(variance) is not kinds.NegativeBinomial or variance.alpha != family.alpha
    if type(family) is families.Binomial:
        return type(variance) is not kinds.Binomial or variance.n != 1
    # A family of the user's own may have any deviance; one that keeps its parent's has that one.
    parent = next(kind for kind in type(family).__mro__ if "_resid_dev" in vars(kind))
    return parent.__module__ == families.Family.__module__


def draw_response(
    family: Any, mu: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
) -> Array:
    if isinstance(family, families.Binomial):
        return rng.binomial(np.rint(trials).astype(int), mu) / trials
    if not hasattr(family, "get_distribution"):
        raise ValueError(f"statsmodels cannot draw from the {type(family).__name__} family.")
    return family.get_distribution(mu, scale).rvs(len(mu), random_state=rng).astype(float)


def describe_family(family: Any) -> dict[str, Any]:
    return {
        "family": type(family).__name__,
        "family_options": _options(family),
        "link": type(family.link).__name__,
        "link_options": _options(family.link),
    }


def _options(instance: Any) -> dict[str, Any]:
    """The constructor's arguments, read back from the attributes of the same names."""
    options = {}
    for name in inspect.signature(type(instance)).parameters:
        value = getattr(instance, name, None)
        if name == "dbn":
            # A frozen distribution has no name, and so cannot be restored.
            options[name] = str(getattr(value, "name", "a frozen distribution"))
        elif isinstance(value, bool | int | float | np.number):
            options[name] = np.asarray(value).item()
    return options


def restore_link(description: Mapping[str, Any], namespace: Mapping[str, Any]) -> Any:
    """Raises `KeyError` with the name of whatever only the user can supply."""
    options = dict(description["link_options"])
    if "dbn" in options:
        options["dbn"] = (
            namespace["dbn"] if "dbn" in namespace else _named(stats, options["dbn"], "dbn")
        )
    return _own_or_stock(description["link"], links, namespace)(**options)


def restore_family(description: Mapping[str, Any], namespace: Mapping[str, Any]) -> Any:
    kind = _own_or_stock(description["family"], families, namespace)
    options = {"check_link": False} if "check_link" in inspect.signature(kind).parameters else {}
    link = restore_link(description, namespace)
    return kind(link=link, **{**description["family_options"], **options})


def _own_or_stock(name: str, module: Any, namespace: Mapping[str, Any]) -> Any:
    return namespace[name] if name in namespace else _named(module, name, name)


def _named(module: Any, name: str, missing: str) -> Any:
    if not hasattr(module, name):
        raise KeyError(missing)
    return getattr(module, name)
