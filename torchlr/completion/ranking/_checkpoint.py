"""A recommender's checkpoint: the latest sweep, and the plan's position."""

import math
import os
from typing import Any

from ...io import Stored, blaming
from ...sparse import Entries
from .._checkpoint import CheckpointFile
from ._plan import Position
from ._scores import Settings
from ._sweeps import Factors, Sweep

_KIND = "recommender's checkpoint"


class Checkpoint(CheckpointFile):
    def __init__(self, path: str | os.PathLike[str], shared: bool, cells: Entries, options: dict[str, Any]) -> None:
        super().__init__(path, shared)
        self._like, self._problem = cells.values, {"shape": list(cells.shape), "digest": cells.digest(), **options}

    def resume(self) -> tuple[Position, Sweep] | None:
        if (stored := self.read()) is None:
            return None
        if stored.kind != _KIND or stored.description["problem"] != self._problem:
            raise self.mismatch()
        with blaming(self.path):
            said, arrays = (
                stored.description,
                {name: part.to(self._like.device) for name, part in stored.arrays.items()},
            )
            position = Position(
                said["phase"], Settings(**said["settings"]), said["confidence"], arrays.get("gains"), said["baseline"]
            )
            return position, Sweep(Factors(*(arrays[name] for name in Factors._fields)), math.nan, said["progress"])

    def save(self, position: Position, sweep: Sweep) -> None:
        phase, settings, confidence, gains, baseline = position
        description: dict[str, Any] = {"problem": self._problem, "phase": phase, "settings": settings._asdict()}
        description |= {"confidence": confidence, "baseline": baseline, "progress": sweep.progress}
        self.write(Stored(_KIND, sweep.factors._asdict() | ({} if gains is None else {"gains": gains}), description))
