"""Least squares at one rank: an objective, a method, and when to stop."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...objectives import Estimate, LeastSquares, Minibatch, SampledLeastSquares, degrees_of_freedom
from ...optim import Epochs, Iterate, Method, Patience, Run, Stage, Stall, Status, StopRule, When, make_method
from ...sparse import Entries
from .._features import Features
from .._fitting import ending, stalled_status, tolerance
from ._options import Options

# A descent ends when so many iterations gain less than this share of the loss, or than this multiple of a small `tol`.
_STALL_WINDOW, _STALL, STALL_PER_TOL = 5, 1e-5, 100
_MOST_BATCHES = 16
_MOST_LEVELS = 32
_LARGE = 1 << 19


def is_large(entries: Entries) -> bool:
    """Whether passes over the entries take most of a fit's time."""
    return entries.count >= _LARGE


def root_mean_square_error(entries: Entries, estimate: Estimate) -> Tensor:
    return (entries.loss_on_device(*estimate.to(entries.values.dtype).pair()) / entries.total_weight).sqrt()


@dataclass(frozen=True)
class Task:
    """What all stages of one fit share.

    With `mixed_precision`, work that needs few digits is done in float32. If the data `is_table`, its columns are
    known to be different quantities.
    """

    entries: Entries
    options: Options
    run: Run
    generator: torch.Generator
    validation: Entries | None = None
    mixed_precision: bool = False
    is_table: bool = False
    features: Features = (None, None)

    @property
    def tol(self) -> float:
        return tolerance(self.options.tol, self.entries.values.dtype)

    @property
    def target(self) -> float:
        """The loss that meets `tol`."""
        return self.tol**2 * self.entries.sum_of_squares

    def unregularized(self, biases: bool) -> "Task":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, ridge=0.0, biases=biases))

    @property
    def coarse(self) -> Entries:
        return self.entries.to(torch.float32) if self.mixed_precision else self.entries

    @property
    def has_few_levels(self) -> bool:
        """Whether the first values come from a short list, as stars do. That only serves to spare work."""
        entries = self.entries
        varied = entries.total(entries.values.new_tensor(float(len(entries.values[:20_000].unique()) > _MOST_LEVELS)))
        return not varied and entries.count > 4 * _MOST_LEVELS

    def oversampling(self, rank: int) -> float:
        return self.entries.count / degrees_of_freedom(self.entries.shape, rank)

    def method(self, problem: LeastSquares) -> Method:
        if self.options.optimizer == "rsgd":
            return _epochs(problem, self.generator)
        if (self.options.optimizer, self.options.geometry) == ("rcg", "embedded"):
            # From a random start, conjugacy in the first, far from quadratic phase drives this geometry astray.
            return make_method("rcg", restart=0.2)
        return make_method(self.options.optimizer)

    def problem(self, estimate: Estimate) -> LeastSquares:
        entries, options, ridge = self.entries, self.options, self.options.ridge or 0.0
        # The ridge has the values' units; dividing by their spread gives the biases' ridge none.
        bias_ridge = ridge / math.sqrt(entries.variance) if ridge and entries.variance else 0.0
        space = options.space(*entries.shape, estimate.rank)
        offset = None if estimate.biases is None else estimate.offset
        if options.metric == "sampled":
            return SampledLeastSquares(entries, self.coarse, space, ridge=ridge, bias_ridge=bias_ridge, offset=offset)
        return LeastSquares(entries, space, ridge=ridge, bias_ridge=bias_ridge, offset=offset)


class Outcome(NamedTuple):
    estimate: Estimate
    loss: float
    status: Status

    @classmethod
    def at(cls, iterate: Iterate, status: Status = Status.STOPPED) -> "Outcome":
        assert isinstance(iterate.objective, LeastSquares)
        return cls(iterate.objective.estimate(iterate.x), iterate.loss, status)


class _Crawl(StopRule):
    """The loss neither falls briskly, as it does near an exact fit, nor stalls, as it does on noise."""

    status = Status.NO_DESCENT

    def fires(self, stage: Stage[Any]) -> bool:
        return Stall(25, 10.0).fires(stage) and not Stall(_STALL_WINDOW, 1e-3).fires(stage)


def descend(
    task: Task, start: Estimate, *limits: StopRule, stall: float | None = None, patience: int = 10, hasty: bool = False
) -> Outcome:
    """Optimize at the rank of `start`, until a few iterations gain less than the fraction `stall`.

    A `hasty` descent also gives up, as `NO_DESCENT`, when it crawls.
    """
    problem, penalized, tol = task.problem(start), bool(task.options.ridge), task.options.tol
    stall = stall or min(_STALL, STALL_PER_TOL * (math.inf if tol is None else tol))

    def observe(current: Iterate) -> None:
        if task.validation is not None:
            current.metrics["validation_error"] = root_mean_square_error(task.validation, problem.estimate(current.x))

    rules = [
        When(lambda current: current.loss <= task.target),
        Patience(patience),
        Stall(_STALL_WINDOW, stall, stalled_status(penalized)),
        *([_Crawl()] if hasty else []),
        *limits,
    ]
    stage = task.run.descend(Iterate(problem, problem.point(start)), task.method(problem), rules, observe)
    final = stage.kept
    return Outcome.at(final, ending(stage.status, penalized, final.loss, task.entries.sum_of_squares, final.x.dtype))


def _epochs(problem: LeastSquares, generator: torch.Generator) -> Epochs:
    entries = problem.entries
    # A step costs as much as visiting every row and column, so a batch should hold a few entries of each.
    count = max(1, min(_MOST_BATCHES, entries.count // (4 * sum(entries.shape))))
    # Its own generator: processes hold different numbers of entries, and must keep theirs in step.
    own = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=generator, device="cpu")))
    batch_of = torch.randint(count, entries.values.shape, generator=own, dtype=torch.uint8, device="cpu").to(
        entries.values.device
    )
    batches = [Minibatch(problem, batch_of == batch, 1 / count) for batch in range(count)]
    return Epochs(
        lambda: (batches[k] for k in torch.randperm(count, generator=generator, device="cpu")), count, annealed=False
    )
