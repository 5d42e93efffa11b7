"""What the results of a multinomial model do in their own way."""

from typing import Any

import numpy as np
import pandas as pd

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.stack import Stack
from subsampling._checks import choose
from subsampling._fitting.state import FitState
from subsampling._linalg import is_determined
from subsampling._losses.multinomial import probabilities, with_baseline
from subsampling._results.class_margins import class_margins
from subsampling._results.columns import of_columns
from subsampling._results.detached import AbsentError
from subsampling._results.margins import Asked
from subsampling._results.new_data import NewData
from subsampling._results.prediction import in_own_order
from subsampling._results.results import SubsampleResults
from subsampling._run import Run
from subsampling._typing import Array, Progress


def _predictors(x: Any, state: FitState) -> Array:
    """A row for each row of the stack. It is NaN where the fit cannot identify it."""
    eta = (x @ state.theta).T
    if state.null.size:
        eta[~is_determined(x, state.null, state.slack)] = np.nan
    return eta


def _labelled(values: Array, index: pd.Index | None) -> Any:
    if index is None:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index)


class MultinomialResults(SubsampleResults, kind="multinomial"):
    @property
    def J(self) -> int:
        """The number of classes."""
        return len(self._state.description.classes)

    @property
    def K(self) -> int:
        """The number of columns."""
        return len(self._state.description.columns)

    def predict(  # type: ignore[override]
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Any:
        """A column for each class: its probability or, with "linear", its log odds."""
        choose("which", which, ["mean", "linear"])
        if exog is None:
            design = self._attached("Predicting the model's own rows").design
            eta, _, index = self._of_own_rows(design, Run(n_jobs, progress))
        else:
            eta, index = self._of_new_rows(exog, transform)
        with np.errstate(invalid="ignore"):
            values = (
                with_baseline(eta.T) + 0 * eta[:, 0] if which == "linear" else probabilities(eta.T)
            )
        return _labelled(values.T, index)

    def _of_new_rows(self, exog: Any, transform: bool) -> tuple[Array, pd.Index | None]:
        state, encoder = self._state, self._encoder if transform else None
        columns = state.description.exog_names
        data = NewData.of_table(exog, encoder) if encoder else NewData.of_matrix(exog, columns)
        eta = np.full((data.n_rows, self.J - 1), np.nan)
        for rows, x in data.blocks(state.shift[: self.K]):
            eta[rows] = _predictors(Stack(x, self.J - 1), state)
        return eta, data.index

    def _of_own_rows(self, design: Design, run: Run) -> tuple[Array, Array, pd.Index | None]:
        """The predictors, the number of each row's class, and the rows' labels."""
        state = self._state

        def values(block: Block) -> Array:
            return np.column_stack([_predictors(block.x, state), block.y])

        _, found, index = in_own_order(state, design, *design.per_row("predicting", values, run))
        assert design.stacking is not None and design.stacking.classes is not None
        return found[:, :-1], np.searchsorted(design.stacking.classes.values, found[:, -1]), index

    def _in_memory(self) -> tuple[Array, Array, pd.Index | None]:
        design = self._attached("A residual or fitted value", AbsentError).design
        if not design.view.in_memory:
            raise AbsentError(
                "Residuals and fittedvalues exist only for data in memory; use predict()."
            )
        return self._of_own_rows(design, Run())

    @property
    def fittedvalues(self) -> Any:
        """As in statsmodels, the log odds of each class but the baseline."""
        eta, _, index = self._in_memory()
        return _labelled(eta, index)

    @property
    def resid_response(self) -> Any:
        """Each class's indicator less its probability."""
        eta, observed, index = self._in_memory()
        return _labelled(np.eye(self.J)[observed] - probabilities(eta.T).T, index)

    resid = resid_response

    @property
    def resid_misclassified(self) -> Any:
        """1 where the likeliest class is not the row's own, and otherwise 0."""
        eta, observed, index = self._in_memory()
        return _labelled((with_baseline(eta.T).argmax(axis=0) != observed) + 0 * eta[:, 0], index)

    @property
    def resid_pearson(self) -> Any:
        raise AbsentError("A multinomial model has resid_response and resid_misclassified only.")

    def pred_table(self, *, n_jobs: int | None = None, progress: Progress = "auto") -> Array:
        """Counts of rows by their own class (down) and their likeliest class (across)."""
        design, state, count = self._attached("pred_table()").design, self._state, self.J
        assert design.stacking is not None and design.stacking.classes is not None
        classes = design.stacking.classes.values

        def cells(block: Block) -> tuple[Array]:
            eta = _predictors(block.x, state).T
            cell = count * np.searchsorted(classes, block.y) + with_baseline(eta).argmax(axis=0)
            is_known = ~np.isnan(eta[0] + block.y)
            return (np.bincount(cell[is_known], block.full(block.frequency)[is_known], count**2),)

        return design.sum("classifying", cells, Run(n_jobs, progress))[0].reshape(count, count)

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Absent, as in statsmodels."""
        raise NotImplementedError(
            "A multinomial model has no get_prediction. predict gives the probabilities, and "
            "get_margeff their average changes with standard errors."
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Absent, as two levels differ by one amount for each class."""
        raise ValueError(
            "Two levels differ by one amount for each class, so there is no one pairwise test. "
            "Name the class's coefficients in t_test, or test a whole term with wald_test_terms."
        )

    def _margins(self, asked: Asked, run: Run) -> Any:
        design = self._attached("get_margeff()").design.unstacked
        return class_margins(self._state, of_columns(self._state), design, run, asked)
