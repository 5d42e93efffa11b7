"""How often the default 95% intervals cover."""

from benchmarks.measure import show
from tests.coverage import CASES, SEVERAL, fast, full_data, population, summarise
from tests.reference import REFERENCES


def of_the_full_fit(method, seeds=1_000, names=tuple(REFERENCES)):
    rows = [{"model": k, **summarise(full_data(REFERENCES[k], seeds, method))} for k in names]
    show(f"{method}: coverage of the full-data fit, {seeds:,} seeds", rows)


def of_the_population(method, seeds=400):
    rows = [
        {"case": case, "n": n, **summarise(population(case, n, share, seeds, method))}
        for case in CASES
        for n, share in ((100_000, 0.01), (20_000, 0.3))
    ]
    show(f"{method}: coverage of the population's coefficients, {seeds:,} seeds", rows)


def of_fit_fast(seeds=400):
    rows = [{"case": case, **summarise(fast(case, 200_000, seeds))} for case in SEVERAL]
    show(f"fit_fast: coverage of the population's coefficients, {seeds:,} seeds", rows)


def coverage():
    for method in ("influence", "assisted"):
        of_the_full_fit(method)
        of_the_population(method)
    of_fit_fast()
