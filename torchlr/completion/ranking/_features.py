"""Rows and columns that have features but no entries get the factors of those that they resemble."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import regressed
from ...sparse import Entries
from .._features import Features
from ._scores import Columns

# Nobody has had the chance to choose such a column, so its zeros are no evidence, and it weighs next to nothing.
_WEIGHT = 1e-4


def with_newcomers(
    G: Tensor, columns: Columns, cells: Entries, shape: tuple[int, int], features: Features
) -> tuple[Tensor, Columns, Entries]:
    """The fit, widened to `shape`. The lines that are added took no part in it."""
    rows, cols = shape[0] - len(G), shape[1] - len(columns.H)
    cells = cells.widened(shape)
    G, (H, weights, damping, scales, shares) = pad(G, (0, 0, 0, rows)), columns
    columns = Columns(
        pad(H, (0, 0, 0, cols)), pad(weights, (0, cols)), damping, *(pad(own, (0, cols)) for own in (scales, shares))
    )
    row_counts, counts = cells.row_sums(None), cells.column_sums(None)
    if features[0] is not None and not row_counts.all():
        # A row without entries starts from what everybody chooses, so only its difference from that is needed.
        predicted, shares = regressed(G, features[0], row_counts)
        G = G.where(row_counts.unsqueeze(1) > 0, predicted - shares.mT @ G)
    if features[1] is not None and not counts.all():
        predicted, is_seen = regressed(columns.factor(), features[1], counts.sign())[0], counts > 0
        columns = columns._replace(
            H=torch.where(is_seen.unsqueeze(1), columns.H, _WEIGHT * predicted[:, :-1]),
            weights=columns.weights.where(is_seen, _WEIGHT),
            scales=columns.scales.where(is_seen, 1 / _WEIGHT),
            shares=columns.shares.where(is_seen, predicted[:, -1].clamp_min(0)),
        )
    return G, columns, cells
