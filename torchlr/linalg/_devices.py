"""What differs between devices: the widest dtype, waiting for results, and operators that one lacks or does badly."""

import functools
import importlib
import os
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

# Apple GPUs have no float64, and no kernel for `eigh`, `svd` or `matrix_exp`. Their QR makes a square of a tall matrix.
_LIMITED = {"mps"}

# What `sparse.use_backend` has chosen. It is process-wide, so that autograd's own threads see it too.
choice = SimpleNamespace(backend=None)


def widest_dtype(device: torch.device, is_complex: bool = False) -> torch.dtype:
    if is_complex:
        return torch.complex64 if device.type in _LIMITED else torch.complex128
    return torch.float32 if device.type in _LIMITED else torch.float64


def to_double(A: Tensor) -> Tensor:
    """`A` in float64 or complex128, for algebra that squares a condition number. Not every device has those."""
    return A if A.dtype == torch.float64 else A.to(widest_dtype(A.device, A.is_complex()))


def portably(function: Callable[[Tensor], Any], A: Tensor) -> Any:
    """A decomposition or a function of `A`, by way of the CPU where its own device has few of those."""
    if A.is_cpu or A.device.type not in _LIMITED:
        return function(A)
    result = function(A.cpu())
    return result.to(A.device) if isinstance(result, Tensor) else tuple(part.to(A.device) for part in result)


def numbers(*scalars: Tensor | float) -> list[float]:
    """These as Python numbers. The host waits for a GPU at each transfer, so they all come in one."""
    remote = [scalar for scalar in scalars if not getattr(scalar, "is_cpu", True)]
    if not remote:
        return list(map(float, scalars))
    arrived = iter(torch.stack(list(map(to_double, remote))).tolist())  # type: ignore[arg-type]
    return [float(scalar) if getattr(scalar, "is_cpu", True) else next(arrived) for scalar in scalars]


def fetch(*tables: dict[Any, Any]) -> None:
    """Replace the scalar tensors among these values by their `numbers`."""
    if places := [(table, name) for table in tables for name, value in table.items() if isinstance(value, Tensor)]:
        for (table, name), number in zip(places, numbers(*[table[name] for table, name in places]), strict=True):
            table[name] = number


def sent(A: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`A.to`, which need not wait for a GPU's queue. Only CUDA copies the source before it returns."""
    return A.to(device, dtype, non_blocking=A.is_cpu and device.type not in _LIMITED)


def add_at(total: Tensor, index: Tensor, terms: Tensor, dim: int = 0) -> Tensor:
    """`total.index_add_(dim, index, terms)` in a fixed order, which that has only on a CPU."""
    if total.is_cpu:
        return total.index_add_(dim, index, terms)
    total.movedim(dim, 0).index_put_((index,), terms.movedim(dim, 0), accumulate=True)
    return total


def running_sums(terms: Tensor) -> Tensor:
    """`terms.cumsum(0)` in a fixed order, which that too has only on a CPU."""
    return terms.cpu().cumsum(0).to(terms.device)


def runs_triton(A: Tensor) -> bool:
    """Whether Triton's kernels serve this tensor. A subclass, such as a fake tensor, may have no memory behind it."""
    if type(A) is not Tensor or choice.backend == "torch":
        return False
    if choice.backend == "triton":
        return A.is_cuda or (A.is_cpu and is_interpreting())
    return A.is_cuda and triton_works(A.device)


def is_interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def triton_works(device: torch.device) -> bool:
    """Triton builds each kernel at its first use, and needs a C compiler for that. So only a trial can tell."""
    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return False
    try:
        jacobi = importlib.import_module("._jacobi", __package__)
        jacobi.right_singular_vectors(torch.ones(2, 2, dtype=torch.float64, device=device))
    except Exception as error:
        warnings.warn(
            f"Triton does not work here ({error}), so torch.sparse serves, at several times the cost. It needs "
            "`pip install triton`, a C compiler and Python's headers. Inside use_backend('torch') this is not said.",
            stacklevel=2,
        )
        return False
    return True
