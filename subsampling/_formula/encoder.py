"""Turn factors' values into a block of patsy's design matrix."""

import functools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subsampling._checks import listed
from subsampling._formula.factors import Factor, RowError, row_error
from subsampling._sources.columns import Chunk
from subsampling._typing import Array
from subsampling.exceptions import DataError

# From this width on, columns that lie side by side are worth handling as one matrix.
MIN_PANEL_WIDTH = 4


@dataclass(frozen=True, eq=False)
class Subterm:
    """The products of some factors' columns, the first varying fastest. No factors: intercept."""

    factors: tuple[int, ...]
    # One matrix for each categorical factor, and `None` for each numeric one.
    contrasts: tuple[Array | None, ...]
    width: int

    @functools.cached_property
    def table(self) -> Array | None:
        """For purely categorical terms, the design row of each combination of levels."""
        if not self.factors or any(contrast is None for contrast in self.contrasts):
            return None
        contrasts: Any = self.contrasts
        return functools.reduce(lambda fast, slow: np.kron(slow, fast), contrasts)

    @property
    def n_cells(self) -> int:
        """The combinations of the categorical factors' levels."""
        return math.prod(len(each) for each in self.contrasts if each is not None)

    def part(self, categorical: bool) -> "Subterm":
        """The product of its categorical factors alone, or of its numeric ones."""
        kept = [k for k, each in enumerate(self.contrasts) if (each is not None) == categorical]
        coded = math.prod(each.shape[1] for each in self.contrasts if each is not None)
        return Subterm(
            tuple(self.factors[k] for k in kept),
            tuple(self.contrasts[k] for k in kept),
            coded if categorical else self.width // coded,
        )

    def codes(self, values: Sequence[Array]) -> Array:
        contrasts: Any = self.contrasts
        codes, stride = values[self.factors[0]], len(contrasts[0])
        for factor, contrast in zip(self.factors[1:], contrasts[1:], strict=True):
            codes, stride = codes + stride * values[factor].astype(np.intp), stride * len(contrast)
        return codes

    def columns(self, values: Sequence[Array]) -> Array:
        """The columns written out, one in each row of the result."""
        product = None
        for factor, contrast in zip(self.factors, self.contrasts, strict=True):
            part = values[factor].T if contrast is None else contrast.T.take(values[factor], 1)
            if product is not None:
                with np.errstate(invalid="ignore"):
                    part = np.multiply(part[:, None], product[None], dtype=float)
            product = part.reshape(-1, part.shape[-1])
        assert product is not None
        return product


@dataclass(frozen=True, eq=False)
class Encoder:
    """One side of a formula. `terms` maps each term's name to its columns."""

    factors: tuple[Factor, ...] = ()
    subterms: tuple[Subterm, ...] = ()
    names: tuple[Any, ...] = ()
    terms: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def of_matrix(cls, key: Hashable, names: Sequence[Any]) -> "Encoder":
        labels = tuple(map(str, names))
        factor = Factor(str(key), stored=key, width=len(names), column_names=labels)
        terms = {label: (column,) for column, label in enumerate(labels)}
        return cls((factor,), (Subterm((0,), (None,), len(names)),), tuple(names), terms)

    @property
    def inputs(self) -> list[Hashable]:
        return [name for factor in self.factors for name in factor.inputs]

    @property
    def text_inputs(self) -> list[Hashable]:
        """The columns whose own values are a factor's levels, and are text."""
        plain = (f for f in self.factors if f.expression and f.expression.plain_input is not None)
        return [
            f.inputs[0] for f in plain if f.levels and all(isinstance(v, str) for v in f.levels)
        ]

    @functools.cached_property
    def spans(self) -> list[tuple[Subterm, slice]]:
        stops = np.cumsum([subterm.width for subterm in self.subterms]).tolist()
        pairs = zip(self.subterms, stops, strict=True)
        return [(each, slice(stop - each.width, stop)) for each, stop in pairs if each.width]

    def values(self, chunk: Chunk) -> list[Array]:
        return [factor.values(chunk) for factor in self.factors]

    @functools.cached_property
    def shows_every_factor(self) -> bool:
        """Whether a NaN in any factor reaches the matrix; `drop_cols` can prevent that."""
        return len({k for subterm, _ in self.spans for k in subterm.factors}) == len(self.factors)

    def missing(self, values: Sequence[Array], labels_only: bool = False) -> dict[str, Array]:
        """For each factor that is not finite throughout, which rows are missing."""
        masks: dict[str, Any] = {}
        for factor, value in zip(self.factors, values, strict=True):
            if factor.levels is not None:
                if value.min(initial=0) < 0:
                    masks[factor.name] = value < 0
            elif not labels_only and value.dtype.kind == "f" and not _all_finite(value):
                masks[factor.name] = np.isnan(value).any(axis=1)
        return masks

    def non_finite(self, values: Sequence[Array], positions: Array) -> list[RowError]:
        errors = []
        for factor, value in zip(self.factors, values, strict=True):
            if value.dtype.kind == "f" and not (finite := np.isfinite(value)).all():
                bad: Any = ~finite.all(axis=1)
                column = int(np.argmin(finite[np.argmax(bad)]))
                name = factor.column_names[column] if factor.column_names else factor.name
                errors.append(
                    row_error(repr(name), "must be finite", value[:, column], bad, positions)
                )
        return errors

    def without(self, dropped: Collection[Any]) -> "Encoder":
        """Leave out columns by name, as `drop_cols` does in statsmodels."""
        keep = np.array([name not in dropped for name in self.names])
        subterms = []
        for subterm, span in self.spans:
            if keep[span].all():
                subterms.append(subterm)
            elif len(subterm.factors) == 1 and subterm.table is not None:
                contrast = subterm.table[:, keep[span]]
                subterms.append(Subterm(subterm.factors, (contrast,), contrast.shape[1]))
            elif keep[span].any():
                raise DataError(f"drop_cols must drop all or none of {listed(self.names[span])}.")
        place = np.cumsum(keep) - 1
        terms = {t: tuple(int(place[j]) for j in js if keep[j]) for t, js in self.terms.items()}
        names = tuple(name for name in self.names if name not in dropped)
        kept_terms = {term: columns for term, columns in terms.items() if columns}
        return replace(self, subterms=tuple(subterms), names=names, terms=kept_terms)


def _all_finite(matrix: Array) -> bool:
    # A product reads the data faster than isfinite does, and NaN and inf both survive it.
    if matrix.shape[1] >= MIN_PANEL_WIDTH:
        with np.errstate(all="ignore"):
            matrix = matrix @ np.ones(matrix.shape[1], dtype=matrix.dtype)
    return bool(np.isfinite(matrix).all())
