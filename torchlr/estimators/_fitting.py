"""What the estimators share: arrays in, seeds, minibatch steps and warnings."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from torch import Tensor

from .._checks import check_integer
from ..data import to_tensor
from ..optim import METHODS, Criterion, Iterate, Memory, Method, Objective, Result, Status


def as_double(array: Any) -> Tensor:
    return to_tensor(np.asarray(array, dtype=np.float64))


def make_generator(random_state: Any) -> torch.Generator:
    """None gives a fresh seed, and leaves NumPy's global generator alone."""
    state = np.random.RandomState() if random_state is None else check_random_state(random_state)
    return torch.Generator().manual_seed(int(state.randint(2**31 - 1)))


def check_rank_of(rank: Any, limit: int, what: str) -> int:
    if check_integer("rank", rank) > limit:
        raise ValueError(f"rank {rank} is impossible with {what} = {limit}")
    return int(rank)


def report(result: Result) -> None:
    """Warn of a fit that ended early. Ctrl-C is passed on, so that it also ends a grid search."""
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.status is Status.MAX_ITERATIONS:
        warnings.warn("The iteration limit came first; raise max_iter.", ConvergenceWarning, stacklevel=3)


def damped_step(objective: Objective, x: Tensor, share: float) -> Tensor:
    """Go this `share` of the way to a minibatch's minimum along its gradient.

    A line search sets the scale, so there is no learning rate that depends on the data's units.
    """
    current = Iterate.start(objective, x)
    found = METHODS["rgd"].step(current, {})
    return x if found is None else objective.geometry.retract(x, -share * found.step * current.ascent)


@dataclass(frozen=True)
class Epochs(Method):
    """One iteration is a shuffled pass over `size` samples. `on_batch` gives the objective of some of them.

    The share of each step falls as in Meyer 2011, (4.17), to a half after `half_life` samples.
    """

    on_batch: Callable[[Tensor], Objective]
    size: int
    batch_size: int
    half_life: float
    generator: torch.Generator

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        x, batches = current.x, -(-self.size // self.batch_size)
        for batch in torch.randperm(self.size, generator=self.generator).tensor_split(batches):
            seen = memory.get("seen", 0)
            x = damped_step(self.on_batch(batch), x, self.half_life / (self.half_life + seen))
            memory["seen"] = seen + len(batch)
        return Iterate(current.objective, x)


def levelled_off(tol: float, window: int = 5) -> Criterion:
    """Converged when the last iterations gained less than the share `tol` of the loss, on average."""
    losses: list[float] = []

    def criterion(current: Iterate) -> Status | None:
        losses.append(current.loss)
        gain = losses[-window - 1] - current.loss if len(losses) > window else math.inf
        # The second term ends a loss that falls geometrically to zero.
        return Status.CONVERGED if gain <= window * tol * (current.loss + tol**2 * losses[0]) else None

    return criterion
