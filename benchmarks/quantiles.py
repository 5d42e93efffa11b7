"""Nine quantiles in one call, beside nine calls."""

import time

import numpy as np
import pandas as pd

import subsampling as ss
from benchmarks.measure import race, show

LEVELS = [k / 10 for k in range(1, 10)]


def quantiles(n=1_000_000, p=20):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(1, p)})
    frame["y"] = frame.sum(axis=1) + np.exp(0.2 * frame.x1) * rng.standard_t(5, n)
    model, rows = ss.quantreg("y ~ .", frame), []
    for call in ("fit_exact", "fit_fast"):
        fit, cpu = getattr(model, call), {"together": [], "apart": []}

        def runner(name, work, cpu=cpu):
            def run(_):
                start = time.process_time()
                fits = work()
                cpu[name].append(time.process_time() - start)
                return fits

            return run

        works = {
            "together": lambda fit=fit: list(fit(LEVELS).values()),
            "apart": lambda fit=fit: [fit(q) for q in LEVELS],
        }
        times, fits = race({name: runner(name, work) for name, work in works.items()}, rounds=3)
        pairs = zip(fits["together"], fits["apart"], strict=True)
        rows.append(
            {
                "call": call,
                "one call (s)": times["together"],
                "nine calls (s)": times["apart"],
                "times faster": times["apart"] / times["together"],
                "in CPU time": min(cpu["apart"]) / min(cpu["together"]),
                "passes": fits["together"][0]._state.reads,
                "passes apart": sum(each._state.reads for each in fits["apart"]),
                "largest gap (errors)": max(
                    (abs(a.params - b.params) / b.bse).max() for a, b in pairs
                ),
            }
        )
    show(f"Nine quantiles, {n:,} × {p}", rows)
