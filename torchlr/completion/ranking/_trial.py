"""A trial: one fit to the training part, and the choice of all the settings that need no new fit."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...sparse import Entries
from ._feedback import Feedback
from ._hold_out import HoldOut, Measure, chances, ndcg, spherical, sure_gain
from ._scores import Readout, Settings, count_weights, damping_of
from ._sweeps import Factors, Sweeps

# The regularization, in levels of the noise. Rich data wants about 1 and scarce data far more, so no rung is a safe
# default.
_REGULARIZATIONS = [2.0**power for power in range(-1, 8)]
# The prior, over the damping of the strongest component. At the top, lists are those of popularity.
PRIORS = [0.03 * 2**power for power in range(15)]
# The first stands unless the hold-out shows another to be better.
POPULARITIES = -0.1, -0.25, 0.0, 0.15
# The rank is halved while that surely costs less than this share of the score.
_AFFORDABLE = 0.002


def rounded(setting: float) -> float:
    return float(f"{setting:.2g}")


def _likely_best(ladder: Sequence[float], gains: Sequence[Tensor]) -> float:
    """The geometric mean of the rungs that may be the best. The best alone is often that by luck."""
    weights = chances(gains)
    return rounded(math.prod(rung ** (weight / sum(weights)) for rung, weight in zip(ladder, weights, strict=True)))


class Data:
    """The `targets` of some cells; and the weighted ones, or this process's share of them, which sweeps fit."""

    def __init__(self, cells: Entries, feedback: Feedback, distributed: bool) -> None:
        self.targets = cells.with_values(feedback.targets(cells))
        self.row_weights, self.weights = (count_weights(cells, axis) for axis in (0, 1))
        weights = cells.sample(self.row_weights.unsqueeze(1), self.weights.unsqueeze(1))
        self.entries = cells.with_values(weights.mul_(self.targets.values))
        if distributed:
            places = torch.arange(len(weights), device=weights.device)
            own = places * torch.distributed.get_world_size() // len(places) == torch.distributed.get_rank()
            self.entries = dataclasses.replace(self.entries.select(own), shared=True)


class Trial:
    """The best `settings` found so far for these factors, and their `gains`: each judged row's NDCG.

    The regularization and the prior matter most where hits are too few for NDCG to tell their rungs apart, so they go
    by the spherical score.
    """

    def __init__(self, hold_out: HoldOut, data: Data, sweeps: Sweeps, factors: Factors, settings: Settings) -> None:
        self._hold_out, self._data, self._factors = hold_out, data, factors
        self._readout = Readout(factors.H, data.weights, data.targets, sweeps.ridge, sweeps.confidence)
        # The columns of a pool are multiples of one another, so one product serves them all.
        self._pools, self._H = sweeps.pools, sweeps.pools.gathered(factors.H, 1)
        self._is_known = data.targets.pattern.pointers.diff() > 0
        self._measured: dict[Settings, Tensor] = {}
        self.settings = settings._replace(confidence=sweeps.confidence)

    @property
    def gains(self) -> Tensor:
        return self._gains(self.settings)

    def _gains(self, settings: Settings) -> Tensor:
        if settings not in self._measured:
            (self._measured[settings],) = self._judge(ndcg, [settings])
        return self._measured[settings]

    def _strongest(self, settings: Settings) -> float:
        damping = damping_of(self._factors, settings)
        return max(float(damping[0]), torch.finfo(damping.dtype).tiny ** 0.5)

    def _judge(self, measure: Measure, rivals: Sequence[Settings]) -> tuple[Tensor, ...]:
        """The `rivals` differ in popularity or prior alone, so one product of the factors serves them all."""
        G, H, rank, damping = self._factors.G, self._H, rivals[0].rank, damping_of(self._factors, rivals[0])
        columns = {power: self._readout.columns(damping, power) for power in {own.popularity for own in rivals}}
        # A high regularization makes all scores so small that their cubes would underflow.
        unit = self._strongest(rivals[0]) + min(own.prior for own in rivals)

        def tables_of(rows: Tensor) -> Iterator[Tensor]:
            products = (G[rows] * (damping / unit) / self._data.row_weights[rows, None])[:, :rank] @ H[:, :rank].mT
            products = self._pools.spread_across(products)
            table = torch.empty_like(products)
            for own in rivals:
                priors = torch.where(self._is_known[rows, None], own.prior / unit, 1.0).to(table)
                yield columns[own.popularity].scaled(products, priors, out=table)

        gains = self._hold_out.gains(measure, tables_of)
        if self._data.entries.shared:  # Processes that share a fit must choose alike, so the first decides.
            torch.distributed.broadcast(gains, 0)
        return gains.unbind()

    def baseline(self) -> float:
        return float(self._gains(self.settings._replace(rank=0, prior=1.0)).mean())

    def choose_regularization(self, noise: float, prior: float | None) -> None:
        """With the given `prior`, or else the least one. The climb ends at a rung that is surely worse than a lower."""
        gains: dict[float, Tensor] = {}
        for rung in (rounded(level * noise) for level in _REGULARIZATIONS):
            own = self.settings._replace(regularization=rung)
            own = own._replace(prior=PRIORS[0] * self._strongest(own) if prior is None else prior)
            (gains[rung],) = self._judge(spherical, [own])
            if any(sure_gain(below, gains[rung]) > 0 for below in gains.values()):
                break
        self.settings = self.settings._replace(regularization=_likely_best(list(gains), list(gains.values())))

    def choose_prior(self) -> None:
        ladder = [rung * self._strongest(self.settings) for rung in PRIORS]
        gains = self._judge(spherical, [self.settings._replace(prior=rung) for rung in ladder])
        self.settings = self.settings._replace(prior=_likely_best(ladder, gains))

    def choose_popularity(self) -> None:
        rivals = [self.settings._replace(popularity=rung) for rung in POPULARITIES]
        self._measured.update(zip(rivals, self._judge(ndcg, rivals), strict=True))
        # The present one has a sure gain of zero over itself.
        self.settings = max([self.settings, *rivals], key=lambda rival: sure_gain(self._gains(rival), self.gains))

    def halve_rank(self) -> None:
        whole = self.gains
        while self.settings.rank > 1:
            gains = self._gains(halved := self.settings._replace(rank=self.settings.rank // 2))
            if sure_gain(gains, whole) <= -_AFFORDABLE * float(whole.mean()):
                return
            self.settings = halved
