"""Rows and columns that have features but no entries get the factors of those that they resemble."""

from torch import Tensor
from torch.nn.functional import pad

from ...bayes import regressed
from ...linalg import reciprocal
from ...sparse import Entries
from .._features import Features
from ._scores import Columns

# Nobody has had the chance to choose such a column, so its zeros are no evidence. Its h is scaled down by this to keep
# it out of the rows' systems, and its scale and weight are scaled up, so that it still scores and counts in a basket.
_FAINT = 1e-4


def with_cold_start(
    G: Tensor, columns: Columns, cells: Entries, shape: tuple[int, int], features: Features, confidence: float
) -> tuple[Tensor, Columns, Entries]:
    """The fit, widened to `shape`. The rows and columns that are added took no part in it."""
    G, columns, cells = pad(G, (0, 0, 0, shape[0] - len(G))), columns.widened(shape[1]), cells.widened(shape)
    if features[0] is not None and not (counts := cells.row_sums(None)).all():
        G = _with_placed_rows(G, columns, counts, features[0], confidence)
    if features[1] is not None and not columns.is_fitted.all():
        columns = _with_placed_columns(columns, features[1])
    return G, columns, cells


def _with_placed_rows(G: Tensor, columns: Columns, counts: Tensor, features: Tensor, confidence: float) -> Tensor:
    """A row without entries starts from the columns' shares, so only its difference from other rows is needed.

    Fitted scores have no fixed size, and are tiny on scarce data. So that difference is scaled by as much as it takes
    to make the mean row's scores as large as the shares. Confidence α also flattens them: a chance p is fitted as
    (1 + α) p / (1 + α p), whose relative changes are 1 + α p times too small. That is undone for a popular column.
    """
    predicted, weights = regressed(G, features, counts)
    usual = columns.scores(pad(G.sum(0, keepdim=True) / counts.count_nonzero() * columns.damping, (0, 1)))
    scale = columns.shares.norm() * reciprocal(usual.square().sum().sqrt())
    scale *= 1 + confidence * columns.shares.pow(3).sum() / columns.shares.square().sum()
    return G.where(counts.unsqueeze(1) > 0, scale * (predicted - weights.mT @ G))


def _with_placed_columns(columns: Columns, features: Tensor) -> Columns:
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
