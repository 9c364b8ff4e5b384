"""The one loop, which drives descents, sweeps and epochs alike, and the one search over ranks.

The loop keeps the history and the best state, calls callbacks, writes checkpoints and hears Ctrl-C. A solver supplies a
start, a step and stop rules for each of its stages.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from .._checks import check_integer
from ..linalg import fetch
from ._callbacks import Callback, Callbacks, Folder, ProgressBar, Snapshot, TensorBoard
from ._method import Descent, Method
from ._objective import Iterate
from ._result import Record, Result, Status
from ._stage import AnyState, Best, NotFinite, Stage, State, StopRule

_Outcome = TypeVar("_Outcome")
Step = Callable[[AnyState], AnyState | Status]
Observer = Callable[[AnyState], None] | None


class Run:
    """One history and one budget of iterations, shared by all stages of a solver.

    Use it as a context manager. Call `iterate` or `descend` for each stage, from within `conclude`, and end with
    `result`. A stop rule ends one stage. A callback, Ctrl-C, `max_iter` or a NaN sets `halt`, which ends them all.
    """

    def __init__(
        self, max_iter: int, callbacks: Callbacks = (), log_dir: Folder | None = None, progress: bool = False
    ) -> None:
        self.max_iter = check_integer("max_iter", max_iter, 0)
        self.callbacks: list[Any] = [callbacks] if callable(callbacks) else list(callbacks or ())
        if not all(map(callable, self.callbacks)):
            raise TypeError(f"callbacks must be callable, got {self.callbacks!r}")
        if log_dir is not None:
            self.callbacks.append(TensorBoard(log_dir))
        if progress:  # Most runs end far short of their limit, so a time estimate from it would mislead.
            self.callbacks.append(ProgressBar())
        self.history: list[Record] = []
        self.halt: Status | None = None
        self.phase = ""
        self.resumed_losses: Sequence[float] = ()  # What the next stage had reached before a checkpoint.
        self._started = self._saved_at = time.perf_counter()
        self._save: Callable[[Stage[Any]], None] = lambda stage: None
        self._save_seconds = math.inf
        self._stage: Stage[Any] | None = None
        self._favourite: Best[State] = Best()  # By the validation error that a callback supplies.
        self._result: Result | None = None
        self._agreed: Callable[[Status | None], Status | None] = lambda halt: halt

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: object) -> None:
        for callback in self.callbacks:
            if isinstance(callback, Callback):
                callback.close(self._result)

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def was_asked_to_stop(self) -> bool:
        return self.halt not in (None, Status.MAX_ITERATIONS, Status.NO_DESCENT)

    @property
    def _is_spent(self) -> bool:
        return len(self.history) > self.max_iter

    def may_continue(self) -> bool:
        """Ask this only with work left to do: if the budget is spent, the run then ends as `MAX_ITERATIONS`."""
        if self.halt is None and self._is_spent:
            self.halt = Status.MAX_ITERATIONS
        return self.halt is None

    def renew(self, budget: int) -> None:
        """Allow `budget` more iterations, for the next problem of a series."""
        self.max_iter = len(self.history) + budget
        self.halt = None if self.halt is Status.MAX_ITERATIONS else self.halt

    def keep_checkpoints(self, save: Callable[[Stage[Any]], None], seconds: float) -> None:
        """Save the stage every so many `seconds`, and when it is halted."""
        self._save, self._save_seconds = save, seconds

    @contextmanager
    def shared(self, device: torch.device) -> Iterator[None]:
        """Within this block all processes halt together, after an iteration. One that left alone, or in the middle of
        a collective, would hang or abort the others. So Ctrl-C is only noted, unless it comes twice."""
        pressed, reasons = threading.Event(), [None, *Status]

        def note(*_: object) -> None:
            pressed.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        def agreed(halt: Status | None) -> Status | None:
            place = torch.full((), reasons.index(Status.INTERRUPTED if pressed.is_set() else halt), device=device)
            torch.distributed.all_reduce(place, torch.distributed.ReduceOp.MAX)
            return reasons[int(place)]

        self._agreed, is_main = agreed, threading.current_thread() is threading.main_thread()
        if hears := is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if hears:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C or a NaN ends the block and halts the run, unless the run has nothing to return yet."""
        try:
            yield
        except (KeyboardInterrupt, NotFinite) as error:
            if self._stage is None:
                raise
            self.halt = Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else self.halt or Status.NO_DESCENT

    @torch.no_grad()
    def iterate(
        self, start: AnyState, step: Step[AnyState], rules: Sequence[StopRule], observe: Observer[AnyState] = None
    ) -> Stage[AnyState]:
        """Step from `start` until a rule fires, `step` returns why it cannot go on, or the run halts.

        The start of a later stage counts as an iteration. `observe` sees each state first, and may add to its
        metrics. If the run has halted, the stage ends at its start.
        """
        stage, self.resumed_losses = Stage(start.checked(), self.resumed_losses), ()
        outcome: Any = start
        if self.may_continue():
            self._stage = stage
            with self.interruptible():
                while not isinstance(outcome, Status):
                    stage.current = outcome.checked()
                    if observe is not None:
                        observe(stage.current)
                    self._record(stage)
                    ending = self.halt or next((rule.status for rule in rules if rule.fires(stage)), None)
                    outcome = ending or (step(stage.current) if self.may_continue() else self.halt)
            if self.halt is not None or self._is_spent:
                self._save(stage)
        stage.status = self.halt or outcome
        return stage

    def _record(self, stage: Stage[Any]) -> None:
        current, now = stage.current, time.perf_counter()
        measures = current.loss, current.gradient_norm, current.step, now - self._started
        fetch(current.metrics)
        self.history.append(record := Record(len(self.history), *measures, current.metrics, self.phase))
        stage.losses.append(current.loss)
        own_error = record.metrics.get("validation_error")
        if own_error is not None and not current.provisional:
            stage.best.offer(current, own_error)
        if now - self._saved_at >= self._save_seconds:
            self._save(stage)
            self._saved_at = time.perf_counter()
        points = current.points() if self.callbacks else ()
        for callback in self.callbacks:
            if answer := callback(Snapshot(record, points)):
                self.halt = self.halt or (answer if isinstance(answer, Status) else Status.STOPPED)
        self.halt = self._agreed(self.halt)
        if (error := record.metrics.get("validation_error")) is not own_error:
            self._favourite.offer(current, error)  # type: ignore[arg-type]

    def descend(
        self, start: Iterate, method: Method, rules: Sequence[StopRule], observe: Observer[Iterate] = None
    ) -> Stage[Iterate]:
        """A stage whose steps are those of `method`."""
        return self.iterate(start, Descent(method), rules, observe)

    def conclude(self, plan: Callable[[], _Outcome], recover: Callable[[Any], _Outcome]) -> _Outcome:
        """What `plan` returns, or else what `recover` makes of a state from any of its stages.

        That is the state with the least validation error if a callback supplied one, and otherwise the last one
        kept if the plan was cut short between two stages.
        """
        with self.interruptible():
            outcome = plan()
            favourite = self._favourite.item
            if self._stage is None or favourite is None or (favourite is self._stage.current and self.halt is None):
                return outcome
            self.halt = self.halt or Status.EARLY_STOPPED
        assert self._stage is not None
        return recover(self._favourite.item or self._stage.kept)

    def result(self, status: Status, loss: float) -> Result:
        """The run's `Result`. A halt takes the place of `status`."""
        self._result = Result(self.halt or status, self.iterations, loss, self.history)
        return self._result


def search_ranks(
    run: Run,
    first: _Outcome,
    grow: Callable[[_Outcome], _Outcome],
    is_last: Callable[[_Outcome], bool],
    score: Callable[[_Outcome], float] | None = None,
    best: Best[_Outcome] | None = None,
    patience: float = math.inf,
) -> _Outcome:
    """The fit with the least `score`, or without a score the last one.

    `grow` gives the fit at the next rank. The search ends at a fit that `is_last`, when `patience` fits in a row
    have not beaten the `best`, or when the run halts.
    """
    latest, best = first, best or Best()
    with run.interruptible():
        while True:
            if score is not None:
                best.offer(latest, score(latest))
            if best.waited >= patience or is_last(latest) or not run.may_continue():
                break
            latest = grow(latest)
    return latest if best.item is None else best.item


def pass_on_interrupt(status: Status) -> None:
    """For a run inside a larger job, such as a grid search, which Ctrl-C must end too."""
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
