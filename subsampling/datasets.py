"""The synthetic designs of the papers. None has an intercept."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri as _ndtri

from subsampling._checks import choose as _choose
from subsampling._checks import number_in as _number_in
from subsampling._checks import whole_number as _whole_number
from subsampling._typing import Array, Seed

__all__ = ["Dataset", "knight", "ma", "zhu"]


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """A linear model's data: endog = exog·params + normal noise of standard deviation `sigma`."""

    endog: Array
    exog: Array
    params: Array
    sigma: float

    @property
    def frame(self) -> pd.DataFrame:
        """The columns `y` and `x1` to `xp`."""
        frame = pd.DataFrame(self.exog, columns=self._names)
        frame.insert(0, "y", self.endog)
        return frame

    @property
    def formula(self) -> str:
        """The true model, for `frame`."""
        return f"y ~ {' + '.join(self._names)} - 1"

    @property
    def _names(self) -> list[str]:
        return [f"x{j + 1}" for j in range(len(self.params))]

    def __repr__(self) -> str:
        return (
            f"<Dataset: {len(self.endog):,} rows, {len(self.params)} columns, sigma {self.sigma:g}>"
        )


def _with_response(exog: Array, params: Array, sigma: float, rng: np.random.Generator) -> Dataset:
    sigma = _number_in("sigma", sigma, 0, 1e100, closed=True)
    return Dataset(exog @ params + sigma * rng.standard_normal(len(exog)), exog, params, sigma)


def _shape(n: int, p: int) -> tuple[int, int]:
    return _whole_number("n", n), _whole_number("p", p)


def ma(
    kind: str = "GA", n: int = 1000, p: int = 10, *, sigma: float = 3.0, rng: Seed = None
) -> Dataset:
    """The designs of Ma, Mahoney & Yu (2015), with Σᵢⱼ = 2·0.5^|i − j|.

    Parameters
    ----------
    kind : {"GA", "T3", "T1"}
        Rows from N(1, Σ), or from a multivariate t with scale Σ and 3 or 1 degrees of freedom.
        Leverage is nearly uniform, moderately uneven and very uneven.

    Notes
    -----
    The first and last ten coefficients are 1, and the others 0.1.

    Examples
    --------
    >>> from subsampling import datasets
    >>> datasets.ma("T1", rng=0)
    <Dataset: 1,000 rows, 10 columns, sigma 3>
    """
    _choose("kind", kind, ["GA", "T3", "T1"])
    (n, p), generator = _shape(n, p), np.random.default_rng(rng)
    places = np.arange(p)
    root = np.linalg.cholesky(2 * 0.5 ** np.abs(places[:, None] - places))
    exog = generator.standard_normal((n, p)) @ root.T
    if kind == "GA":
        exog += 1
    else:
        df = int(kind[1])
        exog /= np.sqrt(generator.chisquare(df, (n, 1)) / df)
    params = np.where((places < 10) | (places >= p - 10), 1.0, 0.1)
    return _with_response(exog, params, sigma, generator)


def zhu(
    kind: str = "GA", n: int = 50_000, p: int = 100, *, sigma: float = 10.0, rng: Seed = None
) -> Dataset:
    """The designs of Zhu (2016): independent entries from ½N(−μ, 1) + ½N(μ, θ²).

    Parameters
    ----------
    kind : {"GA", "MG1", "MG2", "MG3"}
        (μ, θ) is (0, 1), (0, 2), (0, 5) and (5, 1).

    Notes
    -----
    The coefficients are drawn from N(0, 1). The paper leaves the entries' scale open; it is 1 here.

    Examples
    --------
    >>> from subsampling import datasets
    >>> datasets.zhu("MG2", n=2_000, p=5, rng=0).formula
    'y ~ x1 + x2 + x3 + x4 + x5 - 1'
    """
    mixtures = {"GA": (0, 1), "MG1": (0, 2), "MG2": (0, 5), "MG3": (5, 1)}
    _choose("kind", kind, mixtures)
    shape, generator = _shape(n, p), np.random.default_rng(rng)
    (mean, spread), noise = mixtures[kind], generator.standard_normal(shape)
    exog = np.where(generator.random(shape) < 0.5, noise - mean, spread * noise + mean)
    return _with_response(exog, generator.standard_normal(shape[1]), sigma, generator)


def knight(
    kind: str = "high", n: int = 100_000, p: int = 100, *, sigma: float = 1.0, rng: Seed = None
) -> Dataset:
    """Designs like those of Knight's "Subsampling least squares and elemental estimation".

    Parameters
    ----------
    kind : {"high", "low"}
        At the default shape the largest leverage is about 35p/n or 1.7p/n.

    Notes
    -----
    The paper gives only that figure, as 40p/n and 1.7p/n. Rows here are standard normal, and for
    "high" each is multiplied by a log-normal factor. The coefficients are all 1.

    Examples
    --------
    >>> from subsampling import datasets
    >>> datasets.knight("low", n=500, p=4, rng=0).exog.shape
    (500, 4)
    """
    _choose("kind", kind, ["high", "low"])
    (n, p), generator = _shape(n, p), np.random.default_rng(rng)
    exog = generator.standard_normal((n, p))
    if kind == "high":
        # Quantiles instead of draws keep the largest leverage the same from seed to seed.
        exog *= np.exp(0.475 * generator.permutation(_ndtri((np.arange(n) + 0.5) / n)))[:, None]
    return _with_response(exog, np.ones(p), sigma, generator)
