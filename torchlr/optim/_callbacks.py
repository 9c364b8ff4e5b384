"""Watching a run: callbacks see every iteration, and may end it."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer
from ..geometry import FixedRank, Geometry
from ._result import Record, Result, Status
from ._stage import Best


@dataclass(frozen=True)
class Snapshot:
    """What a callback sees: the iteration's `record`, and each point with its geometry.

    The record's fields can be read directly, as in `snapshot.loss`. Do not change the points in place.
    """

    record: Record
    points: Sequence[tuple[Geometry, Tensor]]

    def __getattr__(self, name: str) -> Any:
        if name in Record.__dataclass_fields__:
            return getattr(self.record, name)
        raise AttributeError(name)


Callbacks = Iterable[Callable[[Snapshot], Any]]
Folder = str | os.PathLike[str]


class Callback:
    """Any callable on a `Snapshot` is a callback, and returning True (or a `Status`) ends the run.
    Subclass this to hear of the end too."""

    def __call__(self, snapshot: Snapshot) -> bool | Status | None:
        return None

    def close(self, result: Result | None) -> None:
        """Called once as the run ends; `result` is None if it ended with an error."""


class EarlyStopping(Callback):
    """Record `error()` as the validation error, and stop after `patience` iterations without a new best.

    The run then returns its best point.
    """

    def __init__(self, error: Callable[[], float | Tensor], patience: int = 5) -> None:
        self.error, self.patience = error, check_integer("patience", patience)

    @cached_property
    def _least(self) -> Best[Record]:
        return Best()

    def __call__(self, snapshot: Snapshot) -> Status | None:
        with torch.no_grad():
            error = snapshot.record.metrics["validation_error"] = float(self.error())
        self._least.offer(snapshot.record, error)
        return Status.EARLY_STOPPED if self._least.waited >= self.patience else None

    def close(self, result: Result | None) -> None:
        vars(self).pop("_least", None)


class TensorBoard(Callback):
    """Log the loss, gradient norm, step, rank, singular values and every metric.

    `log_dir` is a folder, or an open `SummaryWriter`, which is then flushed but left open.
    """

    def __init__(self, log_dir: Folder | Any) -> None:
        self._owned = isinstance(log_dir, str | os.PathLike)
        if not self._owned and not hasattr(log_dir, "add_scalar"):
            raise TypeError(f"log_dir must be a folder or a SummaryWriter, got {log_dir!r}")
        self._target = log_dir
        self._writer: Any = None if self._owned else log_dir

    def __call__(self, snapshot: Snapshot) -> None:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(self._target))
        record = snapshot.record
        scalars = {"loss": record.loss, "gradient_norm": record.gradient_norm, "step": record.step}
        low_rank = [(geometry, x) for geometry, x in snapshot.points if isinstance(geometry, FixedRank)]
        for index, (geometry, x) in enumerate(low_rank):
            suffix = f"_{index}" if len(low_rank) > 1 else ""
            scalars[f"rank{suffix}"] = geometry.rank
            if x.isfinite().all():
                values = enumerate(geometry.svd(x)[1].tolist(), 1)
                scalars.update({f"singular_values{suffix}/{place}": value for place, value in values})
        for tag, value in {**scalars, **record.metrics}.items():
            self._writer.add_scalar(tag, value, record.iteration)

    def close(self, result: Result | None) -> None:
        if self._writer is not None:
            self._writer.flush()
            if self._owned:
                self._writer.close()
                self._writer = None


class ProgressBar(Callback):
    """A progress bar on standard error, for a run of at most `total` iterations."""

    def __init__(self, total: int | None = None) -> None:
        self.total = total
        self._bar: Any = None

    def __call__(self, snapshot: Snapshot) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self.total)
        record = snapshot.record
        self._bar.set_postfix({"loss": record.loss, **record.metrics}, refresh=False)
        self._bar.update(record.iteration - self._bar.n)

    def close(self, result: Result | None) -> None:
        if self._bar is not None:
            if result is not None:
                self._bar.total = self._bar.n
                self._bar.set_description(result.status.value.replace("_", " "))
            self._bar.close()
            self._bar = None
