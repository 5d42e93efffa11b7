"""How a GLM is reported, and how its family is saved."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from subsampling._blocks.maker import ResponseRule
from subsampling._kernel.columns import LOGIT, Link
from subsampling._losses.glm import GlmLoss
from subsampling._losses.weighted import FitStatistics, Weighted
from subsampling._reports.base import LikelihoodReport, Report
from subsampling._reports.glm_statistics import GlmStatistics
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError


class GlmReport(LikelihoodReport):
    kind = "glm"
    printed = (
        *("scale", "llf", "deviance", "pearson_chi2", "pseudo_rsquared", "aic"),
        *("prsquared", "llnull", "llr_pvalue"),
    )
    offers = frozenset(
        {"family", "pseudo_rsquared", "get_prediction", "get_margeff", "elemental estimates"}
        | {"resid_pearson", "t_test_pairwise", "resid_deviance"}
    )
    discrepancy = "deviance"
    elemental_scope = "The elemental diagnostics are those of the GLM's last least-squares step."
    _loss: GlmLoss | None

    def __init__(self, description: Mapping[str, Any], loss: GlmLoss | None = None) -> None:
        super().__init__(description, loss)
        self._namespace: Mapping[str, Any] = {}
        family, link = description["family"], description["link"].lower()
        self.is_log_odds = loss is not None and loss.kernel_link == Link(LOGIT)
        if link == "log" and family in ("Poisson", "NegativeBinomial"):
            self.ratio_name = "rate ratio"
        elif family == "Binomial":
            self.ratio_name = {"logit": "odds ratio", "log": "risk ratio"}.get(link, "exp(coef)")

    @staticmethod
    def _describe(loss: GlmLoss) -> dict[str, Any]:
        return {
            "family": type(loss.family).__name__,
            "family_options": _options(loss.family),
            "link": type(loss.link).__name__,
            "link_options": _options(loss.link),
        }

    def with_names(self, namespace: Mapping[str, Any]) -> Report:
        report = GlmReport(self.description)
        report._namespace = namespace
        return report

    @functools.cached_property
    def family(self) -> families.Family:
        if self._loss is not None:
            return self._loss.family
        try:
            return _restore_family(self.description, self._namespace)
        except KeyError as missing:
            raise DataError(
                f"The model's family needs {missing}, which is not part of saved results. "
                f"Supply it with load(path, namespace={{{missing}: ...}})."
            ) from None

    def statistics(self, guide: Weighted) -> FitStatistics:
        assert self._loss is not None
        return GlmStatistics.of(self._loss, guide)

    def simulate(
        self, eta: Array, scale: PerRow, trials: PerRow, rng: np.random.Generator
    ) -> Array:
        family, mu = self.family, self.mean(eta)
        if isinstance(family, families.Binomial):
            return rng.binomial(np.rint(trials).astype(int), mu) / trials
        if not hasattr(family, "get_distribution"):
            raise ValueError(f"statsmodels cannot draw from the {type(family).__name__} family.")
        return family.get_distribution(mu, scale).rvs(len(mu), random_state=rng).astype(float)

    @property
    def head_lines(self) -> list[tuple[str, str]]:
        def with_parameters(part: str) -> str:
            options = self.description[f"{part}_options"]
            numbers = [f"{k} = {v:g}" for k, v in options.items() if type(v) in (int, float)]
            return ", ".join([self.description[part], *numbers])

        return [
            ("Model Family:", with_parameters("family")),
            ("Link Function:", with_parameters("link")),
        ]

    @property
    def link(self) -> links.Link:
        return self.family.link

    def variance(self, mean: Array, scale: float, theta: Array) -> PerRow:
        # As in statsmodels, it leaves out the scale.
        return self.family.variance(mean)

    @functools.cached_property
    def _unscaled_loss(self) -> GlmLoss:
        return GlmLoss(self.family, 1.0)

    @property
    def response_rule(self) -> ResponseRule:
        return ResponseRule(*self._unscaled_loss.response_rule())

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return self._unscaled_loss.deviance(y, eta)


def _options(instance: Any) -> dict[str, Any]:
    """The constructor's arguments, read back from the attributes of the same names."""
    options = {}
    for name in inspect.signature(type(instance)).parameters:
        value = getattr(instance, name, None)
        if name == "dbn":
            # A frozen distribution has no name, and so cannot be restored.
            options[name] = str(getattr(value, "name", "a frozen distribution"))
        elif isinstance(value, bool | int | float | np.number):
            options[name] = np.asarray(value).item()
    return options


def _restore_link(description: Mapping[str, Any], namespace: Mapping[str, Any]) -> Any:
    """Raises `KeyError` with the name of whatever only the user can supply."""
    options = dict(description["link_options"])
    if "dbn" in options:
        options["dbn"] = (
            namespace["dbn"] if "dbn" in namespace else _named(stats, options["dbn"], "dbn")
        )
    return _own_or_stock(description["link"], links, namespace)(**options)


def _restore_family(description: Mapping[str, Any], namespace: Mapping[str, Any]) -> Any:
    kind = _own_or_stock(description["family"], families, namespace)
    options = {"check_link": False} if "check_link" in inspect.signature(kind).parameters else {}
    link = _restore_link(description, namespace)
    return kind(link=link, **{**description["family_options"], **options})


def _own_or_stock(name: str, module: Any, namespace: Mapping[str, Any]) -> Any:
    return namespace[name] if name in namespace else _named(module, name, name)


def _named(module: Any, name: str, missing: str) -> Any:
    if not hasattr(module, name):
        raise KeyError(missing)
    return getattr(module, name)
