"""Rows and columns that had no entries in the fit: placed by their features, or folded in once entries come."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import regressed
from ...linalg import reciprocal
from ...sparse import Entries
from ._scores import About, Columns, Readout, count_weights, shares_of
from ._sweeps import solve_rows

# Nobody has had the chance to choose a placed column, so its zeros are no evidence. Its h is scaled down by this to
# keep it out of the rows' systems, and its scale and weight are scaled up, so that it scores and counts in a basket.
_FAINT = 1e-4


def placed_rows(G: Tensor, columns: Columns, counts: Tensor, features: Tensor, confidence: float) -> Tensor:
    """A row without entries starts from the columns' shares, so only its difference from other rows is needed.

    Fitted scores have no fixed size, and are tiny on scarce data. So that difference is scaled by as much as it takes
    to make the mean row's scores as large as the shares. Confidence α also flattens them: a chance p is fitted as
    (1 + α) p / (1 + α p), whose relative changes are 1 + α p times too small. That is undone for a popular column.
    """
    predicted, weights = regressed(G, features, counts)
    usual = columns.own_scores(G.sum(0) / counts.count_nonzero(), 0.0)
    scale = columns.shares.norm() * reciprocal(usual.norm())
    scale *= 1 + confidence * columns.shares.pow(3).sum() / columns.shares.square().sum()
    return G.where(counts.unsqueeze(1) > 0, scale * (predicted - weights.mT @ G))


def placed_columns(columns: Columns, features: Tensor) -> Columns:
    """The features predict h times its scale, which scores need. A basket needs h times its weight, so the new weight
    is the usual ratio of the two."""
    H, weights, _, scales, shares, is_fitted = columns
    predicted, lengths = regressed(columns.factor(), features, is_fitted.to(H))[0], H.norm(dim=1)
    ratio = (lengths @ weights) * reciprocal(lengths @ scales)
    return columns._replace(
        H=H.where(is_fitted.unsqueeze(1), _FAINT * predicted[:, :-1]),
        weights=weights.where(is_fitted, ratio / _FAINT),
        scales=scales.where(is_fitted, 1 / _FAINT),
        shares=shares.where(is_fitted, predicted[:, -1].clamp_min(0)),
    )


def widened(G: Tensor, columns: Columns, shape: tuple[int, int]) -> tuple[Tensor, Columns]:
    """Copies for a larger `shape`, in which the rows and columns that are added score 0."""
    more = shape[1] - len(columns.H)
    lists = {name: pad(getattr(columns, name), (0, more)) for name in ("weights", "scales", "shares", "is_fitted")}
    return pad(G, (0, 0, 0, shape[0] - len(G))), columns._replace(H=pad(columns.H, (0, 0, 0, more)), **lists)


def fold_in(G: Tensor, columns: Columns, cells: Entries, new: Entries, about: About) -> tuple[Tensor, Columns]:
    """The factors for `cells`, to which the cells `new` have just been added. Their rows are solved for, and those of
    their columns that the fit lacked. All else is held still."""
    (G, columns), (feedback, settings, ridge, _) = widened(G, columns, cells.shape), about
    targets, rows = cells.with_values(feedback.targets(cells)), new.row_sums(None).nonzero().squeeze(1)
    H, weights, damping, scales, shares, is_fitted = columns

    def solve(own: Entries, weights: Tensor, other: Tensor) -> Tensor:
        return solve_rows(own.with_values(own.values * own.spread_out(1, weights)), other, ridge, settings.confidence)

    # A column that features have placed would drop out of all lists at its first click, so it stays where it is until
    # its entries outweigh the share that they predicted.
    cols = (~is_fitted & (new.column_sums(None) > 0) & (shares_of(targets) > shares)).nonzero().squeeze(1)
    if len(cols):
        # The columns are fitted to what their rows chose besides. A row's g echoes its own entries, so with the stored
        # one a column would learn a little more of itself by heart in each batch.
        H[cols], weights[cols], by_columns = 0, count_weights(cells, 1)[cols], targets.T.of_rows(cols)
        choosers = torch.cat([rows, by_columns.pattern.columns]).unique()
        besides = G.index_copy(0, choosers, solve(targets.of_rows(choosers), weights, H))
        # A row without entries has passed over nothing, so it is no evidence against a column.
        row_weights = count_weights(cells, 0) * cells.row_sums(None).sign()
        H[cols] = solve(by_columns, row_weights, besides.mul_(row_weights.unsqueeze(1))) * weights[cols, None]
        found = Readout(H, weights, targets, ridge, settings.confidence).columns(damping, settings.popularity)
        scales[cols], shares[cols] = found.scales[cols], found.shares[cols]
    G[rows] = solve(targets.of_rows(rows), weights, H)
    return G, columns
