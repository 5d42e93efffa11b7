"""Stand-ins for the parts of a statsmodels model that table packages read."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from subsampling._fitting.state import Description
from subsampling.exceptions import DataUnavailableError


class AbsentError(DataUnavailableError, AttributeError):
    """For attributes, so that `hasattr` says no."""


class _Outcomes(list):
    """statsmodels' list of a success and a failure. Table packages print it, or add it to text."""

    def __str__(self) -> str:
        return str(self[0])

    def __radd__(self, left: Any) -> Any:
        return left + (str(self) if isinstance(left, str) else list(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def outcome_first(response: Any) -> Any:
    return _Outcomes(response) if isinstance(response, list) else response


class NamesOnly:
    """`model.data` without the data. Anything else is looked up on what `fallback` gives."""

    def __init__(
        self,
        description: Description,
        frame: pd.DataFrame | None,
        fallback: Callable[[], Any] | None,
    ) -> None:
        self.xnames = self.cov_names = description.exog_names
        # `summary_col` names its rows by these, and a multinomial fit has a row for each class.
        self.param_names = description.names if description.classes else self.xnames
        self.ynames, self.frame, self._fallback = description.response, frame, fallback

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self._fallback is None:
            raise AbsentError(f"model.data.{name} needs the data, which these results do not hold.")
        return getattr(self._fallback(), name)


class _DetachedModel:
    def __init__(self, description: Description) -> None:
        self.endog_names = outcome_first(description.response)
        self.exog_names = description.exog_names
        self.k_constant, self.data = description.k_constant, NamesOnly(description, None, None)
        if description.formula is not None:
            self.formula = description.formula

    def __getattr__(self, name: str) -> Any:
        raise AbsentError(f"model.{name} needs the data, which these results do not hold.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model without its data>"


def detached_model(description: Description) -> Any:
    # Table packages print the class's name as the model's.
    return type(description.model, (_DetachedModel,), {})(description)
