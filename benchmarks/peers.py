"""Each package's route from a pandas frame to coefficients, at its fastest settings."""

import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import glum
import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import subsampling as ss

QUANTILE = 0.75
_RESPONSES = {"ols": "real", "quantile": "real", "logit": "binary", "poisson": "count"}
_FAMILIES = {"logit": sm.families.Binomial, "poisson": sm.families.Poisson}
_R_SCRIPT = """
suppressMessages(library(quantreg))
args <- commandArgs(TRUE); n <- as.integer(args[2])
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), n)
frame <- data.frame(values); set.seed(1)
time <- system.time(fit <- suppressWarnings(rq(X1 ~ ., as.numeric(args[3]), frame, method = "pfn")))
cat(time[["elapsed"]], format(coef(fit), digits = 17))
"""


@dataclass
class Job:
    kind: str
    frame: pd.DataFrame
    names: list

    @property
    def response(self):
        return _RESPONSES[self.kind]

    @property
    def formula(self):
        return f"{self.response} ~ {' + '.join(self.names)}"

    @property
    def options(self):
        return {"q": QUANTILE} if self.kind == "quantile" else {}

    def _model(self, library):
        if self.kind in _FAMILIES:
            return library.glm(self.formula, self.frame, family=_FAMILIES[self.kind]())
        return (library.ols if self.kind == "ols" else library.quantreg)(self.formula, self.frame)

    def subsample(self, size, seed):
        return self._model(ss).fit_subsample(size, rng=seed, progress=False, **self.options)

    def statsmodels(self, _):
        results = self._model(smf).fit(**self.options)
        assert results.bse is not None
        return results.params.to_numpy()

    def _predictors(self):
        """Columns are handed over directly, which is faster than these packages' formulas."""
        x = self.frame[self.names]
        return x if x.dtypes.iloc[0].kind == "f" else x.astype("category")

    def glum(self, solver):
        family = "binomial" if self.kind == "logit" else self.kind
        fit = glum.GeneralizedLinearRegressor(
            family=family, alpha=0, solver=solver, drop_first=True
        )
        fit.fit(self._predictors(), self.frame[self.response])
        return np.append(fit.intercept_, fit.coef_)

    def scikit_learn(self, solver):
        if self.kind == "logit":
            fit = LogisticRegression(C=np.inf, solver=solver)
        else:
            fit = PoissonRegressor(alpha=0, solver=solver)
        fit.fit(pd.get_dummies(self._predictors(), drop_first=True), self.frame[self.response])
        return np.append(fit.intercept_, fit.coef_)

    def pyfixest(self, _):
        fit = pyfixest.feols(self.formula, self.frame, copy_data=False, store_data=False, lean=True)
        return fit.coef().to_numpy()

    def peers(self, with_scikit_learn=False):
        if self.kind == "ols":
            return {"pyfixest": self.pyfixest}
        if self.kind == "quantile":
            return {}
        runners = {f"glum, {s}": lambda _, s=s: self.glum(s) for s in ("irls-ls", "lbfgs")}
        for solver in ("lbfgs", "newton-cholesky") if with_scikit_learn else ():
            runners[f"scikit-learn, {solver}"] = lambda _, s=solver: self.scikit_learn(s)
        return runners

    def r_quantreg(self):
        """R's own time for `rq(method = "pfn")`, and its coefficients; `None` without it."""
        if shutil.which("Rscript") is None:
            return None
        with tempfile.TemporaryDirectory() as folder:
            data, script = Path(folder, "data"), Path(folder, "fit.R")
            self.frame[[self.response, *self.names]].to_numpy().T.tofile(data)
            script.write_text(_R_SCRIPT)
            command = ["Rscript", script, data, str(len(self.frame)), str(QUANTILE)]
            done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            return None
        seconds, *params = map(float, done.stdout.split())
        return seconds, np.array(params)
