"""A model's costly columns, and its two designs: the proxies' on all rows, and the measured one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn

import numpy as np
import patsy

from subsampling._blocks.block import Block
from subsampling._blocks.build import Requirements, from_formula
from subsampling._blocks.design import Census, Design, check_column
from subsampling._blocks.maker import BlockMaker
from subsampling._checks import listed
from subsampling._formula.coding import Resolved, resolve_factors
from subsampling._formula.condition import Condition
from subsampling._formula.dot import expand_dot
from subsampling._formula.encoder import Encoder
from subsampling._formula.parse import parse
from subsampling._measured.features import Features, is_fractional, typical_value
from subsampling._measured.substitution import MeasuredColumn, Proxy, Substitute, Substituted
from subsampling._run import Run
from subsampling._sources.base import Pass, Sampled, Source
from subsampling._sources.columns import Chunk, Column, is_missing
from subsampling._sources.native import name_of
from subsampling._sources.view import View
from subsampling._typing import Array
from subsampling.exceptions import DataError

_PROBE_ROWS = 4_000


class CostlyError(DataError, AttributeError):
    """A call needs all rows. As an `AttributeError`, it makes `hasattr` say no."""


def refuse_all_rows(call: str, names: Sequence[Hashable]) -> NoReturn:
    raise CostlyError(
        f"{call} needs every row, but {listed(names)} is known only where it was measured. Use "
        "model.draw(), and then fit_subsample(sample=...)."
    )


def costly_names(measured: Any, proxies: Any) -> list[Hashable]:
    """The user's `measured` and `proxies`, checked."""
    if not isinstance(proxies, Mapping | None):
        raise TypeError(
            f"proxies must map costly columns to their proxies, as in {{'y': 'guess'}}; got "
            f"{proxies!r}."
        )
    names = [measured] if isinstance(measured, str) else [] if measured is None else measured
    given = [*names, *(proxies or {})] if np.iterable(names) else [names]
    for name, proxy in (proxies or {}).items():
        if isinstance(proxy, list | tuple) and all(isinstance(each, str) for each in proxy):
            raise TypeError(
                f"proxies takes the name of one column for {name!r}; got a list of "
                f"{listed(proxy, 3)}. Combine several proxies into one column, by a fixed rule or "
                f"as the cross-fitted prediction of a model of {name!r} on them."
            )
    if not all(isinstance(name, str) for name in [*given, *(proxies or {}).values()]):
        raise TypeError("measured and proxies take the names of columns, not their values.")
    return list(dict.fromkeys(given))


@dataclass(frozen=True)
class _ProxyMaker(BlockMaker):
    """A costly response is NaN, and what may predict it lies in the block's `proxies`."""

    features: Features = field(default_factory=Features)

    @property
    def inputs(self) -> list[Hashable]:
        return [*super().inputs, *self.features.inputs]

    def _response(self, values: list[Array], positions: Array) -> tuple[Any, Any]:
        return np.nan, 1.0

    def _late_extras(
        self, chunk: Chunk, kept: Array | None, positions: Array, slots: Any
    ) -> dict[str, Array]:
        found = super()._late_extras(chunk, kept, positions, slots)
        return found | {"proxies": self.features(chunk if kept is None else chunk.select(kept))}


@dataclass(frozen=True, eq=False, kw_only=True)
class _WeightedMaker(BlockMaker):
    """Each of the rows at `positions` counts as often as its `weights` say."""

    positions: Array
    weights: Array

    def __call__(self, chunk: Chunk, on_trust: bool = False) -> Block | None:
        if (block := super().__call__(chunk, on_trust)) is None:
            return None
        weights = self.weights[np.searchsorted(self.positions, block.positions)]
        return replace(block, frequency=block.frequency * weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredDesign(Design):
    """Its passes read the measured rows, with weights that make them stand for the `population`."""

    population: Design
    costly: Sequence[Hashable]

    @classmethod
    def of(
        cls, design: Design, population: Design, costly: Sequence[Hashable], rows: Array
    ) -> "MeasuredDesign":
        maker = replace(design.maker, survey_unit=population.maker.survey_unit)
        design = design.changed(view=design.view.within(rows), maker=maker)
        return cls(**_parts(design, Design), population=population, costly=costly)

    def weighted(self, positions: Array, weights: Array) -> "MeasuredDesign":
        maker = _WeightedMaker(
            **_parts(self.maker, BlockMaker), positions=positions, weights=weights
        )
        return replace(self, maker=maker)

    @property
    def stands_for(self) -> Design:
        return self.population

    @property
    def n_selected(self) -> int:
        return self.population.n_selected

    def census(self, run: Run) -> Census:
        return self.population.census(run)

    def usable_positions(self, run: Run) -> Array:
        return self.population.usable_positions(run)

    def require_all_rows(self, call: str) -> None:
        assert self.view.subset is not None
        n_unmeasured = self.census(Run()).n_usable - len(self.view.subset)
        raise CostlyError(
            f"{call} needs every response and predictor, but {listed(self.costly)} was measured on "
            f"a sample, and {n_unmeasured:,} rows have none. For more precision, draw a further "
            "wave."
        )


def _parts(value: Any, kind: Any) -> dict[str, Any]:
    """The fields that `value` has as a `kind`, from which to build a subclass of that."""
    return {each.name: getattr(value, each.name) for each in fields(kind)}


def _without_response(design: Design, name: Any, features: Features) -> Design:
    """The design in which the predictors alone decide which rows count."""
    parts = _parts(replace(design.maker, response=Encoder(names=(name,))), BlockMaker)
    return design.unstacked.changed(maker=_ProxyMaker(**parts, features=features))


@dataclass(frozen=True, eq=False)
class Costly:
    """`design` has every usable row, and the proxies in place of the costly columns."""

    names: Sequence[Hashable]
    proxies: Mapping[Hashable, Proxy]
    source: Source
    design: Design
    # What stands for a costly response. `None` if the response is cheap.
    features: Features | None
    has_predictors: bool = False
    # The cheap columns that the formula reads, and the caller's names that it uses.
    columns: Sequence[Hashable] = ()
    scope: Mapping[str, Any] = field(default_factory=dict)
    # A response that must be a number, in which True counts as 1.
    numeric: Sequence[Hashable] = ()

    @property
    def has_response(self) -> bool:
        return self.features is not None

    @property
    def n_guesses(self) -> int:
        """The columns of a costly response's proxy: none if it has no proxy, or is cheap."""
        return 0 if self.features is None else self.features.n_guesses

    @classmethod
    def of_arrays(cls, design: Design) -> "Costly":
        cheap = _without_response(design, "y", Features())
        return cls(["endog"], {}, design.source, cheap, Features())

    @classmethod
    def of_formula(
        cls,
        names: Sequence[Hashable],
        proxies: Mapping[Any, str],
        formula: Any,
        source: Source,
        scope: Mapping[str, Any],
        needs: Requirements,
        subset: Any,
        run: Run,
    ) -> "Costly":
        description, resolved = _parsed(names, proxies, formula, source, scope, needs, subset)
        lhs, rhs = description.lhs_termlist, description.rhs_termlist
        in_response = resolved.columns_of(lhs)
        has_response = any(name in names for name in in_response)
        beside = [name for name in in_response if has_response and name not in names]
        probe = _probe(source, [*proxies.values(), *beside], run)
        substitutes = {k: Proxy(v, typical_value(v, probe.columns[v])) for k, v in proxies.items()}
        terms = _proxy_terms(
            rhs, resolved, names, {k: probe.columns[v] for k, v in proxies.items()}
        )
        response = resolved.expressions[lhs[0].factors[0].name()]
        is_number = (
            response.is_bare_column and needs.response_columns == 1 and not needs.has_classes
        )

        features = None
        if has_response:
            guesses = [proxies[name] for name in in_response if name in proxies]
            features = (
                Features.of(probe, guesses, beside, needs.has_classes) if guesses else Features()
            )
            needs = replace(
                needs, response_columns=0, has_classes=False, also_read=tuple(features.inputs)
            )
        cheap = patsy.ModelDesc([] if has_response else lhs, terms or [patsy.INTERCEPT])
        bound = from_formula(cheap, Substituted(source, substitutes), scope, needs, run, subset)
        design = bound.design
        if features is not None:
            design = _without_response(design, lhs[0].name(), features)
        columns = [name for name in dict.fromkeys(resolved.columns) if name not in names]
        return cls(
            names,
            substitutes,
            source,
            design,
            features,
            has_predictors=any(name in names for name in resolved.columns_of(rhs)),
            columns=[*columns, *proxies.values()],
            scope={**bound.scope, **resolved.used},
            numeric=[name for name in response.inputs if is_number and name in names],
        )

    def incomplete_columns(self, run: Run) -> list[Hashable]:
        """The cheap columns whose gaps make rows unusable. A proxy's gaps are filled."""
        design, maker = self.design, self.design.maker
        if design.census(run).n_usable == design.n_selected:
            return []
        filled = {each.name for each in self.proxies.values()} - set(
            map(name_of, maker.predictors.inputs)
        )
        names = [
            key
            for key in dict.fromkeys(maker.inputs)
            if isinstance(name_of(key), str) and name_of(key) not in (*self.names, *filled)
        ]

        def with_gaps(chunk: Chunk) -> set[Hashable]:
            return {name for name in names if is_missing(chunk.columns[name]).any()}

        work: Pass[set[Hashable]] = Pass("finding gaps", names, with_gaps, set.union)
        found = design.view.reduce(work, run)
        return list(dict.fromkeys(name_of(key) for key in names if key in (found or ())))

    def with_measurements(self, found: Mapping[Hashable, MeasuredColumn], weights: Array) -> Source:
        """The source of the measured design."""
        n_rows, rows = self.design.n_rows, next(iter(found.values())).positions
        everywhere: dict[Hashable, Substitute] = {
            name: self.proxies.get(name) or each.in_proportion(weights, n_rows)
            for name, each in found.items()
        }
        hidden = [each.name for each in self.proxies.values()]
        sampled = Sampled(list(found), rows, Substituted(self.source, everywhere))
        return Substituted(self.source, found, hidden, sampled)


def _parsed(
    names: Sequence[Hashable],
    proxies: Mapping[Any, str],
    formula: Any,
    source: Source,
    scope: Mapping[str, Any],
    needs: Requirements,
    subset: Any,
) -> tuple[patsy.ModelDesc, Resolved]:
    """The formula, checked against the costly columns, which the data need not have."""
    for proxy in proxies.values():
        check_column("proxies", proxy, source)
        if proxy in names:
            raise DataError(f"The proxy {proxy!r} is itself costly. It must be known for all rows.")
    blank = MeasuredColumn(np.zeros(1, np.int64), np.zeros(1))
    source = Substituted(source, dict.fromkeys(names, blank), list(proxies.values()))
    uses = list(needs.named_columns)
    if condition := Condition.of_subset(subset, source, scope):
        uses += [("subset", str(name)) for name in condition.inputs]
    for argument, name in uses:
        if name in names:
            raise DataError(
                f"{argument} uses the costly column {name!r}, but must be known for every row. "
                "Only the formula can use such a column, for instance in an interaction."
            )
    if callable(subset) and (frame := source._given_frame()) is not None:
        try:
            subset(frame.drop(columns=list(names), errors="ignore"))
        except (LookupError, AttributeError) as error:
            raise DataError(
                f"subset must be known for every row, but fails without the costly {listed(names)} "
                f"({type(error).__name__}: {error}). Select the rows by cheap columns."
            ) from error
    description = parse(expand_dot(formula, source, scope, [n for _, n in needs.named_columns]))
    resolved = resolve_factors(description, source, scope)
    if unused := [name for name in names if name not in resolved.columns]:
        raise DataError(f"{listed(unused)} is named as costly, but the formula does not use it.")
    if not description.lhs_termlist:
        raise DataError("The formula has no response: write it as 'y ~ x'.")
    return description, resolved


def _proxy_terms(
    terms: Sequence[patsy.Term],
    resolved: Resolved,
    names: Sequence[Hashable],
    proxies: Mapping[Hashable, Column],
) -> list[patsy.Term]:
    """The terms whose costly columns all have proxies, of which `proxies` holds some values."""

    def with_proxy(factor: Any) -> Any:
        own = [name for name in resolved.expressions[factor.name()].inputs if name in names]
        return _of_proxy(factor, own[0], proxies[own[0]]) if own else factor

    return [
        patsy.Term(list(map(with_proxy, term.factors)))
        for term in terms
        if all(name in proxies or name not in names for name in resolved.columns_of([term]))
    ]


def _of_proxy(factor: Any, name: Hashable, values: Any) -> Any:
    """A probability enters as it is, which mixes the two levels' rows. A label keeps no coding."""
    plain = str(name) if str(name).isidentifier() else f"Q({name!r})"
    is_category = factor.name().startswith("C(")
    if is_fractional(values) and (is_category or 0 <= np.nanmin(values) <= np.nanmax(values) <= 1):
        return patsy.EvalFactor(plain)
    return patsy.EvalFactor(f"C({plain})") if is_category else factor


def _probe(source: Source, names: list[Hashable], run: Run) -> Chunk:
    if not (names := list(dict.fromkeys(names))):
        return Chunk(range(0), {})
    table = source._open(names, run)
    return table.load(names, run, View(table).spaced_rows(_PROBE_ROWS))
