"""The arguments that describe a sampling design, checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.design import Design
from subsampling._checks import choose, is_number, listed, quoted, whole_number
from subsampling._formula.terms import resolve_terms
from subsampling._losses.base import Loss
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.methods import resolve_method
from subsampling._sampling.schemes import SCHEMES, Scheme, check_weighting
from subsampling._sampling.scoring import Method
from subsampling._sampling.targets import TARGETS
from subsampling._typing import Array, Terms


def default_size(width: int) -> int:
    """Large enough that refinement usually takes three passes, and for wide models no larger."""
    return 5_000 + min(200 * width, 10_000 + 20 * width)


@dataclass(frozen=True)
class Request:
    objective: Objective
    size: int
    method: Method
    scheme: Scheme
    target: str | None = None
    terms: Array | None = None
    pilot_size: int | None = None
    pilot_theta: Array | None = None

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def loss(self) -> Loss:
        return self.objective.loss

    @property
    def label(self) -> str:
        parts = [self.method._label]
        if self.target != self.method._default_target:
            parts.append(f"target {self.target}")
        if self.terms is not None:
            parts.append(f"for {listed((self.design.names[j] for j in self.terms), 3)}")
        return ", ".join(parts)

    def check_weighting(self, weighting: str | float) -> None:
        method = self.method
        check_weighting(weighting, self.objective.report, method._uses_response, method._name)


def make_request(
    objective: Objective,
    run: Run,
    size: float | None,
    method: Any,
    *,
    target: str | None = None,
    terms: Terms = None,
    scheme: str = "poisson",
    pilot: Any = None,
) -> Request:
    objective.effects.check_sample()
    loss, (method, design) = objective.loss, resolve_method(method, objective.design)
    method._check(loss)
    choose("scheme", scheme, SCHEMES)
    if target is not None:
        choose("target", target, TARGETS)
    for name, value in (("target", target), ("terms", terms)):
        if value is not None and method._default_target is None:
            raise ValueError(
                f"{name} has no meaning for {method._name!r}: only the methods 'influence' and "
                "'noise_optimal' take it."
            )
    if pilot is not None and not method._needs_coefficients(loss):
        raise ValueError(f"pilot has no meaning for {method._name!r} here: its scores use no fit.")
    if is_number(pilot):
        pilot_size, pilot_theta = _resolve_size("pilot", pilot, design, run), None
    else:
        pilot_size, pilot_theta = None, None if pilot is None else as_theta("pilot", pilot, design)
    return Request(
        replace(objective, design=design),
        default_size(design.width) if size is None else _resolve_size("size", size, design, run),
        method,
        SCHEMES[scheme],
        target or method._default_target,
        resolve_terms(terms, design.names, design.spans),
        pilot_size,
        pilot_theta,
    )


def steering_terms(terms: Terms, method: Any, design: Design) -> Any:
    """Where `terms` says what to report, it also steers the methods that can aim at it."""
    return None if resolve_method(method, design)[0]._default_target is None else terms


def _resolve_size(argument: str, size: float | None, design: Design, run: Run) -> int:
    if is_number(size) and 0 < size < 1:
        rows = round(size * design.census(run).n_usable)
    elif is_number(size) and size >= 1:
        rows = whole_number(argument, size)
    else:
        raise ValueError(
            f"{argument} must be a positive number of rows or a fraction in (0, 1); got "
            f"{quoted(size)}."
        )
    if rows < design.width:
        raise ValueError(
            f"{argument}={size} gives {rows} rows, fewer than the model's {design.width} "
            f"coefficients. A fraction must be below 1. The default size for this model is "
            f"{default_size(design.width):,}."
        )
    return rows


def as_theta(argument: str, given: Any, design: Design) -> Array:
    """Coefficients, or the results that hold them, in the design's coordinates."""
    is_results = not isinstance(given, pd.Series) and hasattr(given, "params")
    params = given.params if is_results else given
    if isinstance(params, dict):
        params = pd.Series(params)
    if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        if set(params.index) != set(design.names):
            raise ValueError(
                f"{argument} has the coefficients {listed(params.index)}, but the model has "
                f"{listed(design.names)}."
            )
        params = params[list(design.names)]
    try:
        values = np.asarray(params, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim == 2 and design.stacking is not None:
        columns = list(design.unstacked.names)
        if isinstance(params, pd.DataFrame) and set(params.index) == set(columns):
            values = params.loc[columns].to_numpy(float)
        # A multinomial model's coefficients have a column for each class.
        values = values.ravel("F") if len(values) == len(columns) else values
    if is_results:
        values = np.where(np.isnan(values), 0, values)
    if values.shape != (design.width,) or not np.isfinite(values).all():
        raise ValueError(f"{argument} must hold {design.width} finite coefficients; got {given!r}.")
    return design.basis.from_params @ values
