"""The one optimization loop: history, callbacks and reasons to stop."""

import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from types import TracebackType
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer
from ..geometry import Geometry, Product
from ._callbacks import Callback, ProgressBar, Snapshot, TensorBoard
from ._method import Memory, Method
from ._objective import Iterate, Objective
from ._result import Record, Result, Status

Criterion = Callable[[Iterate], Status | None]

_IDLE_ITERATIONS = 20


def gradient_below(tol: float) -> Criterion:
    """Converged when the gradient norm has fallen to `tol` times its first value."""
    first: float | None = None

    def criterion(current: Iterate) -> Status | None:
        nonlocal first
        first = current.gradient_norm if first is None else first
        return Status.CONVERGED if current.gradient_norm <= tol * first else None

    return criterion


class Run:
    """One history and one budget of iterations, shared by all stages of a solver (each rank, say).

    Use it as a context manager, call `solve` for each stage, and end with `result`.
    """

    def __init__(
        self,
        max_iter: int,
        callbacks: Iterable[Callable[[Snapshot], Any]] | Callable[[Snapshot], Any] | None = (),
        log_dir: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> None:
        self.max_iter = check_integer("max_iter", max_iter, 0)
        self.callbacks = [callbacks] if callable(callbacks) else list(callbacks or ())
        if not all(map(callable, self.callbacks)):
            raise TypeError(f"callbacks must be callable, got {self.callbacks!r}")
        if log_dir is not None:
            self.callbacks.append(TensorBoard(log_dir))
        if progress:
            # Most runs end far short of their limit, so a time estimate from it would mislead.
            self.callbacks.append(ProgressBar())
        self.history: list[Record] = []
        self._started = time.perf_counter()
        self._result: Result | None = None

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        for callback in self.callbacks:
            if isinstance(callback, Callback):
                callback.close(self._result)

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0

    def result(self, status: Status, loss: float) -> Result:
        self._result = Result(status, self.iterations, loss, self.history)
        return self._result

    def record(
        self,
        points: Sequence[tuple[Geometry, Tensor]],
        loss: float,
        gradient_norm: float,
        step: float,
        metrics: dict[str, float] | None = None,
    ) -> Status | None:
        """Add an iteration to the history and show it to the callbacks. A status means: stop."""
        iteration = self.iterations + 1 if self.history else 0
        record = Record(iteration, loss, gradient_norm, step, time.perf_counter() - self._started, metrics or {})
        self.history.append(record)
        status = None
        for callback in self.callbacks:
            answer = callback(Snapshot(record, points))
            status = status or (answer if isinstance(answer, Status) else Status.STOPPED if answer else None)
        return status

    @property
    def exhausted(self) -> bool:
        return bool(self.history) and self.iterations >= self.max_iter

    @torch.no_grad()
    def solve(
        self,
        objective: Objective,
        x: Tensor,
        method: Method,
        criterion: Criterion,
        *,
        max_iter: int | None = None,
        memory: Memory | None = None,
        observe: Callable[[Iterate], None] | None = None,
    ) -> tuple[Iterate, Status]:
        """Iterate from `x` until `criterion`, a callback, a limit or Ctrl-C says stop.

        The start of a later stage counts as an iteration. `max_iter` limits this stage alone. `observe`
        sees each iterate before the callbacks do, and may add to its `metrics`. If a validation error is
        recorded, the iterate returned is the one where it was least.
        """
        current = best = Iterate.start(objective, x)
        if self.exhausted:
            return current, Status.MAX_ITERATIONS
        memory = {} if memory is None else memory
        least_loss = least_gradient = math.inf
        steps = idle = 0
        try:
            while True:
                if observe is not None:
                    observe(current)
                status = self.record(
                    _points(current), current.loss, current.gradient_norm, current.step, current.metrics
                )
                current.metrics = self.history[-1].metrics
                if not current.metrics.get("validation_error", 0) > best.metrics.get("validation_error", 0):
                    best = current
                if status := status or criterion(current):
                    return best, status
                gains = current.loss < least_loss - current.rounding or current.gradient_norm < least_gradient
                idle = 0 if gains else idle + 1
                least_loss, least_gradient = (
                    min(least_loss, current.loss),
                    min(least_gradient, current.gradient_norm),
                )
                if self.exhausted or steps == max_iter:
                    return best, Status.MAX_ITERATIONS
                following = method.step(current, memory) if idle < _IDLE_ITERATIONS else None
                if following is None:
                    return best, _diagnose(current)
                current, steps = following, steps + 1
        except KeyboardInterrupt:
            return best, Status.INTERRUPTED


def _points(current: Iterate) -> list[tuple[Geometry, Tensor]]:
    geometry = current.geometry
    if isinstance(geometry, Product):
        return list(zip(geometry.parts, geometry.factors(current.x), strict=True))
    return [(geometry, current.x)]


def _diagnose(current: Iterate) -> Status:
    """Why nothing helps: rounding, if the minimum along the gradient is too near or too shallow to see."""
    direction, eps = -current.gradient, torch.finfo(current.x.dtype).eps
    slope = current.slope(direction)
    if not slope < 0:
        return Status.PRECISION_LIMIT
    probe = current.relative_step(direction, math.sqrt(eps))
    near = current.moved(direction, probe)
    if near is None or (rise := near.slope(near.carried(current.x, direction)) - slope) <= 0:
        return Status.NO_DESCENT
    distance = probe * -slope / rise
    unseen = distance <= current.relative_step(direction, 100 * eps) or -slope * distance <= 10 * current.rounding
    return Status.PRECISION_LIMIT if unseen else Status.NO_DESCENT
