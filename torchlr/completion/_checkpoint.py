"""Checkpoints: the current estimate, saved now and then, from which a killed fit resumes."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

from ..sparse._entries import Entries
from . import _distributed, _storage
from ._estimate import Estimate
from ._options import Options


class Checkpoint:
    """The file at `path`. With several processes, only the first needs to see it."""

    def __init__(self, path: str | os.PathLike[str], seconds: float, entries: Entries, options: Options) -> None:
        self.path, self.seconds, self.entries = Path(path), seconds, entries
        self.problem = {"shape": list(entries.shape), "entries": entries.count, **dataclasses.asdict(options)}
        self.size = entries.sum_of_squares
        self.writes = not entries.shared or _distributed.is_first()
        self._saved_at = time.monotonic()

    def resume(self) -> Estimate | None:
        found = _distributed.gather(self._read)[0] if self.entries.shared else self._read()
        if found is None:
            return None
        G, H, biases = (None if part is None else part.to(self.entries.values) for part in found[:3])
        assert G is not None and H is not None
        return Estimate(G, H, biases, found[3])

    def _read(self) -> tuple | None:
        if not self.writes:
            return None
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self.path.parent} does not exist")
        if not self.path.exists():
            return None
        kind, tensors, metadata = _storage.read(self.path)
        if kind != "checkpoint" or metadata["problem"] != self.problem or not math.isclose(metadata["size"], self.size):
            raise ValueError(
                f"{self.path} is not a checkpoint of this data with these options; remove it or name another"
            )
        return tensors["G"], tensors["H"], tensors.get("biases"), metadata["offset"]

    def __call__(self, current: Callable[[], Estimate]) -> None:
        if self.writes and time.monotonic() - self._saved_at >= self.seconds:
            estimate = current()
            tensors = {"G": estimate.G, "H": estimate.H} | (
                {} if estimate.biases is None else {"biases": estimate.biases}
            )
            metadata = {"problem": self.problem, "size": self.size, "offset": estimate.offset}
            _storage.write(self.path, "checkpoint", tensors, metadata)
            self._saved_at = time.monotonic()

    def discard(self) -> None:
        if self.writes:
            self.path.unlink(missing_ok=True)
