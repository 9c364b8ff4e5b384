"""Checkpoints: the current estimate, saved now and then, from which a killed fit resumes."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import torch

from ...io import Stored, read_stored, write_stored
from ...objectives import Estimate
from ...sparse import Entries
from . import _distributed
from ._options import Options


class Checkpoint:
    """The file at `path`. With several processes, only the first needs to see it."""

    def __init__(self, path: str | os.PathLike[str], seconds: float, entries: Entries, options: Options) -> None:
        self.path, self.seconds, self.entries = Path(path), seconds, entries
        self.problem = {"shape": list(entries.shape), **dataclasses.asdict(options)}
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
        stored = read_stored(self.path)
        tensors, about = (
            {name.removeprefix("current."): array for name, array in stored.arrays.items()},
            stored.description,
        )
        if about.get("problem") != self.problem or not math.isclose(about["digest"]["sum_of_squares"], self.size):
            raise ValueError(
                f"{self.path} is not a checkpoint of this data with these options; remove it or name another"
            )
        return tensors["G"], tensors["H"], tensors.get("biases"), float(tensors["offset"])

    def __call__(self, current: Callable[[], Estimate]) -> None:
        if self.writes and time.monotonic() - self._saved_at >= self.seconds:
            estimate = current()
            tensors = {"G": estimate.G, "H": estimate.H} | (
                {} if estimate.biases is None else {"biases": estimate.biases}
            )
            tensors["offset"] = torch.tensor(estimate.offset, dtype=torch.float64)
            digest = {"entries": self.entries.count, "sum_of_squares": self.size}
            about = {"problem": self.problem, "digest": digest, "phase": None, "sweeps": None}
            write_stored(self.path, Stored("checkpoint", {f"current.{k}": v for k, v in tensors.items()}, about))
            self._saved_at = time.monotonic()

    def discard(self) -> None:
        if self.writes:
            self.path.unlink(missing_ok=True)
