"""`get_margeff`: statsmodels' marginal effects by column, in one pass, with delta-method errors."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import choose, listed, warn
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._reports.base import Expansion, Report
from subsampling._results import table_packages
from subsampling._results.averaging import (
    BlockSums,
    Change,
    CovarianceOfAverages,
    FittedRows,
    MeanFunction,
    Piece,
    QuantitySums,
    average,
    scan_of,
)
from subsampling._results.base import interval, two_sided
from subsampling._results.detached import detached_model
from subsampling._results.labels import labelled
from subsampling._results.summary import TEST_COLUMNS, coefficients
from subsampling._results.tables import Summary, SummaryTable
from subsampling._run import Run, add_each
from subsampling._typing import Array


class MargeffOptions(NamedTuple):
    """The arguments of `get_margeff`."""

    at: str = "overall"
    method: str = "dydx"
    atexog: Mapping[Any, float] | None = None
    dummy: bool = False
    counts: bool = False


class Margins(DiscreteMargins, table_packages.Tabled):
    """`params` and `bse` are `margeff` and `margeff_se` with names, which is what tables read.

    For a multinomial model `margeff` has a column for each class, and `params` lists them in turn.
    """

    def __init__(
        self,
        state: FitState,
        values: Array,
        covariance: Array,
        columns: list[str],
        options: MargeffOptions,
    ) -> None:
        description = state.description
        classes = [f"{description.response}={label}" for label in description.classes]
        names = [f"{label}: {name}" for label in classes for name in columns] or columns
        description = replace(description, names=names, classes=(), columns=())
        self._state = replace(state.for_workers(), description=description, statistics={})
        self._index = pd.Index(names)
        if classes:
            self._index = pd.MultiIndex.from_product([classes, columns], names=["endog", "exog"])
        # statsmodels reads the design only to see which columns vary.
        exog = np.array([np.zeros(len(names) + 1), np.arange(len(names) + 1)])
        self._flat = flat = object.__new__(DiscreteMargins)
        flat.results = SimpleNamespace(
            model=SimpleNamespace(exog=exog, exog_names=["const", *names])
        )
        flat.margeff, flat.margeff_se, flat._cache = values, np.sqrt(np.diag(covariance)), {}
        flat.margeff_options = {"method": options.method, "at": options.at}
        self.__dict__.update(vars(flat), margeff_cov=covariance, _cache={})
        self.params, self.bse = labelled(values, names), labelled(flat.margeff_se, names)
        if classes:
            self.margeff, self.margeff_se = (
                each.reshape(len(classes), -1).T for each in (values, flat.margeff_se)
            )
        self.nobs, self.cov_type = state.nobs, state.cov_type
        self.endog_names = str(description.outcome)

    @property
    def model(self) -> Any:
        return detached_model(self._state.description)

    @property
    def tvalues(self) -> Any:
        return self.params / self.bse if table_packages.reader() else self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Any:
        table_packages.decline_generic_reading()
        values = two_sided(self.tvalues, None).reshape(self.tvalues.shape, order="F")
        return pd.Series(values, self.params.index) if table_packages.reader() else values

    def conf_int(self, alpha: float = 0.05) -> Any:
        if not table_packages.reader():
            return super().conf_int(alpha)
        ends = interval(self.params.to_numpy(), self.bse.to_numpy(), alpha, None)
        return pd.DataFrame(ends, self.params.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._flat.summary_frame(alpha).set_axis(self._index)

    def summary(self, alpha: float = 0.05) -> Summary:
        frame, options = self._flat.summary_frame(alpha), self.margeff_options
        table = coefficients(frame.set_axis(TEST_COLUMNS, axis=1), False, alpha, frame.columns[0])
        left = [("Dep. Variable:", self.endog_names)]
        right = [("Method:", options["method"]), ("At:", options["at"])]
        title = f"{self._state.description.model} Marginal Effects"
        return Summary([SummaryTable.of_pairs(left, right, title), table])


def column_effects(
    fit: FitState,
    design: Design,
    report: Report,
    covariance_of: CovarianceOfAverages,
    options: MargeffOptions,
    run: Run,
) -> Margins:
    state = fit.of_columns()
    at, method, atexog, dummy, count = options
    choose("at", at, ["overall", "mean", "median", "zero"])
    choose("method", method, ["dydx", "eyex", "dyex", "eydx"])
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError("dummy and count need method 'dydx' or 'eydx', at 'overall' or 'mean'.")
    names, shift = state.description.names, state.shift
    fixed = _fixed_columns(atexog, names)
    low, high, fractional, sums, offsets, weight = design.reduce(
        "describing the columns", lambda block: _describe(block, shift), _merge_descriptions, run
    )
    _warn_of_shared_variables(design)
    varies = high > low
    if not varies.any():
        raise ValueError("No column varies, so there are no marginal effects.")
    is_dummy = varies & ~fractional & (low == 0) & (high == 1)
    steps = {int(j): "dummy" for j in np.flatnonzero(is_dummy & dummy)}
    steps |= {
        int(j): "count"
        for j in np.flatnonzero(varies & ~fractional & (low >= 0) & ~is_dummy & count)
    }

    def expand(eta: Array) -> Expansion:
        found = report.expansion(eta)
        return found.logarithm() if method.startswith("ey") else found

    # Which effects exist is settled by column, below.
    function = replace(MeanFunction.of(fit, expand), state=None)
    directions = {int(j): state.basis.to_params[j] for j in np.flatnonzero(varies)}

    def block_sums(block: Block) -> BlockSums:
        x = np.array(block.x.dense()) if fixed or steps or method.endswith("ex") else None
        if x is not None:
            x[:, list(fixed)] = [value - shift[column] for column, value in fixed.items()]
            block = replace(block, x=BlockMatrix.of(x))
        rows, kind = FittedRows(function, block, block.frequency), method[2:]
        effects = [
            _effect(rows, each, None if x is None else x[:, j] + shift[j], steps.get(j, kind))
            for j, each in directions.items()
        ]
        return BlockSums(rows, effects)

    blank = np.where(state.unidentified, np.nan, 0)
    if at == "overall":
        found = average(fit, scan_of(design, "marginal effects", block_sums, run))
    else:
        point = sums / weight if at == "mean" else np.where(varies, 0, low) - shift
        if at == "median":
            point = _medians(design, run)
        one_row = Block(
            BlockMatrix.of(point[None]), np.arange(1), offset=np.array([offsets / weight])
        )
        found = average(fit, lambda of_sums, _: of_sums(block_sums(one_row)))
        # Over the rows, diverging coefficients reach a limit; at a point between them they do not.
        raw = np.array([fixed.get(column, value) for column, value in enumerate(point + shift)])
        if raw[state.unidentified & ~state.dropped].any():
            blank[:] = np.nan

    # Unless the full data shares the gap, an average over its rows is not identified either.
    if state.null.size and not np.isnan(blank).all() and _is_unpredictable(design, state, run):
        blank[:] = np.nan
    blank = np.resize(blank[varies], len(found.values))
    covariance = covariance_of(found.jacobian, found.contributions if at == "overall" else None)
    columns = [str(names[j]) for j in directions]
    return Margins(fit, found.values + blank, covariance + blank + blank[:, None], columns, options)


def _effect(rows: FittedRows, direction: Array, raw: Any, kind: str) -> QuantitySums:
    """A column with the values `raw` moves the centred rows along `direction`."""
    columns = np.flatnonzero(direction)

    def moved(by: Any) -> Change:
        values = np.multiply.outer(by, direction[columns])
        return Change((Piece(columns, BlockMatrix.of(values) if np.ndim(by) else values),))

    if kind == "dummy":
        return rows.mean(moved(1 - raw)).less(rows.mean(moved(-raw)))
    if kind == "count":
        return rows.mean(moved(1.0)).less(rows.mean(moved(-1.0)), share=0.5)
    return rows.slope(moved(raw if kind == "ex" else 1.0))


def _warn_of_shared_variables(design: Design) -> None:
    """A column's derivative holds the others still, which a variable in several cannot do."""
    encoder, uses = design.portable, Counter[Hashable]()
    for subterm, _ in encoder.spans if encoder else ():
        for factor in (encoder.factors[k] for k in subterm.factors if encoder):
            # The dummies of one factor are its own levels, and a matrix is many variables.
            is_basis = factor.width > 1 and not (
                factor.expression and factor.expression.is_bare_column
            )
            uses.update(dict.fromkeys(factor.inputs, 1 + is_basis))
    if shared := [name for name, count in uses.items() if count > 1]:
        warn(
            f"{listed(shared)} enter several columns, and get_margeff moves one column at a time, "
            "as statsmodels does. For the effect of a variable, use marginal_effects().",
            SpecificationWarning,
        )


def _fixed_columns(atexog: Mapping[Any, float] | None, names: list[Any]) -> dict[int, float]:
    if atexog is not None and not isinstance(atexog, Mapping):
        raise TypeError("atexog must map columns, by name or position, to values.")
    fixed = {}
    for key, value in (atexog or {}).items():
        if key not in names and key not in range(len(names)):
            raise ValueError(f"atexog names {key!r}, which is not a column of the model.")
        fixed[names.index(key) if key in names else key] = value
    return fixed


def _describe(block: Block, shift: Array) -> tuple[Any, ...]:
    centred, weights = block.x.dense(), block.full(block.frequency)
    x = centred + shift
    fractional = (x != np.rint(x)).any(axis=0)
    return (
        x.min(axis=0),
        x.max(axis=0),
        fractional,
        weights @ centred,
        (weights * block.offset).sum(),
        weights.sum(),
    )


def _merge_descriptions(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2] | b[2], *add_each(a[3:], b[3:])


def _medians(design: Design, run: Run) -> Array:
    if not design.view.in_memory or {"frequency", "survey"} & set(design.maker.extras):
        raise ValueError("at='median' needs data in memory, without frequency or survey weights.")

    def median(unit: Array) -> float:
        return float(np.median(design.per_row("medians", lambda block: block.x @ unit, run)[1]))

    return np.array([median(unit) for unit in np.eye(design.width)])


def _is_unpredictable(design: Design, state: FitState, run: Run) -> bool:
    null, slack = state.null, state.slack
    return design.reduce(
        "checking the rank", lambda b: not is_determined(b.x, null, slack).all(), max, run
    )
