"""The internal hold-out, on which settings are compared row by row."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...sparse import Entries
from .._lists import Relevant, best_unseen
from ._feedback import Feedback
from ._scores import Columns

# The share of a judged row's entries that is hidden. More would favour the settings of a sparser matrix.
_HIDDEN = 0.1
# So many rows are judged, or more if that ranks no more than so many cells.
_ROWS, _CELLS = 1000, 6_000_000
# Lists are judged to the first depth, which favours the same settings as 10 does, with less noise. The second is for
# the regularization: on scarce data a long list is best filled with popular columns, so it asks for too much.
DEPTH, SHORT = 20, 10


class HoldOut(NamedTuple):
    """The cells that are left for `training`, and the `rows` that have something `relevant` hidden."""

    training: Entries
    rows: Tensor
    relevant: Relevant

    @classmethod
    def of(cls, cells: Entries, feedback: Feedback, generator: torch.Generator) -> "HoldOut | None":
        """None if there is too little data to compare anything."""
        (_, m), device = cells.shape, cells.values.device
        eligible = (cells.row_sums(None) > 1).nonzero().squeeze(1)
        order = torch.randperm(len(eligible), generator=generator, device="cpu")
        most = max(_ROWS, _CELLS // m)
        # A row with few entries seldom has one hidden, so more rows are drawn than may be needed.
        judged = eligible[order[: round(most / _HIDDEN)].to(device)]
        owners, places = cells.pattern.places_of(judged)
        is_hidden = (torch.rand(len(places), generator=generator, device="cpu") < _HIDDEN).to(device)
        counted = is_hidden & feedback.is_relevant(cells.values[places])
        if len(spare := owners[counted].unique()[most:]):
            is_hidden, counted = (mask & (owners < spare[0]) for mask in (is_hidden, counted))
        kept = torch.ones_like(cells.values, dtype=torch.bool).index_fill_(0, places[is_hidden], False)
        members, lists = owners[counted].unique(return_inverse=True)
        if len(members) < 2 or not kept.any():
            return None
        relevant = Relevant.of(lists, cells.pattern.columns[places[counted]].long(), m)
        return cls(cells.select(kept), judged[members], relevant)

    def gains(self, G: Tensor, row_weights: Tensor, columns: Columns, prior: float, depth: int, shared: bool) -> Tensor:
        """Each judged row's NDCG. If the fit is `shared` by processes, they must choose alike, so the first decides."""
        seen = self.training.pattern

        def scores_of(rows: Tensor) -> Tensor:
            is_known = seen.pointers[rows + 1] > seen.pointers[rows]
            return columns.scores(columns.row_factor(G[rows] / row_weights[rows, None], is_known, prior))

        gains = self.relevant.ndcg(self.relevant.hits(*best_unseen(scores_of, self.rows, seen, depth)), depth)
        if shared:
            torch.distributed.broadcast(gains, 0)
        return gains


def _gain(new: Tensor, old: Tensor) -> tuple[float, float]:
    """The mean gain over the same rows, and its standard error."""
    differences = new - old
    return float(differences.mean()), float(differences.std()) / math.sqrt(len(differences))


def sure_gain(new: Tensor, old: Tensor) -> float:
    gain, error = _gain(new, old)
    return gain - 2 * error


def chances(gains: list[Tensor]) -> list[float]:
    """For each of some settings, with these rows' gains, the Gaussian likelihood that it is as good as the best."""
    best = max(gains, key=lambda own: float(own.mean()))
    shortfalls = [_gain(best, own) for own in gains]
    return [math.exp(-((short / error) ** 2) / 2) if error else float(not short) for short, error in shortfalls]
