"""Checkpoints: where the plan stands, saved now and then, from which a killed fit resumes."""

import dataclasses
import math
import numbers
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from ...bayes import Dynamics
from ...io import Stored, blaming
from ...objectives import Estimate
from ...optim import Status
from ...sparse import Entries
from .._checkpoint import CheckpointFile
from .._stored_series import dynamics_arrays, restore_dynamics
from ._least_squares import Outcome
from ._stored import describe_posterior, posterior_arrays, restore_posterior
from ._sweeps import Schedule, Sweep
from ._task import Task

# Up to format 4 these steps had several phases each.
_STEPS = {
    **dict.fromkeys(["exact alternation", "exact growth", "exact polish", "exact descent", "simplification"], "polish"),
    **dict.fromkeys(["alternation", "spectral descent", "growth", "descent"], "least squares"),
}


class Progress(NamedTuple):
    """The running `phase` with its `current` estimate and the `best` that it has to beat; the latest `sweep` while
    sweeps may go on; the `scores` of rival likelihoods; the state of the random `generator`; the stage's earlier
    `losses`; and the `dynamics` of an order in time, once one is being fitted. With no phase, it is a warm start."""

    phase: str | None
    current: Estimate | None
    best: Outcome | None = None
    sweep: Sweep | None = None
    scores: Mapping[str, float | None] = {}
    generator: Any = None
    losses: Sequence[float] = ()
    dynamics: Dynamics | None = None


class Checkpoint(CheckpointFile):
    def __init__(self, path: str | os.PathLike[str], task: Task) -> None:
        super().__init__(path, task.entries.shared)
        self._like, self._problem = task.entries.values, {"shape": list(task.entries.shape), **vars(task.options)}
        self._digest = [part.digest() for part in (task.entries, task.validation) if part is not None]
        self._digest += [
            zlib.crc32(table.cpu().contiguous().numpy().tobytes()) for table in task.features if table is not None
        ]

    def resume(self, seen: Entries, validation: Any, seed: int) -> Progress | None:
        """What the file holds, if it exists. The arguments are those from which the task's entries were chosen."""
        if (stored := self.read()) is None:
            return None
        problem, digest = map(stored.description.get, ("problem", "digest"))
        if problem != self._problem or not (digest == self._digest or _is_format_1(digest, seen, validation, seed)):
            raise self.mismatch()
        with blaming(self.path):
            return self._restored(stored.arrays, stored.description)

    def save(self, progress: Progress) -> None:
        arrays, best, sweep, said = {"generator": progress.generator}, progress.best, progress.sweep, None
        for name, estimate in (("current", progress.current), ("best", best and best.estimate)):
            if estimate is not None:
                parts = vars(estimate) | {"offset": torch.tensor(estimate.offset, dtype=torch.float64, device="cpu")}
                arrays |= {f"{name}.{key}": part for key, part in parts.items() if part is not None}
        if sweep is not None:
            arrays |= posterior_arrays(sweep.posterior)
            said = describe_posterior(sweep.posterior) | vars(sweep.schedule) | {"scores": progress.scores}
        if progress.dynamics is not None:
            arrays |= dynamics_arrays(progress.dynamics)
        about = {"problem": self._problem, "digest": self._digest, "phase": progress.phase, "losses": progress.losses}
        about |= {"best": best and {"loss": best.loss, "status": best.status.value}, "sweeps": said}
        self.write(Stored("checkpoint", arrays, about))

    def _restored(self, arrays: dict[str, Any], about: dict[str, Any]) -> Progress:
        def estimate(name: str) -> Estimate:
            parts = {
                key: arrays[f"{name}.{key}"].to(self._like) for key in ("G", "H", "biases") if f"{name}.{key}" in arrays
            }
            return Estimate(**parts, offset=float(arrays[f"{name}.offset"]))

        best, said, sweep, scores = about["best"], about["sweeps"], None, {}
        if said:
            steering = {field.name: said[field.name] for field in dataclasses.fields(Schedule) if field.name in said}
            sweep = Sweep(restore_posterior(arrays, said), Schedule(**steering))
            # Format 4 knew one rival, and said only that it had come up.
            names = (sweep.posterior.likelihood.name, "gaussian") if said.get("rival") is not None else ()
            scores = said.get("scores", dict.fromkeys(names))
        phase, current = (
            _STEPS.get(about["phase"], about["phase"]),
            estimate("current") if "current.G" in arrays else None,
        )
        best = best and Outcome(estimate("best"), best["loss"], Status(best["status"]))
        dynamics = restore_dynamics(arrays, self._like.device) if "chain.H" in arrays else None
        return Progress(phase, current, best, sweep, scores, arrays.get("generator"), about["losses"], dynamics)


def _is_format_1(digest: Any, seen: Entries, validation: Any, seed: int) -> bool:
    """Format 1 knew only the count and the size of the training entries, and held each one out by a draw of its own."""
    if not isinstance(digest, dict):
        return False
    if isinstance(validation, numbers.Real):
        draws = torch.rand(len(seen.values), generator=torch.Generator().manual_seed(seed), device="cpu")
        seen = seen.select((draws >= float(validation)).to(seen.values.device))
    return digest["entries"] == seen.count and math.isclose(digest["sum_of_squares"], seen.sum_of_squares)
