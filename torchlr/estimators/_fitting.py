"""What the estimators share: arrays in, seeds, and warnings."""

import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from torch import Tensor

from .._checks import check_integer
from ..data import to_tensor
from ..optim import Result, pass_on_interrupt


def as_double(array: Any) -> Tensor:
    return to_tensor(np.asarray(array, dtype=np.float64))


def make_generator(random_state: Any) -> torch.Generator:
    """None gives a fresh seed, and leaves NumPy's global generator alone."""
    state = np.random.RandomState() if random_state is None else check_random_state(random_state)
    return torch.Generator().manual_seed(int(state.randint(2**31 - 1)))


def normal(n: int, m: int, generator: torch.Generator) -> Tensor:
    return torch.randn(n, m, generator=generator, dtype=torch.float64, device="cpu")


def check_rank_of(rank: Any, limit: int, what: str) -> int:
    if check_integer("rank", rank) > limit:
        raise ValueError(f"rank {rank} is impossible with {what} = {limit}")
    return int(rank)


def report(result: Result) -> None:
    """Warn of a fit that did not converge. Ctrl-C is passed on, so that it also ends a grid search."""
    pass_on_interrupt(result.status)
    if not result.converged:
        warnings.warn(result.status.advice, ConvergenceWarning, stacklevel=3)
