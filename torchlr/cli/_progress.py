"""Progress for a log file, which has no use for a bar that redraws itself."""

import sys

from ..optim import Callback, Record, Result, Snapshot

_SECONDS_BETWEEN_LINES = 5.0


class ProgressLines(Callback):
    """A line on standard error every few seconds, and one at the end."""

    def __init__(self) -> None:
        self._shown_at = 0.0

    def __call__(self, snapshot: Snapshot) -> None:
        if snapshot.record.seconds - self._shown_at >= _SECONDS_BETWEEN_LINES:
            self._show(snapshot.record)

    def close(self, result: Result | None) -> None:
        if result is not None and result.history:
            self._show(result.history[-1])

    def _show(self, record: Record) -> None:
        self._shown_at = record.seconds
        measures = ", ".join(f"{name} {value:.4g}" for name, value in {"loss": record.loss, **record.metrics}.items())
        print(f"iteration {record.iteration}, {record.seconds:.1f} s: {measures}", file=sys.stderr, flush=True)
