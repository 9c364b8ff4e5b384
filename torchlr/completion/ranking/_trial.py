"""A trial: one fit to the training part, and the choice of all the settings that need no new fit."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...sparse import Entries
from ._feedback import Feedback
from ._hold_out import HoldOut, chances, sure_gain
from ._scores import Columns, Readout, Settings, damping_of, line_weights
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


def _strongest(columns: Columns) -> float:
    return max(float(columns.damping[0]), torch.finfo(columns.damping.dtype).tiny ** 0.5)


class Data:
    """The `targets` of some cells; and the weighted ones, or this process's share of them, which sweeps fit."""

    def __init__(self, cells: Entries, feedback: Feedback, distributed: bool) -> None:
        self.targets = cells.with_values(feedback.targets(cells))
        self.row_weights, self.weights = (line_weights(cells, axis) for axis in (0, 1))
        weights = cells.sample(self.row_weights.unsqueeze(1), self.weights.unsqueeze(1))
        self.entries = cells.with_values(weights.mul_(self.targets.values))
        if distributed:
            places = torch.arange(len(weights), device=weights.device)
            own = places * torch.distributed.get_world_size() // len(places) == torch.distributed.get_rank()
            self.entries = dataclasses.replace(self.entries.select(own), shared=True)


class Trial:
    """The best `settings` found so far for these factors, and their `gains`: each judged row's NDCG."""

    def __init__(self, hold_out: HoldOut, data: Data, sweeps: Sweeps, factors: Factors, settings: Settings) -> None:
        self._hold_out, self._data, self._factors = hold_out, data, factors
        self._readout = Readout(factors.H, data.weights, data.targets, sweeps.ridge, sweeps.confidence)
        self._is_known = data.targets.pattern.pointers.diff() > 0
        self._measured: dict[Settings, Tensor] = {}
        self.settings = settings._replace(confidence=sweeps.confidence)

    @property
    def gains(self) -> Tensor:
        return self._gains(self.settings)

    def _columns(self, settings: Settings) -> Columns:
        return self._readout.columns(damping_of(self._factors, settings), settings.popularity)

    def _scorer(self, columns: Columns, prior: float) -> Callable[[Tensor], Tensor]:
        G, weights, is_known = self._factors.G, self._data.row_weights, self._is_known
        return lambda rows: columns.scores(columns.row_factor(G[rows] / weights[rows, None], is_known[rows], prior))

    def _agreed(self, gains: Tensor) -> Tensor:
        """Processes that share a fit must choose alike, so the first decides."""
        if self._data.entries.shared:
            torch.distributed.broadcast(gains, 0)
        return gains

    def _gains(self, settings: Settings) -> Tensor:
        if settings not in self._measured:
            scores_of = self._scorer(self._columns(settings), settings.prior)
            self._measured[settings] = self._agreed(self._hold_out.ndcg(scores_of))
        return self._measured[settings]

    def _spherical(self, columns: Columns, priors: Sequence[float]) -> tuple[Tensor, ...]:
        """The regularization and the prior matter most where hits are too few for NDCG to tell their rungs apart."""
        # A high regularization makes all scores so small that their cubes would underflow.
        unit = _strongest(columns) + min(priors)
        fitted = self._scorer(columns._replace(damping=columns.damping / unit), 0.0)
        return self._agreed(self._hold_out.spherical(fitted, columns.shares, [own / unit for own in priors])).unbind()

    def baseline(self) -> float:
        return float(self._gains(self.settings._replace(rank=0, prior=1.0)).mean())

    def choose_regularization(self, noise: float, prior: float | None) -> None:
        """With the given `prior`, or else the least one. The climb ends at a rung that is surely worse than a lower."""
        gains: dict[float, Tensor] = {}
        for rung in (rounded(level * noise) for level in _REGULARIZATIONS):
            columns = self._columns(self.settings._replace(regularization=rung))
            (gains[rung],) = self._spherical(columns, [PRIORS[0] * _strongest(columns) if prior is None else prior])
            if any(sure_gain(below, gains[rung]) > 0 for below in gains.values()):
                break
        self.settings = self.settings._replace(regularization=_likely_best(list(gains), list(gains.values())))

    def choose_prior(self) -> None:
        columns = self._columns(self.settings)
        ladder = [rung * _strongest(columns) for rung in PRIORS]
        self.settings = self.settings._replace(prior=_likely_best(ladder, self._spherical(columns, ladder)))

    def choose_popularity(self) -> None:
        others = [self.settings._replace(popularity=rung) for rung in POPULARITIES if rung != self.settings.popularity]
        best = max(others, key=lambda other: sure_gain(self._gains(other), self.gains))
        if sure_gain(self._gains(best), self.gains) > 0:
            self.settings = best

    def halve_rank(self) -> None:
        whole = self.gains
        while self.settings.rank > 1:
            gains = self._gains(halved := self.settings._replace(rank=self.settings.rank // 2))
            if sure_gain(gains, whole) <= -_AFFORDABLE * float(whole.mean()):
                return
            self.settings = halved
