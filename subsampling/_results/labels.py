"""Names on vectors and matrices of coefficients, and coefficients by their names."""

from typing import Any

import pandas as pd

from subsampling._fitting.state import Description
from subsampling._sampling.targets import chosen_columns
from subsampling._typing import Array, Terms


def labelled(values: Array, names: list[Any] | None, *, square: bool = False) -> Any:
    if names is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, index=names)
    return pd.DataFrame(values, index=names, columns=names if square else None)


def as_coefficients(description: Description, values: Array, *, square: bool = False) -> Any:
    """A value, an interval or a row of covariances for each coefficient, in statsmodels' shapes."""
    classes, columns = description.classes[1:], list(description.columns)
    if not classes:
        return labelled(values, description.names if description.labelled else None, square=square)
    if values.ndim == 1:
        return labelled(
            values.reshape(len(classes), -1).T, columns if description.labelled else None
        )
    if not description.labelled:
        return values if square else values.reshape(len(classes), -1, 2)
    index = pd.MultiIndex.from_product([classes, columns], names=[description.response, None])
    return pd.DataFrame(values, index, index if square else ["lower", "upper"])


def chosen(description: Description, terms: Terms, argument: str = "terms") -> Array:
    """The positions of the coefficients that `terms` names, or of all."""
    return chosen_columns(terms, description.names, description.terms, argument)
