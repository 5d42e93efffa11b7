"""Read `absorb=`, and give a design the factors that it names."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.design import Design, check_column
from subsampling._blocks.effects import find_effects
from subsampling._run import Run
from subsampling._sources.align import Aligner
from subsampling._sources.base import Source
from subsampling._sources.view import Key
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Absorb:
    """Each factor's columns, by the factor's name. `values` holds those that are not the data's."""

    inputs: Mapping[str, tuple[Hashable, ...]]
    values: Mapping[Key, Any]

    @classmethod
    def of(cls, given: Any, source: Source | None) -> "Absorb":
        """Without a source, as for a model of arrays, factors can only be given as values."""
        inputs: dict[str, tuple[Hashable, ...]] = {}
        values = {}
        for name, factor in _factors(given, source is not None):
            if name in inputs:
                raise DataError(f"absorb lists {name!r} twice.")
            if not isinstance(factor, str):
                inputs[name], values[Key("absorb", name)] = (Key("absorb", name),), factor
            elif source is None:
                raise DataError("absorb can be a column's name only with a formula and data.")
            else:
                inputs[name] = _columns(factor, source)
        return cls(inputs, values)

    @property
    def columns(self) -> list[Any]:
        return [name for each in self.inputs.values() for name in each if name not in self.values]

    def on(self, design: Design, run: Run) -> Design:
        """The effects take the place of the formula's intercept, so contrasts stay as they are."""
        predictors, portable, view = design.maker.predictors, design.portable, design.view
        if portable is not None:
            predictors, portable = (each.without(["Intercept"]) for each in (predictors, portable))
        if not predictors.names:
            raise DataError("With absorb the model needs a predictor, as it has no intercept.")
        aligner = Aligner(design.source, view, run)
        for key, values in self.values.items():
            view = view.attach_given(key, aligner.align(f"absorb {key.detail!r}", values))
        effects, view = find_effects(self.inputs, view, run)
        maker = replace(design.maker, predictors=predictors, effects=effects)
        return Design(design.source, view, maker, Basis(np.zeros(len(predictors.names))), portable)


def _factors(given: Any, takes_names: bool) -> list[tuple[str, Any]]:
    """Each factor's name, with its values or the text that names its columns."""
    if given is None:
        return []
    if isinstance(given, pd.DataFrame | Mapping):
        return [(str(name), values) for name, values in given.items()]
    if isinstance(given, list | tuple | pd.Index):
        is_listing = all(np.ndim(e) or (takes_names and isinstance(e, str)) for e in given)
        factors = list(given) if is_listing else [given]
    elif isinstance(given, str) or np.ndim(given) == 1:
        factors = [given]
    elif np.ndim(given) == 2:
        factors = list(np.asarray(given).T)
    else:
        raise TypeError(f"absorb must be a list of columns' names, or values; got {given!r}.")
    return [
        (each if isinstance(each, str) else str(getattr(each, "name", "") or f"absorb{k}"), each)
        for k, each in enumerate(factors, 1)
    ]


def _columns(text: str, source: Source) -> tuple[str, ...]:
    if source._spelling(text) is not None:
        return (text,)
    names = tuple(part.strip() for part in text.split(":"))
    for name in names:
        if source._spelling(name) is None and set(name) & set("+^*("):
            raise DataError(
                f"absorb takes columns' names, and not the formula {text!r}. List the factors, as "
                "in ['firm', 'year'], and write a combination as 'state:year'."
            )
        check_column("absorb", name, source)
    return names
