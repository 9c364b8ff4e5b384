"""A table of series in the order of time, and what its values show before any fit.

Times are in typical steps, and stay in float64 on the CPU, since a phase needs all their digits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ..._memory import require_memory
from ...data import APART
from ...linalg import add_at, sent, widest_dtype
from ...sparse import Entries

# Measurements that lie closer than this share of a typical step are taken to be that far apart. An autoregression
# would have them agree exactly, and real ones have noise of their own.
SHORTEST = 0.5
# Order and periods are sought in so many of the series, and at most so many frequencies are kept.
_SEARCHED, _FREQUENCIES = 32, 12
# Successive values with the first correlation are worth a trial however few, and with the second however many not.
_SURELY, _HARDLY = 0.5, 0.1
# A period must recur this often, and a spectrum without one shows a false one once in so many times.
_CYCLES, _FALSE_ALARMS = 4, 100


@dataclass(frozen=True)
class Series:
    """`values`, which are zero where they are not `known`, at rising `times`. A time with no value has no row."""

    values: Tensor
    known: Tensor
    times: Tensor

    @classmethod
    def of(cls, entries: Entries, times: Tensor) -> "Series":
        """From a matrix whose rows lie at `times`, in any order."""
        nothing = entries.values.new_empty(0, 0, dtype=widest_dtype(entries.values.device))
        return cls(nothing, nothing.bool(), times[:0]).joined(entries, times)

    @classmethod
    def full(cls, values: Tensor, times: Tensor) -> "Series":
        """With no gaps, which spares a device the search for the known cells."""
        series = cls(values, torch.ones_like(values, dtype=torch.bool), times)
        vars(series)["_cells"] = torch.arange(values.numel(), device=values.device)
        return series

    def joined(self, entries: Entries, times: Tensor) -> "Series":
        """With more entries. Those of one series and time are averaged."""
        (count, width), device = self.values.shape, self.values.device
        lengths = entries.pattern.pointers.diff()
        all_times, places = torch.cat([self.times, times[(lengths > 0).cpu()]]).unique(return_inverse=True)
        shape, places = (len(all_times), entries.shape[1]), places.to(device)
        require_memory(32.0 * math.prod(shape), f"a table of {shape[1]} series at {shape[0]} times")
        values, counts = self.values.new_zeros(shape), self.values.new_zeros(shape, dtype=torch.float32)
        values[places[:count], :width], counts[places[:count], :width] = self.values, self.known.float()
        cells = (places[count:] * shape[1]).repeat_interleave(lengths[lengths > 0]).add_(entries.pattern.columns)
        add_at(values.view(-1), cells, entries.values.to(values))
        add_at(counts.view(-1), cells, counts.new_ones(()).expand(len(cells)))
        known = counts > 0
        return Series(values.div_(counts.clamp_min_(1)), known, all_times)

    def widened(self, width: int) -> "Series":
        more = 0, width - self.values.shape[1]
        return Series(pad(self.values, more), pad(self.known, more), self.times)

    def mapped(self, function: Callable[[Tensor, Tensor, Tensor], Tensor]) -> "Series":
        """With a `function` of each cell's value, time and series. A cell where that is not finite is a gap."""
        columns = torch.arange(self.values.shape[1], device=self.values.device)
        known = self.known & (values := function(self.values, self.times[:, None], columns)).isfinite()
        return Series(values.where(known, 0.0), known, self.times)

    def entries(self) -> Entries:
        (rows, series), (count, width) = self.known.nonzero().unbind(1), self.values.shape
        return Entries.from_triples(rows, series, self.values[rows, series], (count, width))

    @cached_property
    def host_steps(self) -> Tensor:
        """The time since the row before, on the CPU as the `times` are. The first row has waited for ever."""
        return pad(self.times.diff().clamp_min(SHORTEST), (1, 0), value=math.inf).to(self.values.dtype)

    @cached_property
    def steps(self) -> Tensor:
        """The same beside the values, as a column."""
        return sent(self.host_steps, self.values.device).unsqueeze(1)

    @cached_property
    def paired(self) -> Tensor:
        """Whether a cell and the one above it are both known."""
        return self.known & earlier(self.known)

    @property
    def follows(self) -> Tensor:
        """Whether they are also of one subject."""
        return self.paired & (self.steps < APART / 2)

    @cached_property
    def extremes(self) -> Tensor:
        """The least and the greatest value of each series, and zeros for −1 to find."""
        low, high = (self.values.where(self.known, end * math.inf) for end in (1, -1))
        return pad(torch.stack([low.amin(0), high.amax(0)]), (0, 1))

    @cached_property
    def _cells(self) -> Tensor:
        """The known cells' numbers, counted series by series, and a last that belongs to none."""
        return pad(self.known.mT.flatten().nonzero().squeeze(1), (0, 1), value=2**62)

    def placement(self, times: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each cell is known or its subject has no value; and whether it lies beyond that subject's ends."""
        rows = self.neighbours(times, series).cpu()
        back, ahead = (self.times[rows] - times[:, None]).abs().where(rows >= 0, math.inf).unbind(1)
        is_plain = (back == 0) | ~(back.minimum(ahead) < APART / 2)
        return sent(is_plain, series.device), sent((back != 0) & ~(back.maximum(ahead) < APART / 2), series.device)

    def neighbours(self, times: Tensor, series: Tensor, skips: tuple[int, ...] = (0,)) -> Tensor:
        """For each pair, the series' known rows up to that time and then those after it; −1 where it has none. On each
        side so many nearer ones are skipped."""
        rows = sent(torch.searchsorted(self.times, times.contiguous(), right=True) - 1, series.device)
        count, first = len(self.times), series[:, None] * len(self.times)
        steps = sent(torch.tensor([*(-1 - skip for skip in skips), *skips], device="cpu"), rows.device)
        places = torch.searchsorted(self._cells, (first + rows[:, None]).clamp_min(-1), right=True) + steps
        found = self._cells[places.clamp(0, len(self._cells) - 1)] - first
        is_own = (places >= 0) & (places < len(self._cells)) & (found >= 0) & (found < count) & (first >= 0)
        return found.where(is_own, -1)

    def frequencies(self) -> Tensor:
        """The cycles per step at which the spectrum of the changes has a sharp peak, strongest first."""
        span, (count, width) = int(self.times[-1] - self.times[0]) + 2, self.values.shape
        if not 16 * _CYCLES <= span <= 16 * count:
            return self.times[:0]
        chosen = slice(0, None, -(-width // _SEARCHED))
        values, paired = self.values[:, chosen].cpu().float(), self.paired[:, chosen].cpu()
        changes, window = (values - earlier(values)) * paired, torch.hann_window(span, device="cpu")
        changes /= changes.norm(dim=0).clamp_min(1e-30)
        grid = changes.new_zeros(span, changes.shape[1])
        grid.index_add_(0, (self.times - self.times[0]).round().long(), changes)
        fine, size = 4, 1 << math.ceil(math.log2(span))  # Points from one natural frequency to the next.
        power = reduce(torch.add, (torch.fft.rfft(column * window, fine * size).abs().square() for column in grid.T))
        reach = min(50, size // 4)
        floor = pad(power[None, ::fine], (reach, reach), "reflect")[0].unfold(0, 2 * reach + 1, 1).median(1).values
        # By chance alone, power is at worst exponential, and the chance that it is k medians or more is 2⁻ᵏ.
        is_sharp = power > math.log2(_FALSE_ALARMS * span) * floor.repeat_interleave(fine)[: len(power)]
        found = (is_sharp & (power == max_pool1d(power[None], 8 * fine + 1, 1, 4 * fine)[0])).nonzero().squeeze(1)
        found = found[found >= _CYCLES * fine * size / span]
        # The changes of a slow cycle are small, so its strength is in proportion to its period.
        found = found[(power[found] / found**2).argsort(descending=True)[:_FREQUENCIES]]
        # The top of a parabola places a peak so well that its phase holds over the whole span.
        logs = pad(power[None], (0, 1), "reflect")[0].double().log()
        left, top, right = logs[found - 1], logs[found], logs[found + 1]
        return (found + ((right - left) / (4 * top - 2 * left - 2 * right)).nan_to_num(0.0, 0.0, 0.0)) / (fine * size)


def persistence(entries: Entries, axis: int, times: Tensor) -> float:
    """How strongly a value's side of its series' median is correlated with that of the value before it, if `axis` runs
    along the `times`. It is 0 if that says next to nothing, or chance could well give so much.

    Rows that are merely sorted by size persist too, but unlike series they do not go on doing so once each time is
    standardized. So that correlation counts as well. Only a few series are looked at.
    """
    count, places = len(times), (entries.pattern.rows(), entries.pattern.columns)
    width, generator = max(_SEARCHED, 128 * _SEARCHED // count), torch.Generator().manual_seed(0)
    shuffled = torch.randperm(entries.shape[1 - axis], generator=generator, dtype=torch.int32, device="cpu")
    series = sent(shuffled, entries.values.device)[places[1 - axis]]
    chosen, table = (series < width).nonzero().squeeze(1), entries.values.new_full((count, width), torch.nan)
    table[places[axis][chosen], series[chosen]] = entries.values[chosen]
    table = table.cpu()[times.argsort()]

    def correlation(table: Tensor) -> tuple[float, float]:
        """It, and its standard deviation if the times were shuffled."""
        sides = (table - table.nanmedian(0).values).sign().where(table.isfinite(), torch.nan)
        sides -= sides.nanmean(0)
        pairs, x = sides[1:] * sides[:-1], sides.nan_to_num()
        unit = pairs.isfinite().sum() * sides.square().nanmean()
        bias = sides.isfinite().any(0).sum() / sides.isfinite().sum()  # Centring n values lowers it by 1 / n.
        products = (x.mT @ x if count > width else x @ x.mT).square().sum() - x.square().sum(1).square().sum()
        return float((pairs.nansum() / unit + bias).nan_to_num()), float((products / count).sqrt() / unit)

    (plain, chance), deviations = correlation(table), table - table.nanmean(1, keepdim=True)
    if count < 5 or not plain > max(min(_SURELY, 2.5 * chance), _HARDLY):
        return 0.0
    return plain + max(correlation(deviations / deviations.abs().nanmean(1, keepdim=True))[0], 0.0)


def earlier(table: Tensor) -> Tensor:
    """Each row's predecessor, and zeros for the first."""
    return torch.cat([torch.zeros_like(table[:1]), table[:-1]])
