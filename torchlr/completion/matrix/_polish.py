"""The polish: plain least squares for data that may be exact, judged on entries that it has not seen."""

import dataclasses
import math

import torch
from torch import Tensor

from ...bayes import is_clustered
from ...linalg import pair_svd
from ...objectives import Estimate
from ...optim import Best, Status, Steps
from ...sparse import Entries
from .._fitting import tolerance
from . import _starts
from ._least_squares import Outcome, alternated, can_alternate, grow_rank, minimize, named_start
from ._options import ORDERS
from ._task import FIRST_RANK, NEARLY_EXACT, Task

# Unless the rank is given, a descent that needs more steps than this is given up, to leave the sweeps their share.
_MOST_STEPS = 250
# So many singular values fill one vector register.
_NARROW = 8


class Polish:
    """`task` is the one of plain least squares on all entries but the `held` ones."""

    def __init__(self, task: Task) -> None:
        self._whole, entries = task, task.entries
        self._bound = min(max(task.tol, tolerance(None, entries.values.dtype)), NEARLY_EXACT)
        # Few entries serve to refute an exact fit. They come from rows and columns that can best spare them.
        generator, count = torch.Generator().manual_seed(task.generator.initial_seed()), len(entries.values)
        draws = torch.randint(max(count, 1), (2 * math.isqrt(count),), generator=generator, device="cpu")
        places, counts = draws.to(entries.values.device), [entries.totals_along(axis, None) for axis in (0, 1)]
        ends = torch.searchsorted(entries.pattern.pointers, places, right=True) - 1, entries.pattern.columns[places]
        fewest = torch.minimum(counts[0][ends[0]], counts[1][ends[1]])
        chosen = places[fewest.argsort(descending=True, stable=True)[: len(places) // 4]]
        is_held = torch.zeros_like(entries.values, dtype=torch.bool).index_fill_(0, chosen, True)
        self.held = entries.select(is_held)
        self.task = dataclasses.replace(task.unregularized(biases=False), entries=entries.select(~is_held))

    @staticmethod
    def may_go_first(task: Task) -> bool:
        """Whether to look for an exact fit before any sweep. Ratings and tables are hardly ever exact."""
        options = task.options
        is_plain = options.likelihood in ("auto", "gaussian") and options.order not in ORDERS
        is_free = options.rank_strategy != "grow" and can_alternate(task.unregularized(False), options.rank or 1)
        return is_plain and is_free and not (task.is_table or task.has_few_levels)

    def quick_start(self) -> Estimate | None:
        """A nearly exact estimate, if alternation finds one while components are added up to each gap in the
        residual's spectrum. Noisy data loses a little time, and none of its iterations or random numbers."""
        generator = torch.Generator().set_state(self.task.generator.get_state())
        task = dataclasses.replace(self.task, generator=generator)
        entries, rank, variance = task.entries, task.options.rank, task.entries.variance * task.entries.total_weight

        def grown(estimate: Estimate | None, loss: float) -> Estimate | None:
            # A narrow look is cheap, and is enough once most of the variance is explained.
            residual = _starts.misfit(task.coarse, estimate) if estimate else task.coarse
            found = _starts.to_gap(residual, _NARROW, generator)
            if found is None and 2 * loss > variance:
                found = _starts.to_gap(residual, 3 * _NARROW, generator)
            return estimate.to(found.G.dtype).extended(found) if estimate and found else found

        estimate = named_start(task, rank, "rough") if rank else grown(None, math.inf)
        while estimate is not None and can_alternate(task, estimate.rank):
            estimate, loss, status = alternated(task, estimate.to(entries.values.dtype), NEARLY_EXACT * variance)
            if status is Status.CONVERGED:
                # A few large columns can make up all the variance. And loosely linked blocks of entries can each be
                # fitted exactly by components of their own.
                is_near = self.predicts_exactly(estimate, NEARLY_EXACT**0.5)
                return estimate if is_near and not is_clustered(task.coarse, generator) else None
            estimate = None if rank or estimate.rank > FIRST_RANK else grown(estimate, loss)
        return None

    def run(self, start: Estimate, best: Best[Outcome], may_grow: bool) -> Outcome:
        """The fit of the least rank that is exact or, failing that, the one that stalled."""
        task = self.task.unregularized(start.biases is not None)
        limit = Steps(math.inf if task.options.rank else _MOST_STEPS)
        if not may_grow or task.options.biases:
            return minimize(task, start, limit)
        outcome = grow_rank(task, start, best, 1, limit)
        while outcome.status is Status.CONVERGED and (simpler := self._simpler(outcome.estimate)) is not None:
            if (lower := minimize(task, simpler, rough=True)).status is not Status.CONVERGED:
                break
            outcome = lower
        return outcome

    def _simpler(self, estimate: Estimate) -> Estimate | None:
        """A start at one rank less, if this exact fit has a component that it may not need: a very weak one, or one
        that serves a single row or column, where it matches any entries and predicts no others."""
        (U, s, V), lower = pair_svd(*estimate.pair()), estimate.rank - 1
        if lower and s[-1] < math.sqrt(self._bound) * s[0]:
            return estimate.truncated(lower)
        is_private = max(float(frame.abs().square().sum(1).max()) for frame in (U, V)) > 0.999
        return named_start(self.task, lower, "spectral") if lower and is_private else None

    def predicts_exactly(self, estimate: Estimate, tol: float | None = None) -> bool:
        """Whether the held-out entries come back to half the digits of `tol`, or of the task's. Each error is measured
        by the spread of its row and of its column, so that large values cannot hide a failure on small ones."""
        entries, held = self.task.entries, self.held
        sides = zip((entries, entries.by_columns), (held.pattern.rows(), held.pattern.columns), strict=True)
        spreads = torch.minimum(*(_spreads(side.of_rows(members.long()), entries) for side, members in sides))
        return held.sum((held.residual(*estimate.pair()) / spreads).square()) < (tol or self._bound) * held.count

    def finish(self, outcome: Outcome) -> Outcome:
        """The outcome once the held-out entries have rejoined, which seldom leaves anything to do."""
        estimate, task = outcome.estimate, self._whole.unregularized(outcome.estimate.biases is not None)
        loss = outcome.loss + self.held.loss(*estimate.pair())
        return outcome._replace(loss=loss) if loss <= task.target else minimize(task, estimate, rough=True)


def _spreads(rows: Entries, whole: Entries) -> Tensor:
    """The mean absolute deviation of each of this process's `rows`. For a constant one, the size of all entries."""
    rows = dataclasses.replace(rows, shared=False)
    counts, size = rows.row_sums(None).clamp_min(1), math.sqrt(whole.sum_of_squares / whole.total_weight)
    means = rows.row_sums(rows.values) / counts
    spreads = rows.row_sums(rows.spread_out(0, means).sub_(rows.values).abs_()) / counts
    return spreads.where(spreads > 100 * torch.finfo(spreads.dtype).eps * means.abs(), size or 1.0)
