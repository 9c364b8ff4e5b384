"""Checkpoints: where the plan stands, saved now and then, from which a killed fit resumes."""

import math
import numbers
import os
from typing import Any, NamedTuple

import torch

from ...bayes import Dynamics, Noise
from ...io import Stored, blaming
from ...objectives import Estimate
from ...optim import Status
from ...sparse import Entries
from .._checkpoint import CheckpointFile
from .._features import digest_of
from .._stored_chain import dynamics_arrays, restore_dynamics
from ._descent import Outcome, Task
from ._stored import AXES, belief_arrays, describe_belief, restore_belief
from ._sweeps import Schedule, Sweep

_OPTION_KEYS = (
    *("rank", "ridge", "biases", "geometry", "metric", "optimizer", "rank_strategy"),
    *("init", "tol", "solver_was_named", "likelihood", "order"),
)
_SCHEDULE_KEYS = "movement", "relaxation", "noise_floor", "grown_from", "rival"


class Progress(NamedTuple):
    """The running `phase` with its `current` estimate, its `losses` before that and the `best` that it has to beat;
    the latest `sweep` while sweeps may go on; and the state of the random `generator`. Once a chain in time is being
    fitted, all that is as the plain fit left it, and the chain's `dynamics` are added."""

    phase: str | None
    current: Estimate | None
    best: Outcome | None
    sweep: Sweep | None
    losses: list[float]
    generator: Any
    dynamics: Dynamics | None = None


class Checkpoint(CheckpointFile):
    def __init__(self, path: str | os.PathLike[str], task: Task) -> None:
        super().__init__(path, task.entries.shared)
        self.task, entries = task, task.entries
        self.problem = {"shape": list(entries.shape), **{key: getattr(task.options, key) for key in _OPTION_KEYS}}
        self.digest = [part.digest() for part in (entries, task.validation) if part is not None]
        self.digest += [digest_of(table) for table in task.features if table is not None]

    def resume(self, seen: Entries, validation: Any, seed: int) -> Progress | None:
        """What the file holds, if it exists. The arguments are those from which the task's entries were chosen."""
        if (stored := self.read()) is None:
            return None
        about = stored.description
        if about.get("problem") != self.problem or not (
            about["digest"] == self.digest or _matches_format_1(about["digest"], seen, validation, seed)
        ):
            raise self.mismatch()
        with blaming(self.path):
            return _restored(stored, self.task)

    def save(self, progress: Progress) -> None:
        arrays, best, sweep = {"generator": progress.generator}, progress.best, progress.sweep
        for name, estimate in (("current", progress.current), ("best", best and best.estimate)):
            if estimate is not None:
                arrays |= {f"{name}.G": estimate.G, f"{name}.H": estimate.H}
                arrays[f"{name}.offset"] = torch.tensor(estimate.offset, dtype=torch.float64, device="cpu")
                arrays |= {} if estimate.biases is None else {f"{name}.biases": estimate.biases}
        if sweep is not None:
            arrays |= belief_arrays(sweep.belief)
            for axis, noise in zip(AXES, sweep.noises, strict=True):
                arrays |= {f"{axis}.noise_shapes": noise.shapes, f"{axis}.noise_shape": noise.shape}
        if progress.dynamics is not None:
            arrays |= dynamics_arrays(progress.dynamics)
        description = {
            "problem": self.problem,
            "digest": self.digest,
            "phase": progress.phase,
            "losses": progress.losses,
            "best": best and {"loss": best.loss, "status": best.status.value},
            "sweeps": sweep
            and describe_belief(sweep.belief) | {key: getattr(sweep.schedule, key) for key in _SCHEDULE_KEYS},
        }
        self.write(Stored("checkpoint", arrays, description))


def _restored(stored: Stored, task: Task) -> Progress:
    arrays, about, like = stored.arrays, stored.description, task.entries.values

    def estimate(name: str) -> Estimate:
        biases = arrays[f"{name}.biases"].to(like) if f"{name}.biases" in arrays else None
        return Estimate(
            arrays[f"{name}.G"].to(like), arrays[f"{name}.H"].to(like), biases, float(arrays[f"{name}.offset"])
        )

    best = about["best"] and Outcome(estimate("best"), about["best"]["loss"], Status(about["best"]["status"]))
    sweep = about["sweeps"] and Sweep(
        restore_belief(arrays, about["sweeps"]),
        [
            Noise.around(arrays[f"{axis}.noise"], arrays[f"{axis}.noise_shape"])._replace(
                shapes=arrays[f"{axis}.noise_shapes"]
            )
            for axis in AXES
        ],
        Schedule(**{key: about["sweeps"][key] for key in _SCHEDULE_KEYS}),
    )
    current = estimate("current") if "current.G" in arrays else None
    dynamics = restore_dynamics(arrays, like.device) if "chain.H" in arrays else None
    return Progress(about["phase"], current, best, sweep, about["losses"], arrays.get("generator"), dynamics)


def _matches_format_1(digest: Any, seen: Entries, validation: Any, seed: int) -> bool:
    """Format 1 knew only the count and the size of the training entries, and held each one out by a draw of its own."""
    if not isinstance(digest, dict):
        return False
    if isinstance(validation, numbers.Real):
        draws = torch.rand(len(seen.values), generator=torch.Generator().manual_seed(seed), device="cpu")
        seen = seen.select((draws >= float(validation)).to(seen.values.device))
    return digest["entries"] == seen.count and math.isclose(digest["sum_of_squares"], seen.sum_of_squares)
