"""A motor tariff: claim frequency, severity and pure premium, checked on a hold-out set.

The policies are simulated.
"""

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Gamma, Tweedie, links

import subsampling as ss

rng, n = np.random.default_rng(0), 250_000
policies = pd.DataFrame(
    {
        "years": rng.uniform(0.05, 1, n),
        "age": rng.integers(18, 85, n),
        "area": rng.choice(["city", "town", "rural", "island"], n, p=[0.4, 0.35, 0.248, 0.002]),
        "power": rng.lognormal(4.4, 0.3, n),
    }
)
by_area = policies.area.map({"city": 1, "town": 0.8, "rural": 0.6, "island": 0.5})
rate = 0.15 * by_area * (1 + np.exp((18 - policies.age) / 8)) * (policies.power / 80) ** 0.4
policies["claims"] = rng.poisson(policies.years * rate * rng.gamma(1.5, 1 / 1.5, n))
policies["cost"] = rng.gamma(1.2 * policies.claims, 1_500 * (policies.power / 80) ** 0.5)
policies.loc[rng.random(n) < 0.01, "power"] = np.nan
train, held_out = policies[:200_000], policies[200_000:].dropna()

factors = "area + bs(age, df=4) + np.log(power)"
poisson = ss.poisson(f"claims ~ {factors}", train, exposure="years").fit_exact()
frequency = ss.negativebinomial(f"claims ~ {factors}", train, exposure="years").fit_exact()
print(frequency.summary())
print(f"AIC: Poisson {poisson.aic:,.1f}, negative binomial {frequency.aic:,.1f}")

severity = ss.glm(
    f"I(cost / claims) ~ {factors}",
    train,
    family=Gamma(links.Log()),
    var_weights="claims",
    subset="claims > 0",
).fit_exact()
premium = ss.glm(
    f"I(cost / years) ~ {factors}", train, family=Tweedie(var_power=1.5), var_weights="years"
).fit_fast(cov_type="HC1")

# A relativity is the factor by which a level multiplies the price of the baseline, the city.
shown = {"terms": "area", "baselines": True, "exponentiate": True}
print(premium.summary_frame(**shown)[["term", "level", "coef", "ci_lower", "ci_upper"]].round(3))
fits = {"frequency": frequency, "severity": severity, "premium": premium}
relativities = ss.plot_coefficients(fits, terms="area", exponentiate=True)

# Each model reads the hold-out policies' exposure or weight from its column.
for name, fit in (("frequency", frequency), ("premium", premium)):
    print(f"The {name} model explains {fit.evaluate(held_out).explained:.2%} of the deviance.")
tenth = pd.qcut(premium.predict(held_out), 10, labels=False).rename("tenth of risk") + 1
by_risk = premium.average_predictions(by=tenth, data=held_out)
print(by_risk.summary())
actual_and_expected = by_risk.plot()
print(frequency.average_predictions(by="area", data=held_out).summary())
