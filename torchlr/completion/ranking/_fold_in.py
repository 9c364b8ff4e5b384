"""Fold-in: the rows and new columns of some new entries are solved for, with everything else held still."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...sparse import Entries, Pattern
from ._feedback import Feedback
from ._scores import Columns, Readout, Settings, line_weights
from ._sweeps import solve_rows


def fold_in(
    G: Tensor, columns: Columns, cells: Entries, new: Pattern, feedback: Feedback, settings: Settings, ridge: float
) -> tuple[Tensor, Columns]:
    """The factors for `cells`, of which those at `new` have just come. The shape may have grown."""
    (n, m), known = cells.shape, len(columns.H)
    targets, touched = cells.with_values(feedback.targets(cells)), new.pointers.diff().nonzero().squeeze(1)
    weights = torch.cat([columns.weights, line_weights(cells, 1)[known:]])
    weighted = cells.with_values(targets.values * cells.spread_out(1, weights))
    G, H = pad(G, (0, 0, 0, n - len(G))), pad(columns.H, (0, 0, 0, m - known))
    G[touched] = solve_rows(weighted.of_rows(touched), H, ridge, settings.confidence)
    if m == known:
        return G, columns
    row_weights = line_weights(cells, 0)
    by_columns = weighted.with_values(weighted.values * cells.spread_out(0, row_weights)).T.row_range(known, m)
    H[known:] = solve_rows(by_columns, G * row_weights.unsqueeze(1), ridge, settings.confidence)
    G[touched] = solve_rows(weighted.of_rows(touched), H, ridge, settings.confidence)
    wider = Readout(H, weights, targets, ridge, settings.confidence).columns(columns.damping, settings.popularity)
    wider.scales[:known], wider.shares[:known] = columns.scales, columns.shares
    return G, wider
