"""A response whose values are classes: code it as one column, and find the classes that occur."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.maker import ResponseRule
from subsampling._blocks.stack import Classes, Stacking
from subsampling._checks import MAX_CLASSES, listed, warn
from subsampling._formula.coding import Resolved
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.expression import Value
from subsampling._formula.factors import Factor
from subsampling._formula.levels import LevelsSeen
from subsampling._run import Run
from subsampling._sources.columns import Labels
from subsampling._sources.view import Key, View
from subsampling._typing import Array
from subsampling.exceptions import AliasedWarning, DataError, LimitError

_INTERCEPT = Encoder((), (Subterm((), (), 1),), ("Intercept",))


def as_one_column(response: Encoder, view: View) -> tuple[Encoder, View]:
    """Numbers stay as they are, and labels become their level's number."""
    if len(response.factors) > 1:
        raise DataError("The response must be one column, which holds each row's class.")
    (factor,) = response.factors
    name = factor.name
    if factor.stored == "endog":
        name = response.names[0] if factor.width == 1 else "y"
        factor, view = _of_array(factor, view)
    if factor.levels is None and factor.width > 1:
        raise DataError(f"The response {name!r} must be one column, which holds each row's class.")
    codes = None if factor.levels is None else np.arange(len(factor.levels), dtype=float)[:, None]
    return Encoder((factor,), (Subterm((0,), (codes,), 1),), (name,)), view


def _of_array(factor: Factor, view: View) -> tuple[Factor, View]:
    """As in statsmodels, `endog` may hold labels, or an indicator column for each class."""
    column = view.whole(["endog"]).columns["endog"]
    if isinstance(column, Labels) or factor.width == 1:
        return replace(factor, levels=LevelsSeen.of("endog", Value(column)).levels()), view
    is_missing = np.isnan(column).any(axis=1)
    is_valid = is_missing | (((column == 0) | (column == 1)).all(axis=1) & (column.sum(1) == 1))
    if not is_valid.all():
        raise DataError(
            "An endog of several columns must have a 1 for the row's class and 0 elsewhere, but "
            f"row {np.argmin(is_valid)} (from 0) does not. Pass one column of classes."
        )
    names, key = factor.column_names, Key("classes")
    is_numbered = names == tuple(f"y{k + 1}" for k in range(len(names)))
    levels = tuple(range(len(names))) if is_numbered else names
    labels = Labels(np.where(is_missing, -1, column.argmax(axis=1)), levels, declared=True)
    return Factor("endog", stored=key, levels=levels), view.attach_given(key, labels)


def refuse_contrasts(description: Any, resolved: Resolved) -> None:
    """patsy ignores them in a response, so they would not choose the baseline."""
    for name in (factor.name() for term in description.lhs_termlist for factor in term.factors):
        if name in resolved.codings and resolved.codings[name].contrast is not None:
            raise DataError(
                f"A contrast has no meaning in the response {name!r}. To choose the baseline "
                "class, list it first: C(name, levels=[...])."
            )


def refuse_several_labels(response: Encoder, view: View) -> None:
    """For a Binomial model."""
    factor = response.factors[0]
    levels = factor.levels
    if factor.stored == "endog" and isinstance(
        column := view.whole(["endog"]).columns["endog"], Labels
    ):
        levels = None if column.holds_numbers else column.levels
    if levels is not None and len(levels) > 2:
        raise DataError(
            f"The response {factor.name!r} has {len(levels)} labels ({listed(levels)}), and a "
            "Binomial model takes two. Use ss.mnlogit for several classes, or model one of them, "
            f"as in I({factor.name} == {levels[-1]!r})."
        )


def by_class(design: Design, run: Run) -> Design:
    """The design with a predictor for each class but the first, of those that have usable rows."""
    assert design.maker.response is not None
    (name,), levels = design.maker.response.names, design.maker.response.factors[0].levels
    # The response is read alone. The other columns matter only if they make a class unusable.
    alone = replace(design.maker, predictors=_INTERCEPT, shift=None, drop_missing=True)
    found = _tally(design.changed(maker=alone), name, run)
    examples = design.take(np.sort(found["first"].to_numpy()), run, "checking the classes")
    if examples is None or len(examples) < len(found):
        found = _tally(design, name, run)
    values = found.index.to_numpy()
    labels = [_number(v) if levels is None else str(levels[int(v)]) for v in values]
    if len(labels) < 2:
        raise DataError(f"{name!r} has only the class {labels[0]!r}; at least two are needed.")
    if empty := [level for code, level in enumerate(levels or ()) if code not in values]:
        warn(
            f"{name!r} has no usable rows at {listed(empty)}, so the model leaves that out. "
            f"The baseline class is {labels[0]!r}.",
            AliasedWarning,
        )
    classes = Classes(tuple(labels), values, found["count"].to_numpy(), found["mass"].to_numpy())
    rule = ResponseRule("must be one of the classes", lambda y: (y == values[:, None]).any(axis=0))
    design = replace(design, maker=replace(design.maker, rule=rule))
    return design.stacked(Stacking(str(name), classes))


def _number(value: float) -> str:
    return str(int(value)) if value.is_integer() else str(value)


def _tally(design: Design, name: Any, run: Run) -> pd.DataFrame:
    """For each value of the response, in order: its rows, their mass, and the first of them."""

    def within_limit(found: Any) -> Any:
        if len(found) > MAX_CLASSES:
            raise LimitError(
                f"{name!r} has more than the limit of {MAX_CLASSES} classes. Merge the rare ones; "
                "or, if it is a measurement or a count, use another model."
            )
        return found

    def of_block(block: Block) -> dict[float, Array]:
        # One comparison for each class is several times faster than hashing or sorting.
        found, is_left = {}, np.ones(len(block), dtype=bool)
        while is_left[first := is_left.argmax()]:
            is_own = block.y == block.y[first]
            count = np.count_nonzero(is_own)
            mass = block.mass @ is_own if np.ndim(block.mass) else count
            found[float(block.y[first])] = np.array([count, mass, block.positions[first]], float)
            is_left ^= is_own
            within_limit(found)
        return found

    def merge(left: dict[float, Array], right: dict[float, Array]) -> dict[float, Array]:
        both = {k: left[k] + right[k] * [1, 1, 0] for k in left.keys() & right.keys()}
        return within_limit(left | right | both)

    found = design.reduce("finding the classes", of_block, merge, run)
    frame = pd.DataFrame(list(found.values()), list(found), ["count", "mass", "first"])
    return frame.astype({"count": np.int64, "first": np.int64}).sort_index()
