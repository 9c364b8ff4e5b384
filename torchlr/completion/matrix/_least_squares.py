"""Least-squares completion: the choice of start, and the passage through ranks."""

import dataclasses
import functools
import math
from collections.abc import Callable

import torch

from ...bayes import FIRST_RANK, PATIENCE, SUSPICIOUSLY_SMALL, additive_means
from ...linalg import pair_svd
from ...objectives import Estimate, InverseBlocks, degrees_of_freedom
from ...optim import Best, Run, Status, pass_on_interrupt, search_ranks
from ...sparse import Entries
from . import _starts
from ._alternation import alternate
from ._annealing import annealed
from ._descent import Outcome, Task, descend, is_large, root_mean_square_error
from ._options import ORDERS

# Below this many entries per degree of freedom, descent from the spectral start is not to be trusted.
SCARCE = 2.4
# A descent that only has to compare ranks ends when a few iterations gain less than this fraction.
ROUGH_STALL = 0.03


def _offsets(task: Task) -> Estimate:
    """A start for the biases, at rank 0: damped column means, then row means."""
    a, b, _, _ = additive_means(task.entries)
    return Estimate(a.new_zeros(len(a), 0), b.new_zeros(len(b), 0), torch.cat([a, b]), task.entries.mean)


def _submatrix(task: Task, entries: Entries, rank: int) -> Estimate:
    """Complete a few columns of a wide matrix, then fit all columns in their span (Mishra 2014, Table 4.5)."""
    n, m = entries.shape
    if n > m:
        flipped = _submatrix(task, entries.T, rank)
        return Estimate(flipped.H, flipped.G)
    # With p = α n columns the oversampling falls by about α / (1 + α): keep it at 3 or more where possible.
    oversampling = task.oversampling(rank)
    count = min(m, round(n * max(2.0, 3 / max(oversampling - 3, 0.3))))
    chosen = torch.randperm(m, generator=task.generator, device="cpu")[:count].to(entries.values.device)
    place = chosen.new_full((m,), -1).index_copy_(0, chosen, torch.arange(count, device=chosen.device))
    part = entries.select(place[entries.pattern.columns] >= 0)
    part = Entries.from_triples(part.pattern.rows(), place[part.pattern.columns], part.values, (n, count), part.weights)
    part = dataclasses.replace(part, shared=entries.shared)
    options = dataclasses.replace(task.options, ridge=0.0, biases=False, metric="sampled", geometry="two_factor")
    options = dataclasses.replace(options, optimizer="rcg", init=None, tol=1e-4)
    inner = Task(part, options, Run(200), task.generator)
    name, is_tentative = chosen_start(inner, rank)
    outcome = descend(inner, named_start(inner, rank, name), hasty=is_tentative)
    if outcome.status is Status.NO_DESCENT:
        outcome = descend(inner, named_start(inner, rank, "annealed"))
    pass_on_interrupt(outcome.status)
    U = pair_svd(*outcome.estimate.pair())[0]
    ridge = U.new_full((rank,), 1e-4 * entries.total_weight / (n * m))
    Y = InverseBlocks(entries.T, U, ridge) @ entries.multiply_transposed(entries.weighted(entries.values), U)
    return _starts.balanced(*pair_svd(U, Y))


def named_start(task: Task, rank: int, name: str) -> Estimate:
    """The start of this name, for the values less any biases."""
    entries = task.coarse if name in ("spectral", "rough") else task.entries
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


def chosen_start(task: Task, rank: int) -> tuple[str, bool]:
    """The name of the start for one rank, and whether to give it up for the annealed one if descent crawls."""
    options, oversampling = task.options, task.oversampling(rank)
    if options.init is not None or options.ridge or task.validation is not None or oversampling <= 1:
        return options.init or "spectral", False
    return ("annealed", False) if oversampling < SCARCE else ("spectral", True)


def exact_start(task: Task) -> Estimate | None:
    """An estimate that all but fits a large problem, if a glance at its spectrum and a few cheap sweeps find one.

    That spares exact data the variational fit. Noisy data loses only a little time, and none of its iterations.
    """
    options, entries = task.options, task.entries
    is_free = options.init is None and not options.solver_was_named and options.rank_strategy != "grow"
    is_plain = options.likelihood in ("auto", "gaussian") and options.order not in ORDERS and task.validation is None
    if not (is_free and is_plain and is_large(entries)) or task.is_table or task.has_few_levels:
        return None
    generator = torch.Generator().set_state(task.generator.get_state())
    find = _starts.rough if options.rank else _starts.before_gap
    start = find(task.coarse, options.rank or min(FIRST_RANK, *entries.shape), generator)
    if start is None or task.oversampling(start.rank) < SCARCE:
        return None
    small = SUSPICIOUSLY_SMALL * entries.variance * entries.total_weight
    outcome = alternate(dataclasses.replace(task, run=Run(100)), start.to(entries.values.dtype), small)
    pass_on_interrupt(outcome.status)
    return outcome.estimate if outcome.status is Status.CONVERGED else None


def _score(task: Task, outcome: Outcome) -> float:
    """What a higher rank must lower: the validation error, the penalized loss, or else the loss charged for
    its degrees of freedom, of which a component fitted to pure noise gains twice its share."""
    if outcome.loss <= task.target:
        return -math.inf
    if task.validation is not None:
        return float(root_mean_square_error(task.validation, outcome.estimate))
    if task.options.ridge:
        return outcome.loss * (1 + 1e-4) ** outcome.estimate.rank
    spare = 1 - degrees_of_freedom(task.entries.shape, outcome.estimate.rank) / task.entries.count
    return outcome.loss / spare**3 if spare > 0 else math.inf


def grow_rank(task: Task, start: Estimate, best: Best[Outcome], selecting: bool) -> tuple[Outcome, bool]:
    """Alternate descent with rank-one updates (Mishra 2014, Table 4.4; Vandereycken 2012, section 5.5).

    It ends at the tolerance or at the options' rank or, if `selecting`, once a few ranks in a row do not beat the
    `best`. Also returns whether the outcome's descent was a rough one, which has yet to be polished.
    """
    top = task.options.rank or min(task.entries.shape)

    def is_rough(rank: int) -> bool:
        # Without validation data to say when a rank has given its best, move on as soon as progress slows.
        return rank < top and task.validation is None

    def fit(start: Estimate) -> Outcome:
        return descend(task, start, stall=ROUGH_STALL if is_rough(start.rank) else None, patience=PATIENCE)

    score = functools.partial(_score, task)
    if best.item is not None:  # The search is resumed.
        best.score, best.waited = score(best.item), start.rank - best.item.estimate.rank - 1
    found = search_ranks(
        task.run,
        fit(start),
        lambda outcome: fit(_starts.grown(task.entries, outcome.estimate, 1, task.generator)),
        lambda outcome: outcome.loss <= task.target or outcome.estimate.rank == top,
        score if selecting else None,
        best,
        patience=PATIENCE,
    )
    return found, is_rough(found.estimate.rank) and found.loss > task.target


def simpler_start(task: Task, estimate: Estimate) -> Callable[[], Estimate] | None:
    """How to start at one rank less, if this exact fit has a component that it may not need.

    That is one near the tolerance, or one that serves a single row or column: it matches any entries there, and
    predicts no others.
    """
    (U, s, V), lower = pair_svd(*estimate.pair()), estimate.rank - 1
    if lower and float(s[-1]) <= 1e3 * task.tol * float(s[0]):
        return functools.partial(estimate.truncated, lower)
    if lower and max(float(frame.square().sum(1).max()) for frame in (U, V)) >= 0.999:
        return functools.partial(named_start, task, lower, "spectral")
    return None
