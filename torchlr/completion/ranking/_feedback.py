"""What a value means: from ratings, counts or clicks to targets that are about 1 for a choice and 0 for none.

A negative value is a dislike. Its target is 0 too, but as an entry it has the confidence of one, and counts as seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data import Observations
from ...io import as_choices
from ...linalg import add_at
from ...sparse import Entries

FEEDBACKS = "ratings", "counts", "clicks"
# A count's target grows with this multiple of its logarithm.
_PER_LOG = 0.4
# Ratings are told apart up to so many standard deviations from their mean, whatever the ends of their scale.
_REACH = 0.9
# Where a column has few entries, its ratings are mostly their raters' whims, and blur who chose it. They count half
# as much if the typical entry's column has so many.
_RATERS = 20


def read_feedback(data: Any, make: Callable[..., Observations] = Observations) -> tuple[Observations, bool]:
    """Observations from any form of data, and whether it was bare pairs."""
    observations, is_bare = as_choices(data, make)
    if observations.weights is not None:
        raise ValueError("a recommender takes no weights: give each entry's strength as its value, a count")
    return observations, is_bare


class Feedback(NamedTuple):
    """The kind of feedback and its `mean` value. Ratings from `low` to `high` get targets that span a range of 1."""

    name: str
    low: float
    high: float
    mean: float

    @classmethod
    def of(cls, entries: Entries, name: str) -> "Feedback":
        """Under "auto", counts are told from ratings by crowding at their low end."""
        values = entries.values
        (low, high), mean = map(float, values.aminmax()), entries.mean
        if name == "auto" and low >= 0 and bool(((values == 0) | (values == high)).all()):
            name = "counts" if entries.merged().count < entries.count else "clicks"
        elif name == "auto":
            name = "counts" if low >= 0 and mean - low < (high - low) / 4 else "ratings"
        if name == "ratings" and low < high:
            cells = entries.merged()
            raters = float(cells.spread_out(1, cells.column_sums(None)).median())
            reach = float(values.std()) * _REACH * (1 + _RATERS / raters)
            low, high = mean - reach, mean + reach
        return cls(name, low, high, mean)

    def cells(self, entries: Entries) -> Entries:
        """One entry for each chosen or disliked cell. Repeated ratings are averaged, and repeated counts added up."""
        if (chosen := self._chosen(entries.values)) is not None:
            entries = entries.select(chosen)
        merged = entries.merged()
        if self.name == "clicks":
            return Entries(merged.pattern, torch.where(merged.values > 0, 1.0, -1.0).to(merged.values))
        return Entries(merged.pattern, merged.weighted(merged.values) if self.name == "counts" else merged.values)

    def _chosen(self, values: Tensor) -> Tensor | None:
        """Which values say anything, or None if all do. A rating of zero does, and a count of zero does not."""
        return None if self.name == "ratings" or bool(values.all()) else values != 0

    def is_dislike(self, values: Tensor) -> Tensor:
        return values < 0 if self.name == "ratings" else values <= 0

    def basket(self, columns: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`cells` and `targets` for a single row: its distinct known columns, and the target of each."""
        kept = columns >= 0 if (chosen := self._chosen(values)) is None else (columns >= 0) & chosen
        columns, places, repeats = columns[kept].unique(return_inverse=True, return_counts=True)
        totals = add_at(values.new_zeros(len(columns)), places, values[kept])
        return columns, self._targets(totals / repeats if self.name == "ratings" else totals, totals.abs().mean())

    def targets(self, cells: Entries) -> Tensor:
        if self.name == "counts":
            usual = cells.row_sums(cells.values.abs()) / cells.row_sums(None).clamp_min(1)
            return self._targets(cells.values, cells.spread_out(0, usual))
        return self._targets(cells.values, 1.0)

    def _targets(self, values: Tensor, usual: Tensor | float) -> Tensor:
        """A count is measured against the `usual` one of its row, since some people simply do more of everything."""
        if self.name == "counts":
            targets = (values / usual).add_(1).div_(2).log_().mul_(_PER_LOG).add_(1)
        elif self.name == "clicks" or self.low == self.high:
            targets = torch.ones_like(values)
        else:  # Even one star shows interest, and stays above the zero of no choice.
            targets = (values.clamp(self.low, self.high) - self.mean).div_(self.high - self.low).add_(1)
        return targets.masked_fill_(self.is_dislike(values), 0.0)

    @property
    def plain(self) -> float:
        """The value of a choice that comes without one."""
        return max(self.mean, 0.0) if self.name == "ratings" else 1.0

    def is_relevant(self, values: Tensor) -> Tensor:
        """Whether these are worth a recommendation: any click or count, and a rating that is not below the mean."""
        return values >= max(min(self.mean, self.high), 0.0) if self.name == "ratings" else values > 0
