"""Least squares."""

from dataclasses import replace
from typing import Any

from statsmodels.regression import linear_model

from subsampling._fitting.projection import project, projection_request
from subsampling._formula.terms import chosen_columns
from subsampling._losses.base import Loss
from subsampling._losses.squared import SquaredLoss
from subsampling._measured.costly import refuse_all_rows
from subsampling._measured.measurements import gather, measured_rows
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel, refuse_beside_sample
from subsampling._results.projection import ProjectionResults
from subsampling._run import Run, threads_for
from subsampling._sampling.draw import Draw
from subsampling._sampling.sample import Sample
from subsampling._sampling.streams import Stream
from subsampling._typing import Progress, Seed, Terms


class WLS(SubsampledModel, linear_model.WLS):
    """statsmodels' weighted least squares, with `fit_subsample`.

    `weights` are variance weights. A row whose weight is zero is not usable, and is not counted.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame.assign(w=2.0)
    >>> ss.wls("y ~ x1", frame, weights="w")
    <WLS: 'y ~ x1', 5,000 rows, 2 columns>
    """

    _statsmodels = linear_model.WLS
    _options = ("weights", "missing", "hasconst", "absorb", "penalty")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        weights: Any = 1.0,
        missing: str = "none",
        hasconst: bool | None = None,
        **kwargs: Any,
    ) -> None:
        arguments = {"weights": weights, "missing": missing, "hasconst": hasconst, **kwargs}
        self._start(Recipe(arguments, endog, exog), Run())

    def _loss(self, **options: Any) -> Loss:
        return SquaredLoss()


class OLS(SubsampledModel, linear_model.OLS):
    """statsmodels' ordinary least squares, with `fit_subsample` and `fit_projection`.

    Examples
    --------
    >>> import subsampling as ss
    >>> data = ss.datasets.zhu("GA", n=5_000, p=3, rng=0)
    >>> ss.OLS(data.endog, data.exog).fit_subsample(500, rng=0).params.shape
    (3,)
    """

    _statsmodels = linear_model.OLS
    _options = ("missing", "hasconst", "absorb", "penalty")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
        **kwargs: Any,
    ) -> None:
        self._start(
            Recipe({"missing": missing, "hasconst": hasconst, **kwargs}, endog, exog), Run()
        )

    def _loss(self, **options: Any) -> Loss:
        return SquaredLoss()

    def fit_projection(
        self,
        size: float | None = None,
        method: Any = "noise_optimal",
        *,
        target: str | None = None,
        terms: Terms = None,
        sample: Sample | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> ProjectionResults:
        """The subsampled projection of Chen et al.: β̂₁ = X₁⁺·diag(m/(rπ))·y.

        It is exactly unbiased, and needs the responses of the drawn rows only. Its variance grows
        with the signal, so `fit_subsample` is usually far more precise. Rows are drawn with
        replacement. The model factors XᵀX once, and reuses it.

        Parameters
        ----------
        terms : str or list, optional
            The coefficients or formula terms to estimate; all by default.
        size, method, target, sample, rng, n_jobs, progress
            As for `fit_subsample`.

        Examples
        --------
        >>> import subsampling as ss
        >>> model = ss.ols("y ~ x1 + x2", ss.datasets.ma("T3", n=5_000, p=2, rng=0).frame)
        >>> list(model.fit_projection(500, terms="x2", rng=0).params.index)
        ['x2']
        """
        model, design, run = self, self._design, Run(n_jobs, progress)
        columns = chosen_columns(terms, design.names, design.maker.predictors.terms)
        with threads_for(design.width):
            if sample is None:
                request = projection_request(self._objective(), run, size, method, target, terms)
                drawn = Draw.anew(request, Stream.from_seed(rng), run)
            else:
                given = {"size": size, "method": method, "target": target, "rng": rng}
                refuse_beside_sample(sample, {"method": "noise_optimal"}, **given)
                model, drawn = self._projected(sample, run)
            found = project(drawn, columns, run)
        return ProjectionResults(model._description, columns, found, drawn.sample)

    def _projected(self, sample: Sample, run: Run) -> tuple[Any, Draw]:
        """The projection takes the predictors of all rows, and the responses of the drawn ones."""
        if (costly := self._costly_beside(sample, run)) is None:
            return self, Draw.earlier(sample, self._objective(), run)
        if costly.has_predictors:
            refuse_all_rows("The projection", costly.names)
        measured = gather(costly, sample, False, run)
        assert measured is not None
        model = self._of_measured(costly, measured, run)
        rows = measured_rows(measured, model._design, run)[1]
        return model, Draw(replace(model._objective(), design=costly.design), measured.sample, rows)
