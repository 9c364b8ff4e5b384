"""Fold-in under an order: series go on, and those that the fit lacked are learned from all the values they have."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import Chain, Series
from ...data import Units, new_line_units
from ...sparse import Entries
from ._ordering import Timeline


def continued(timeline: Timeline, cells: Entries, times: Tensor, is_late: Tensor) -> Timeline:
    """With more `cells`, whose rows lie at `times`. `is_late` marks the series that the fit had no values for.

    Their first batch may be a single reading, so each later one measures their units and laws again.
    """
    (chain, axis, clock, known), width = timeline, cells.shape[1]
    places = torch.arange(width, device=is_late.device)
    places[len(chain.dynamics.H) :] = -1
    series, dynamics, units = chain.series, chain.dynamics.take(places), known.take(places)
    had_values = pad(series.known.any(0), (0, width - len(chain.dynamics.H)))
    is_new = (is_late | ~had_values) & (cells.column_sums(None) > 0)
    if not len(new := is_new.nonzero().squeeze(1)):
        return Timeline(Chain(series.joined(units.standardized(cells), times), dynamics), axis, clock, units)
    plain = units.replaced(new, Units.uniform(units.scale, width, 0.0, 1.0))
    series = _restated(series.widened(width), units, plain).joined(plain.standardized(cells), times)
    rows, cols = (series.known & is_new).nonzero().unbind(1)
    values = Entries.from_triples(rows, cols, series.values[rows, cols].to(units.scale), (len(series.times), width))
    units = units.replaced(new, new_line_units(values, True, known))
    return Timeline(Chain(_restated(series, plain, units), dynamics).learned(is_new), axis, clock, units)


def _restated(series: Series, old: Units, new: Units) -> Series:
    """The same values in other units."""
    shift, stretch = ((old.centre - new.centre) / new.scale)[:-1], (old.scale / new.scale)[:-1]
    return Series((series.values * stretch + shift) * series.known, series.known, series.times)
