"""`get_margeff`: statsmodels' marginal effects by column, in one pass, with delta-method errors."""

import contextlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import choose, listed, warn
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._losses.multinomial import probabilities
from subsampling._reports.base import Report
from subsampling._results.detached import detached_model
from subsampling._results.labels import labelled
from subsampling._results.summary import coefficients
from subsampling._results.tables import Summary, SummaryTable
from subsampling._run import Run
from subsampling._typing import Array, PerRow

# The columns whose effect is a difference, each with its kind: "dummy" or "count".
Steps = Mapping[int, str]
# From centred rows, their offset and their weights to the effects' sums and their derivatives.
RowEffects = Callable[[Array, PerRow, Array, Steps], tuple[Array, Array]]


class Asked(NamedTuple):
    """The arguments of `get_margeff`."""

    at: str = "overall"
    method: str = "dydx"
    atexog: Mapping[Any, float] | None = None
    dummy: bool = False
    counts: bool = False


class Margins(DiscreteMargins):
    """`params` and `bse` are `margeff` and `margeff_se` with names, which is what tables read."""

    def __init__(
        self, state: FitState, values: Array, covariance: Array, varies: Array, at: str, method: str
    ) -> None:
        description = state.description
        names = [str(name) for name, kept in zip(description.names, varies, strict=True) if kept]
        self._description = replace(description, names=names)
        # statsmodels reads the design only to see which columns vary.
        exog = np.array([np.zeros(len(names) + 1), np.arange(len(names) + 1)])
        model = SimpleNamespace(exog=exog, exog_names=["const", *names])
        self._cache: dict[str, Any] = {}
        self.results = SimpleNamespace(model=model)
        self.margeff_options = {"method": method, "at": at}
        self.margeff, self.margeff_cov = values, covariance
        self.margeff_se = np.sqrt(np.diag(covariance))
        self.params, self.bse = labelled(values, names), labelled(self.margeff_se, names)
        self.nobs, self.cov_type = state.nobs, state.cov_type
        self.endog_names = str(description.outcome)
        _introduce_to_stargazer()

    @property
    def model(self) -> Any:
        return detached_model(self._description)

    def summary(self, alpha: float = 0.05) -> Summary:
        frame, options = self.summary_frame(alpha), self.margeff_options
        columns = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
        table = coefficients(frame.set_axis(columns, axis=1), False, alpha, frame.columns[0])
        left = [("Dep. Variable:", str(self._description.outcome))]
        right = [("Method:", options["method"]), ("At:", options["at"])]
        title = f"{self._description.model} Marginal Effects"
        return Summary([SummaryTable.of_pairs(left, right, title), table])


def marginal_effects(
    state: FitState, design: Design, report: Report, run: Run, asked: Asked
) -> DiscreteMargins:
    theta, to_params, shift = state.theta, state.basis.to_params, state.shift

    def effects(x: Array, offset: PerRow, weights: Array, steps: Steps) -> tuple[Array, Array]:
        return _effects(report, x, offset, weights, theta, to_params, shift, asked.method, steps)

    values, jacobian, blank, varies = averaged_effects(state, design, effects, run, asked)
    covariance = _covariance(state, jacobian) + blank + blank[:, None]
    return Margins(
        state, (values + blank)[varies], covariance[np.ix_(varies, varies)], varies, *asked[:2]
    )


def averaged_effects(
    state: FitState, design: Design, of_rows: RowEffects, run: Run, asked: Asked
) -> tuple[Array, Array, Array, Array]:
    """The effects and their derivatives; NaN for each column that has none; and which vary."""
    at, method, atexog, dummy, count = asked
    choose("at", at, ["overall", "mean", "median", "zero"])
    choose("method", method, ["dydx", "eyex", "dyex", "eydx"])
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError("dummy and count need method 'dydx' or 'eydx', at 'overall' or 'mean'.")
    names, shift = state.description.names, state.shift
    fixed = _fixed_columns(atexog, names)
    low, high, fractional, sums, offsets = design.reduce(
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

    def effects(x: Array, offset: PerRow, weights: Array) -> tuple[Array, Array]:
        x = np.array(x)
        for column, value in fixed.items():
            x[:, column] = value - shift[column]
        return of_rows(x, offset, weights, steps)

    blank = np.where(state.unidentified, np.nan, 0)
    if at == "overall":
        values, jacobian = design.sum(
            "marginal effects",
            lambda b: effects(b.x.dense(), b.offset, b.full(b.frequency) / state.nobs),
            run,
        )
    else:
        point = sums / state.nobs if at == "mean" else np.where(varies, 0, low) - shift
        if at == "median":
            point = _medians(design, run)
        values, jacobian = effects(point[None], offsets / state.nobs, np.ones(1))
        # Over the rows, diverging coefficients reach a limit; at a point between them they do not.
        raw = np.array([fixed.get(column, value) for column, value in enumerate(point + shift)])
        if raw[state.unidentified & ~state.dropped].any():
            blank[:] = np.nan

    # Unless the full data shares the gap, an average over its rows is not identified either.
    if state.null.size and not np.isnan(blank).all() and _is_unpredictable(design, state, run):
        blank[:] = np.nan
    return values, jacobian, blank, varies


def _covariance(state: FitState, jacobian: Array) -> Array:
    blank = np.where(state.lacks_variance(jacobian @ state.basis.from_params), np.nan, 0)
    return jacobian @ state.cov_total @ jacobian.T + blank + blank[:, None]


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
    )


def _merge_descriptions(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2] | b[2], a[3] + b[3], a[4] + b[4]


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


def _effects(
    report: Report,
    x: Array,
    offset: PerRow,
    weights: Array,
    theta: Array,
    to_params: Array,
    shift: Array,
    method: str,
    steps: Steps,
) -> tuple[Array, Array]:
    """Weighted sums of the effects, and of their derivatives in theta. `x` is centred."""
    is_relative = method.startswith("ey")

    def level(eta: Array) -> Array:
        return np.log(report.mean(eta)) if is_relative else report.mean(eta)

    def rate(eta: Array) -> Array:
        return report.mean_slope(eta) / (report.mean(eta) if is_relative else 1)

    eta, params = x @ theta + offset, to_params @ theta
    step = 1e-5 * (np.abs(eta) + 1e-300 if isinstance(report.link, links.Power) else 1.0)
    bend = (rate(eta + step) - rate(eta - step)) / (2 * step)
    if method.endswith("ex"):
        totals = (weights * rate(eta)) @ (x + shift)
        slopes = ((x + shift).T * (weights * bend)) @ x
    else:
        totals, slopes = np.full(len(theta), weights @ rate(eta)), ((weights * bend) @ x)[None]
    values, jacobian = params * totals, params[:, None] * slopes + totals[:, None] * to_params
    for column, kind in steps.items():
        raw = x[:, column] + shift[column]
        moves, share = ((1 - raw, -raw), 1.0) if kind == "dummy" else ((1.0, -1.0), 0.5)
        values[column], jacobian[column] = 0, 0
        for sign, move in zip((share, -share), moves, strict=True):
            moved = eta + move * params[column]
            rates = sign * weights * rate(moved)
            values[column] += sign * weights @ level(moved)
            jacobian[column] += rates @ x + (rates * move).sum() * to_params[column]
    return values, jacobian


class _Labelled(SimpleNamespace, ResultsWrapper):
    __getattribute__ = object.__getattribute__


def _introduce_to_stargazer() -> None:
    """It takes only classes that it knows, and wants names where statsmodels gives bare arrays."""
    with contextlib.suppress(ImportError):
        import stargazer.stargazer  # noqa: F401  (It must load before its translators.)
        from stargazer.translators import register_class
        from stargazer.translators.statsmodels import extract_model_data

        def extract(margins: Margins) -> Any:
            names = margins.params.index
            shared = {name: getattr(margins, name) for name in ("params", "bse", "nobs", "model")}
            return extract_model_data(
                _Labelled(
                    pvalues=pd.Series(margins.pvalues, names),
                    conf_int=lambda: pd.DataFrame(margins.conf_int(), names),
                    **shared,
                )
            )

        register_class(Margins, extract)


def class_margins(
    state: FitState, of_columns: FitState, design: Design, run: Run, asked: Asked
) -> "ClassMargins":
    theta = state.theta.reshape(state.description.equations, -1)
    effects = _Effects(theta, of_columns.basis.to_params, of_columns.shift, asked.method)
    values, jacobian, blank, varies = averaged_effects(of_columns, design, effects, run, asked)
    values = (values + blank)[:, varies]
    jacobian = (jacobian + blank[:, None, None])[:, varies].reshape(values.size, -1)
    return ClassMargins(state, values, _covariance(state, jacobian), varies, asked)


@dataclass(frozen=True)
class _Effects:
    """With π the probabilities and b a column's coefficients, class k's effect is π_k(b_k − πᵀb).

    Effects are by class and column. Their derivatives are also by equation and coefficient.
    """

    theta: Array
    to_params: Array
    shift: Array
    method: str

    def __call__(
        self, x: Array, offset: PerRow, weights: Array, steps: Steps
    ) -> tuple[Array, Array]:
        is_relative, (equations, width) = self.method.startswith("ey"), self.theta.shape
        params = np.vstack([np.zeros(width), self.theta @ self.to_params.T])
        shares = probabilities(self.theta @ x.T)
        mean = shares.T @ params
        times = x + self.shift if self.method.endswith("ex") else np.ones((len(x), 1))
        gaps = [times * (each - mean) for each in params]
        values = np.empty(params.shape)
        jacobian = np.empty((*params.shape, equations, width))
        for k, share in enumerate(shares):
            rate = weights if is_relative else weights * share
            values[k] = rate @ gaps[k]
            for a in range(1, len(shares)):
                own = rate * ((k == a) - shares[a])
                through_eta = gaps[a] * (-rate * shares[a])[:, None]
                if not is_relative:
                    through_eta += gaps[k] * own[:, None]
                jacobian[k, :, a - 1] = through_eta.T @ x + (own @ times)[:, None] * self.to_params
        for column, kind in steps.items():
            values[:, column], jacobian[:, column] = self._difference(x, weights, column, kind)
        return values, jacobian

    def _difference(self, x: Array, weights: Array, column: int, kind: str) -> tuple[Any, Any]:
        """From 0 to 1 for a dummy, and half of that from one less to one more for a count."""
        raw, is_relative = x[:, column] + self.shift[column], self.method.startswith("ey")
        moves, size = ((1 - raw, -raw), 1.0) if kind == "dummy" else ((1.0, -1.0), 0.5)
        values: Any = 0.0
        jacobian: Any = 0.0
        for sign, move in zip((size, -size), moves, strict=True):
            moved = x + np.multiply.outer(move, self.to_params[column])
            shares = probabilities(self.theta @ moved.T)
            slopes = np.eye(len(shares))[:, 1:, None] - shares[1:]
            slopes *= weights if is_relative else weights * shares[:, None]
            values += sign * (np.log(shares) if is_relative else shares) @ weights
            jacobian += sign * slopes @ moved
        return values, jacobian


class ClassMargins(Margins):
    """`margeff` has a column for each class, as in statsmodels. `params` lists them in turn."""

    def __init__(
        self, state: FitState, values: Array, covariance: Array, varies: Array, asked: Asked
    ) -> None:
        description = state.description
        classes = [f"{description.response}={label}" for label in description.classes]
        columns = [
            str(name) for name, kept in zip(description.columns, varies, strict=True) if kept
        ]
        names = [f"{label}: {name}" for label in classes for name in columns]
        listed = replace(state, description=replace(description, names=names, columns=()))
        arguments = listed, values.ravel(), covariance, np.ones(len(names), dtype=bool), *asked[:2]
        super().__init__(*arguments)
        self._listed = Margins(*arguments)
        self._index = pd.MultiIndex.from_product([classes, columns], names=["endog", "exog"])
        self.margeff, self.margeff_se = values.T, self.margeff_se.reshape(values.shape).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._listed.summary_frame(alpha).set_axis(self._index)

    def summary(self, alpha: float = 0.05) -> Any:
        return self._listed.summary(alpha)
