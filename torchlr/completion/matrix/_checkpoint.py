"""Checkpoints: where the plan stands, saved now and then, from which a killed fit resumes."""

import math
import numbers
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch

from ...bayes import Dynamics
from ...objectives import Estimate
from ...optim import Status
from ...sparse import Entries
from .._checkpoint import Checkpoint, Named
from .._stored_series import dynamics_arrays, restore_dynamics
from ._least_squares import Outcome
from ._stored import describe_posterior, posterior_arrays, restore_posterior
from ._sweeps import Position, Schedule
from ._task import Task

# Up to format 4 these steps had several phases each.
_STEPS = {
    **dict.fromkeys(["exact alternation", "exact growth", "exact polish", "exact descent", "simplification"], "polish"),
    **dict.fromkeys(["alternation", "spectral descent", "growth", "descent"], "least squares"),
}


class Progress(NamedTuple):
    """The running `phase` with its `current` estimate and the `best` that it has to beat; the sweeps' `position`
    while they may go on; the `scores` of rival likelihoods; the state of the random `generator`; the stage's earlier
    `losses`; and the `dynamics` of an order in time, once one is being fitted. With no phase, it is a warm start."""

    phase: str | None
    current: Estimate | None
    best: Outcome | None = None
    position: Position | None = None
    scores: Mapping[str, float | None] = {}
    generator: Any = None
    losses: Sequence[float] = ()
    dynamics: Dynamics | None = None

    def stored(self) -> tuple[Named, Named]:
        arrays, best, sweeps = {"generator": self.generator}, self.best, None
        for name, estimate in (("current", self.current), ("best", best and best.estimate)):
            if estimate is not None:
                parts = vars(estimate) | {"offset": torch.tensor(estimate.offset, dtype=torch.float64, device="cpu")}
                arrays |= {f"{name}.{key}": part for key, part in parts.items() if part is not None}
        if self.position is not None:
            posterior, schedule = self.position
            arrays |= posterior_arrays(posterior)
            sweeps = describe_posterior(posterior) | vars(schedule) | {"scores": self.scores}
        if self.dynamics is not None:
            arrays |= dynamics_arrays(self.dynamics)
        outcome = best and {"loss": best.loss, "status": best.status.value}
        return arrays, {"phase": self.phase, "losses": self.losses, "best": outcome, "sweeps": sweeps}

    @classmethod
    def restored(cls, like: torch.Tensor, arrays: Named, about: Named) -> "Progress":
        def estimate(name: str) -> Estimate:
            keys = [key for key in ("G", "H", "biases") if f"{name}.{key}" in arrays]
            parts = {key: arrays[f"{name}.{key}"].to(like) for key in keys}
            return Estimate(**parts, offset=float(arrays[f"{name}.offset"]))

        best, sweeps, position, scores = about["best"], about["sweeps"], None, {}
        if sweeps:
            schedule = Schedule(**{key: sweeps.get(key, default) for key, default in vars(Schedule()).items()})
            position = restore_posterior(arrays, sweeps), schedule
            # Format 4 knew one rival, and said only that it had come up.
            rivals = (position[0].likelihood.name, "gaussian") if sweeps.get("rival") is not None else ()
            scores = sweeps.get("scores", dict.fromkeys(rivals))
        phase = _STEPS.get(about["phase"], about["phase"])
        current = estimate("current") if "current.G" in arrays else None
        best = best and Outcome(estimate("best"), best["loss"], Status(best["status"]))
        dynamics = restore_dynamics(arrays, like.device) if "chain.H" in arrays else None
        return cls(phase, current, best, position, scores, arrays.get("generator"), about["losses"], dynamics)


def opened(path: Any, task: Task, seen: Entries, validation: Any) -> tuple[Checkpoint, Progress | None]:
    """The task's checkpoint, and what it holds. The task's entries are those `seen`, less any for `validation`."""
    problem = {"shape": list(task.entries.shape), **vars(task.options)}
    digest = [part.digest() for part in (task.entries, task.validation) if part is not None]
    digest += [zlib.crc32(table.cpu().numpy().tobytes()) for table in task.features if table is not None]

    def is_format_1(about: Named) -> bool:
        """It knew only the count and the size of the training entries, and held each one out by a draw of its own."""
        if about["problem"] != problem or not isinstance(old := about["digest"], dict):
            return False
        generator = torch.Generator().manual_seed(task.generator.initial_seed())
        draws = torch.rand(len(seen.values), generator=generator, device="cpu").to(seen.values.device)
        kept = seen.select(draws >= float(validation)) if isinstance(validation, numbers.Real) else seen
        return old["entries"] == kept.count and math.isclose(old["sum_of_squares"], kept.sum_of_squares)

    checkpoint = Checkpoint(path, "checkpoint", {"problem": problem, "digest": digest}, task.entries.shared)
    return checkpoint, checkpoint.resume(partial(Progress.restored, task.entries.values), is_format_1)
