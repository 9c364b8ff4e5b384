"""Builds the optional native kernels. Everything else is declared in pyproject.toml."""

import os
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCES = Path("torchlr/sparse/native")
# One build serves every Python from 3.10 on, except the free-threaded ones, which have no stable ABI.
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-Wno-psabi"]


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        compile_in_turn = self.compiler.compile

        def compile_side_by_side(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                # The widest vectors take longest, so they begin.
                objects = pool.map(lambda source: compile_in_turn([source], **options)[0], sorted(sources)[::-1])
                return sorted(objects)

        self.compiler.compile = compile_side_by_side
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        # On Linux OpenMP shares torch's own pool of threads. Elsewhere a second runtime would clash with it.
        attempts = ["-fopenmp", "-pthread"] if sys.platform == "linux" else ["-pthread"]
        for threading in attempts:
            extension.extra_compile_args, extension.extra_link_args = [*FLAGS, threading], [threading]
            try:
                return super().build_extension(extension)
            except CCompilerError:
                if threading == attempts[-1]:
                    raise
        return None


setup(
    ext_modules=[
        Extension(
            "torchlr.sparse._kernels",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.cpp")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030A0000")] * HAS_STABLE_ABI,
            optional=True,
            py_limited_api=HAS_STABLE_ABI,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if HAS_STABLE_ABI else {},
)
