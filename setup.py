"""Build the kernel once for each instruction set. Without a compiler, its NumPy twin serves."""

import platform
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("subsampling", "_kernel")
FLAGS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS["avx2"] = ["-mavx2", "-mfma"]
    FLAGS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]

setup(
    ext_modules=[
        Extension(
            f"subsampling._kernel._{variant}",
            [source.as_posix() for source in sorted(SOURCE.glob("*.c"))],
            depends=[header.as_posix() for header in sorted(SOURCE.glob("*.h"))],
            define_macros=[("VARIANT", f"_{variant}")],
            extra_compile_args=["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", *flags],
            py_limited_api=True,
            optional=True,
        )
        for variant, flags in FLAGS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
