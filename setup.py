"""Build the kernel once for each instruction set. Without a compiler, its NumPy twin serves."""

import os
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("subsampling", "_kernel")
# A cross build names its target in one of these; the processor that builds may be another.
TARGET = os.environ.get("ARCHFLAGS") or sysconfig.get_platform()
FLAGS = {"baseline": []}
if any(name in TARGET for name in ("x86_64", "amd64", "universal2")):
    FLAGS["avx2"] = ["-mavx2", "-mfma"]
    FLAGS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
# One wheel serves every version of Python but the free-threaded ones, which have no limited API.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")
MACROS = [("Py_LIMITED_API", "0x030B0000")] if IS_LIMITED else []

setup(
    ext_modules=[
        Extension(
            f"subsampling._kernel._{variant}",
            [source.as_posix() for source in sorted(SOURCE.glob("*.c"))],
            depends=[header.as_posix() for header in sorted(SOURCE.glob("*.h"))],
            define_macros=[("VARIANT", f"_{variant}"), *MACROS],
            extra_compile_args=[
                "-std=gnu11",
                "-O3",
                "-g0",
                "-ffp-contract=fast",
                "-fno-math-errno",
                *flags,
            ],
            py_limited_api=IS_LIMITED,
            optional=True,
        )
        for variant, flags in FLAGS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_LIMITED else {},
)
