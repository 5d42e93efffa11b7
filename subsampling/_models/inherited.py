"""What a lazy model inherits from statsmodels: its methods, and the attributes that it sets."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

# The public attributes that each class's constructor sets. Only these make a model build its
# matrices, so that the hasattr() of a notebook or of a table package stays cheap.
_ATTRIBUTES = {
    "Model": "data endog exog k_constant",
    "RegressionModel": "nobs pinv_wexog rank wendog wexog",
    "WLS": "weights",
    "GLM": "df_model df_resid exposure freq_weights iweights n_trials nobs offset scaletype "
    "var_weights wnobs",
    "DiscreteModel": "df_model df_resid k_extra raise_on_perfect_prediction",
    "CountModel": "exposure offset",
    "MultinomialModel": "J K wendog",
    "NegativeBinomial": "hessian loglike_method loglikeobs score",
}
# These read `data`, which a model can stand in for.
_NEED_ONLY_NAMES = ("endog_names", "exog_names")


@functools.cache
def built_attributes(kind: type) -> frozenset[str]:
    names = (_ATTRIBUTES.get(base.__name__, "") for base in kind.__mro__ if _is_theirs(base))
    return frozenset(" ".join(names).split())


def build_on_entry(kind: type) -> None:
    """Make each public method and property that `kind` inherits build the model first."""
    owners = {name: base for base in reversed(kind.__mro__) for name in vars(base)}
    for name, base in owners.items():
        if name.startswith("_") or name in _NEED_ONLY_NAMES or not _is_theirs(base):
            continue
        member = vars(base)[name]
        if inspect.isfunction(member):
            setattr(kind, name, _building(member))
        elif isinstance(member, property):
            accessors = (each and _building(each) for each in (member.fget, member.fset))
            setattr(kind, name, property(*accessors))  # type: ignore[arg-type]


def _is_theirs(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "statsmodels"


def _building(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def built_first(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_built:
            # The constructor may give the model its own version of a method.
            own = vars(self._build()).get(method.__name__)
            if inspect.ismethod(own):
                return own(*args, **kwargs)
        return method(self, *args, **kwargs)

    return built_first
