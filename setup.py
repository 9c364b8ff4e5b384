"""Builds the optional native kernels. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCES = Path("torchlr/sparse/native")


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        flags = [
            "-std=c++17",
            "-O3",
            "-g0",
            "-ffp-contract=fast",
            "-fno-math-errno",
            "-fvisibility=hidden",
            "-Wno-psabi",
        ]
        # On Linux OpenMP shares torch's own pool of threads. Elsewhere a second runtime would clash with it.
        attempts = ["-fopenmp", "-pthread"] if sys.platform == "linux" else ["-pthread"]
        for threading in attempts:
            extension.extra_compile_args, extension.extra_link_args = [*flags, threading], [threading]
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
            sources=[(SOURCES / "module.cpp").as_posix()],
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            optional=True,
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
