"""Which kernels run: the native ones on a CPU if they were compiled, and torch.sparse everywhere else."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from torch import Tensor

from .._checks import check_choice
from . import _native, _torch

# Process-wide, so that autograd's own threads see the choice too.
_chosen = "native" if _native.available else "torch"


def backend() -> str:
    """The back end in use for CPU tensors: "native" or "torch"."""
    return _chosen


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Use the "native" or the "torch" back end inside a `with` block."""
    global _chosen
    if check_choice("back end", name, ("native", "torch")) == "native" and not _native.available:
        raise RuntimeError("the native kernels were not compiled; install a C++17 compiler and reinstall torchlr")
    previous, _chosen = _chosen, name
    try:
        yield
    finally:
        _chosen = previous


def kernels_for(tensor: Tensor) -> ModuleType:
    """The module of kernels for this tensor. Both have the same functions."""
    # A subclass, such as a fake tensor, may have no memory behind it.
    return _native if _chosen == "native" and tensor.is_cpu and type(tensor) is Tensor else _torch
