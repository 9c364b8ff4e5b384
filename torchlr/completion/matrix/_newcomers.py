"""Lines that have features but no entries. They take no part in the fit, and are predicted from the others after it."""

import dataclasses

import torch
from torch import Tensor

from ...bayes import Belief, Chain, from_features, regressed
from ...data import Units
from ...sparse import Entries
from .._features import Features
from ._ordering import Timeline


def with_newcomers(belief: Belief, entries: Entries, features: Features) -> Belief:
    """The belief about all lines of `entries`, whose shape may exceed its own."""
    fitted, device = (len(belief.rows.means), len(belief.cols.means)), entries.values.device
    lines = (torch.arange(size, device=device) for size in entries.shape)
    belief = belief.take(*(own.where(own < size, -1) for own, size in zip(lines, fitted, strict=True)))
    rows, cols = (
        side if table is None else from_features(side, table, entries.line_totals(axis, None))
        for axis, (side, table) in enumerate(zip((belief.rows, belief.cols), features, strict=True))
    )
    return dataclasses.replace(belief, rows=rows, cols=cols)


def with_new_series(timeline: Timeline, features: Tensor) -> Timeline:
    """A series without entries gets the level and the loadings that its features suggest."""
    (chain, axis, clock, units), width = timeline, len(timeline.chain.dynamics.H)
    places = torch.arange(len(features), device=features.device)
    places = places.where(places < width, -1)
    series, dynamics, units = chain.series.widened(len(features)), chain.dynamics.take(places), units.take(places)
    counts, scales = series.known.sum(0).to(dynamics.H), units.scale[:-1, None]
    own = torch.cat([dynamics.H * scales, units.centre[:-1, None]], 1)
    own = own.where(counts.unsqueeze(1) > 0, regressed(own, features, counts)[0])
    units = Units(torch.cat([own[:, -1].to(units.centre), units.centre[-1:]]), units.scale)
    return Timeline(Chain(series, dynamics._replace(H=own[:, :-1] / scales)), axis, clock, units)
