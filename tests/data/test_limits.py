"""Past each stated limit comes a refusal, in a process with little memory and time."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import subsampling as ss

SCRIPT = """
import resource, sys
import numpy as np, pandas as pd, subsampling as ss
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, used + 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
n = 100_000
k = np.arange(n)
frame = pd.DataFrame({"y": 1.0, "id": k // 2, "a": k % 4_000, "b": k % 999})
frame["name"] = frame.id.astype(str)
many = [f"I(y + {k})" for k in range(40)]
for formula in [
    "y ~ C(id)", "y ~ name", "name ~ y", "y ~ C(a):C(b)", "y ~ C(a) + C(b) + C(b + 1)",
    "y ~ " + "*".join(many), f"y ~ ({'+'.join(many)})**9", "y ~ " + "(" * 500 + "a" + ")" * 500,
    "y ~ I(" + "-" * 100_000 + "a)", "y ~ bs(a, df=1_000_000)",
]:
    try:
        ss.ols(formula, frame, n_jobs=1)
    except ss.exceptions.LimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are set through /proc and rlimits")
def test_limits_are_refused_under_a_cap():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    expected = [
        "'C(id)' has more than the limit of 5,000 levels",
        "'name' has more",
        "'name' has more",
        "limit of 5,000 columns at 'C(a):C(b)'",
        "limit of 5,000 columns",
        "expands past",
        "expands past",
        "nested past the limit of 50",
        "expands past",
        "limit of 5,000 columns",
    ]
    for line, words in zip(done.stdout.splitlines(), expected, strict=True):
        assert words in line


def test_a_long_formula_is_within_the_limits():
    names = [f"x{k}" for k in range(600)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 601)), columns=["y", *names])
    assert ss.ols(f"y ~ {' + '.join(names)}", frame).exog_names[1:] == names
