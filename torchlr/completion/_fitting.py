"""What the fits of all kinds share: the setting that they run in, and the meaning of their arguments and of a stall."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from .._checks import check_number
from ..linalg import full_precision
from ..optim import Run, Status


@contextmanager
def fitting(run: Run, device: torch.device, distributed: bool = False) -> Iterator[None]:
    """The block in which a fit runs: without gradients, in full precision, and halting with any other processes."""
    with run, run.shared(device) if distributed else nullcontext(), torch.no_grad(), full_precision(device):
        yield


def check_regularization(regularization: Any) -> float | None:
    """The weight of the penalty, or None if it is to be learned."""
    if not isinstance(regularization, str):
        return check_number("regularization", regularization)
    if regularization != "auto":
        raise ValueError(f"regularization must be 'auto' or a number, got {regularization!r}")
    return None


def tolerance(tol: Any, dtype: torch.dtype) -> float:
    """The relative residual at which a fit is exact."""
    return (1e-11 if dtype.to_real() == torch.float64 else 1e-6) if tol is None else check_number("tol", tol)


def stalled_status(penalized: bool) -> Status:
    """With a penalty the residual is not meant to vanish, so a stall is convergence."""
    return Status.CONVERGED if penalized else Status.NOISE_LEVEL


def ending(status: Status, penalized: bool, misfit: float, total: float, dtype: torch.dtype) -> Status:
    """A minimum that is found to rounding, with a `misfit` far above the rounding of the `total`, is a stall too."""
    stalled = status is Status.PRECISION_LIMIT and misfit > torch.finfo(dtype).eps * total
    return stalled_status(penalized) if stalled else status
