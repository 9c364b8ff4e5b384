"""The plan of a tensor completion: rough descents while the ranks grow, then sweeps or a fine descent."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bayes import TuckerSweep, TuckerSweeps
from ...data import seen_slices
from ...geometry import Tucker
from ...objectives import LearnedPenalty, TraceNormPenalty, TuckerLeastSquares
from ...optim import (
    Best,
    Iterate,
    Method,
    Patience,
    Run,
    Stage,
    Stall,
    State,
    Status,
    Steps,
    StopRule,
    When,
    search_ranks,
)
from ...sparse import TensorSamples, sum_of_squares
from .._fitting import ending, stalled_status
from ._ranks import Growth, feasible, pruned, truncated, without_unseen
from ._split import Split
from ._sweeps import fit_metrics, sweep_until_settled

# A stage has stalled when its window of iterations lowers the loss by less than its fraction. A regularization that
# the user chose defines a minimum to be found accurately; a learned one is itself only an estimate.
_ROUGH, _FINE, _EXACT = (3, 3e-2), (5, 1e-3), (5, 1e-6)
_PATIENCE = 10
_REFIT_ITERATIONS, _REFIT_SWEEPS = 5, 1
_GROWTH = 1.5
# With this many entries for each degree of freedom, weak components show beside strong ones, and ranks may leap.
_PLENTY, _LEAP = 20, 4
# Higher ranks must lower the validation error by this fraction. Components that may yet grow are held to less.
_RANK_GAIN, _GROWING_SLACK = 0.005, 0.002
# With fewer entries than this for each degree of freedom, exact data has plateaus that a rough descent takes for noise.
_SCARCE = 5
# Below this relative residual the priors no longer matter, and a descent goes on to the tolerance.
_NEARLY_EXACT = 1e-5
# Components that the samples hardly see are dropped so often at most, since growth could bring them back for ever.
_PRUNINGS, _PRUNING_PERIOD = 8, 10


class Point(NamedTuple):
    """A point, with the `status` and `loss` of the stage that led to it, and its `sweep` if it is a posterior's mean.

    A start has no loss yet.
    """

    space: Tucker
    x: Tensor
    status: Status = Status.STOPPED
    loss: float = math.nan
    sweep: TuckerSweep | None = None

    @classmethod
    def at(cls, state: State, status: Status = Status.STOPPED) -> "Point":
        ((space, x),) = state.points()
        assert isinstance(space, Tucker)
        swept = state if isinstance(state, TuckerSweep) and not state.provisional else None
        return cls(space, x, status, state.loss, swept)

    def with_factors(self, factors: Sequence[Tensor]) -> "Point":
        space = self.space.with_ranks(factors[0].shape)
        return Point(space, space.pack(*factors))

    def truncated(self, ranks: Sequence[int]) -> "Point":
        """The same fit without the components beyond these `ranks`."""
        cut = self.with_factors(truncated(self.space, self.x, feasible(ranks, self.space.ranks)))
        return self._replace(space=cut.space, x=cut.x)


@dataclass(frozen=True)
class _Periodic(When):
    def fires(self, stage: Stage[Any]) -> bool:
        return len(stage.losses) % _PRUNING_PERIOD == 0 and super().fires(stage)


@dataclass
class TensorPlan:
    """What all phases of one fit share. `weight` is None if the regularization is learned."""

    split: Split
    weight: float | None
    tol: float
    method: Method
    run: Run
    growth: Growth
    grows: bool

    def __post_init__(self) -> None:
        self.samples, self.validation, self.held_blocks = self.split.training, self.split.scattered, self.split.whole
        self.seen = seen_slices(self.split.final)
        self.judged: Point | None = None  # The last fit that had not seen what was held out.
        self._prunings = _PRUNINGS if self.grows and not self.weight else 0

    def fit_ranks(self, start: Point, target: Tucker) -> Point:
        """Raise the ranks in steps to the `target`'s. It ends below them if the fit is already exact, or halts."""
        if start.space == target and self.weight is not None:
            return self._descend("descent", start)
        if self.held_blocks is not None:
            # Exact data may need every block, and has no use for a hold-out.
            whole = dataclasses.replace(self, split=self.split.with_blocks_rejoined())
            if self._is_exact(point := whole._raised(start, target)) or not self.run.may_continue():
                self.samples = whole.samples
                return self._polished(point)
        return self._refitted(self._polished(self._raised(start, target)))

    def _raised(self, start: Point, target: Tucker) -> Point:
        limit = Steps(max(self.run.max_iter // 10, 1))  # No stage may use up the iterations of those after it.
        most = target.ranks

        def grow(point: Point) -> Point:
            step, leap = (feasible([math.ceil(f * r) for r in point.space.ranks], most) for f in (_GROWTH, _LEAP))
            is_plenty = len(self.samples) >= _PLENTY * target.with_ranks(leap).dim
            return self._grown(point, leap if is_plenty else step, limit)

        first = self._descend("growth", start, limit, rough=True)
        point = search_ranks(self.run, first, grow, lambda p: p.space == target or self._is_exact(p))
        scarce = len(self.samples) < _SCARCE * target.dim
        return self._descend("descent", point) if scarce and self._needs_sweeps(point) else point

    def choose_ranks(self, start: Point) -> Point:
        """Grow all modes and prune each, until two rounds in a row do not lower the validation error."""
        best: Best[tuple[Point, Point]] = Best(gain=_RANK_GAIN)
        roomier: list[Point] = []

        def with_pruned(point: Point) -> tuple[Point, Point]:
            if not best.waited:
                roomier[:] = [point]
            return point, self._pruned(point)

        def base(pair: tuple[Point, Point]) -> Point:
            # After a round that did not gain, its weak components stay: they may only be short of partners.
            return pair[0] if best.waited else pair[1]

        unpruned, point = search_ranks(
            self.run,
            with_pruned(self._descend("growth", start, rough=True)),
            lambda pair: with_pruned(self._grown(base(pair), self._next_ranks(base(pair).space))),
            lambda pair: self._is_exact(pair[0]) or not self._next_ranks(base(pair).space),
            lambda pair: self._validation_error(pair[1].space.factors(pair[1].x)),
            best,
            patience=2,
        )
        if not self._needs_sweeps(point):
            point = self._polished(point)
            return self._refitted(point if (lean := self._pruned(point)) is point else self._polished(lean))
        # Sweeps overfit less than a descent, so they may gain from the ranks of the round after its best.
        return self._swept_at_best_ranks(point, roomier[0] if best.waited else unpruned)

    def _swept_at_best_ranks(self, lean: Point, roomy: Point) -> Point:
        swept, held = self._sweep("sweeps", roomy), self._like_the_gaps
        assert held is not None
        before, after = (math.sqrt(held.misfit(point.space.factors(point.x))) for point in (lean, swept))
        if after > (1 - _RANK_GAIN) * before and lean.space != roomy.space and self.run.may_continue():
            swept = self._sweep("sweeps", lean)
        ranks = self._pruned(swept, _RANK_GAIN).space.ranks
        # Weak components help to fill missing blocks while they are fitted, so they go only at the end.
        point = self._refitted(swept)
        return point if self.run.was_asked_to_stop else point.truncated(ranks)

    def _refitted(self, point: Point) -> Point:
        """The `point`, after taking in what was held out, if that is to rejoin the data."""
        self.judged = point
        if self.samples is self.split.final or not self.run.may_continue():
            return point
        self.samples, self.held_blocks, self._prunings = self.split.final, None, 0
        self.validation = None if self.split.rejoins else self.validation
        if point.sweep is not None:
            return self._sweep("refit", point, Steps(_REFIT_SWEEPS, point.status))
        # A fit that had to be stopped early would overfit if it went on for long.
        brief = point.status is Status.EARLY_STOPPED
        return self._descend("refit", point, Steps(_REFIT_ITERATIONS if brief else math.inf, Status.EARLY_STOPPED))

    @property
    def _like_the_gaps(self) -> TensorSamples | None:
        return self.validation if self.held_blocks is None else self.held_blocks

    def _sweep(self, phase: str, start: Point, *limits: StopRule) -> Point:
        """Sweeps from `start`, and a descent to the tolerance if they find that the data is exact."""
        sweeps = TuckerSweeps(self.samples, self.seen, () if self.split.blocks is None else self.split.blocks.modes)
        first = sweeps.start(start.space, start.x) if start.sweep is None else sweeps.resumed(start.sweep)
        exact = When(lambda current: current.metrics["residual"] <= max(self.tol, _NEARLY_EXACT))
        self.run.phase = phase
        stage = sweep_until_settled(self.run, sweeps, first, self._like_the_gaps, [exact, *limits])
        point = Point.at(stage.kept, stage.status)
        return self._descend("descent", point) if stage.status is Status.CONVERGED else point

    def _descend(self, phase: str, start: Point, *limits: StopRule, rough: bool = False) -> Point:
        """Optimize to the tolerance, a stall, or the least validation error. The ranks may fall on the way."""
        space, objective, total = start.space, self._objective(start), sum_of_squares(self.samples.values)
        window, gain = _ROUGH if rough else _FINE if self.weight is None else _EXACT

        def observe(current: Iterate) -> None:
            current.metrics.update(fit_metrics(objective.misfit(current.x), total, space))
            if self.validation is not None:
                current.metrics["validation_error"] = self.validation.error(space.factors(current.x))

        @functools.lru_cache(maxsize=1)
        def leaner(current: Iterate) -> list[Tensor] | None:
            return (
                without_unseen(self.samples, space, current.x, objective.misfit(current.x)) if self._prunings else None
            )

        rules = [
            When(lambda current: current.metrics["residual"] <= self.tol),
            Patience(window if rough else _PATIENCE),
            Stall(window, gain, stalled_status(bool(self.weight))),
            _Periodic(lambda current: leaner(current) is not None, Status.RANK_LIMIT),
            *limits,
        ]
        self.run.phase = phase
        stage = self.run.descend(Iterate(objective, start.x), self.method, rules, observe)
        if stage.status is not Status.MAX_ITERATIONS and not self.run.halt and (factors := leaner(stage.current)):
            self._prunings -= 1
            return self._descend(phase, start.with_factors(factors), *limits, rough=rough)
        misfit = stage.kept.metrics.get("residual", 0.0) ** 2 * total
        return Point.at(stage.kept, ending(stage.status, bool(self.weight), misfit, total, start.x.dtype))

    def _objective(self, start: Point) -> TuckerLeastSquares:
        samples, space = self.samples, start.space
        if self.weight:
            return TraceNormPenalty(samples, space, self.weight)
        if self.weight is None and (misfit := samples.misfit(space.factors(start.x))) > 0:
            return LearnedPenalty(samples, space, misfit)
        return TuckerLeastSquares(samples, space)

    def _validation_error(self, factors: Sequence[Tensor]) -> float:
        assert self.validation is not None
        return float(self.validation.error(factors))

    def _is_exact(self, point: Point) -> bool:
        return point.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and not self.weight

    def _grown(self, point: Point, ranks: Sequence[int], *limits: StopRule) -> Point:
        larger = point.space.with_ranks(ranks)
        return self._descend(
            "growth", Point(larger, self.growth.grown(point.space, point.x, larger)), *limits, rough=True
        )

    def _needs_sweeps(self, point: Point) -> bool:
        if self.weight is not None or self._is_exact(point) or not self.run.may_continue():
            return False
        enough = max(self.tol, _NEARLY_EXACT) ** 2 * sum_of_squares(self.samples.values)
        return self.samples.misfit(point.space.factors(point.x)) > enough

    def _polished(self, point: Point) -> Point:
        if point.status is Status.CONVERGED and not self.weight:
            return point
        return self._sweep("sweeps", point) if self._needs_sweeps(point) else self._descend("descent", point)

    def _pruned(self, point: Point, slack: float = _GROWING_SLACK) -> Point:
        if self.run.was_asked_to_stop:
            return point
        size = math.sqrt(sum_of_squares(self.samples.values) / len(self.samples))
        negligible = 10 * max(self.tol, torch.finfo(point.x.dtype).eps) * size
        lean = point.with_factors(pruned(point.space, point.x, self._validation_error, negligible, slack))
        return point if lean.space == point.space else lean

    def _next_ranks(self, space: Tucker) -> tuple[int, ...]:
        """The ranks to try next; empty if none would leave two entries for each degree of freedom."""
        for factor in (_GROWTH, 1.2, 1.01):
            ranks = feasible([math.ceil(factor * rank) for rank in space.ranks], space.sizes)
            if ranks != space.ranks and 2 * space.with_ranks(ranks).dim <= len(self.samples):
                return ranks
        return ()
