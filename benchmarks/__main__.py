"""Run the named benchmarks, or all of them. Run nothing else on the machine meanwhile."""

import argparse
import importlib
import logging
import os
import platform
from importlib.metadata import distributions

import subsampling as ss
from tests.reference import MissingDataError

PEERS = [
    "glum",
    "scikit-learn",
    "scikit-learn-intelex",
    "pyfixest",
    "rustystats",
    "pinball-qr",
    "ppi-python",
]
MODULES = {
    "narrow": "speed",
    "shapes": "speed",
    "levels": "speed",
    "sizes": "speed",
    "scaling": "speed",
    "quantiles": "quantiles",
    "kernels": "speed",
    "predictors": "predictors",
    "diagnostics": "diagnostics",
    "files": "files",
    "cluster": "cluster",
    "effects": "effects",
    "ridge": "ridge",
    "cliffs": "cliffs",
    "margins": "margins",
    "extensions": "extensions",
    "precision": "accuracy",
    "fast": "accuracy",
    "refinement": "accuracy",
    "coverage": "coverage",
    "awkward": "awkward",
    **dict.fromkeys(["measured", "population_coverage", "measured_cost", "labels"], "measured"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(MODULES))
    names = parser.parse_args().names or list(MODULES)
    if unknown := set(names) - set(MODULES):
        parser.error(f"unknown benchmark {sorted(unknown)}; choose from {', '.join(MODULES)}")
    # Some peers turn on the log of every library.
    logging.disable(logging.INFO)
    print(f"{platform.machine()}, {os.cpu_count()} cores")
    ss.show_versions()
    installed = {each.name: each.version for each in distributions()}
    print(", ".join(f"{name} {installed.get(name, 'is not installed')}" for name in PEERS))
    for name in names:
        try:
            getattr(importlib.import_module(f"benchmarks.{MODULES[name]}"), name)()
        except MissingDataError as error:
            print(f"\n{name} is skipped: {error}.")
