"""Smoking and a rare disease in a weighted survey: odds ratios, a risk difference, and subtypes.

The survey is simulated, and the true odds ratio of current smokers is 2.5.
"""

import numpy as np
import pandas as pd

import subsampling as ss

rng, n = np.random.default_rng(0), 300_000
habits = ["never", "former", "current"]
people = pd.DataFrame(
    {
        "age": rng.uniform(30, 85, n),
        "sex": rng.choice(["female", "male"], n),
        "smoking": pd.Categorical(rng.choice(habits, n, p=[0.55, 0.27, 0.18]), habits),
        "bmi": rng.normal(27, 4, n),
        "district": rng.integers(400, size=n),
    }
)
people["weight"] = rng.lognormal(5, 0.4, n) * np.where(people.age > 65, 0.5, 1)
odds = 0.003 * np.array([1, 1.4, 2.5])[people.smoking.cat.codes] * np.exp((people.age - 55) / 20)
people["ill"] = rng.random(n) < odds / (1 + odds)
is_severe = rng.random(n) < np.where(people.smoking == "current", 0.4, 0.2)
stage = np.where(people.ill, np.where(is_severe, "severe", "mild"), "none")
people["stage"] = pd.Categorical(stage, ["none", "mild", "severe"])  # the first is the baseline
people.loc[rng.random(n) < 0.05, "bmi"] = np.nan

# The survey drew whole districts, so they are the clusters.
by_district = {"cov_type": "cluster", "cov_kwds": {"groups": "district"}}
predictors = "smoking + I(age / 10) + sex + bmi"
risk = ss.logit(f"ill ~ {predictors}", people, survey_weights="weight").fit_exact(**by_district)
print(risk.summary(exponentiate=True))
print(risk.wald_test_terms(scalar=True))
figure = risk.plot_coefficients(exponentiate=True)

# The population's risk if nobody had smoked, and if everybody did.
complete = people.dropna()
weights = complete.weight / complete.weight.mean()
for habit in ("never", "current"):
    everyone = complete.assign(smoking=habit)
    average = risk.get_prediction(everyone, average=True, agg_weights=weights)
    print(f"Risk if smoking were {habit!r} for all: {1_000 * average.predicted[0]:.1f} in 1,000")

stages = ss.mnlogit(f"stage ~ {predictors}", people, survey_weights="weight")
by_stage = stages.fit_exact(**by_district)
print(by_stage.summary(exponentiate=True, terms="smoking"))
print(by_stage.t_test("stage=severe: smoking[T.current] = stage=mild: smoking[T.current]"))
