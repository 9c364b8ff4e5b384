"""Rows and columns that have features but no entries. They are predicted from the others, after the fit."""

import dataclasses

import torch

from ...bayes import MatrixPosterior, from_features
from ...sparse import Entries
from .._fitting import Features


def with_cold_start(posterior: MatrixPosterior, entries: Entries, features: Features) -> MatrixPosterior:
    """The posterior of all rows and columns of `entries`, whose shape may exceed its own."""
    fitted, device = (len(posterior.rows.means), len(posterior.cols.means)), entries.values.device
    places = (torch.arange(size, device=device) for size in entries.shape)
    posterior = posterior.take(*(own.where(own < size, -1) for own, size in zip(places, fitted, strict=True)))
    rows, cols = (
        side if table is None else from_features(side, table, entries.totals_along(axis, None))
        for axis, (side, table) in enumerate(zip((posterior.rows, posterior.cols), features, strict=True))
    )
    return dataclasses.replace(posterior, rows=rows, cols=cols)
