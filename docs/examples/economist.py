"""What a union contract adds to a wage: absorbed effects, quantiles, a table, an event study.

The panel is simulated. The true premium is 0.08, and the fits without firm effects overstate it,
because unions are commoner in firms that pay well. A later reform raises wages by 0.02 a year.
"""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import summary_col

import subsampling as ss

rng = np.random.default_rng(0)
n_workers, n_firms, n = 25_000, 1_500, 200_000
worker, year = rng.integers(n_workers, size=n), rng.integers(1995, 2025, size=n)
usual_firm = rng.integers(n_firms, size=n_workers)[worker]
firm = np.where(rng.random(n) < 0.8, usual_firm, rng.integers(n_firms, size=n))
ability, firm_pay = rng.normal(0, 0.3, n_workers)[worker], rng.normal(0, 0.15, n_firms)[firm]
union = 1 * (rng.random(n) < 0.25 + firm_pay)
tenure = rng.gamma(2, 3, n)
luck = rng.normal(size=n) * (0.3 - 0.1 * union)  # unions also narrow the spread
panel = pd.DataFrame(
    {
        "worker": worker,
        "firm": np.char.add("F", firm.astype(str)),
        "year": year,
        "union": union,
        "tenure": np.where(rng.random(n) < 0.02, np.nan, tenure),
        "contract": rng.choice(["full", "part", "seasonal"], n, p=[0.8, 0.199, 0.001]),
        "wage": np.exp(3 + 0.08 * union + 0.01 * tenure + ability + firm_pay + luck),
    }
)

formula = "np.log(wage) ~ union + tenure + contract"
clusters = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
pooled = ss.ols(formula, panel).fit_exact(**clusters)
within = ss.ols(formula, panel, absorb=["worker", "firm", "year"]).fit_exact(**clusters)
print(within.summary())

quantiles = ss.quantreg(formula, panel).fit_exact([0.1, 0.5, 0.9])
print(quantiles.summary(terms="union"))
figure = quantiles.plot(terms=["union", "tenure"])

table = summary_col(
    [pooled, within, *quantiles.values()],
    model_names=["Pooled", "Within", *(f"q = {q}" for q in quantiles)],
    regressor_order=["union", "tenure"],
    drop_omitted=True,
    stars=True,
    info_dict={"N": lambda fit: f"{fit.nobs:,.0f}"},
)
print(table.as_latex())

# Every second firm's state makes the reform in 2010. The other firms stay at the baseline, -1.
is_treated = firm % 2 == 0
panel["years_since"] = np.where(is_treated, np.clip(year - 2010, -5, 5), -1)
panel["wage"] *= np.exp(0.02 * np.maximum(panel.years_since + 1, 0))
event = "np.log(wage) ~ C(years_since, Treatment(-1)) + union + tenure + I(tenure**2)"
studies = {
    label: ss.ols(event, panel, absorb=absorb).fit_exact(
        cov_type="cluster", cov_kwds={"groups": "firm"}
    )
    for label, absorb in (("Firms", ["firm", "year"]), ("Workers", ["worker", "firm", "year"]))
}
print(summary_col(list(studies.values()), model_names=list(studies), stars=True))
print(studies["Workers"].marginal_effects(["union", "tenure"]))
event_study = ss.plot_coefficients(studies, terms="years_since")
