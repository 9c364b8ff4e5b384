"""Least squares: at one rank by one `Method` after another, and through the ranks."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import torch

from ... import optim
from ...bayes import additive_means
from ...linalg import pair_svd
from ...objectives import Estimate, InverseBlocks, LeastSquares, Minibatch, SampledLeastSquares
from ...optim import Best, Iterate, Memory, Method, Stall, Status, StopRule
from ...sparse import Entries
from .._fitting import ending, stalled_status
from . import _starts
from ._alternation import Alternation, Swept
from ._options import Options
from ._task import PATIENCE, SCARCE, Task

# A descent ends when so many iterations gain less than this share of the loss, or than this multiple of a small `tol`.
_WINDOW, _STALL, STALL_PER_TOL = 5, 1e-5, 100
# A descent that only has to compare ranks ends at this share.
_ROUGH_STALL = 0.03
# Alternation must lower the loss faster than this, or conjugate gradients do better. Those must beat the second rate
# from the spectral start, or the annealed one does better.
_SLOW_ALTERNATION, _SLOW_DESCENT = Stall(PATIENCE, 0.5, Status.NO_DESCENT), Stall(_WINDOW**2, 10.0, Status.NO_DESCENT)
_MOST_BATCHES = 16


class Outcome(NamedTuple):
    estimate: Estimate
    loss: float
    status: Status

    @classmethod
    def at(cls, iterate: Iterate, status: Status = Status.STOPPED) -> "Outcome":
        assert isinstance(iterate.objective, LeastSquares)
        problem = iterate.objective
        return cls(problem.estimate(iterate.x).to(problem.entries.values.dtype), iterate.loss, status)


def _objective(task: Task, estimate: Estimate) -> LeastSquares:
    entries, ridge = task.entries, task.options.ridge or 0.0
    space, offset = task.options.space(*entries.shape, estimate.rank), estimate.offset
    # The ridge has the values' units; dividing by their spread gives the biases' ridge none.
    bias_ridge = ridge / math.sqrt(entries.variance) if ridge and entries.variance else 0.0
    kind = partial(SampledLeastSquares, coarse=task.coarse) if task.options.metric == "sampled" else LeastSquares
    return kind(entries, space, ridge=ridge, bias_ridge=bias_ridge, offset=None if estimate.biases is None else offset)


def _method(task: Task, problem: LeastSquares) -> Method:
    name, entries, generator = task.options.optimizer, task.entries, task.generator
    if name != "rsgd":
        # From a random start, conjugacy in the first, far from quadratic phase drives the embedded geometry astray.
        settings = {"restart": 0.2} if (name, task.options.geometry) == ("rcg", "embedded") else {}
        return optim.make_method(name, **settings)
    # A step costs as much as visiting every row and column, so a batch should hold a few entries of each.
    count = max(1, min(_MOST_BATCHES, entries.count // (4 * sum(entries.shape))))
    # Its own generator: processes hold different numbers of entries, and must keep theirs in step.
    own = torch.Generator().manual_seed(generator.initial_seed())
    batch_of = torch.randint(count, entries.values.shape, generator=own, dtype=torch.uint8, device="cpu")
    batches = [Minibatch(problem, (batch_of == batch).to(entries.values.device), 1 / count) for batch in range(count)]
    return optim.Epochs(
        lambda: (batches[k] for k in torch.randperm(count, generator=generator, device="cpu")), count, annealed=False
    )


def _rms_error(entries: Entries, estimate: Estimate) -> torch.Tensor:
    return (entries.loss_on_device(*estimate.pair()) / entries.total_weight).sqrt()


def can_alternate(task: Task, rank: int) -> bool:
    """Whether the solver and the start are the library's to choose, for plain least squares on ample entries."""
    options = task.options
    is_free = not (options.solver_was_named or options.init or options.ridge or options.biases)
    return is_free and task.validation is None and task.oversampling(rank) >= SCARCE


def alternated(task: Task, start: Estimate, target: float) -> Outcome:
    """Alternation as part of a start, which the run does not see, until the loss meets `target` or falls slowly."""
    stage, memory = optim.Stage[Iterate](Swept(_objective(task, start), torch.cat(start.pair()))), Memory()
    while stage.current.loss > target:
        stage.losses.append(stage.current.loss)
        if _SLOW_ALTERNATION.fires(stage):
            return Outcome.at(stage.current, Status.NO_DESCENT)
        stage.current = Alternation().step(stage.current, memory)
    return Outcome.at(stage.current, Status.CONVERGED)


def minimize(task: Task, start: Estimate, *limits: StopRule, rough: bool = False, patience: int = 10) -> Outcome:
    """Optimize at the rank of `start`, until the loss meets the tolerance or stalls."""
    is_done = optim.When(lambda current: current.loss <= task.target)
    if can_alternate(task, start.rank):
        first = Swept(_objective(task, start), torch.cat(start.pair()))
        stage = task.run.descend(first, Alternation(), [is_done, _SLOW_ALTERNATION])
        start, _, status = outcome = Outcome.at(stage.current, stage.status)
        if status is Status.CONVERGED or not task.run.may_continue():
            return outcome
        del first, stage  # They hold the metric's blocks.
    problem, penalized, tol = _objective(task, start), bool(task.options.ridge), task.options.tol
    stall = _ROUGH_STALL if rough else min(_STALL, STALL_PER_TOL * (math.inf if tol is None else tol))

    def observe(current: Iterate) -> None:
        if task.validation is not None:
            current.metrics["validation_error"] = _rms_error(task.validation, problem.estimate(current.x))

    rules = [is_done, optim.Patience(patience), Stall(_WINDOW, stall, stalled_status(penalized)), *limits]
    stage = task.run.descend(Iterate(problem, problem.point(start)), _method(task, problem), rules, observe)
    final = stage.kept
    return Outcome.at(final, ending(stage.status, penalized, final.loss, task.entries.sum_of_squares, final.x.dtype))


def fit_rank(task: Task, rank: int, best: Best[Outcome], start: Estimate | None = None) -> Outcome:
    """The fit at one rank from the library's own start, or from a `start` on its way from there. The spectral one is
    quick to find, but on scarce or hard data only the annealed one leads anywhere. That fit must beat the `best`."""
    options, oversampling = task.options, task.oversampling(rank)
    if options.init or options.ridge or task.validation is not None or oversampling <= 1:
        return minimize(task, start or named_start(task, rank, options.init or "spectral"))
    if oversampling >= SCARCE and best.item is None:
        start = start or named_start(task, rank, "rough" if can_alternate(task, rank) else "spectral")
        outcome, start = minimize(task, start, _SLOW_DESCENT), None
        if outcome.status is not Status.NO_DESCENT or not task.run.may_continue():
            return outcome
        best.item = outcome
    outcome = minimize(task, start or named_start(task, rank, "annealed"))
    return best.item._replace(status=outcome.status) if best.item and best.item.loss < outcome.loss else outcome


def grow_rank(task: Task, start: Estimate, best: Best[Outcome], patience: float, *limits: StopRule) -> Outcome:
    """Alternate descent with rank-one updates (Mishra 2014, Table 4.4; Vandereycken 2012, section 5.5).

    It ends at the tolerance, at the options' rank, or when `patience` ranks in a row have not beaten the `best`.
    """
    top = task.options.rank or min(task.entries.shape)

    def is_rough(rank: int) -> bool:
        # Without validation data to say when a rank has given its best, move on as soon as progress slows.
        return rank < top and task.validation is None

    def fit(start: Estimate) -> Outcome:
        return minimize(task, start, *limits, rough=is_rough(start.rank), patience=PATIENCE)

    def score(outcome: Outcome) -> float:
        """The validation error, the penalized loss, or else the loss charged for its degrees of freedom, of which a
        component fitted to pure noise gains twice its share."""
        if outcome.loss <= task.target:
            return -math.inf
        if task.validation is not None:
            return float(_rms_error(task.validation, outcome.estimate))
        if task.options.ridge:
            return outcome.loss * (1 + 1e-4) ** outcome.estimate.rank
        spare = 1 - 1 / task.oversampling(outcome.estimate.rank)
        return outcome.loss / spare**3 if spare > 0 else math.inf

    if best.item is not None:  # The search is resumed.
        best.score, best.waited = score(best.item), start.rank - best.item.estimate.rank - 1
    found = optim.search_ranks(
        task.run,
        fit(start),
        lambda outcome: fit(_starts.grown(task.entries, outcome.estimate, 1, task.generator)),
        lambda outcome: outcome.loss <= task.target or outcome.estimate.rank == top,
        score if patience < math.inf else None,
        best,
        patience,
    )
    is_unfinished = is_rough(found.estimate.rank) and found.loss > task.target and task.run.may_continue()
    return minimize(task, found.estimate, *limits) if is_unfinished else found


def named_start(task: Task, rank: int, name: str) -> Estimate:
    """The start of this name, for the values less any biases."""
    entries = task.coarse if name in ("spectral", "rough") else task.entries
    biases = additive_means(task.entries) if task.options.biases else None
    if biases is not None:
        entries = _starts.misfit(entries, biases)
    find = _submatrix if name == "submatrix" else getattr(_starts, name)
    found = find(entries, rank, task.generator).to(task.entries.values.dtype)
    return found if biases is None else biases.with_factors(found.G, found.H)


def resized(task: Task, estimate: Estimate, rank: int) -> Estimate:
    """A warm start brought to this rank, and to this fit's use of biases."""
    if not task.options.biases:
        estimate = Estimate(*estimate.pair())
    elif estimate.biases is None:
        mean = task.entries.mean
        estimate = Estimate(estimate.G, estimate.H, estimate.G.new_full((sum(task.entries.shape),), -mean / 2), mean)
    if estimate.rank >= rank:
        return estimate.truncated(rank)
    return _starts.grown(task.entries, estimate, rank - estimate.rank, task.generator)


def _submatrix(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """Complete a few columns of a wide matrix, then fit all columns in their span (Mishra 2014, Table 4.5)."""
    n, m = entries.shape
    if n > m:
        return Estimate(*_submatrix(entries.T, rank, generator).pair()[::-1])
    task = Task(entries, Options(rank, 0.0, False, tol=1e-4), optim.Run(200), generator)
    # With p = α n columns the oversampling falls by about α / (1 + α): keep it at 3 or more where possible.
    count = round(n * max(2.0, 3 / max(task.oversampling(rank) - 3, 0.3)))
    chosen = torch.randperm(m, generator=generator, device="cpu")[:count].to(entries.values.device)
    outcome = fit_rank(dataclasses.replace(task, entries=entries.T.of_rows(chosen).T), rank, Best())
    optim.pass_on_interrupt(outcome.status)
    U = pair_svd(*outcome.estimate.pair())[0]
    ridge = U.new_full((rank,), task.tol * entries.total_weight / (n * m))
    Y = InverseBlocks(entries.T, U, ridge) @ entries.multiply_transposed(entries.weighted(entries.values), U)
    return _starts.balanced(U, Y)
