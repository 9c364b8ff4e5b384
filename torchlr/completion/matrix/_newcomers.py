"""Rows and columns that have features but no entries. They are predicted from the others, after the fit."""

import dataclasses

import torch

from ...bayes import Belief, from_features
from ...sparse import Entries
from .._features import Features


def with_newcomers(belief: Belief, entries: Entries, features: Features) -> Belief:
    """The posterior of all rows and columns of `entries`, whose shape may exceed its own."""
    fitted, device = (len(belief.rows.means), len(belief.cols.means)), entries.values.device
    places = (torch.arange(size, device=device) for size in entries.shape)
    belief = belief.take(*(own.where(own < size, -1) for own, size in zip(places, fitted, strict=True)))
    rows, cols = (
        side if table is None else from_features(side, table, entries.line_totals(axis, None))
        for axis, (side, table) in enumerate(zip((belief.rows, belief.cols), features, strict=True))
    )
    return dataclasses.replace(belief, rows=rows, cols=cols)
