"""Least squares at one rank: an objective, a method, and when to stop."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from ...objectives import Estimate, LeastSquares, SampledLeastSquares, degrees_of_freedom
from ...optim import Iterate, Method, Run, Status, make_method
from ...sparse import Entries
from ._options import Options
from ._stochastic import Epochs

_STALL_WINDOW = 5
# After these, no further stage may begin.
UNFINISHED = (Status.MAX_ITERATIONS, Status.STOPPED, Status.INTERRUPTED)


def waited(errors: list[float]) -> int:
    """How many errors have come since the least."""
    return len(errors) - 1 - errors.index(min(errors)) if errors else 0


def root_mean_square_error(entries: Entries, estimate: Estimate) -> float:
    return math.sqrt(entries.loss(*estimate.to(entries.values.dtype).pair()) / entries.total_weight)


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    loss: float
    status: Status
    validation_error: float = math.nan


@dataclass
class Progress:
    """A way to get the latest estimate, which is formed only if a checkpoint or an interrupt asks for it."""

    checkpoint: Callable[[Callable[[], Estimate]], None] | None = None
    latest: Callable[[], Estimate] | None = None

    def __call__(self, latest: Callable[[], Estimate]) -> None:
        self.latest = latest
        if self.checkpoint is not None:
            self.checkpoint(latest)


@dataclass(frozen=True)
class Task:
    """What all stages of one fit share.

    With `mixed_precision`, work that needs few digits is done in float32.
    """

    entries: Entries
    options: Options
    run: Run
    generator: torch.Generator
    validation: Entries | None = None
    mixed_precision: bool = False
    progress: Progress = field(default_factory=Progress)

    @property
    def tol(self) -> float:
        default = 1e-11 if self.entries.values.dtype == torch.float64 else 1e-6
        return default if self.options.tol is None else self.options.tol

    @property
    def coarse(self) -> Entries:
        return self.entries.to(torch.float32) if self.mixed_precision else self.entries

    def oversampling(self, rank: int) -> float:
        return self.entries.count / degrees_of_freedom(self.entries.shape, rank)

    def method(self, problem: LeastSquares) -> Method:
        if self.options.optimizer == "rsgd":
            return Epochs(problem, self.generator)
        if (self.options.optimizer, self.options.geometry) == ("rcg", "embedded"):
            # From a random start, conjugacy in the first, far from quadratic phase drives this geometry astray.
            return make_method("rcg", restart=0.2)
        return make_method(self.options.optimizer)

    def problem(self, estimate: Estimate) -> LeastSquares:
        entries, options, ridge = self.entries, self.options, self.options.ridge or 0.0
        # The ridge has the values' units; dividing by their spread gives the biases' ridge none.
        bias_ridge = ridge / math.sqrt(entries.variance) if ridge and entries.variance else 0.0
        space, offset = (
            options.space(*entries.shape, estimate.rank),
            None if estimate.biases is None else estimate.offset,
        )
        if options.metric == "sampled":
            return SampledLeastSquares(entries, self.coarse, space, ridge=ridge, bias_ridge=bias_ridge, offset=offset)
        return LeastSquares(entries, space, ridge=ridge, bias_ridge=bias_ridge, offset=offset)


class _Stopping:
    """Stop at the tolerance, at a stall, or when the validation error has stopped improving."""

    def __init__(self, task: Task, stall: float, patience: int, hasty: bool) -> None:
        self.target = task.tol**2 * task.entries.sum_of_squares
        self.stalled = Status.CONVERGED if task.options.ridge else Status.NOISE_LEVEL
        self.stall, self.patience, self.hasty = stall, patience, hasty
        self.losses: list[float] = []
        self.errors: list[float] = []

    def __call__(self, current: Iterate) -> Status | None:
        self.losses.append(current.loss)
        if current.loss <= self.target:
            return Status.CONVERGED
        if "validation_error" in current.metrics:
            self.errors.append(current.metrics["validation_error"])
            if waited(self.errors) >= self.patience:
                return Status.EARLY_STOPPED
        if self._gain(_STALL_WINDOW) <= self.stall:
            return self.stalled
        crawling = self._gain(25) < 10 and self._gain(_STALL_WINDOW) > 1e-3
        return Status.NO_DESCENT if self.hasty and crawling else None

    def _gain(self, iterations: int) -> float:
        return self.losses[-iterations - 1] / self.losses[-1] - 1 if len(self.losses) > iterations else math.inf


def descend(
    task: Task,
    start: Estimate,
    *,
    stall: float | None = None,
    hasty: bool = False,
    patience: int = 10,
) -> Outcome:
    """Optimize at the rank of `start`, until a few iterations gain less than the fraction `stall`.

    A `hasty` descent gives up, as `NO_DESCENT`, when it crawls: neither converging briskly nor stalling.
    """
    options, problem = task.options, task.problem(start)
    if stall is None:
        stall = 1e-5 if options.tol is None else min(1e-5, 100 * options.tol)

    def observe(current: Iterate) -> None:
        if task.validation is not None:
            current.metrics["validation_error"] = root_mean_square_error(task.validation, problem.estimate(current.x))
        task.progress(functools.partial(problem.estimate, current.x))

    stopping = _Stopping(task, stall, patience, hasty)
    final, status = task.run.solve(problem, problem.point(start), task.method(problem), stopping, observe=observe)
    # A minimum that is found to rounding, with a residual far above it, is a stall too.
    if status is Status.PRECISION_LIMIT and final.loss > torch.finfo(final.x.dtype).eps * task.entries.sum_of_squares:
        status = stopping.stalled
    return Outcome(problem.estimate(final.x), final.loss, status, final.metrics.get("validation_error", math.nan))
