"""The stages of a tensor completion: descent at one multilinear rank, growth, and the search for ranks."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Tucker
from ...objectives import LearnedPenalty, TraceNormPenalty, TuckerLeastSquares
from ...optim import Iterate, Method, Run, Status
from ...sparse import TensorSamples, sum_of_squares
from ..matrix import waited
from ._ranks import Growth, feasible, pruned, without_unseen

# A stage has stalled when its window of iterations lowers the loss by less than its fraction.
# A regularization that the user chose states a problem to be solved; a learned one is only worth so much.
_ROUGH, _FINE, _EXACT = (3, 3e-2), (5, 1e-3), (5, 1e-6)
_PATIENCE = 10
_REFIT_ITERATIONS = 5
_GROWTH = 1.5
_PRUNING_PERIOD = 10
_HALTED = (Status.STOPPED, Status.INTERRUPTED)


@dataclass(frozen=True)
class Stage:
    """A point, and how the descent to it ended. A start has no status yet."""

    space: Tucker
    x: Tensor
    status: Status | None = None
    loss: float = math.nan

    def with_factors(self, factors: Sequence[Tensor]) -> "Stage":
        space = self.space.with_ranks(factors[0].shape)
        return Stage(space, space.pack(*factors))


@dataclass
class TensorFit:
    """What all stages of one fit share. `weight` is None if the regularization is learned.

    `prunings` is how many more times unseen components may be dropped: growth could bring them back for ever.
    """

    samples: TensorSamples
    validation: TensorSamples | None
    weight: float | None
    tol: float
    method: Method
    run: Run
    growth: Growth
    prunings: int

    def validation_error(self, factors: Sequence[Tensor]) -> float:
        held = self.validation
        assert held is not None
        return math.sqrt(held.misfit(factors) / len(held))

    def _objective(self, start: Stage) -> TuckerLeastSquares:
        samples, space = self.samples, start.space
        if self.weight:
            return TraceNormPenalty(samples, space, self.weight)
        if self.weight is None:
            misfit = samples.misfit(space.factors(start.x))
            if misfit > 0:
                return LearnedPenalty(samples, space, misfit)
        return TuckerLeastSquares(samples, space)

    def descend(self, start: Stage, *, rough: bool, limit: int | None = None) -> Stage:
        """Optimize to the tolerance, a stall, or the least validation error. The ranks may fall on the way."""
        if start.status in _HALTED:
            return start
        space, objective, total = start.space, self._objective(start), sum_of_squares(self.samples.values)
        stalled = Status.CONVERGED if self.weight else Status.NOISE_LEVEL
        window, gain = _ROUGH if rough else _FINE if self.weight is None else _EXACT
        losses: list[float] = []
        errors: list[float] = []
        leaner: list[Tensor] | None = None

        def observe(current: Iterate) -> None:
            current.metrics["residual"] = math.sqrt(objective.misfit(current.x) / total) if total else 0.0
            current.metrics.update({f"rank/mode_{mode}": rank for mode, rank in enumerate(space.ranks)})
            if self.validation is not None:
                errors.append(self.validation_error(space.factors(current.x)))
                current.metrics["validation_error"] = errors[-1]

        def ending(current: Iterate) -> Status | None:
            if current.metrics["residual"] <= self.tol:
                return Status.CONVERGED
            if errors and waited(errors) >= (window if rough else _PATIENCE):
                return Status.EARLY_STOPPED
            return stalled if len(losses) > window and losses[-window - 1] <= (1 + gain) * losses[-1] else None

        def criterion(current: Iterate) -> Status | None:
            nonlocal leaner
            losses.append(current.loss)
            status = ending(current)
            if self.prunings and (status or len(losses) % _PRUNING_PERIOD == 0) and not self.run.exhausted:
                leaner = without_unseen(self.samples, space, current.x, objective.misfit(current.x))
            return Status.RANK_LIMIT if leaner else status

        final, status = self.run.solve(objective, start.x, self.method, criterion, max_iter=limit, observe=observe)
        if leaner:
            self.prunings -= 1
            return self.descend(start.with_factors(leaner), rough=rough, limit=limit)
        # A minimum that is found to rounding, with a residual far above it, is a stall too.
        if status is Status.PRECISION_LIMIT and objective.misfit(final.x) > torch.finfo(final.x.dtype).eps * total:
            status = stalled
        return Stage(space, final.x, status, final.loss)

    def _can_grow(self, stage: Stage) -> bool:
        exact = stage.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and not self.weight
        return not (exact or stage.status in _HALTED or self.run.exhausted)

    def _grown(self, stage: Stage, ranks: Sequence[int], limit: int | None = None) -> Stage:
        larger = stage.space.with_ranks(ranks)
        try:
            start = Stage(larger, self.growth.grown(stage.space, stage.x, larger))
        except KeyboardInterrupt:
            return dataclasses.replace(stage, status=Status.INTERRUPTED)
        return self.descend(start, rough=True, limit=limit)

    def grow(self, start: Stage, ranks: tuple[int, ...]) -> Stage:
        """Raise the ranks in steps to `ranks`. It ends below them if the fit is already exact, or is stopped."""
        limit = max(self.run.max_iter // 10, 1)  # No stage may use up the iterations of those after it.
        stage = self.descend(start, rough=True, limit=limit)
        while stage.space.ranks != ranks and self._can_grow(stage):
            larger = feasible([math.ceil(_GROWTH * rank) for rank in stage.space.ranks], ranks)
            stage = self._grown(stage, larger, limit)
        return stage

    def polish(self, stage: Stage) -> Stage:
        return stage if stage.status is Status.CONVERGED and not self.weight else self.descend(stage, rough=False)

    def _pruned(self, stage: Stage) -> Stage:
        if stage.status in _HALTED:
            return stage
        size = math.sqrt(sum_of_squares(self.samples.values) / len(self.samples))
        negligible = 10 * max(self.tol, torch.finfo(stage.x.dtype).eps) * size
        lean = stage.with_factors(pruned(stage.space, stage.x, self.validation_error, negligible))
        return stage if lean.space == stage.space else lean

    def _next_ranks(self, space: Tucker) -> tuple[int, ...] | None:
        """The ranks to try next, if there are any that leave two entries for each degree of freedom."""
        for factor in (_GROWTH, 1.2, 1.01):
            ranks = feasible([math.ceil(factor * rank) for rank in space.ranks], space.sizes)
            if ranks != space.ranks and 2 * space.with_ranks(ranks).dim <= len(self.samples):
                return ranks
        return None

    def search(self, start: Stage) -> Stage:
        """Grow all modes and prune each, until two rounds in a row do not lower the validation error."""
        stage = self.descend(start, rough=True)
        best, least, misses = stage, math.inf, 0
        while True:
            lean = self._pruned(stage)
            error = self.validation_error(lean.space.factors(lean.x))
            misses = 0 if error < 0.995 * least else misses + 1
            if misses == 0:
                best, least = lean, error
            base = stage if misses else lean
            if misses == 2 or not self._can_grow(stage) or (ranks := self._next_ranks(base.space)) is None:
                break
            stage = self._grown(base, ranks)
        if stage.status in _HALTED:
            loss = best.loss if best.status else self._objective(best).evaluate(best.x)[0]
            return Stage(best.space, best.x, stage.status, loss)
        stage = self.polish(best)
        lean = self._pruned(stage)
        return stage if lean is stage else self.polish(lean)

    def refit(self, stage: Stage, everything: TensorSamples) -> Stage:
        """Take in the validation entries. If the fit had to be stopped early, a few iterations must do."""
        fit = dataclasses.replace(self, samples=everything, validation=None, prunings=0)
        if stage.status is not Status.EARLY_STOPPED:
            return fit.descend(stage, rough=False)
        stage = fit.descend(stage, rough=False, limit=_REFIT_ITERATIONS)
        brief = stage.status is Status.MAX_ITERATIONS and not self.run.exhausted
        return dataclasses.replace(stage, status=Status.EARLY_STOPPED) if brief else stage
