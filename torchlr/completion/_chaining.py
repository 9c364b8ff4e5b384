"""Sweeps of a chain in time as stages of the loop, and the entries by which they are judged."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import chunks
from ..bayes import CHECKED_ENTRIES, ERROR_CAP, Chain, Dynamics, Series, refitted
from ..data import Units
from ..geometry import Geometry, TwoFactor
from ..linalg import numbers
from ..optim import Run, Stage, State, Status, Steps, When
from ..sparse import Entries

# These shares of the entries and of the times are held out: less of a large table, and more of one below that size.
_HELD_ENTRIES, _HELD_TIMES, _SMALL = 0.08, 0.04, 2000
# The trial ends when so many sweeps have lowered the held-out error by less than this share.
_WINDOW, _GAIN = 3, 0.005
# The dynamics hardly change when the held-out entries rejoin, so this many sweeps will do.
_LAST_SWEEPS = 2


class HeldOut(NamedTuple):
    """Standardized `entries`, with times as rows. They are `alone` where nothing else is known of their time.
    Their `rows` are kept on the CPU, where times are."""

    entries: Entries
    alone: Tensor
    rows: Tensor

    @classmethod
    def of(cls, entries: Entries, alone: Tensor) -> "HeldOut":
        return cls(entries, alone, entries.pattern.rows().cpu())

    @classmethod
    def split(cls, cells: Entries, generator: torch.Generator) -> tuple[Entries, "HeldOut"]:
        """Scattered cells and whole times are held out, since series have gaps of both kinds."""

        def chosen(count: int, share: float) -> Tensor:
            share = min(share * min(max(1, _SMALL / cells.count), 3), 2 * CHECKED_ENTRIES / cells.count)
            return (torch.rand(count, generator=generator, device="cpu") < share).to(cells.values.device)

        alone = chosen(cells.shape[0], _HELD_TIMES).repeat_interleave(cells.pattern.pointers.diff())
        held = alone | chosen(len(cells.values), _HELD_ENTRIES)
        held &= ~held.all()
        return cells.select(~held), cls.of(cells.select(held), alone[held])

    def shares(self, of_whole_times: float) -> Tensor:
        """Weights that sum to 1, of which whole times have this share if there are entries of both kinds."""
        alone, rest = self.alone, 1 - of_whole_times
        weights = torch.where(alone, (of_whole_times + 1e-6) / alone.sum(), (rest + 1e-6) / (~alone).sum())
        return (weights / weights.sum()).to(self.entries.values)

    def errors(self, chain: Chain, times: Tensor) -> Tensor:
        times, series = times[self.rows], self.entries.pattern.columns.long()
        return chain.predicted(times, series, False)[0] - self.entries.values


class ChainSweep(State):
    """Its loss is the squared error of the factors and cycles alone, in the `units` of the series."""

    step = 1.0

    def __init__(self, chain: Chain, units: Units, axis: int) -> None:
        self.chain, self.units, self.axis, series = chain, units, axis, chain.series
        H, variances, loss = chain.dynamics.H, units.scale[:-1].to(series.values).square(), series.values.new_zeros(())
        for rows in chunks(len(series.times), 16 * len(H), H):  # Few enough to stay in the cache.
            misfit = torch.addmm(series.values[rows], chain.components[rows], H.mT, alpha=-1).mul_(series.known[rows])
            loss += misfit.square_().sum(0) @ variances
        value, log_likelihood = numbers(loss, chain.posterior[1])
        super().__init__(value, {"log_likelihood": log_likelihood})

    def points(self) -> list[tuple[Geometry, Tensor]]:
        rank, scales = min(self.chain.dynamics.rank, *self.chain.series.values.shape), self.units.scale[:-1, None]
        factors = self.chain.components[:, :rank].to(scales), self.chain.dynamics.H[:, :rank].to(scales) * scales
        G, H = factors[::-1] if self.axis else factors
        return [(space := TwoFactor(len(G), len(H), rank), space.pack(G, H))]


class ChainSweeps(NamedTuple):
    """The lines along the user's `axis` lie at `times`. If the rank is `adaptive`, dead factors are dropped."""

    run: Run
    times: Tensor
    units: Units
    axis: int
    adaptive: bool

    def _state(self, series: Series, dynamics: Dynamics) -> ChainSweep:
        return ChainSweep(Chain(series, dynamics), self.units, self.axis)

    def _step(self, sweep: ChainSweep) -> ChainSweep:
        series, dynamics = sweep.chain.series, sweep.chain.dynamics
        return self._state(series, refitted(series, dynamics, sweep.chain.posterior[0], self.adaptive))

    def trial(self, series: Series, start: Dynamics, held: HeldOut) -> Stage[ChainSweep]:
        """Sweep while the error on the `held` entries falls."""
        errors: list[float] = []

        def observe(sweep: ChainSweep) -> None:
            capped = held.errors(sweep.chain, self.times).clamp(-ERROR_CAP, ERROR_CAP)
            errors.append(math.sqrt(capped.square().sum() / max(len(capped), 1)))
            sweep.metrics["held_out_error"] = errors[-1]

        settled = When(lambda _: len(errors) > _WINDOW + 1 and errors[-1] >= (1 - _GAIN) * errors[-1 - _WINDOW])
        return self.run.iterate(self._state(series, start), self._step, [settled], observe)

    def finish(self, series: Series, start: Dynamics) -> Stage[ChainSweep]:
        return self.run.iterate(self._state(series, start), self._step, [Steps(_LAST_SWEEPS, Status.CONVERGED)])
