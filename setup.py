"""Compile the Cython modules: each once, and the lanes once more for each wider x86-64 instruction set."""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# -O3 is repeated because a CFLAGS in the environment replaces Python's own flags. Without -ffp-contract=off the
# compiler fuses multiplications and additions where it can, and the instruction sets no longer agree bit for bit.
FLAGS = ["-O3", "-g0", "-fno-wrapv", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]
WIDE_FLAGS = {
    "_avx2": ["-mavx2"],
    "_avx512": ["-mavx512f", "-mavx512dq"],
}
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if os.environ.get("RAREQ_SANITIZE") else []


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=["rareq/engine/lanes"],
        depends=[header.as_posix() for header in Path("rareq/engine/lanes").glob("*.h")],
        extra_compile_args=[*FLAGS, *WIDE_FLAGS.get(source.stem, []), *SANITIZE, *(["-O1", "-g"] if SANITIZE else [])],
        extra_link_args=SANITIZE,
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
    )


# The platform tag names the target, also when cross-compiling.
x86_64 = sysconfig.get_platform().endswith("x86_64") and "arm64" not in os.environ.get("ARCHFLAGS", "")
sources = [source for source in sorted(Path("rareq").rglob("*.pyx")) if x86_64 or source.stem not in WIDE_FLAGS]

setup(
    ext_modules=cythonize(
        [extension(source) for source in sources],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
            "auto_pickle": False,
        },
    ),
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": os.cpu_count()}},
)
