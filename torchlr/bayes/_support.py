"""The values that a column can take, and the way to them from the scale on which a model predicts."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..sparse import Entries
from ._likelihoods import LogNormal, Prediction

# A least or greatest value that occurs more often than this is the end of a scale, and no accident of the sample.
_TIES = 2
# A series is taken for ratings only if its values are whole or half numbers, at most so far apart.
_LONGEST_SCALE = 10


class Support(NamedTuple):
    """A column's values lie between `low` and `high`. Where its `shift` is finite, the model is of log(value + shift).

    The predictive distribution is censored at the ends: what lies beyond one counts as that end. The last number of
    each tensor serves all further columns, so a support that all columns share has one number.
    """

    low: Tensor
    high: Tensor
    shift: Tensor

    @classmethod
    def of(cls, entries: Entries, by_column: bool = False, in_time: bool = False) -> "Support":
        """What the values show: a sign, that they are shares from 0 to 1, or the ends of a scale."""
        values, count = entries.values, entries.shape[1] if by_column else 1
        extremes = values.new_full((2, count), torch.inf)  # The least value and the negative of the greatest.
        groups = entries.pattern.columns.long() if by_column else entries.pattern.pointers[:1].long()
        # A GPU's threads would queue up to scatter all values to one place.
        ends = values if by_column or not len(values) else torch.stack(values.aminmax())
        for least, signed in zip(extremes, (ends, -ends), strict=True):
            least.scatter_reduce_(0, groups.expand(len(ends)), signed, "amin")
        if entries.shared:
            torch.distributed.all_reduce(extremes, torch.distributed.ReduceOp.MIN)

        def totals(terms: Tensor) -> Tensor:
            sums = entries.column_sums(terms.to(values))
            return sums if by_column else sums.sum(0, keepdim=True)

        low, high = extremes[0], -extremes[1]
        is_end = torch.stack([totals(values == end[groups]) > _TIES for end in (low, high)]) & (low < high)
        if in_time:  # A meter that rests for a while has reached no end. A rating has two, and few steps between.
            is_end &= is_end.all(0) & (high - low <= _LONGEST_SCALE) & (totals((2 * values).frac().abs()) == 0)
        nothing = torch.full_like(low, torch.inf)
        least = (-nothing).masked_fill((low >= 0) & (low <= high), 0.0)
        most = nothing.masked_fill((low < 0) & (high <= 0), 0.0).masked_fill((low >= 0) & (high > 0) & (high <= 1), 1.0)
        low = pad(low.where(is_end[0], least), (0, int(by_column)), value=-torch.inf)
        high = pad(high.where(is_end[1], most), (0, int(by_column)), value=torch.inf)
        return cls(low, high, torch.full_like(low, torch.inf))

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Support":
        return Support(*(part.to(device, dtype) for part in self))

    def at(self, cols: Tensor) -> "Support":
        """The support of each of these columns, for values that broadcast against them. −1 is an unknown column."""
        if len(self.low) == 1:
            return Support(*(part[0] for part in self))
        places = cols.to(self.low.device).long().clamp_max(len(self.low) - 1)
        return Support(*(part[places] for part in self))

    def widened(self, cols: Tensor, values: Tensor) -> "Support":
        """Without the ends that these values, in these columns, have shown to be none."""
        places, (low, high, _) = cols.long().clamp_max(len(self.low) - 1), self.at(cols)
        low = self.low.scatter_reduce(0, places, low.expand_as(values).masked_fill(values < low, -torch.inf), "amin")
        high = self.high.scatter_reduce(0, places, high.expand_as(values).masked_fill(values > high, torch.inf), "amax")
        return Support(low, high, self.shift)

    def unbounded(self) -> "Support":
        return Support(torch.full_like(self.low, -torch.inf), torch.full_like(self.low, torch.inf), self.shift)

    @property
    def is_linear(self) -> bool:
        return bool(self.shift.isinf().all())

    def latent(self, values: Tensor) -> Tensor:
        """The values on the model's scale."""
        return values.where(self.shift.isinf(), (values + self.shift).log())

    def measured(self, latent: Tensor) -> Tensor:
        """The values for quantiles or draws on the model's scale."""
        return latent.where(self.shift.isinf(), latent.exp() - self.shift).clamp(self.low, self.high)

    def moments(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions and their deviations, from those on the model's scale."""
        if not self.is_linear:
            raised, spread = LogNormal().moments(Prediction(mean, deviation.square(), torch.zeros_like(mean)))
            mean = mean.where(self.shift.isinf(), raised - self.shift)
            deviation = deviation.where(self.shift.isinf(), spread)
        return mean.clamp(self.low, self.high), deviation
