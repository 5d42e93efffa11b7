"""The user's own sampling methods: what they are shown, and how their scores are taken."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from subsampling._blocks.block import Block
from subsampling._checks import read_only
from subsampling._losses.base import Loss
from subsampling._sampling.scoring import Context, Scorer
from subsampling._sampling.scoring import Method as Builtin
from subsampling._solvers.solver import Scores
from subsampling._typing import Array
from subsampling.exceptions import DataError


class Rows:
    """Some of the data's usable rows, as `Method.score` gets them. The arrays are read-only.

    Attributes
    ----------
    exog : ndarray
        Their part of the design matrix, with a row for each.
    exog_names : list
        The names of its columns.
    endog : ndarray
        The response. Only for a method with ``uses_response = True``.
    fittedvalues : ndarray
        The response's fitted mean or quantile, or a column for each class's probability, by the
        pilot. Only for such a method.
    """

    def __init__(self, block: Block, setting: "_Setting") -> None:
        self._block, self._setting = block, setting
        self.exog_names = list(setting.names)

    def __len__(self) -> int:
        return len(self._block)

    @functools.cached_property
    def exog(self) -> Array:
        x = self._block.x
        return read_only(getattr(x, "base", x).dense() + self._setting.shift)

    @property
    def endog(self) -> Array:
        self._require_response("endog")
        return read_only(self._block.y)

    @functools.cached_property
    def fittedvalues(self) -> Array:
        theta = self._require_response("fittedvalues")
        return read_only(self._setting.loss.mean(self._block.linear_predictor(theta)).T)

    def _require_response(self, name: str) -> Array:
        if self._setting.theta is None:
            raise ValueError(
                f"rows.{name} depends on the response. Set uses_response = True on the method's "
                "class, so that weightings which its scores would bias can be refused."
            )
        return self._setting.theta


class Method:
    """The base class of your own sampling methods. Define `score`, and pass an instance.

    Attributes
    ----------
    uses_response : bool
        Set it to True on the class if `score` reads `rows.endog` or `rows.fittedvalues`. A pilot
        is then fitted first, and `draw` and the weightings that such scores would bias are refused.

    Examples
    --------
    >>> import numpy as np, subsampling as ss
    >>> class Length(ss.methods.Method):
    ...     def score(self, rows):
    ...         return np.linalg.norm(rows.exog, axis=1)
    >>> frame = ss.datasets.zhu("MG2", n=10_000, p=2, rng=0).frame
    >>> ss.ols("y ~ x1 + x2", frame).fit_subsample(500, Length(), rng=0).converged
    True
    """

    uses_response: ClassVar[bool] = False

    def score(self, rows: Rows) -> Any:
        """A positive, finite number for each of `rows`, in proportion to which it is drawn.

        It is called on blocks of rows: in any order, more than once, from several threads, and on
        Dask's workers. So a row's score must depend on that row alone.
        """
        raise NotImplementedError(f"{type(self).__name__} must define score(self, rows).")


class _Setting:
    """The part of a `Context` that may travel to Dask's workers."""

    def __init__(self, context: Context, uses_response: bool) -> None:
        design = context.design.unstacked
        self.names, self.shift = design.names, design.basis.shift
        self.loss: Loss = context.loss
        self.theta = context.theta if uses_response else None


class OwnMethod(Builtin):
    """A user's method, with the private interface of the built-in ones."""

    _own: Method

    def __init__(self, own: Method) -> None:
        vars(self).update(
            _own=own, _name=type(own).__name__, _uses_response=bool(own.uses_response)
        )

    def _is_random(self, loss: Loss) -> bool:
        # Nothing says when two of them are equal, so a study must not share their scores.
        return True

    def _scorer(self, context: Context) -> Scorer:
        score, name = self._own.score, self._name
        setting = _Setting(context, self._uses_response)

        def scores(block: Block) -> Scores:
            # A block that was taken on trust must not show the user its missing values.
            block.x.verify()
            return Scores(block.mass * _checked(score, Rows(block, setting), name))

        return scores


def _checked(score: Callable[[Rows], Any], rows: Rows, name: str) -> Array:
    scores = np.asarray(score(rows), dtype=float)
    if scores.shape != (len(rows),):
        raise ValueError(
            f"{name}.score must return a number for each row, but gave the shape {scores.shape} "
            f"for {len(rows):,} rows."
        )
    remedy = "add a small constant to the scores"
    return _positive(scores, rows._block, f"{name}.score", remedy)


def given_scores(block: Block) -> Array:
    """The scores that were given as an array."""
    remedy = "leave it out with subset= instead"
    return _positive(block.scores, block, "The scores given as method", remedy)


def _positive(scores: Array, block: Block, subject: str, remedy: str) -> Array:
    if not (is_valid := np.isfinite(scores) & (scores > 0)).all():
        first = np.argmin(is_valid)
        raise DataError(
            f"{subject} must be positive and finite, but row {block.positions[first]} (from 0) "
            f"has {scores[first]:g}. A row that cannot be drawn biases the fit: {remedy}."
        )
    return scores
