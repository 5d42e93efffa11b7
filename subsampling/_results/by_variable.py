"""The part of the results that works on whole sets of rows: effects, averages and deviances."""

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._blocks.design import Design
from subsampling._checks import MAX_COLUMNS, listed, warn
from subsampling._formula.encoder import Encoder
from subsampling._results.averages import AveragePredictions, MarginalEffects
from subsampling._results.averaging import Averaged, MeanFunction, average, observed_response
from subsampling._results.prediction import Predicting
from subsampling._results.question import Groups, Question, changeable, settings
from subsampling._results.variables import (
    Variable,
    offset_columns,
    require_own_values,
    require_variable,
    require_whole_constant,
    settled,
)
from subsampling._run import Run
from subsampling._typing import Progress
from subsampling.exceptions import AliasedWarning, LimitError


class ByVariable(Predicting):
    def marginal_effects(
        self,
        variables: Any = None,
        *,
        by: Any = None,
        at: Mapping[Any, Any] | None = None,
        data: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> MarginalEffects:
        """The average effect of each variable on the mean, through every term that it enters.

        A number has a slope. A label, a boolean or a 0/1 column has the difference between each
        level and the baseline. Rows count by their weights and binomial trials.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all that the formula's terms use.
        by : str, values or a list of those, optional
            Average within the groups of these columns.
        at : mapping, optional
            Values to give variables in all rows. Each combination has its own averages.
        data : optional
            Other rows than the fit's, from any source.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"x": [1, 2, 3, 4, 5], "y": [1.1, 3.8, 9, 16.2, 24.9]}
        >>> results = ss.ols("y ~ x + I(x**2)", data).fit_exact()
        >>> results.marginal_effects().params.round(6).to_dict()
        {'x': 6.0}
        """
        if not self._report.is_linear:
            self._refuse_with_effects(
                "marginal_effects of a nonlinear mean",
                "Write the factors in the formula, or report summary(exponentiate=True).",
            )
        run = Run(n_jobs, progress)
        design, encoder = self._to_average("marginal_effects()", data, run)
        offsets = offset_columns(design.maker)
        names = self._variable_names(variables, encoder, list(offsets.values()))
        chosen = [Variable.of(name, encoder, offsets) for name in names]
        require_own_values([f for each in chosen for f in each.factors.values()], design, run)
        # A few new rows might pass a count off as a 0/1 column.
        typical = design if data is None or not self._fit else self._to_average("", None, run)[0]
        chosen = settled(chosen, encoder, typical, bool(self._state.null.size), run)
        if not any(each.labels for each in chosen):
            raise ValueError("No variable of the model varies, so there are no marginal effects.")
        found, arguments = self._answer(design, encoder, chosen, by, at, data is None, run)
        effects = MarginalEffects(*arguments)
        if (
            len(flat := np.flatnonzero((found.values == 0) & ~found.jacobian.any(axis=1)))
            and not at
        ):
            warn(
                f"{listed(effects._state.description.names[k] for k in flat)} changes the mean in "
                "none of the rows. If it acts in steps, compare average_predictions(at=...).",
                SpecificationWarning,
            )
        return effects

    def average_predictions(
        self,
        *,
        by: Any = None,
        at: Mapping[Any, Any] | None = None,
        data: Any = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> AveragePredictions:
        """The mean prediction, beside the mean response. The arguments are `marginal_effects`'.

        Each row keeps its offset and exposure, unless `at` sets their columns.

        Examples
        --------
        >>> import subsampling as ss
        >>> data = {"claims": [0, 2, 1, 5], "town": list("aabb"), "years": [1, 3, 1, 2]}
        >>> results = ss.poisson("claims ~ town", data, exposure="years").fit_exact()
        >>> results.average_predictions(by="town", at={"years": 1}).params.round(2).tolist()
        [0.5, 2.0]
        """
        self._refuse_with_effects(
            "average_predictions", "predict gives the values alone, and evaluate their deviance."
        )
        run = Run(n_jobs, progress)
        design, encoder = self._to_average("average_predictions()", data, run)
        found, arguments = self._answer(design, encoder, [], by, at, data is None, run)
        is_observed = not at and design.maker.response is not None
        return AveragePredictions(
            *arguments,
            rows=np.resize(found.rows, len(found.values)),
            observed=found.observed.ravel() if is_observed else None,
        )

    def _to_average(self, call: str, data: Any, run: Run) -> tuple[Design, Encoder]:
        encoder = self._variable_encoder
        if data is not None:
            return self._other_rows(data, run, is_scored=False), encoder
        design = self._own_design(f"Without data=, {call}")
        if self._encoder is None:
            view = design.view
            matrix: Any = view.whole(["exog"]).columns["exog"]
            columns = dict(zip(encoder.inputs, matrix.reshape(len(matrix), -1).T, strict=True))
            design = replace(design, view=replace(view, arrays={**view.arrays, **columns}))
        return design, encoder

    def _variable_names(self, given: Any, encoder: Encoder, offsets: list[Hashable]) -> list[Any]:
        state = self._state.of_columns()
        used = sorted({k for subterm, _ in encoder.spans for k in subterm.factors})
        known = list(dict.fromkeys(name for k in used for name in encoder.factors[k].inputs))
        if (
            self._encoder is None
            and state.constant is not None
            and np.count_nonzero(state.constant) == 1
        ):
            del known[int(np.flatnonzero(state.constant)[0])]
        absorbed = state.fixed_effects.effects.inputs if state.fixed_effects else []
        if given is None:
            return [name for name in known if name not in absorbed]
        names = list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]
        if not names:
            raise ValueError("variables is empty: name at least one, or leave it out.")
        for name in names:
            if name in absorbed:
                self._refuse_with_effects(f"The effect of {name!r}", "Write it in the formula.")
            require_variable("variables", name, [*known, *offsets])
        return names

    def _answer(
        self,
        design: Design,
        encoder: Encoder,
        variables: Sequence[Variable],
        by: Any,
        at: Mapping[Any, Any] | None,
        is_own: bool,
        run: Run,
    ) -> tuple[Averaged, tuple[Any, ...]]:
        """The averages, and the arguments of the class that shows them."""
        state, description = replace(self._state, use_t=self.use_t), self._state.description
        grid = settings(
            at, dict.fromkeys([*encoder.inputs, *offset_columns(design.maker).values()])
        )
        touched = [each for each in encoder.factors if grid[0].keys() & set(each.inputs)]
        require_own_values(touched, design, run)
        changed = [*grid[0], *(each.name for each in variables)]
        require_whole_constant(changed, encoder, state.of_columns().basis)
        groups, design = Groups.on(design, by, [*design.maker.inputs, *encoder.inputs], run)
        is_observed = not (variables or at or design.maker.response is None)
        question = Question(
            MeanFunction.of(state, self._report.expansion),
            changeable(design, encoder, changed),
            variables,
            grid,
            groups,
            functools.partial(observed_response, self._report) if is_observed else None,
        )
        found = average(state, question.scan(design, run), groups.order(design, run))
        if len(found.values) > MAX_COLUMNS:
            raise LimitError(
                f"There are {len(found.values):,} averages, and the limit is {MAX_COLUMNS:,}. Ask "
                "for fewer variables, groups or values at a time."
            )
        covariance = self._covariance_of_averages(
            found.jacobian, found.contributions if is_own else None
        )

        labels = [label for each in variables for label in each.labels]
        ways = {
            "class": ([description.response], [(each,) for each in description.classes]),
            "variable": (["variable"], [(each,) for each in labels]),
            "at": (list(grid[0]), [tuple(each.values()) for each in grid]),
            "by": ([f"own {k}" if k in grid[0] else k for k in groups.names], found.keys),
        }
        ways = {part: way for part, way in ways.items() if all(way)}
        rows = [sum(each, ()) for each in itertools.product(*(keys for _, keys in ways.values()))]
        columns = [name for names, _ in ways.values() for name in names]
        keys = pd.DataFrame(rows if ways else [], columns=columns, dtype=object)
        parts = [part for part, (names, _) in ways.items() for _ in names]
        notes = _notes(variables)
        if count := int(np.isnan(found.values).sum()):
            notes.append(
                f"The fit does not determine {count:,} of the averages, which are NaN: they need a "
                "coefficient that is aliased or separated, or a combination that no row has."
            )
            warn(notes[-1], AliasedWarning)
        return found, (state, keys, parts, found.values, covariance, float(found.rows.sum()), notes)


def _notes(variables: Sequence[Variable]) -> list[str]:
    notes = []
    if compared := [each.name for each in variables if each.levels]:
        notes.append(
            f"For {listed(compared)}, each effect is a difference from the baseline level."
            + " The others are slopes." * (len(compared) < len(variables))
        )
    if steps := [name for each in variables for name in each.steps]:
        notes.append(f"The slopes leave out the jumps of {listed(dict.fromkeys(steps))}.")
    return notes
