"""What a run reports."""

import enum
import itertools
from dataclasses import dataclass, field

from torch import Tensor


class Status(enum.Enum):
    """Why a run ended. `advice` says what that means and what to try."""

    CONVERGED = "converged"
    PRECISION_LIMIT = "precision_limit"
    NOISE_LEVEL = "noise_level"
    EARLY_STOPPED = "early_stopped"
    MAX_ITERATIONS = "max_iterations"
    RANK_LIMIT = "rank_limit"
    NO_DESCENT = "no_descent"
    LOCAL_MINIMUM = "local_minimum"
    UNBOUNDED = "unbounded"
    UNDETERMINED = "undetermined"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The tolerance was met.",
    Status.PRECISION_LIMIT: "The point is stationary to within rounding; only a wider dtype can go further.",
    Status.NOISE_LEVEL: "The residual stalled above the tolerance: the data is noisy, or its rank is higher.",
    Status.EARLY_STOPPED: "The validation error stopped improving; the best point was kept.",
    Status.MAX_ITERATIONS: "The iteration limit came first. Raise max_iter, or try another method or start.",
    Status.RANK_LIMIT: "The solution needs a higher rank than max_rank allows.",
    Status.NO_DESCENT: "No step lowered the loss. Check that it is smooth and finite, and its gradient right.",
    Status.LOCAL_MINIMUM: "The fit stalled at a point that is wrong between the entries. Use regularization='auto'.",
    Status.UNBOUNDED: "The loss has no minimum: it fell without end. Check its sign, or add a penalty.",
    Status.UNDETERMINED: "The data fits more than one answer; the one returned is arbitrary in part. Give more of it.",
    Status.STOPPED: "A callback ended the run.",
    Status.INTERRUPTED: "The run was interrupted; the best point so far was kept.",
}


@dataclass
class Record:
    """One iteration. Iteration 0 is the start; `metrics` holds extras such as `validation_error`.

    A solver that works in several phases names the `phase` that the iteration belongs to.
    """

    iteration: int
    loss: float
    gradient_norm: float
    step: float
    seconds: float
    metrics: dict[str, float] = field(default_factory=dict)
    phase: str = ""


@dataclass(frozen=True)
class Result:
    """The outcome of a run. `loss` is the loss at the point returned."""

    status: Status
    iterations: int
    loss: float
    history: list[Record] = field(repr=False)

    @property
    def phases(self) -> list[str]:
        """The plan that the run followed: the names of its phases, in order."""
        return [phase for phase, _ in itertools.groupby(record.phase for record in self.history) if phase]

    @property
    def converged(self) -> bool:
        """Whether the run ended because there was nothing more to gain."""
        return self.status in (Status.CONVERGED, Status.PRECISION_LIMIT, Status.NOISE_LEVEL, Status.EARLY_STOPPED)


@dataclass(frozen=True)
class Solution(Result):
    """The `Result` of a differentiable `minimize`. `points` has each trainable parameter's value, with its graph."""

    points: tuple[Tensor, ...] = field(repr=False)
