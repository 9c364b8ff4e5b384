"""`Timeline`: a model of series with what ties it to the user's matrix; and how it takes in more values and series."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import Mixture, StateSpace, regressed
from ...data import Clock, Labels, Standardization, cold_start_units
from ...sparse import Entries
from ._series_scale import Scale


class Timeline(NamedTuple):
    """Time runs along the user's `axis`, by its `clock`."""

    mixture: Mixture
    axis: int
    clock: Clock
    scale: Scale

    def widened(self, width: int) -> "Timeline":
        """With more series, of which nothing is known."""
        places, series = torch.arange(width, device=self.scale.signs.device), self.mixture.series.widened(width)
        places[self.mixture.series.values.shape[1] :] = -1
        models = tuple(StateSpace(series, model.dynamics.take(places)) for model in self.mixture.models)
        return self._replace(mixture=replace(self.mixture, models=models), scale=self.scale.take(places))

    def continued(self, cells: Entries, times: Tensor, is_cold: Tensor) -> "Timeline":
        """With more `cells`, whose rows lie at `times`. `is_cold` marks the series that the fit had no values for.

        Their first batch may be a single reading, so each later one measures their units and parameters again. So it
        does for a series that was fitted in logarithms and now changes its sign.
        """
        mixture, axis, clock, old = self.widened(width := cells.shape[1])
        series = mixture.series
        has_no_log = cells.column_sums((~old.standardized(cells, times).values.isfinite()).to(cells.values)) > 0
        is_new = (is_cold | has_no_log | ~series.known.any(0)) & (cells.column_sums(None) > 0)
        if not len(new := is_new.nonzero().squeeze(1)):
            return Timeline(mixture.of(series.joined(old.standardized(cells, times), times)), axis, clock, old)
        rows, cols = (series.known & is_new).nonzero().unbind(1)
        earlier = old.restored(series.values[rows, cols], series.times[rows.cpu()], cols).to(cells.values)
        rows, cols = (
            torch.cat([rows, cells.pattern.rows() + len(series.times)]),
            torch.cat([cols, cells.pattern.columns]),
        )
        times = torch.cat([series.times, times])
        cells = Entries.from_triples(rows, cols, torch.cat([earlier, cells.values]), (len(times), width))
        scale = old._replace(signs=old.signs * ~pad(has_no_log, (0, 1)))
        relative = Scale(Standardization.uniform(old.shifts, width, 0.0, 1.0), scale.signs, scale.shifts).standardized(
            cells, times
        )
        scale = scale._replace(units=old.units.replaced(new, cold_start_units(relative, True, self.scale.units)))
        mixture = mixture.of(series.without(is_new).joined(scale.standardized(cells, times), times))
        models = tuple(model.learned(is_new) for model in mixture.models)
        return Timeline(replace(mixture, models=models), axis, clock, scale)


def times_of(clock: Clock, labels: Labels) -> Tensor:
    return torch.from_numpy(clock.times(labels.all_ids(), labels))


def with_new_series(timeline: Timeline, features: Tensor) -> Timeline:
    """A series without entries gets the level and the loadings that its features suggest."""
    mixture, axis, clock, scale = timeline.widened(len(features))
    counts, (centre, scales) = mixture.series.known.sum(0).to(mixture.weights), (scale.units.centre, scale.units.scale)

    def suggested(own: Tensor) -> Tensor:
        return own.where(counts[:, None] > 0, regressed(own, features, counts)[0])

    for model in mixture.models:
        model.dynamics.H.copy_(suggested(model.dynamics.H * scales[:-1, None]) / scales[:-1, None])
    centre = torch.cat([suggested(centre[:-1, None].to(counts))[:, 0].to(centre), centre[-1:]])
    return Timeline(mixture, axis, clock, scale._replace(units=Standardization(centre, scales)))
