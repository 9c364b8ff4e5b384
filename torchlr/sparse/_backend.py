"""Which kernels run: the native ones on a CPU, Triton's on an NVIDIA GPU, and torch.sparse wherever those cannot."""

import functools
import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor

from .._checks import check_choice
from ..linalg import choice, is_interpreting, runs_triton
from . import _native, _torch

_CURE = (
    "Install a C++17 compiler (GCC or Clang) and Python's headers, then `pip install --force-reinstall --no-deps "
    "--no-cache-dir --verbose` torchlr, which shows any error of the build"
)


def backend(device: torch.device | str = "cpu") -> str:
    """The back end in use for tensors on `device`: "native", "triton" or "torch"."""
    probe = torch.empty(0, device=device)
    if runs_triton(probe):
        return "triton"
    return "native" if _wants_native(probe) and _native.available else "torch"


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Inside a `with` block, use "native" on CPUs, "triton" on CUDA devices, or "torch" on all devices.

    A back end that cannot run raises. Devices that it does not serve keep their default.
    """
    if check_choice("back end", name, ("native", "triton", "torch")) == "native" and not _native.available:
        raise RuntimeError(f"the native kernels are missing ({_native.failure}). {_CURE}")
    if name == "triton" and not (torch.cuda.is_available() or is_interpreting()):
        raise RuntimeError("the triton back end needs a CUDA device, or TRITON_INTERPRET=1 to check it on a CPU")
    if name == "triton" and not importlib.util.find_spec("triton"):
        raise RuntimeError("the triton back end needs `pip install triton`")
    previous, choice.backend = choice.backend, name
    try:
        yield
    finally:
        choice.backend = previous


def _wants_native(tensor: Tensor) -> bool:
    # A subclass, such as a fake tensor, may have no memory behind it.
    return choice.backend != "torch" and tensor.is_cpu and type(tensor) is Tensor


def kernels_for(tensor: Tensor) -> ModuleType:
    """The module of kernels for this tensor. `_torch` says what each function does."""
    if tensor.is_complex():
        return _torch
    if runs_triton(tensor):
        return importlib.import_module("._triton", __package__)
    if _wants_native(tensor):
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
