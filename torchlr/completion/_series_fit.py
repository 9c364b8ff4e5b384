"""Sweeps of the dynamic factor model as stages of the loop, and the entries by which they are judged."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..bayes import CHECKED_ENTRIES, CLEAR_GAIN, ERROR_CAP, Dynamics, Series, StateSpace, first_dynamics, refitted
from ..data import APART, Standardization, along_time
from ..linalg import numbers
from ..optim import Run, Stage, Status, Steps, When
from ..sparse import Entries
from ._fitting import Sweep

# This share of the entries is held out within the series, and less of a large table.
_HELD = 0.1
# The errors of one series go together over about so many steps: within it, and beyond its ends.
_STRETCH_WITHIN, _STRETCH_BEYOND = 4, 64
# The trial ends when so many sweeps together have brought no clear gain on the held-out entries.
_WINDOW = 2
# The dynamics hardly change when the held-out entries rejoin, so this many sweeps will do.
_LAST_SWEEPS = 2


class Split(NamedTuple):
    """Standardized entries with times as rows: those for `training`, also as a `table`; and those `held` out, with each
    one's time and whether it lies `beyond` the ends of its series. Of the real gaps, the share `at_ends` do."""

    training: Entries
    table: Series
    held: Entries
    times: Tensor
    beyond: Tensor
    at_ends: float

    @classmethod
    def of(cls, training: Entries, held: Entries, times: Tensor, at_ends: float | None = None) -> "Split":
        """Without `at_ends`, the held-out entries are themselves like the real gaps."""
        table, own = Series.of(training, times), times[held.pattern.rows().cpu()]
        beyond = table.placement(own, held.pattern.columns.long())[1]
        return cls(training, table, held, own, beyond, float(beyond.float().mean()) if at_ends is None else at_ends)

    @classmethod
    def like_the_gaps(cls, cells: Entries, times: Tensor, fold: int = 0) -> "Split":
        """It depends on no seed of the user's, so neither do the choices that rest on it."""
        ordered, order = times.sort(stable=True)
        places = order.argsort()[cells.pattern.rows().cpu()], cells.pattern.columns.cpu()
        known = torch.zeros(cells.shape, dtype=torch.bool, device="cpu").index_put_(
            places, torch.tensor(True, device="cpu")
        )
        subjects, fraction = ((ordered.diff(prepend=ordered[:1]) > APART / 2).cumsum(0), CHECKED_ENTRIES / cells.count)
        held, at_ends = along_time(known, subjects, min(_HELD, fraction), fold, torch.Generator().manual_seed(fold))
        held = held[places].to(cells.values.device)
        return cls.of(cells.select(~held), cells.select(held), times, at_ends)

    @property
    def series(self) -> Tensor:
        return self.held.pattern.columns.long()

    @property
    def stretches(self) -> Tensor:
        """A code that entries share if they err together."""
        spans = self.times // torch.where(self.beyond.cpu(), _STRETCH_BEYOND, _STRETCH_WITHIN)
        return spans.long().to(self.beyond.device) * self.held.shape[1] + self.series

    @property
    def shares(self) -> Tensor:
        """Weights that sum to 1, by which the entries stand for the real gaps."""
        ends, beyond = self.at_ends, self.beyond
        weights = torch.where(beyond, (ends + 1e-6) / beyond.sum(), (1 - ends + 1e-6) / (~beyond).sum())
        return (weights / weights.sum()).to(self.table.values)

    def error(self, errors: Tensor) -> float:
        """The root mean square that these `errors` of the held-out entries stand for. No outlier can decide it."""
        return math.sqrt((self.shares * errors.clamp(-ERROR_CAP, ERROR_CAP).square()).sum())


class SeriesSweep(Sweep[StateSpace]):
    """Its loss is the squared error of the factors and cycles alone, in the `units` of the series."""

    def __init__(self, model: StateSpace, units: Standardization, axis: int) -> None:
        self.model, scales = model, units.scale[:-1]
        misfit = torch.linalg.vector_norm(model.residuals.values, dim=0) * scales
        loss, log_likelihood = numbers(misfit.square().sum(), model.posterior[1])

        def pair(model: StateSpace) -> tuple[Tensor, Tensor]:
            rank = min(model.dynamics.rank, *model.series.values.shape)
            G, H = model.regressors[:, :rank].to(scales), model.dynamics.H[:, :rank].to(scales) * scales[:, None]
            return (H, G) if axis else (G, H)

        super().__init__(model, pair, loss)
        self.metrics["log_likelihood"] = log_likelihood


class SeriesSweeps(NamedTuple):
    """Time runs along the user's `axis`. If the `rank` is `adaptive`, it is only where the fit starts."""

    run: Run
    units: Standardization
    axis: int
    rank: int
    adaptive: bool

    def _state(self, series: Series, dynamics: Dynamics) -> SeriesSweep:
        return SeriesSweep(StateSpace(series, dynamics), self.units, self.axis)

    def _step(self, sweep: SeriesSweep) -> SeriesSweep:
        series, dynamics = sweep.model.series, sweep.model.dynamics
        return self._state(series, refitted(series, dynamics, sweep.model.posterior[0], self.adaptive))

    def trial(self, split: Split, start: Dynamics | None = None) -> StateSpace:
        """Sweep while the error on the held-out entries falls."""
        errors: list[float] = []

        def observe(sweep: SeriesSweep) -> None:
            errors.append(split.error(sweep.model.predicted(split.times, split.series, False)[0] - split.held.values))
            sweep.metrics["held_out_error"] = errors[-1]

        # Loadings need some times for each factor.
        count, width = (series := split.table).values.shape
        start = start or first_dynamics(series, min(self.rank, width, -(-count // 3)) if self.adaptive else self.rank)
        settled = When(lambda _: len(errors) > _WINDOW + 1 and errors[-1] >= (1 - CLEAR_GAIN) * errors[-1 - _WINDOW])
        return self.run.iterate(self._state(series, start), self._step, [settled], observe).current.model

    def finish(self, series: Series, start: Dynamics) -> Stage[SeriesSweep]:
        return self.run.iterate(self._state(series, start), self._step, [Steps(_LAST_SWEEPS, Status.CONVERGED)])
