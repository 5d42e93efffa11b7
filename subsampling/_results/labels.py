"""Names on vectors and matrices of coefficients, and coefficients by their names."""

from typing import Any

import pandas as pd

from subsampling._fitting.state import Description
from subsampling._sampling.targets import chosen_columns
from subsampling._typing import Array


def labelled(values: Array, names: list[Any] | None, *, square: bool = False) -> Any:
    if names is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, index=names)
    return pd.DataFrame(values, index=names, columns=names if square else None)


def chosen(description: Description, terms: Any, argument: str = "terms") -> Array:
    """The positions of the coefficients that `terms` names, or of all."""
    return chosen_columns(terms, description.names, description.terms, argument)
