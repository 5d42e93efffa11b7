"""Multinomial logit."""

from dataclasses import replace
from typing import Any

from statsmodels.discrete import discrete_model

from subsampling._blocks.build import Requirements
from subsampling._blocks.classes import by_class
from subsampling._blocks.design import Design
from subsampling._blocks.stack import Stacking
from subsampling._fitting.state import Description
from subsampling._losses.multinomial import MultinomialLoss
from subsampling._measured.costly import refuse_all_rows
from subsampling._models.recipe import Recipe
from subsampling._models.subsampled import SubsampledModel
from subsampling._run import Run


class _OfLabels(discrete_model.MNLogit):
    """A formula gives labels a column each, which statsmodels' class would refuse."""

    _formula_max_endog = None
    _response: str

    def __init__(self, endog: Any, exog: Any, **kwargs: Any) -> None:
        name, used = self._response, endog.loc[:, endog.any()]
        super().__init__(used.rename(columns=lambda each: each[len(name) + 1 : -1]), exog, **kwargs)
        self.data.ynames, self.data.cov_names.names = name, [name, None]


class MNLogit(SubsampledModel, discrete_model.MNLogit):
    """statsmodels' multinomial logit, with `fit_fast`, `fit_exact` and `fit_subsample`.

    The response may hold numbers, text or categories. The first class is the baseline, and
    `params` has a column for each of the others.

    Examples
    --------
    >>> import pandas as pd, subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=5_000, p=1, rng=0).frame
    >>> frame["third"] = pd.qcut(frame.y, 3, labels=["low", "middle", "high"])
    >>> list(ss.mnlogit("third ~ x1", frame).fit_exact().summary_frame(terms="x1").index)
    ['third=middle: x1', 'third=high: x1']
    """

    _statsmodels = discrete_model.MNLogit
    _options = ("check_rank", "missing", "hasconst")

    def __init__(self, endog: Any, exog: Any, check_rank: bool = True, **kwargs: Any) -> None:
        self._start(Recipe({"check_rank": check_rank, **kwargs}, endog, exog), Run())

    def _requirements(self) -> Requirements:
        return Requirements(has_classes=True)

    def _designed(self, recipe: Recipe, run: Run) -> tuple[Recipe, Design]:
        recipe, design = super()._designed(recipe, run)
        return recipe, by_class(design, run)

    def _statsmodels_for(self, design: Design | None) -> Any:
        response = design and design.portable and design.maker.response
        if not (response and response.factors[0].levels):
            return self._statsmodels
        return type("MNLogit", (_OfLabels,), {"_response": response.names[0]})

    def _pass_names_on(self, data: Any, design: Design) -> None:
        super()._pass_names_on(data, design.unstacked)

    @property
    def _stacking(self) -> Stacking:
        if self._design.stacking is None:
            refuse_all_rows("Naming the classes", self._costly.names if self._costly else [])
        return self._design.stacking

    @property
    def _description(self) -> Description:
        description, classes = super()._description, self._stacking.classes
        assert classes is not None
        columns = self._design.unstacked.names if self._names is None else self._names.xnames
        return replace(
            description,
            names=list(replace(self._stacking, response=description.response).names(columns)),
            classes=classes.labels,
            columns=tuple(columns),
            is_tested_against_null=True,
        )

    def _loss(self, **options: Any) -> MultinomialLoss:
        assert self._stacking.classes is not None
        return MultinomialLoss(self._stacking.classes, self._design.unstacked.width)
