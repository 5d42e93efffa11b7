"""Measured samples: their gain over plain labels, their coverage, and their cost."""

import functools
import multiprocessing
import time
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
from matplotlib.figure import Figure

import subsampling as ss
from tests.labelling import STUDIES, TERMS, Study, simulated

DESIGNS = {
    "raked uniform": {"method": "uniform"},
    "one wave": {},
    "two waves": {"shares": (0.35, 0.65)},
    "four waves": {"shares": (0.25,) * 4},
}
_IN_FOUR_WAVES = ("politeness", "probability", "Poisson")


def ppi(study, seed, interval=False):
    """ppi-python's tuned estimate from a uniform sample, or its intervals."""
    import ppi_py

    ((costly, proxy),) = study.proxies.items()
    x = np.asarray(patsy.dmatrix(study.formula.partition("~")[2], study.frame))
    # Its solver needs columns of a like size.
    scale = np.abs(x).mean(axis=0)
    x, y, guess = x / scale, study.frame[costly].to_numpy(), study.frame[proxy].to_numpy()
    drawn = np.zeros(len(y), dtype=bool)
    drawn[np.random.default_rng(seed).choice(len(y), study.size, replace=False)] = True
    given = x[drawn], y[drawn], guess[drawn], x[~drawn], guess[~drawn]
    kind = {ss.ols: "ols", ss.logit: "logistic", ss.poisson: "poisson"}[study.build]
    if interval:
        return np.array(getattr(ppi_py, f"ppi_{kind}_ci")(*given, alpha=0.05)) / scale
    return getattr(ppi_py, f"ppi_{kind}_pointestimate")(*given) / scale


def _row(name, seeds):
    study, seeds = STUDIES[name], range(seeds)
    plain, row, covers = study.repeated(study.uniform, seeds)[0], {}, []
    is_offered = study.build in (ss.ols, ss.logit, ss.poisson) and "predictor" not in name
    if is_offered and find_spec("ppi_py"):
        row["ppi-python"] = plain / np.median(
            [study.excess_loss(ppi(study, s)) for s in seeds[::4]]
        )
    for design, how in list(DESIGNS.items())[: 4 if name in _IN_FOUR_WAVES else 3]:
        loss, covered = study.repeated(functools.partial(study.fit, **how), seeds)
        row[design] = plain / loss
        covers.append(covered)
    row |= {"mean cover": np.mean(covers), "worst": np.min(covers)}
    print(name, {key: round(float(value), 3) for key, value in row.items()}, flush=True)
    return row


def measured(seeds=400):
    warnings.simplefilter("ignore")
    with multiprocessing.Pool() as pool:
        rows = pool.map(functools.partial(_row, seeds=seeds), STUDIES, chunksize=1)
    print(f"\nA uniform sample's median excess loss over each design's, {seeds} seeds")
    print(pd.DataFrame(rows, list(STUDIES)).round(3).to_string())


def population_coverage(seeds=300):
    """New data for each seed, against the coefficients that made it."""
    warnings.simplefilter("ignore")
    truth, rows = np.array([-3.3, 0.6, -0.3, 0.4, 0.8]), {}
    for seed in range(seeds):
        data = functools.partial(simulated, seed + 1, 20_000)
        study = Study(data, ss.logit, f"y ~ {TERMS}", {"y": "chance"}, 1_500)
        for design, how in DESIGNS.items():
            low, high = study.fit(seed, **how).conf_int().to_numpy().T
            rows.setdefault(design, []).append((low <= truth) & (truth <= high))
    print(f"\nCoverage of the population's coefficients, {seeds} seeds")
    print(pd.DataFrame({design: np.mean(each, axis=0) for design, each in rows.items()}).round(3))


def measured_cost(repeats=7):
    print("\nTime as a multiple of an exact fit's, each with its model built anew; and peak MB")
    for n in (500_000, 2_000_000):
        for build, response, proxy in ((ss.logit, "y", "chance"), (ss.ols, "level", "level_guess")):
            data = simulated(n=n)[[response, proxy, "x1", "x2", "d1", "d2"]]
            formula, cheap = f"{response} ~ {TERMS}", data.drop(columns=response)
            model = functools.partial(build, formula, cheap, proxies={response: proxy})
            sample = model().draw(500, rng=0)
            sample = sample.record(data.loc[sample.rows, [response]])
            calls = {
                "exact": lambda b=build, f=formula, d=data: b(f, d).fit_exact(),
                "draw": lambda m=model: m().draw(500, rng=0),
                "second draw": lambda m=model, s=sample: m().draw(1_000, after=s),
                "fit": lambda m=model, s=sample: m().fit_subsample(sample=s),
            }
            times = np.median(
                [[_seconds(each) for each in calls.values()] for _ in range(repeats)], 0
            )
            shown = (
                f"{name} {seconds / times[0]:.1f} ({_peak(call):.0f} MB)"
                for (name, call), seconds in zip(calls.items(), times, strict=True)
            )
            print(f"{n:>9,} rows of {response}, exact in {times[0]:.3f} s:", ", ".join(shown))


def _seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _peak(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def labels(seeds=10):
    """The manual's picture."""
    warnings.simplefilter("ignore")
    base, sizes = STUDIES["flights, logit"], [250, 500, 1_000, 2_000, 4_000]
    # The manual's study, whose proxy is the departure delay itself. ppi-python needs a guess at
    # 0/1.
    ways = {
        "uniform sample": lambda study, seed: study.uniform(seed).conf_int().to_numpy().T,
        "ppi-python": lambda study, seed: ppi(study, seed, interval=True),
        "subsampling, same 0/1 proxy": lambda study, seed: _two_waves(study, seed),
        "subsampling, minutes as proxy": lambda study, seed: _two_waves(
            Study(base.data, ss.logit, base.formula, {"late": "dep_delay"}, study.size), seed
        ),
    }
    axes = Figure(figsize=(6.4, 4), layout="constrained").subplots()
    colours = ["#9a9a9a", "#444444", "#6fb1e0", "#0b62a4"]
    for (name, way), colour in zip(ways.items(), colours, strict=True):
        studies = (Study(base.data, ss.logit, base.formula, base.proxies, size) for size in sizes)
        widths = [
            np.median([np.ptp(way(study, seed), axis=0)[-1] for seed in range(seeds)])
            for study in studies
        ]
        print(name, np.round(widths, 4))
        axes.loglog(sizes, widths, "o-", color=colour, label=name)
    axes.set(xlabel="Flights labelled", ylabel="Width of the 95% interval for hour")
    axes.minorticks_off()
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.set_yticks(ticks := [0.02, 0.03, 0.05, 0.07, 0.1, 0.14], map(str, ticks))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "labels.png", dpi=130)


def _two_waves(study, seed):
    return study.fit(seed, **DESIGNS["two waves"]).conf_int().to_numpy().T
