"""Names on vectors and matrices of coefficients, and coefficients by their names."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsampling._fitting.state import Description
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.terms import chosen_columns
from subsampling._results import table_packages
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
    # A table has one column for a fit, whatever its classes.
    if not classes or table_packages.reader():
        names = description.names if description.labelled or classes else None
        return labelled(values, names, square=square)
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


def shown_level(level: Any) -> Any:
    """Saved results hold a date or an interval as ("text", its text)."""
    return level[1] if type(level) is tuple and level[:1] == ("text",) else level


def _marked_levels(contrast: Array) -> Array | None:
    """The level that each column marks, if they are dummies."""
    is_set = contrast != 0
    are_dummies = (is_set.sum(axis=0) == 1).all() and (is_set.sum(axis=1) <= 1).all()
    return contrast.argmax(axis=0) if are_dummies and (contrast[is_set] == 1).all() else None


def level_names(encoder: Encoder, number: int) -> tuple[int, list[str]]:
    """A factor's baseline, and for each level its coefficient's name, or one like it."""
    factor = encoder.factors[number]
    names = [f"{factor.name}[T.{shown_level(level)}]" for level in factor.levels or ()]
    baselines: list[int] = []
    for subterm, span in encoder.spans:
        if number in subterm.factors:
            contrast: Any = subterm.contrasts[subterm.factors.index(number)]
            baselines += np.flatnonzero(~contrast.any(axis=1)).tolist()
            if len(subterm.factors) == 1 and (marked := _marked_levels(contrast)) is not None:
                for code, name in zip(marked, encoder.names[span], strict=True):
                    names[code] = name
    return next(iter(baselines), 0), names


class Entry(NamedTuple):
    """A coefficient or, at the position −1, a baseline: a level whose coefficient is held at 0."""

    position: int
    name: Any
    term: str
    level: Any = None


def entries(description: Description, encoder: Encoder | None, columns: Array) -> list[Entry]:
    """The coefficients in `columns`. A whole term gets its baseline, in the levels' order."""
    names, width = description.names, len(description.exog_names) - description.k_extra
    term_of = {j: term for term, own in description.terms.items() for j in own}
    found = {j: [Entry(j, names[j], term_of.get(j, str(names[j])))] for j in columns.tolist()}
    for equation, (subterm, span) in itertools.product(
        range(description.equations), encoder.spans if encoder else ()
    ):
        assert encoder is not None
        own = range(equation * width + span.start, equation * width + span.stop)
        levels, baselines = _levels(encoder, subterm)
        for j, level in zip(own, levels, strict=True):
            if j in found:
                found[j] = [found[j][0]._replace(level=level)]
        if found.keys() >= set(own):
            # Of a multinomial model, the name starts with the class.
            start = str(names[own[0]]).removesuffix(str(encoder.names[span.start]))
            for place, name, level in baselines:
                entry = Entry(-1, start * bool(description.classes) + name, term_of[own[0]], level)
                beside = found[own[min(place, len(own) - 1)]]
                beside.insert(len(beside) - (place < len(own)), entry)
    return [entry for each in found.values() for entry in each]


def _levels(encoder: Encoder, subterm: Subterm) -> tuple[list[Any], list[tuple[int, str, Any]]]:
    """Each column's level, and each baseline's place among the columns, name and level."""
    parts: list[list[Any]] = []
    coded = []
    for number, contrast in zip(subterm.factors, subterm.contrasts, strict=True):
        factor = encoder.factors[number]
        if contrast is None:
            parts.append([None] * factor.width)
        elif (marked := _marked_levels(contrast)) is None:
            return [None] * subterm.width, []
        else:
            coded.append((factor, marked, [shown_level(each) for each in factor.levels or ()]))
            parts.append([coded[-1][2][code] for code in marked])
    # The first factor varies fastest.
    cells = [[v for v in cell[::-1] if v is not None] for cell in itertools.product(*parts[::-1])]
    levels = [":".join(map(str, c)) if len(c) > 1 else next(iter(c), None) for c in cells]
    if len(coded) != 1 or len(coded[0][1]) != subterm.width:
        return levels, []
    ((factor, marked, own),) = coded
    names = [encoder.factors[k].name for k in subterm.factors]
    return levels, [
        (
            int((marked < code).sum()),
            ":".join(n + f"[T.{level}]" * (n == factor.name) for n in names),
            level,
        )
        for code, level in enumerate(own)
        if code not in marked
    ]
