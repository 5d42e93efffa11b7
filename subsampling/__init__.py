"""Regression from a few measured rows and a proxy, or exactly and fast from millions."""

from subsampling import datasets, exceptions, losses, methods
from subsampling._inference.bound import ErrorBound
from subsampling._models.draw import draw
from subsampling._models.glm import GLM, logit, poisson, probit
from subsampling._models.linear import OLS, WLS
from subsampling._models.m_estimator import MEstimator
from subsampling._models.multinomial import MNLogit
from subsampling._models.negative_binomial import NegativeBinomial
from subsampling._models.quantile import QuantReg
from subsampling._results.elemental import ElementalDiagnostics
from subsampling._results.marginal_effects import AveragePredictions, MarginalEffects
from subsampling._results.projection import ProjectionResults
from subsampling._results.quantile import QuantileFits
from subsampling._results.reporting import plot_coefficients
from subsampling._results.results import SubsampleResults
from subsampling._results.taylor import TaylorResults
from subsampling._sampling.sample import Sample
from subsampling._solvers.ridge import Ridge
from subsampling._sources import scan_parquet
from subsampling._sources.csv import scan_csv
from subsampling._study.compare import Study, compare
from subsampling._versions import show_versions

__version__ = "0.3.0"

ols = OLS.from_formula
wls = WLS.from_formula
glm = GLM.from_formula
quantreg = QuantReg.from_formula
mestimator = MEstimator.from_formula
mnlogit = MNLogit.from_formula
negativebinomial = NegativeBinomial.from_formula

__all__ = [
    "GLM",
    "OLS",
    "WLS",
    "AveragePredictions",
    "ElementalDiagnostics",
    "ErrorBound",
    "MEstimator",
    "MNLogit",
    "MarginalEffects",
    "NegativeBinomial",
    "ProjectionResults",
    "QuantReg",
    "QuantileFits",
    "Ridge",
    "Sample",
    "Study",
    "SubsampleResults",
    "TaylorResults",
    "compare",
    "datasets",
    "draw",
    "exceptions",
    "glm",
    "logit",
    "losses",
    "mestimator",
    "methods",
    "mnlogit",
    "negativebinomial",
    "ols",
    "plot_coefficients",
    "poisson",
    "probit",
    "quantreg",
    "scan_csv",
    "scan_parquet",
    "show_versions",
    "wls",
]
