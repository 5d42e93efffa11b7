"""Studies of a costly column, repeated over seeds on data where it is known for all rows."""

import functools
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import subsampling as ss
from tests.reference import load

TERMS = "x1 + x2 + d1 + d2"


@functools.lru_cache(maxsize=2)
def simulated(seed=0, n=50_000, extra=0):
    """Each response has a good proxy. The events have several more."""
    rng = np.random.default_rng([seed, 1])
    normal = functools.partial(rng.normal, size=n)
    data = pd.DataFrame(
        {"x1": normal(), "x2": normal(), **{f"z{j}": normal() for j in range(extra)}}
    )
    data = data.assign(d1=1.0 * (rng.random(n) < 0.5), d2=1.0 * (rng.random(n) < 0.1))
    eta = (0.6 * data.x1 - 0.3 * data.x2 + 0.4 * data.d1 + 0.8 * data.d2).to_numpy()
    y, count = 1.0 * (rng.random(n) < expit(eta - 3.3)), rng.poisson(np.exp(eta / 2 + 0.5))
    level = eta + normal() * (1 + data.d1 / 2)
    three = np.argmax(np.c_[0 * eta, eta, -eta / 2] + rng.gumbel(size=(n, 3)), axis=1)
    labels = np.array(["low", "middle", "top"])
    chance = expit(2.4 * (3 * y + normal()) - 6.2 + 0.3 * data.d1)
    return data.assign(
        y=y,
        code=1.0 * (rng.random(n) < np.where(y == 1, 0.85, 0.02 + 0.02 * data.d1)),
        chance=chance,
        reversed=1 - chance,
        noise=rng.random(n),
        count=count,
        count_guess=rng.binomial(count, 0.9) + rng.poisson(0.3, n),
        level=level,
        level_guess=2 + 0.8 * level + 0.3 * normal(),
        level_noise=normal(),
        three=labels[three],
        three_guess=labels[np.where(rng.random(n) < 0.9, three, rng.integers(3, size=n))],
    )


@functools.cache
def flights():
    data = load("flights").query("month < 3").dropna(subset="arr_delay")
    return data.assign(late=1.0 * (data.arr_delay > 15), left_late=1.0 * (data.dep_delay > 15))[
        ["late", "left_late", "arr_delay", "dep_delay", "air_time", "distance", "hour", "origin"]
    ]


@functools.cache
def politeness():
    data = load("politeness")
    is_polite = data.model_label == "polite"
    return data.assign(chance=data.model_confidence.where(is_polite, 1 - data.model_confidence))


@dataclass
class Study:
    data: object
    build: object
    formula: str
    proxies: dict
    size: int
    options: dict = field(default_factory=dict)

    @functools.cached_property
    def frame(self):
        return self.data()

    @functools.cached_property
    def full(self):
        return self.build(self.formula, self.frame)

    @functools.cached_property
    def exact(self):
        return self.full.fit_exact(**self.options)

    @functools.cached_property
    def model(self):
        used = [name for name in self.frame if name in f"{self.formula} {self.proxies}"]
        cheap = self.frame[used].drop(columns=list(self.proxies))
        return self.build(self.formula, cheap, proxies=self.proxies)

    def sample(self, seed, shares=(1.0,), method=None):
        sample = None
        for size in np.diff(np.rint(np.cumsum([0, *shares]) * self.size)):
            sample = self.model.draw(size, method, after=sample, rng=seed, **self.options)
            sample = sample.record(self.frame.iloc[sample.rows][list(self.proxies)])
        return sample

    def fit(self, seed, shares=(1.0,), method=None):
        return self.model.fit_subsample(sample=self.sample(seed, shares, method), **self.options)

    def uniform(self, seed):
        return self.full.fit_subsample(
            self.size, "uniform", scheme="fixed", rng=seed, **self.options
        )

    @functools.cached_property
    def information(self):
        return np.linalg.inv(self.full.fit_exact(cov_type="nonrobust", **self.options).cov_params())

    def excess_loss(self, params):
        gap = np.ravel(params, "F") - np.ravel(self.exact.params, "F")
        return np.nan_to_num(gap @ self.information @ gap, nan=np.inf)

    def repeated(self, fit, seeds):
        """The median excess loss, and how often each interval holds the full-data fit or warns."""
        losses, covers, truth = [], [], np.ravel(self.exact.params, "F")
        for seed in seeds:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                found = fit(seed)
            low, high = np.asarray(found.conf_int(estimand="full_data")).T
            losses.append(self.excess_loss(found.params))
            covers.append(((low <= truth) & (truth <= high)) | bool(said))
        return np.median(losses), np.mean(covers, axis=0)


def _simulation(build, response, proxy, size=1_500, **options):
    return Study(simulated, build, f"{response} ~ {TERMS}", {response: proxy}, size, options)


def _wide(build, response, proxy):
    formula = f"{response} ~ {TERMS} + " + " + ".join(f"z{j}" for j in range(35))
    return Study(functools.partial(simulated, extra=35), build, formula, {response: proxy}, 600)


_ROUTE = "distance + hour + origin"
STUDIES = {
    "politeness": Study(
        politeness, ss.logit, "polite ~ f3 + f10 + f13 + f16", {"polite": "chance"}, 600
    ),
    "flights, logit": Study(flights, ss.logit, f"late ~ {_ROUTE}", {"late": "left_late"}, 1_000),
    "flights, OLS": Study(
        flights, ss.ols, f"arr_delay ~ {_ROUTE}", {"arr_delay": "dep_delay"}, 1_000
    ),
    "flights, predictor": Study(
        flights, ss.ols, f"air_time ~ late + {_ROUTE}", {"late": "left_late"}, 1_000
    ),
    "code": _simulation(ss.logit, "y", "code"),
    "probability": _simulation(ss.logit, "y", "chance"),
    "noise": _simulation(ss.logit, "y", "noise"),
    "reversed": _simulation(ss.logit, "y", "reversed"),
    "Poisson": _simulation(ss.poisson, "count", "count_guess", 1_000),
    "quantile 0.75": _simulation(ss.quantreg, "level", "level_guess", 1_000, q=0.75),
    "multinomial": _simulation(ss.mnlogit, "three", "three_guess", 1_000),
    "40 columns": _wide(ss.ols, "level", "level_guess"),
    "40 columns, noise": _wide(ss.ols, "level", "level_noise"),
}
