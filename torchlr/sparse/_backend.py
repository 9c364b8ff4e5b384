"""Which kernels run: the native ones on a CPU if they were compiled, and torch.sparse everywhere else."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from torch import Tensor

from .._checks import check_choice
from . import _native, _torch

# Process-wide, so that autograd's own threads see the choice too.
_chosen = "native"

_CURE = (
    "Install a C++17 compiler (GCC or Clang) and Python's headers, then `pip install --force-reinstall --no-deps "
    "--no-cache-dir --verbose` torchlr, which shows any error of the build"
)


def backend() -> str:
    """The back end in use for CPU tensors: "native" or "torch"."""
    return _chosen if _native.available else "torch"


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Use the "native" or the "torch" back end inside a `with` block."""
    global _chosen
    if check_choice("back end", name, ("native", "torch")) == "native" and not _native.available:
        raise RuntimeError(f"the native kernels are missing ({_native.failure}). {_CURE}")
    previous, _chosen = _chosen, name
    try:
        yield
    finally:
        _chosen = previous


def kernels_for(tensor: Tensor) -> ModuleType:
    """The module of kernels for this tensor. Both have the same functions."""
    # A subclass, such as a fake tensor, may have no memory behind it.
    if _chosen == "native" and tensor.is_cpu and type(tensor) is Tensor:
        return _native if _native.available else _fallback()
    return _torch


@functools.cache
def _fallback() -> ModuleType:
    warnings.warn(
        f"the native kernels are missing ({_native.failure}), so torch.sparse serves, at several times the cost. "
        f"{_CURE}. Inside torchlr.sparse.use_backend('torch') this is not said.",
        stacklevel=2,
    )
    return _torch
