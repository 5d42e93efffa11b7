"""The matrix L of a score ‖Lx‖: what the subsample should make precise."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from subsampling._blocks.design import Design
from subsampling._blocks.matrix import BlockMatrix
from subsampling._checks import suggestion
from subsampling._linalg import qr_triangle
from subsampling._typing import Array, Terms

TARGETS = ("loss", "prediction", "params")
# A sketch of so many columns adds about 5% to the variance. The kernel takes four at a time.
_SKETCH_COLUMNS = 12
_VALUES_WORTH_SKETCHING = 20_000_000


def resolve_terms(
    terms: Terms,
    names: Sequence[Any],
    spans: Mapping[str, tuple[int, ...]],
    argument: str = "terms",
) -> Array | None:
    """The columns that `terms` names: coefficients, formula terms, positions or variables.

    A variable stands for the terms that wrap it: "body" for `C(body, Sum)`, "age" for `bs(age, 4)`.
    """
    if terms is None:
        return None
    known = {**{str(name): (j,) for j, name in enumerate(names)}, **spans}
    unspaced = {name.replace(" ", ""): columns for name, columns in known.items()}
    columns: list[int] = []
    for term in [terms] if isinstance(terms, str | int | np.integer) else terms:
        if str(term) in known or str(term).replace(" ", "") in unspaced:
            columns += known.get(str(term)) or unspaced[str(term).replace(" ", "")]
        elif (
            type(term) is not bool and isinstance(term, int | np.integer) and 0 <= term < len(names)
        ):
            columns.append(int(term))
        elif found := [own for name, own in spans.items() if _is_about(name, str(term))]:
            columns += [j for own in found for j in own]
        else:
            raise ValueError(
                f"{argument} names {term!r}, which is not a coefficient or a term of the model. "
                f"{suggestion(str(term), known)}"
            )
    if not columns:
        raise ValueError("terms is empty: name at least one coefficient or term.")
    return np.array(list(dict.fromkeys(columns)))


def plain_term(term: str) -> str:
    """Without the `C` and `Q` around its variables: "body:age" for `C(body, Sum):Q('age')`."""
    return ":".join(_unwrapped(factor, ("C", "Q")) for factor in _factors(term))


def _factors(term: str) -> list[str]:
    """Split at the colons that lie outside brackets and quotes."""
    factors, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", term):
        depth += (token in "([{") - (token in ")]}")
        factors[-1:] = [factors[-1], ""] if token == ":" and not depth else [factors[-1] + token]
    return factors


def _unwrapped(factor: str, functions: tuple[str, ...] | None = None) -> str:
    """The first argument of these functions, or of any."""
    try:
        node = ast.parse(factor.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return factor
    while isinstance(node, ast.Call) and node.args:
        if functions is not None and ast.unparse(node.func) not in functions:
            break
        node = node.args[0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _is_about(term: str, variables: str) -> bool:
    wanted = sorted(each.strip() for each in variables.split(":"))
    return sorted(map(_unwrapped, _factors(term))) == wanted


def chosen_columns(
    terms: Terms,
    names: Sequence[Any],
    spans: Mapping[str, tuple[int, ...]],
    argument: str = "terms",
) -> Array:
    """As `resolve_terms`, where no terms mean all columns."""
    columns = resolve_terms(terms, names, spans, argument)
    return np.arange(len(names)) if columns is None else columns


def target_matrix(
    target: str,
    terms: Array | None,
    whitener: Array,
    design: Design,
    prediction_rows: Callable[[], Array],
) -> Array:
    """Lᵀ, to multiply centred rows by. With B the chosen rows of J⁻¹ and B₁ its square block:

    "params" has L = B, "loss" has LᵀL = BᵀB₁⁻¹B, and "prediction" has LᵀL = Bᵀ(Σ μ′²x₁x₁ᵀ)B.
    `prediction_rows` gives a matrix whose Gram matrix is Σ μ′²xxᵀ.
    """
    basis = design.basis
    chosen = slice(None) if terms is None else terms
    if target == "loss" and terms is None:
        return whitener
    if target == "prediction" and terms is None:
        return whitener @ (qr_triangle(prediction_rows()) @ whitener).T
    loadings = basis.to_params[chosen] @ whitener
    if target == "params":
        return whitener @ loadings.T
    if target == "loss":
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        return whitener @ np.linalg.qr((loadings / np.where(lengths > 0, lengths, 1)).T)[0]
    triangle = qr_triangle(prediction_rows() @ basis.from_params[:, chosen])
    return whitener @ (triangle @ loadings).T


def automatic_sketch(design: Design, x: BlockMatrix, columns: int = _SKETCH_COLUMNS) -> int | None:
    """The columns of a sketch, where the exact norms would cost much more."""
    is_large = design.n_rows * x.terms >= _VALUES_WORTH_SKETCHING
    # A sketch would be far off for some whole levels.
    is_wide = x.terms > 2 * columns and not x.has_categories
    return columns if is_large and is_wide else None


def sketch_columns(matrix: Array, count: int, rng: np.random.Generator) -> Array:
    """Fewer columns that give about the same row norms: a random orthogonal projection."""
    width = matrix.shape[1]
    if count >= width:
        return matrix
    directions = np.linalg.qr(rng.standard_normal((width, count)))[0]
    return matrix @ directions * np.sqrt(width / count)
