"""What a model does with costly columns: draw waves, and fit the rows that were measured."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from subsampling._checks import choose, is_number, listed, warn, whole_number
from subsampling._formula.coding import resolve_factors
from subsampling._formula.condition import Condition
from subsampling._formula.parse import parse
from subsampling._formula.terms import resolve_terms
from subsampling._measured.costly import Costly, MeasuredDesign
from subsampling._measured.measurements import MeasuredSample, gather, known_only_in, measured_rows
from subsampling._measured.proxies import PerBlock, ProxyModel
from subsampling._measured.waves import best_scores, next_wave, stream_for
from subsampling._models.lazy import LazyModel
from subsampling._run import Run, threads_for
from subsampling._sampling.methods import resolve_method
from subsampling._sampling.sample import Sample
from subsampling._sampling.streams import repeatable, seed_of
from subsampling._sampling.user_methods import given_scores
from subsampling._sources.native import name_of
from subsampling._typing import Progress, Seed, Terms
from subsampling.exceptions import DataError


class MeasuringModel(LazyModel):
    def draw(
        self,
        size: float,
        method: Any = None,
        *,
        after: Sample | None = None,
        terms: Terms = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
        **options: Any,
    ) -> Sample:
        """Choose exactly `size` more rows to measure. Without `measured=`, the response is costly.

        Parameters
        ----------
        size : int or float
            Rows, or a fraction in (0, 1) of the usable rows.
        method : "uniform" or array, optional
            Or your own positive scores, one for each row as given. By default, rows are favoured
            whose leverage is high and whose proxy is most uncertain.
        after : Sample, optional
            The earlier waves. The new sample includes them, and what they have recorded guides it.
        terms : str or list, optional
            The coefficients or formula terms that matter.
        rng : seed or generator, optional
            Later waves go on with the first one's.
        n_jobs, progress, **options
            As for `fit_subsample`.

        Examples
        --------
        >>> import subsampling as ss
        >>> frame = ss.datasets.zhu("GA", n=5_000, p=2, rng=0).frame
        >>> model = ss.ols("y ~ x1", frame.drop(columns="y"), proxies={"y": "x2"})
        >>> len(model.draw(200, after=model.draw(100, rng=0)))
        300
        """
        self._check_options(MeasuringModel.draw, options)
        if not isinstance(after, Sample | None):
            raise TypeError(f"after must be a Sample; got {type(after).__name__}.")
        run = Run(n_jobs, progress)
        costly = self._costly_beside(None, run) or self._with_costly(self._columns()[1], run)
        seed = None if after is None else after._records.seed
        if after is None or after._records.entropy is None:
            seed = seed_of(rng := repeatable(rng))
        design, stream = costly.design, stream_for(after, rng)
        is_share = is_number(size) and 0 < size < 1
        size = whole_number("size", round(size * design.census(run).n_usable) if is_share else size)
        measured = None
        if after is not None:
            measured = gather(costly, self._without_unused_records(after, costly), True, run)
        if method is not None and terms is not None:
            raise ValueError("terms steers the default method only.")
        with threads_for(design.width):
            if method is None:
                label = "leverage and uncertainty"
                scores = self._scores(costly, measured, terms, options, run)
            elif isinstance(method, str) or not np.ndim(method):
                choose("method", method, [None, "uniform"])
                label, scores = "uniform", lambda block: np.ones(len(block))
            else:
                design = resolve_method(method, design)[1]
                label, scores = "given scores", given_scores
            sample = next_wave(design, scores, size, label, after, stream, run)
        incomplete = costly.incomplete_columns(run)
        if incomplete and (after is None or after._origin.n_usable != sample._origin.n_usable):
            warn(
                f"{design.n_selected - sample._origin.n_usable:,} rows have gaps in "
                f"{listed(incomplete)} and cannot be drawn, so no fit of this sample can stand for "
                "them, not even a prevalence. Fill the gaps before you measure, or leave those "
                "rows out of every model with subset=.",
                SpecificationWarning,
            )
        sample = sample._noting(seed=seed, incomplete=incomplete)
        return sample._awaiting(costly.names, costly.columns, run)

    def _check_options(self, call: Any, options: dict[str, Any]) -> None:
        raise NotImplementedError

    def _scores(
        self,
        costly: Costly,
        measured: MeasuredSample | None,
        terms: Terms,
        options: Mapping[str, Any],
        run: Run,
    ) -> PerBlock:
        loss = None if self._requirements().has_classes else self._loss(**options)
        model, design = ProxyModel.of(costly, loss, run), costly.design
        equations = []
        if measured is not None and costly.has_response and len(measured.sample) > 2 * design.width:
            own = self._of_measured(costly, measured, run)._design
            rows = measured_rows(measured, own, run)[1]
            if model.is_known_from(rows):
                equations = model.after_measuring(rows, 1 / measured.sample._expected)
        columns = resolve_terms(terms, design.names, design.spans)
        return best_scores(model, equations, columns, run)

    def _columns(self) -> tuple[list[Any], list[Any]]:
        """Those of the data that the formula reads, and those of its response."""
        recipe = self._recipe
        assert recipe is not None
        if recipe.formula is None:
            return ["endog", "exog"], ["endog"]
        description = parse(recipe.expanded)
        found = resolve_factors(description, self._design.source, recipe.scope)
        return list(dict.fromkeys(found.columns)), found.columns_of(description.lhs_termlist)

    def _with_costly(self, names: list[Any], run: Run) -> Costly:
        assert self._recipe is not None
        if self._recipe.formula is None:
            if "exog" in names:
                raise DataError(
                    "A column of exog is known only for the sample's rows. To fit it as a costly "
                    "predictor, build the model from a formula and data."
                )
            self._recipe.check_beside_costly(names)
            return Costly.of_arrays(self._design)
        return self._recipe.costly(names, self._requirements(), run)

    def _costly_beside(self, sample: Sample | None, run: Run) -> Costly | None:
        """The columns that were declared costly, or that are known only in the sample."""
        design = self._design
        if self._costly or sample is None:
            return self._costly
        columns, responses = self._columns()
        names = known_only_in(sample, design, columns, responses, run)
        return self._with_costly(names, run) if names else None

    def _without_unused_records(self, sample: Sample, costly: Costly | None) -> Sample:
        """A cheap column is read from the data, so a fit's sample must show the data's values."""
        records, recipe = sample._records, self._recipe
        changed = [name for name in records.values if costly is None or name not in costly.names]
        if not (changed := list(filter(records.changes, changed))):
            return sample
        assert recipe is not None
        design = self._design if costly is None else costly.design
        read = [*design.maker.inputs, *(() if costly is None else costly.columns)]
        if condition := Condition.of_subset(recipe.subset, design.source, recipe.scope):
            read += condition.inputs
        if unused := [name for name in changed if name in map(name_of, read)]:
            warn(
                f"The sample has recorded other values of {listed(unused)} than the data's, and "
                "the model uses the data's. To use the records, name the column in measured=. "
                "Otherwise leave it out of what you record.",
                SpecificationWarning,
            )
        return sample._noting(values={k: v for k, v in records.values.items() if k not in unused})

    def _of_measured(self, costly: Costly, measured: MeasuredSample, run: Run) -> Any:
        """This model, with the design of the measured rows."""
        recipe, design, model = self._recipe, self._design, copy.copy(self)
        assert recipe is not None
        model._costly = None
        if recipe.formula is not None:
            source = costly.with_measurements(measured.columns, 1 / measured.sample._expected)
            model._names = None if self._costly else self._names
            own = replace(recipe.without_costly(), data=source)
            model._recipe, design = model._designed(own, run)
        rows = measured.sample.rows
        model._known_design = MeasuredDesign.of(design, costly.design, costly.names, rows)
        return model
