"""Least-squares completion: the choice of start, and the passage through ranks."""

import dataclasses
import math

import torch

from ...linalg import pair_svd
from ...objectives import Estimate, InverseBlocks, degrees_of_freedom
from ...optim import Run, Status
from ...sparse import Entries
from . import _starts
from ._annealing import annealed
from ._descent import UNFINISHED, Outcome, Task, descend

# Below this many entries per degree of freedom, descent from the spectral start is not to be trusted.
SCARCE = 2.4


def _offsets(task: Task) -> Estimate:
    """A start for the biases, at rank 0: damped column means, then row means."""
    entries, mean = task.entries, task.entries.mean
    centred, damping = entries.weighted(entries.values - mean), 2 * entries.mean_weight
    b = entries.column_sums(centred) / (entries.column_sums(entries.weights) + damping)
    a = entries.row_sums(centred) - entries.multiply(entries.weights, b.unsqueeze(1)).squeeze(1)
    a /= entries.row_sums(entries.weights) + damping
    return Estimate(a.new_zeros(len(a), 0), b.new_zeros(len(b), 0), torch.cat([a, b]), mean)


def _submatrix(task: Task, entries: Entries, rank: int) -> Estimate:
    """Complete a few columns of a wide matrix, then fit all columns in their span (Mishra 2014, Table 4.5)."""
    n, m = entries.shape
    if n > m:
        flipped = _submatrix(task, entries.T, rank)
        return Estimate(flipped.H, flipped.G)
    # With p = α n columns the oversampling falls by about α / (1 + α): keep it at 3 or more where possible.
    oversampling = task.oversampling(rank)
    count = min(m, round(n * max(2.0, 3 / max(oversampling - 3, 0.3))))
    chosen = torch.randperm(m, generator=task.generator)[:count].to(entries.values.device)
    place = chosen.new_full((m,), -1).index_copy_(0, chosen, torch.arange(count, device=chosen.device))
    part = entries.select(place[entries.pattern.columns] >= 0)
    part = Entries.from_triples(part.pattern.rows(), place[part.pattern.columns], part.values, (n, count), part.weights)
    part = dataclasses.replace(part, shared=entries.shared)
    options = dataclasses.replace(task.options, ridge=0.0, biases=False, metric="sampled", geometry="two_factor")
    options = dataclasses.replace(options, optimizer="rcg", init=None, tol=1e-4)
    U = pair_svd(*fixed_rank(Task(part, options, Run(200), task.generator), rank).estimate.pair())[0]
    ridge = U.new_full((rank,), 1e-4 * entries.total_weight / (n * m))
    Y = InverseBlocks(entries.T, U, ridge) @ entries.multiply_transposed(entries.weighted(entries.values), U)
    return _starts.balanced(*pair_svd(U, Y))


def start(task: Task, rank: int, name: str) -> Estimate:
    """The start of this name, for the values less any biases."""
    entries = task.coarse if name == "spectral" else task.entries
    offsets = _offsets(task) if task.options.biases else None
    if offsets is not None:
        entries = _starts.misfit(entries, offsets.to(entries.values.dtype))
    if name == "submatrix":
        found = _submatrix(task, entries, rank)
    elif name == "annealed":
        found = annealed(entries, rank, task.generator)
    else:
        found = getattr(_starts, name)(entries, rank, task.generator)
    found = found.to(task.entries.values.dtype)
    return found if offsets is None else offsets.with_factors(found.G, found.H)


def resized(task: Task, estimate: Estimate, rank: int) -> Estimate:
    """A warm start brought to this rank, and to this fit's use of biases."""
    if not task.options.biases:
        estimate = estimate.without_biases()
    elif estimate.biases is None:
        mean = task.entries.mean
        biases = estimate.G.new_full((sum(task.entries.shape),), -mean / 2)
        estimate = Estimate(estimate.G, estimate.H, biases, mean)
    if estimate.rank >= rank:
        return estimate.truncated(rank)
    return _starts.grown(task.entries, estimate, rank - estimate.rank, task.generator)


def fixed_rank(task: Task, rank: int, warm: Estimate | None = None) -> Outcome:
    """Fit one rank. Left to choose, descend from the spectral start, and anneal if that is unsafe or slow."""
    options = task.options
    if warm is not None:
        return descend(task, resized(task, warm, rank))
    if options.init is not None or options.ridge or task.validation is not None:
        return descend(task, start(task, rank, options.init or "spectral"))
    if task.oversampling(rank) < SCARCE:
        return descend(task, start(task, rank, "annealed" if task.oversampling(rank) > 1 else "spectral"))
    first = descend(task, start(task, rank, "spectral"), hasty=True)
    if first.status is not Status.NO_DESCENT:
        return first
    second = descend(task, start(task, rank, "annealed"))
    return second if second.loss <= first.loss else dataclasses.replace(first, status=second.status)


def _score(task: Task, outcome: Outcome) -> float:
    """What a higher rank must lower: the validation error, the penalized loss, or else the loss charged for
    its degrees of freedom, of which a component fitted to pure noise gains twice its share."""
    if task.validation is not None:
        return outcome.validation_error
    if task.options.ridge:
        return outcome.loss * (1 + 1e-4) ** outcome.estimate.rank
    spare = 1 - degrees_of_freedom(task.entries.shape, outcome.estimate.rank) / task.entries.count
    return outcome.loss / spare**3 if spare > 0 else math.inf


def growing_rank(task: Task, limit: int | None, warm: Estimate | None = None, *, selecting: bool = False) -> Outcome:
    """Alternate descent with rank-one updates (Mishra 2014, Table 4.4; Vandereycken 2012, section 5.5).

    It ends at the tolerance or at `limit`. If `selecting`, or with validation data or no limit, it ends once
    three ranks in a row bring no gain, and returns the best.
    """
    top, selecting = (
        limit or min(task.entries.shape),
        selecting or limit is None or task.validation is not None,
    )
    if warm is None:
        estimate = start(task, 1, task.options.init or "spectral")
    else:
        estimate = resized(task, warm, max(1, min(warm.rank, top)))
    best: Outcome | None = None
    while True:
        last = estimate.rank == top
        # Without validation data to say when a rank has given its best, move on as soon as progress slows.
        outcome = descend(task, estimate, stall=None if last or task.validation is not None else 0.03, patience=3)
        if best is None or not selecting or _score(task, outcome) < _score(task, best):
            best = outcome
        if outcome.loss <= task.tol**2 * task.entries.sum_of_squares:
            return outcome
        if outcome.status in UNFINISHED:
            return dataclasses.replace(best, status=outcome.status)
        if last or estimate.rank >= best.estimate.rank + 3:
            polished = (last and best is outcome) or task.validation is not None
            return best if polished else descend(task, best.estimate)
        estimate = _starts.grown(task.entries, outcome.estimate, 1, task.generator)


def simplified(task: Task, outcome: Outcome) -> Outcome:
    """An exact fit without components that merely copy one row or column, if one of lower rank exists.

    Such a component matches any entries of its line, and so predicts nothing for the rest of it.
    """
    while outcome.status is Status.CONVERGED and (rank := outcome.estimate.rank) > 1:
        U, _, V = pair_svd(*outcome.estimate.pair())
        if max(float(frame.square().sum(1).max()) for frame in (U, V)) < 0.999:
            break
        lower = descend(task, start(task, rank - 1, "spectral"), stall=0.03)
        if lower.status is not Status.CONVERGED:
            break
        outcome = lower
    return outcome
