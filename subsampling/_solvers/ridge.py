"""The ridge penalty: its matrix from a formula's terms, and the rule that chooses its strengths.

Each term has an effect for every level or cell, and costs λ/2 times their squares. The design has
fewer columns, so its coefficients cost the least that any effects with the same predictions do.

That has a closed form. As in an analysis of variance, a term's effects split into orthogonal
*components*: for `a:b` a mean, a part in a, a part in b, and the rest. The terms that share a
component share it as independent variances would, so its weight is 1/Σ 1/(λ·m), where m counts
the term's cells for each of the component's own. One that an unpenalised term holds is free.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from subsampling._blocks.basis import Basis
from subsampling._blocks.design import Design
from subsampling._checks import is_number, listed, quoted
from subsampling._formula.encoder import Encoder, Subterm
from subsampling._formula.terms import chosen_columns
from subsampling._linalg import inverse_of
from subsampling._run import Run
from subsampling._solvers.penalty import NO_PENALTY, Penalty, QuadraticPenalty
from subsampling._solvers.span import Axes
from subsampling._typing import Array

Strength: TypeAlias = float | Literal["auto"]

_MOST_UPDATES = 200
# A strength has settled when an update changes it by less than this share.
_SETTLED = 1e-4
# A term with fewer degrees of freedom than the first is as good as gone, and is shrunk no further.
# Below the second, the data says nothing of it.
_GONE, _UNSEEN = 1e-3, 1e-9
# In the logarithm of a strength.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Ridge:
    """A ridge penalty, for the argument `penalty` of least squares and of a GLM.

    It adds n·alpha/2 times the squared coefficients to half the deviance, where n is the number of
    rows or the sum of their weights. Every level of a factor counts, and every cell of an
    interaction, so a factor shrinks towards its mean whichever level is the baseline. Columns are
    not standardised.

    Parameters
    ----------
    alpha : float, "auto" or mapping
        The strength. "auto" chooses one for each term from all rows, when the model is built, by
        the Fellner–Schall update (Wood & Fasiolo 2017). A mapping gives a number or "auto" for each
        term that it names, and leaves the others unpenalised.
    terms : str or list, optional
        The formula's terms or variables to penalise, or the columns of a model from arrays. By
        default all but the intercept.

    Examples
    --------
    >>> import subsampling as ss
    >>> data = {"claims": [0, 0, 3, 1, 2, 5], "region": list("aabbcc")}
    >>> results = ss.poisson("claims ~ region", data, penalty=ss.Ridge(0.1)).fit_exact()
    >>> results.predict({"region": ["a"]}).round(2).tolist()
    [0.38]
    """

    alpha: Strength | Mapping[str, Strength] = "auto"
    terms: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        alpha, terms = self.alpha, self.terms
        if isinstance(alpha, Mapping | pd.Series):
            if terms is not None:
                raise ValueError("alpha already names the terms to penalise, so leave terms out.")
            alpha = dict(alpha.items())
        elif terms is not None:
            terms = tuple(terms) if np.iterable(terms) and not isinstance(terms, str) else (terms,)
        if terms == () or (isinstance(alpha, dict) and not alpha):
            raise ValueError("Ridge names no term. Name one, or leave the penalty out.")
        for each in alpha.values() if isinstance(alpha, dict) else [alpha]:
            if not (0 <= each < 1e100 if is_number(each) else str(each) == "auto"):
                raise ValueError(
                    "alpha must be a finite number of at least 0, 'auto', or a mapping from terms "
                    f"to those; got {quoted(each)}."
                )
        # The caller's later changes to a list or a mapping must not reach a model.
        object.__setattr__(self, "alpha", alpha)
        object.__setattr__(self, "terms", terms)

    @property
    def _is_auto(self) -> bool:
        return "auto" in (self.alpha.values() if isinstance(self.alpha, Mapping) else [self.alpha])

    def _strengths(self, design: Design) -> dict[str, Strength]:
        """Each penalised term's alpha, in the design's order."""
        if isinstance(self.alpha, Mapping):
            given = dict(self.alpha)
        else:
            given = dict.fromkeys(self.terms or _all_but_intercept(design), self.alpha)
        found = {term: alpha for name, alpha in given.items() for term in _named(name, design)}
        return {term: found[term] for term, own in design.spans.items() if own and found.get(term)}

    def _penalty(self, design: Design) -> Penalty:
        """The penalty for rows of total weight 1, with 1 for each alpha that is "auto"."""
        if not (strengths := self._strengths(design)):
            return NO_PENALTY
        components = tuple(_components(design, list(strengths)))
        held = sum((each.shares for each in components), np.zeros(len(strengths)))
        if idle := list(itertools.compress(strengths, held == 0)):
            raise ValueError(
                f"The penalty on {listed(idle)} would have no effect, as an unpenalised "
                "interaction can take its place. Penalise that interaction too."
            )
        is_chosen = np.array([each == "auto" for each in strengths.values()])
        alpha = np.array([1.0 if each == "auto" else each for each in strengths.values()], float)
        return RidgePenalty(tuple(strengths), alpha, is_chosen, components, design.basis)


def _named(name: str, design: Design) -> list[str]:
    """The terms that a name stands for."""
    if name in design.spans:
        return [name]
    columns = set(chosen_columns([name], design.names, design.spans, "The penalty"))
    terms = [term for term, own in design.spans.items() if columns.intersection(own)]
    if not all(columns.issuperset(design.spans[term]) for term in terms):
        raise ValueError(f"The penalty names {name!r}, which is only part of {listed(terms)}.")
    return terms


def _all_but_intercept(design: Design) -> list[str]:
    constant = design.basis.constant
    intercept = () if constant is None else tuple(np.flatnonzero(constant))
    return [term for term, own in design.spans.items() if len(own) > 1 or own != intercept]


class _Component(NamedTuple):
    """An orthogonal part of the effects. Its sum of squares is βᵀ·form·β, for β in `columns`."""

    columns: Array
    form: Array
    rank: int
    # 1/m for each penalised term, or 0 if it does not hold the component.
    shares: Array


# A component's numeric factors, and its categorical ones.
_Key: TypeAlias = tuple[frozenset[int], frozenset[int]]


def _components(design: Design, penalised: list[str]) -> Iterator[_Component]:
    """The components of the penalised terms, but for those that an unpenalised term holds."""
    # The design's own encoder may read several terms as one matrix.
    if (encoder := design.portable) is None:
        # A matrix has no factors, and each of its columns is a term.
        for column, name in enumerate(map(str, design.names)):
            if name in penalised:
                shares = np.eye(1, len(penalised), penalised.index(name))[0]
                yield _Component(np.array([column]), np.ones((1, 1)), 1, shares)
        return
    term_of = {column: term for term, columns in encoder.terms.items() for column in columns}
    holders: dict[_Key, list[tuple[Subterm, slice]]] = {}
    cells: dict[str, int] = {}
    for subterm, span in encoder.spans:
        term, labels = term_of[span.start], subterm.part(categorical=True).factors
        cells[term] = max(cells.get(term, 1), subterm.n_cells)
        numbers = frozenset(subterm.factors).difference(labels)
        for count in range(len(labels) + 1):
            for subset in itertools.combinations(labels, count):
                holders.setdefault((numbers, frozenset(subset)), []).append((subterm, span))
    tables = [each.table for each, _ in encoder.spans if each.table is not None]
    if design.maker.absorbed is not None and all(len(each) > each.shape[1] for each in tables):
        # The effects have taken the intercept's place.
        holders.pop((frozenset(), frozenset()), None)
    for (_, labels_kept), subterms in holders.items():
        terms = {term_of[span.start] for _, span in subterms}
        if not terms.issubset(penalised):
            continue
        own_cells = math.prod(len(encoder.factors[k].levels or ()) for k in labels_kept)
        shares = np.array([own_cells / cells[each] if each in terms else 0.0 for each in penalised])
        parts, ranks = zip(
            *(_part_in(encoder, each, labels_kept) for each, _ in subterms), strict=True
        )
        root, columns = np.hstack(parts), np.r_[tuple(span for _, span in subterms)]
        yield _Component(columns, root.T @ root, max(ranks), shares)


def _part_in(encoder: Encoder, subterm: Subterm, kept: frozenset[int]) -> tuple[Array, int]:
    """The map from a subterm's coefficients to a component's effects, and its rank.

    It centres the `kept` categorical factors, and averages over the others.
    """
    matrices, rank = [], 1
    for k, contrast in zip(subterm.factors, subterm.contrasts, strict=True):
        if contrast is None:
            matrices.append(np.eye(encoder.factors[k].width))
            rank *= encoder.factors[k].width
        elif k in kept:
            matrices.append(contrast - contrast.mean(axis=0))
            rank *= min(contrast.shape[1], len(contrast) - 1)
        else:
            matrices.append(contrast.mean(axis=0, keepdims=True))
    product: Array = np.ones((1, 1))
    for matrix in matrices:
        product = np.kron(matrix, product)
    # Subterms list their factors in any order, and must all give the effects in the same one.
    rows = np.arange(len(product)).reshape([len(each) for each in matrices], order="F")
    return product[rows.transpose(np.argsort(subterm.factors)).ravel()], rank


class WorkingModel(NamedTuple):
    """The loss to second order at `theta`: its gradient and J are in the coordinates of `axes`."""

    theta: Array
    axes: Axes
    gradient: Array
    information: Array
    # Pearson's χ², and its degrees of freedom if nothing were penalised.
    pearson: float
    df_resid: float
    # What φ is multiplied by, and the least that it may then be.
    design_effect: float
    least_scale: float


@dataclass(frozen=True, eq=False)
class RidgePenalty(QuadraticPenalty):
    """The strength λ of each of `terms` is `mass` times its `alpha`."""

    terms: tuple[str, ...]
    alpha: Array
    is_chosen: Array
    components: tuple[_Component, ...]
    basis: Basis
    mass: float = 1.0

    @functools.cached_property
    def _variances(self) -> Array:
        """1/(λ·m), with a row for each component and a column for each term."""
        return np.array([each.shares for each in self.components]) / (self.mass * self.alpha)

    @functools.cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        matrix = np.zeros((len(self.basis.shift),) * 2)
        for each, variance in zip(self.components, self._variances.sum(axis=1), strict=True):
            matrix[np.ix_(each.columns, each.columns)] += each.form / variance
        if not self.basis.shift.any():
            return matrix
        return self.basis.in_theta(self.basis.in_theta(matrix).T)

    def for_mass(self, mass: float) -> "RidgePenalty":
        return replace(self, mass=mass)

    def on(self, design: Design, run: Run) -> Penalty:
        plain = replace(design, reduction=None)
        (mass,) = plain.sum("summing the weights", lambda b: (b.x.total_weight(b.mass),), run)
        return self.for_mass(mass)

    @property
    def is_auto(self) -> bool:
        return bool(self.is_chosen.any())

    def with_chosen(self, alpha: Array) -> "RidgePenalty":
        """With these values for the terms whose alpha is "auto". The others keep theirs."""
        return replace(self, alpha=np.where(self.is_chosen, alpha, self.alpha))

    def _by_term(self, of_components: Array) -> Array:
        return (of_components / self._variances.sum(axis=1)) @ self._variances

    def _degrees_of_freedom(self, inverse: Array, axes: Axes) -> Array:
        """Each term's part of tr((J + P)⁻¹J), given that inverse."""
        covariance = self.basis.covariance(axes.covariance(inverse))
        taken = [
            np.vdot(covariance[np.ix_(each.columns, each.columns)], each.form)
            for each in self.components
        ]
        ranks = np.array([each.rank for each in self.components])
        return np.maximum(self._by_term(ranks - taken / self._variances.sum(axis=1)), 0)

    def _costs(self, theta: Array) -> Array:
        """Each term's λ·‖effects‖²."""
        params = self.basis.params(theta)
        squares = [
            params[each.columns] @ each.form @ params[each.columns] for each in self.components
        ]
        return self._by_term(np.maximum(squares, 0) / self._variances.sum(axis=1))

    def tuned(self, model: WorkingModel, least: Array) -> tuple["RidgePenalty", Array, float]:
        """The fixed point of λ ← φ·df/‖effects‖², with no alpha below `least`.

        With it come the step to the model's minimum, and that step's length in standard errors.
        """
        penalty, axes = self, model.axes
        boost, before = np.ones(len(self.terms)), np.zeros(len(self.terms))
        for _ in range(_MOST_UPDATES):
            current, own = penalty, penalty.in_axes(axes)
            inverse = inverse_of(own.added_to(model.information.copy()))[0]
            gradient = model.gradient - axes.gradient(penalty.gradient(model.theta))
            step = inverse @ gradient
            pearson = model.pearson - step @ (2 * model.gradient - model.information @ step)
            df_resid = max(model.df_resid + own.shrinkage(inverse), 1.0)
            scale = max(model.design_effect * pearson / df_resid, model.least_scale)
            df = penalty._degrees_of_freedom(inverse, axes)
            costs = penalty._costs(model.theta + axes.to_theta(step))
            change = np.log(scale * df + 1e-300) - np.log(costs + 1e-300)
            is_free = np.where(change > 0, df > _GONE, (df > _UNSEEN) & (penalty.alpha > least))
            change *= is_free & self.is_chosen
            if np.abs(change).max() < _SETTLED:
                break
            # The update creeps where a term is nearly all noise, so steps in one direction grow.
            boost, before = np.where(change * before > 0, 2 * boost, 1.0), change
            factor = np.exp(np.clip(boost * change, -_LONGEST_STEP, _LONGEST_STEP))
            penalty = penalty.with_chosen(np.maximum(penalty.alpha * factor, least))
        return current, axes.to_theta(step), float(np.sqrt(abs(step @ gradient) / scale))

    def described(self, inverse: Array, axes: Axes) -> dict[str, Any]:
        is_penalised = np.zeros(len(self.basis.shift), dtype=bool)
        for each in self.components:
            is_penalised[each.columns] |= each.form.diagonal() > 0
        return {
            "terms": list(self.terms),
            "alpha": self.alpha,
            "is_chosen": self.is_chosen,
            "df": self._degrees_of_freedom(inverse, axes),
            "is_penalised": is_penalised,
        }
