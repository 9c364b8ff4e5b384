"""The internal hold-out, on which settings are compared row by row."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._memory import chunks
from ...linalg import add_at, reciprocal, to_double
from ...sparse import Entries
from .._lists import Relevant, top
from ._feedback import Feedback

# The share of a judged row's entries that is hidden. More would favour the settings of a sparser matrix.
_HIDDEN = 0.1
# So many rows are judged, or more if that ranks no more than so many cells.
_ROWS, _CELLS = 1000, 6_000_000
# Lists are judged to this depth, which favours the same settings as 10 does, with less noise.
DEPTH = 20

Measure = Callable[[Tensor, Relevant], Tensor]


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
        if len(members) < 2 or feedback.is_dislike(cells.values[kept]).all():
            return None
        relevant = Relevant.of(lists, cells.pattern.columns[places[counted]].long(), m)
        return cls(cells.select(kept), judged[members], relevant)

    def gains(self, measure: Measure, tables_of: Callable[[Tensor], Iterable[Tensor]]) -> Tensor:
        """Each judged row's `measure`, for each of the tables of scores that some rows get. They are overwritten."""
        found = []
        for part in chunks(len(self.rows), self.relevant.width):
            rows, relevant = self.rows[part], self.relevant.of_lists(part)
            seen, gains = self.training.pattern.entries_of(rows), []
            for table in tables_of(rows):
                table[seen] = -torch.inf
                gains.append(measure(table, relevant))
            found.append(torch.stack(gains))
        return torch.cat(found, 1)


def ndcg(table: Tensor, relevant: Relevant) -> Tensor:
    return relevant.ndcg(relevant.hits(*top(table, DEPTH)), DEPTH)


def spherical(table: Tensor, relevant: Relevant) -> Tensor:
    """The pseudo-spherical score: Σ (sⱼ / ‖s‖₃)² over the hidden columns, for the positive scores s of all unseen ones,
    and over the most that it can be.

    On average it is highest where scores are proportional to the true chances. The powers favour the top of a list, as
    NDCG does, but every hidden entry counts, and not just the few hits.
    """
    (keys, width, wants), table = relevant, table.clamp_min_(0)
    squares = add_at(table.new_zeros(len(table)), keys // width, table.flatten()[keys].square())
    return to_double(squares * reciprocal(table.pow_(3).sum(1) ** (2 / 3))) / wants ** (1 / 3)


def _gain(new: Tensor, old: Tensor) -> tuple[float, float]:
    """The mean gain over the same rows, and its standard error."""
    differences = new - old
    return float(differences.mean()), float(differences.std()) / math.sqrt(len(differences))


def sure_gain(new: Tensor, old: Tensor) -> float:
    gain, error = _gain(new, old)
    return gain - 2 * error


def chances(gains: Sequence[Tensor]) -> list[float]:
    """For each of some settings, with these rows' gains, the Gaussian likelihood that it is as good as the best."""
    best = max(gains, key=lambda own: float(own.mean()))
    shortfalls = [_gain(best, own) for own in gains]
    return [math.exp(-((short / error) ** 2) / 2) if error else float(not short) for short, error in shortfalls]
