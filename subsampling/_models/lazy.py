"""Lazy construction: a model is statsmodels' own, but builds its matrices on first use."""

import copy
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any, ClassVar, Self

import pandas as pd
from statsmodels.genmod.families import Family

from subsampling._blocks.build import Requirements
from subsampling._blocks.design import Design
from subsampling._checks import is_number, listed
from subsampling._effects.absorbed import absorb
from subsampling._effects.base import Effects
from subsampling._fitting.state import Description
from subsampling._fitting.tuning import tuned_penalty
from subsampling._losses.base import Loss
from subsampling._measured.costly import Costly, refuse_all_rows
from subsampling._models.arguments import checked_arguments, refuse_to_build
from subsampling._models.recipe import Recipe, caller_scope, keywords_of
from subsampling._objective import Objective, solver_for
from subsampling._results.detached import NamesOnly
from subsampling._run import Run
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._typing import Progress
from subsampling.exceptions import DataUnavailableError

# statsmodels passes these when it rebuilds a model for its own purposes.
_INTERNAL = {"missing_idx", "formula", "model_spec", "design_info", "n_trials", "offset"}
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
# What a model works out from its recipe. Copies share it, and a pickle leaves it out.
_DERIVED = ("_known_design", "_effects", "_penalty", "_costly")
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


def _is_reported(argument: str, value: Any) -> bool:
    """One number for all rows matters to predictions only as an offset or an exposure."""
    return not is_number(value) or value != {"offset": 0, "exposure": 1}.get(argument, value)


class LazyModel:
    _statsmodels: ClassVar[Any]
    _options: ClassVar[tuple[str, ...]] = ("missing", "hasconst")
    _recipe: Recipe | None
    _known_design: Design | None = None
    _effects: Effects
    _costly: Costly | None = None
    _penalty: Penalty = NO_PENALTY
    _is_built = False
    # Stands for `data` until the model is built, and afterwards if the two name columns alike.
    _names: Any = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        build_on_entry(cls)
        cls._options = tuple(
            dict.fromkeys([*cls._options, "survey_weights", "measured", "proxies"])
        )

    def _start(self, recipe: Recipe, run: Run) -> None:
        recipe = checked_arguments(recipe, type(self).__name__, self._options)
        others = set(recipe.arguments) - set(self._options)
        if unknown := others - (_INTERNAL if recipe.formula is None else set()):
            raise TypeError(
                f"{type(self).__name__} got the unknown argument {listed(sorted(unknown))}. "
                f"It takes {listed(self._options, len(self._options))}."
            )
        self._recipe = self._checked(recipe.shielded())
        if recipe.formula is not None:
            self.formula = recipe.formula
        if not others:
            self._recipe, self._known_design = self._opened(self._recipe, run)
        else:
            self._build()

    def _opened(self, recipe: Recipe, run: Run) -> tuple[Recipe, Design]:
        """With costly columns, the design is the proxies'."""
        if not (names := recipe.costly_names):
            return self._designed(recipe, run)
        self._costly = costly = recipe.costly(names, self._requirements(), run)
        return recipe.with_only(costly.scope, costly.source), costly.design

    def _designed(self, recipe: Recipe, run: Run) -> tuple[Recipe, Design]:
        recipe, design = recipe.design(self._requirements(), run)
        ridge = recipe.arguments.get("penalty")
        self._effects, penalty = Effects(), ridge._penalty(design) if ridge else NO_PENALTY
        if design.maker.absorbed is not None:
            design, self._effects = absorb(design, solver_for(self._loss(), penalty), run)
        if penalty:
            objective = Objective.of(design, self._loss(), self._effects).with_penalty(penalty)
            self._penalty = tuned_penalty(objective, run)
        return recipe, design

    def _loss(self, **options: Any) -> Loss:
        raise NotImplementedError

    def _objective(self, **options: Any) -> Objective:
        if self._design and self._costly:
            refuse_all_rows("Any call but draw() and fit_subsample()", self._costly.names)
        loss, has_constant = self._loss(**options), bool(self._description.k_constant)
        return Objective.of(self._design, loss, self._effects, has_constant).with_penalty(
            self._penalty
        )

    def _checked(self, recipe: Recipe) -> Recipe:
        return recipe

    def _requirements(self) -> Requirements:
        return Requirements()

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *args: Any,
        eval_env: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **kwargs: Any,
    ) -> Self:
        """Build a model from an R-style formula, without building its design matrix.

        Parameters
        ----------
        formula : str
            A patsy formula. It sees the caller's names, and runs as Python code. A dot stands for
            every column but the response and those that the other arguments name.
        data
            A pandas, Polars or Dask frame, a Polars `LazyFrame`, a DuckDB relation, an Arrow
            table, dataset or stream, a mapping of columns, a path, glob or list of Parquet, CSV,
            Feather or Stata files, or what `scan_parquet` or `scan_csv` returns.
        subset : str or array, optional
            The rows to use: a condition as `DataFrame.query` reads it, such as ``"age > 17"``; a
            boolean mask; or, for a pandas frame, their index labels.
        drop_cols : list, optional
            Design columns to leave out.
        eval_env : int or mapping, optional
            The names that the formula sees, or how many frames above the caller to find them.
        n_jobs, progress
            As for `fit_subsample`. Levels and stateful transforms take a pass over their columns.
        **kwargs
            The constructor's arguments. Offsets, exposures and weights may be columns' names.
            `OLS`, `WLS` and `GLM` also take `absorb`: a list of columns, or of combinations such
            as ``"state:year"``, whose fixed effects are fitted but not listed; and `penalty`, a
            `Ridge`.
            Every model also takes `survey_weights`, the inverses of the rows' chances of being in
            a survey. Errors are then a sandwich, and averages are weighted. `measured` names the
            columns that are known only for the rows of a sample, and `proxies` maps such columns
            to cheap stand-ins that are known for all.

        Examples
        --------
        >>> import subsampling as ss
        >>> ss.ols("y ~ x + g", {"y": [1, 2, 4], "x": [0, 1, 3], "g": list("aba")}).exog_names
        ['Intercept', 'g[T.b]', 'x']
        """
        if isinstance(subset, Family):
            raise TypeError("The third argument is subset. Give the family by name: family=...")
        arguments = {**keywords_of(cls.__init__, args), **kwargs}
        scope = caller_scope(eval_env, 1)
        recipe = Recipe(arguments, None, None, formula, data, subset, drop_cols, scope)
        model = cls.__new__(cls)
        model._start(recipe, Run(n_jobs, progress))
        return model

    @property
    def _design(self) -> Design:
        """Found at construction, except by a model that was unpickled or rebuilt."""
        if self._known_design is None:
            if self._recipe is None:
                raise DataUnavailableError("remove_data() emptied this model. Build it again.")
            if self._unusable_arguments(self._recipe):
                raise ValueError(
                    f"fit_subsample cannot use {listed(self._unusable_arguments(self._recipe))}."
                )
            self._known_design = self._opened(self._recipe, Run())[1]
        return self._known_design

    def _unusable_arguments(self, recipe: Recipe) -> set[str]:
        return {"n_trials", "offset"}.intersection(recipe.arguments).difference(self._options)

    @property
    def _description(self) -> Description:
        design, recipe = self._design, self._recipe
        assert recipe is not None and design.maker.response is not None
        response, hasconst = list(design.maker.response.names), recipe.arguments.get("hasconst")
        arrays, names = (recipe.endog, recipe.exog), list(design.names)
        if self._names is not None:
            # As in statsmodels, the caller may have renamed the columns.
            names = list(self._names.xnames)[: len(names)]
            if len(response) == 1 and isinstance(self._names.ynames, str):
                response = [self._names.ynames]
        return Description(
            model=self._statsmodels.__name__,
            formula=recipe.formula if isinstance(recipe.formula, str) else None,
            names=names,
            response=response[0] if len(response) == 1 else response,
            terms=dict(design.spans),
            labelled=recipe.formula is not None
            or any(isinstance(each, pd.Series | pd.DataFrame) for each in arrays),
            k_constant=int(design.basis.constant is not None if hasconst is None else hasconst),
            named_extras={k: v for k, v in recipe.extras.items() if isinstance(v, str)},
            extras=tuple(k for k, v in recipe.extras.items() if _is_reported(k, v)),
        )

    def _build(self) -> Self:
        if self._is_built:
            return self
        assert self._recipe is not None
        refuse_to_build(self._recipe)
        is_rebuilt = not self._recipe.arguments.keys() <= set(self._options)
        design = None if is_rebuilt else self._design
        built = self._recipe.statsmodels(self._statsmodels_for(design), design)
        built._data_attr += ["_recipe", "_known_design"]
        if design is not None:
            self._pass_names_on(built.data, design)
        state = {
            name: types.MethodType(value.__func__, self)
            if inspect.ismethod(value) and value.__self__ is built
            else value
            for name, value in vars(built).items()
        }
        # Attributes that were set in the meantime win, as they would have in statsmodels.
        vars(self).update({**state, **vars(self)}, _is_built=True)
        return self

    def _statsmodels_for(self, design: Design | None) -> Any:
        return self._statsmodels

    def _pass_names_on(self, data: Any, design: Design) -> None:
        """Keep renamings, unless statsmodels' formula engine has its own order or names."""
        stand_in, names, self._names = self._names, list(design.names), None
        if data.xnames[: len(names)] != names:
            return
        self._names = data
        if stand_in is not None and design.maker.response is not None:
            stand_in.xnames += data.xnames[len(stand_in.xnames) :]
            data.xnames = stand_in.xnames
            if (
                isinstance(stand_in.ynames, str)
                and stand_in.ynames not in design.maker.response.names
            ):
                data.ynames = stand_in.ynames

    def _built_data(self) -> Any:
        return self._build().data

    def __getattr__(self, name: str) -> Any:
        if (
            "_recipe" not in vars(self)
            or self._is_built
            or name not in built_attributes(self._statsmodels)
        ):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name == "data":
            if self._names is None:
                frame = getattr(self._design.source, "frame", None)
                self._names = NamesOnly(self._description, frame, self._built_data)
            return self._names
        # statsmodels counts rows of zero weight, which a census leaves out.
        if name == "nobs" and not {"weight", "frequency"} & set(self._design.maker.extras):
            return float(self._design.census(Run()).n_usable)
        if name == "k_constant":
            return self._description.k_constant
        return getattr(self._build(), name)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in _DERIVED}

    def __copy__(self) -> Self:
        model = type(self).__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The recipe and the design never change, and may hold what cannot be copied.
        model = memo[id(self)] = self.__copy__()
        if isinstance(self._names, NamesOnly):
            memo[id(self._names.frame)] = self._names.frame
        for name in self.__dict__.keys() - {"_recipe", *_DERIVED}:
            model.__dict__[name] = copy.deepcopy(self.__dict__[name], memo)
        return model

    def __repr__(self) -> str:
        name, recipe = type(self).__name__, self._recipe
        if recipe is None:
            return f"<{name} model without its data>"
        parts = [] if recipe.formula is None else [repr(recipe.formula)]
        if "family" in vars(self):
            parts.append(f"{type(self.family).__name__}({type(self.family.link).__name__})")
        if design := self._known_design:
            parts.append(f"{design.n_rows:,} rows, {design.width:,} columns")
        return f"<{name}: {', '.join(parts)}>"
