"""Fold-in: the rows of some new entries are solved for, and the columns that the fit lacked. All else is held still."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...sparse import Entries
from ._feedback import Feedback
from ._scores import Columns, Readout, Settings, count_weights, shares_of
from ._sweeps import solve_rows


def fold_in(
    G: Tensor, columns: Columns, cells: Entries, new: Entries, feedback: Feedback, settings: Settings, ridge: float
) -> tuple[Tensor, Columns]:
    """The factors for `cells`, to which the cells `new` have just been added. The shape may have grown."""
    (n, m), targets = cells.shape, cells.with_values(feedback.targets(cells))
    G, columns, rows = pad(G, (0, 0, 0, n - len(G))), columns.widened(m), new.row_sums(None).nonzero().squeeze(1)
    H, weights, damping, scales, shares, is_fitted = columns

    def solve(own: Entries, weights: Tensor, other: Tensor) -> Tensor:
        weighted = own.with_values(own.values * own.spread_out(1, weights))
        return solve_rows(weighted, other, ridge, settings.confidence)

    # A column that features have placed would drop out of all lists at its first click, so it stays where it is until
    # its entries outweigh the share that they predicted.
    cols = (~is_fitted & (new.column_sums(None) > 0) & (shares_of(targets) > shares)).nonzero().squeeze(1)
    if len(cols):
        # The columns are fitted to what their rows chose besides. A row's g echoes its own entries, so with the stored
        # one a column would learn a little more of itself by heart in each batch.
        H[cols], weights[cols], by_columns = 0, count_weights(cells, 1)[cols], targets.T.of_rows(cols)
        fans = torch.cat([rows, by_columns.pattern.columns]).unique()
        besides = G.index_copy(0, fans, solve(targets.of_rows(fans), weights, H))
        # A row without entries has passed over nothing, so it is no evidence against a column.
        row_weights = count_weights(cells, 0) * cells.row_sums(None).sign()
        H[cols] = solve(by_columns, row_weights, besides.mul_(row_weights.unsqueeze(1))) * weights[cols, None]
        found = Readout(H, weights, targets, ridge, settings.confidence).columns(damping, settings.popularity)
        scales[cols], shares[cols] = found.scales[cols], found.shares[cols]
    G[rows] = solve(targets.of_rows(rows), weights, H)
    return G, columns
