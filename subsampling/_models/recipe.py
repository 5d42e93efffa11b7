"""A model's arguments as given. They yield its design, and statsmodels' own model on demand."""

import functools
import inspect
import os
import pickle
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model

from subsampling._blocks import build
from subsampling._blocks.design import Design
from subsampling._checks import listed
from subsampling._effects.factors import Absorb
from subsampling._formula.resolve import is_builtin
from subsampling._formula.saved import restore_name, save_name
from subsampling._measured.costly import Costly, costly_names
from subsampling._models.to_statsmodels import Formula, as_statsmodels_array, load_columns
from subsampling._run import Run
from subsampling._sources import as_source
from subsampling._sources.base import Source
from subsampling._sources.plain import as_numbers, to_column
from subsampling._sources.view import Key
from subsampling.exceptions import LimitError

# statsmodels holds about this many copies of the design matrix while it fits.
_COPIES_IN_FIT = 8
_TAKES_PLAIN_SCOPE = "model_spec" in Model._kwargs_allowed


class TooLargeError(LimitError, MemoryError):
    """The design matrix would not fit in memory."""


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names that a formula sees. `depth` counts the frames above this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    environment = patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1)
    return environment.namespace


@dataclass(frozen=True)
class Recipe:
    """`arguments` are the statsmodels constructor's, other than endog and exog."""

    arguments: dict[str, Any]
    endog: Any = None
    exog: Any = None
    formula: Any = None
    data: Any = None
    subset: Any = None
    drop_cols: Any = None
    scope: Mapping[str, Any] = field(default_factory=dict)
    columns: list[Hashable] = field(default_factory=list)
    # The formula with its dot written out.
    expanded: Any = None

    def shielded(self) -> "Recipe":
        """The caller's later changes to a frame must not reach a model that is built later."""
        given = {name: getattr(self, name) for name in ("endog", "exog", "data")}
        frames = {k: v for k, v in given.items() if isinstance(v, pd.DataFrame | pd.Series)}
        return replace(self, **{name: frame.copy(deep=False) for name, frame in frames.items()})

    @property
    def extras(self) -> dict[str, Any]:
        return {k: v for k, v in self.arguments.items() if k in build.ROLES and v is not None}

    def design(self, needs: build.Requirements, run: Run) -> tuple["Recipe", Design]:
        """The design, and this recipe with only those of the caller's names that it uses."""
        needs = replace(needs, intercept=functools.partial(Absorb.of, self.arguments.get("absorb")))
        if self.formula is None:
            needs = replace(
                needs, missing=self.arguments.get("missing", "none"), extras=self.extras
            )
            return self, build.from_arrays(self.endog, self.exog, needs, run)
        needs = self._of_formula(needs)
        formula = self.formula if self.expanded is None else self.expanded
        design, formula, used, columns = build.from_formula(
            formula, self.data, self.scope, needs, run, self.subset, self.drop_cols
        )
        return replace(
            self.with_only(used, design.source), columns=columns, expanded=formula
        ), design

    def _of_formula(self, needs: build.Requirements) -> build.Requirements:
        missing = self.arguments.get("missing", "drop")
        return replace(needs, missing="raise" if missing == "none" else missing, extras=self.extras)

    @property
    def costly_names(self) -> list[Hashable]:
        return costly_names(self.arguments.get("measured"), self.arguments.get("proxies"))

    def without_costly(self) -> "Recipe":
        kept = {k: v for k, v in self.arguments.items() if k not in ("measured", "proxies")}
        return replace(self, arguments=kept)

    def check_beside_costly(self, names: list[Hashable]) -> None:
        """Refuse the arguments that cannot go with these costly columns."""
        if "penalty" in self.arguments and self.arguments["penalty"]._is_auto:
            raise ValueError(
                "alpha='auto' needs the response of every row and its predictors, but "
                f"{listed(names)} is known only where it was measured. Give alpha as a number."
            )
        if "absorb" in self.arguments:
            raise ValueError(
                f"absorb needs every row, but {listed(names)} is known only where it was measured. "
                "Write the factor in the formula, as C(name)."
            )

    def costly(self, names: list[Hashable], needs: build.Requirements, run: Run) -> Costly:
        self.check_beside_costly(names)
        if self.formula is None:
            raise ValueError("measured and proxies name columns, so they need a formula and data.")
        formula = self.formula if self.expanded is None else self.expanded
        proxies, source = self.arguments.get("proxies") or {}, as_source(self.data)
        needs = self._of_formula(needs)
        return Costly.of_formula(
            names, proxies, formula, source, self.scope, needs, self.subset, run
        )

    def with_only(self, used: Mapping[str, Any], source: Source) -> "Recipe":
        scope = {name: value for name, value in used.items() if not is_builtin(name, value)}
        # A source has found its files, which a path might not do again from another directory.
        data = self.data if isinstance(self.data, pd.DataFrame) else source
        return replace(self, data=data, scope=scope)

    def statsmodels(self, kind: Any, design: Design | None) -> Any:
        """`design` is `None` where statsmodels rebuilds a model from arrays of its own."""
        if design is None:
            return kind(self.endog, self.exog, **self.arguments)
        view = design.view
        if not view.in_memory:
            _require_room(design)
        columns = load_columns(design, self.columns)
        rows = slice(None) if view.subset is None else view.subset
        arguments = dict(self.arguments)
        for name, value in self.extras.items():
            column = (
                to_column(columns[value])
                if isinstance(value, str)
                else view.arrays[Key(name)][rows]
            )
            arguments[name] = np.array(as_numbers(name, column), dtype=float).reshape(len(column))
            if self.formula is None and isinstance(value, pd.Series):
                arguments[name] = pd.Series(arguments[name], name=value.name)
        if self.formula is None:
            endog = as_statsmodels_array("endog", self.endog)
            return kind(endog, as_statsmodels_array("exog", self.exog), **arguments)
        scope = dict(self.scope) if _TAKES_PLAIN_SCOPE else patsy.EvalEnvironment([self.scope])
        formula = Formula.of(self.expanded)
        model = kind.from_formula(
            formula, columns, drop_cols=self.drop_cols, eval_env=scope, **arguments
        )
        if isinstance(self.data, pd.DataFrame) and view.subset is None:
            model.data.frame = self.data
        return model

    def __getstate__(self) -> dict[str, Any]:
        # Modules cannot be pickled, and neither can local functions.
        scope = {name: save_name(value) or ("value", value) for name, value in self.scope.items()}
        scope = {k: v if _can_pickle(v) else ("value", _Lost(k)) for k, v in scope.items()}
        return {**vars(self), "scope": scope}

    def __setstate__(self, state: dict[str, Any]) -> None:
        scope = {name: restore_name(saved) for name, saved in state["scope"].items()}
        vars(self).update(state, scope=scope)


@dataclass(frozen=True)
class _Lost:
    """Stands for a function that could not be pickled, so that no namesake takes its place."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(f"{self.name!r} could not be pickled with the model. Build it again.")


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return True


def keywords_of(constructor: Any, args: tuple[Any, ...]) -> dict[str, Any]:
    """Names for positional arguments that follow endog and exog."""
    parameters = list(inspect.signature(constructor).parameters.values())[3:]
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    if len(args) > len(names):
        raise TypeError(f"Too many positional arguments: the model takes {names}.")
    return dict(zip(names, args, strict=False))


def _require_room(design: Design) -> None:
    rows = design.n_rows if design.view.subset is None else len(design.view.subset)
    needed, available = 8 * _COPIES_IN_FIT * rows * design.width, _memory_limit()
    if needed > available:
        raise TooLargeError(
            f"statsmodels would need about {needed / 1e9:,.1f} GB for {rows:,} rows and "
            f"{design.width:,} columns, and there are {available / 1e9:,.1f} GB of memory. "
            "fit_subsample().refine() gives the same coefficients without loading the data."
        )


def _memory_limit() -> float:
    """The least of the machine's memory, the container's and the process's."""
    if not hasattr(os, "sysconf"):
        return 16e9
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup", name)
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)
