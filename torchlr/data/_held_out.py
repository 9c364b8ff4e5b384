"""The one hold-out: which entries or samples are set aside to judge a fit.

A fit is judged fairly only on entries that are as hard to predict as the real gaps. So there is a sampler for each
shape of gap: scattered cells, whole fibres, and the gaps of series in time.
All draw on the CPU, so that a seed gives one mask on any device.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import check_number
from ..sparse import TensorSamples, distinct, sort_keys

# Blocks, or the ends of series, matter if they hold this share of the gaps, beyond what chance would put there.
_SHARE_OF_GAPS = 0.1
# One series in so many loses its ends, and none loses more than this share of its values at one end.
FOLDS, _MOST_OF_A_SERIES = 4, 0.4
# Otherwise all series lose this share of their length, up to so many steps, to stand for a forecast.
_HORIZON, _LONGEST_HORIZON = 0.15, 32
# Moved gaps are thinned in windows of so many times, which keeps those of several series together.
_WINDOW = 128


def held_out(count: int, fraction: Any, generator: torch.Generator, device: torch.device | None = None) -> Tensor:
    """A mask that is true for a random `fraction` of `count` items, rounded up."""
    if not 0 < check_number("validation", fraction) < 1:
        raise ValueError(f"validation must be data, or a fraction between 0 and 1, got {fraction}")
    places = torch.randperm(
        count, generator=generator, dtype=torch.int32 if count < 2**31 else torch.int64, device="cpu"
    )
    return (places < math.ceil(fraction * count)).to(device)


def seen_slices(samples: TensorSamples) -> list[Tensor]:
    """For each mode, a mask of the slices that have an entry."""
    return [torch.bincount(index, minlength=n) > 0 for index, n in zip(samples.indices, samples.sizes, strict=True)]


@dataclass(frozen=True)
class Blocks:
    """A block is all cells that share their indices in some modes.

    `known` (d, count) lists the blocks that have an entry, with -1 in the modes that a block runs along.
    """

    known: Tensor

    @classmethod
    def missing_from(cls, samples: TensorSamples) -> "Blocks | None":
        """The largest kind of block of which far more are empty than scattered gaps would leave, if there is one."""
        sizes, order = [int(seen.sum()) for seen in seen_slices(samples)], len(samples.sizes)
        gaps = 1 - len(samples) / math.prod(sizes)
        for count in range(2, order if gaps > 0 else 0):
            excesses = {}
            for modes in itertools.combinations(range(order), count):
                present = distinct(samples.indices, samples.sizes, modes)[0]
                blocks = math.prod(sizes[mode] for mode in modes)
                chance = gaps ** (math.prod(sizes) // blocks)
                excess = 1 - present.shape[1] / blocks - chance
                if excess > max(_SHARE_OF_GAPS * (gaps - chance), 4 * math.sqrt(chance * (1 - chance) / blocks), 1e-9):
                    excesses[excess] = modes, present
            if excesses:
                modes, present = excesses[max(excesses)]
                rows, along = dict(zip(modes, present, strict=True)), torch.full_like(present[0], -1)
                return cls(torch.stack([rows.get(mode, along) for mode in range(order)]))
        return None

    @property
    def modes(self) -> list[int]:
        """The modes whose indices name a block."""
        return [mode for mode, index in enumerate(self.known) if index[0] >= 0]

    def numbers(self, indices: Tensor, sizes: tuple[int, ...]) -> Tensor:
        """Each entry's place among the `known` blocks, or -1."""
        count, crossing = self.known.shape[1], self.known[:, :1] >= 0
        keys = sort_keys(torch.cat([self.known, indices], 1) * crossing, sizes)
        places = torch.searchsorted(keys[:count], keys[count:]).clamp_max(count - 1)
        return torch.where(keys[places] == keys[count:], places, -1)

    def held_out(self, samples: TensorSamples, fraction: float, generator: torch.Generator) -> Tensor:
        """A mask of the `samples` that lie in a random `fraction` of the known blocks."""
        chosen = held_out(self.known.shape[1], fraction, generator, self.known.device)
        return chosen[self.numbers(samples.indices, samples.sizes)]


def along_time(
    known: Tensor, subjects: Tensor, fraction: float, fold: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """A mask of the cells to hold out; and the share of the real gaps that lie beyond the ends of their series.

    `known` (times, series) is on the CPU and in the order of time. Each row has a code in `subjects`, which never
    falls, and each subject's stretch of a column is a series of its own.

    The gaps within series are moved to another time, all together, so stretches, outages and tracks keep their shapes.
    They and some scattered cells take up to a `fraction` of the values. The series of one `fold` lose as much at each
    end as a series that really lacks that end. Where all lack it, all lose it, and more with each fold.
    """
    (count, width), running = known.shape, known.cumsum(0, dtype=torch.int32)

    def per_series(cells: Tensor) -> Tensor:
        return running.new_zeros(int(subjects[-1]) + 1, width).index_add_(0, subjects, cells.int())

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu")

    sizes = per_series(known)
    totals, is_present = sizes.cumsum(0, dtype=torch.int32), sizes > 0
    before, after = running - known.int() - (totals - sizes)[subjects], totals[subjects] - running
    gaps = ~known & is_present[subjects]
    lengths = [per_series(gaps & (beyond == 0))[is_present] for beyond in (before, after)]
    at_ends = float(sum(map(torch.sum, lengths)) / gaps.sum().clamp_min(1))
    if at_ends <= _SHARE_OF_GAPS:
        horizons = (_HORIZON * sizes[is_present]).ceil().clamp_max(_LONGEST_HORIZON).int()
        lengths, at_ends = [0 * horizons, horizons], 0.0 if gaps.any() else 0.5

    ends, turns = torch.zeros_like(known), torch.arange(len(lengths[0]), device="cpu") + fold
    for real, beyond in zip(lengths, (before, after), strict=True):
        if len(lacking := real[real > 0]):
            lost, drawn = torch.zeros_like(sizes), lacking[(uniform(len(real)) * len(lacking)).long()]
            lost[is_present] = drawn * (turns % FOLDS == 0) if len(lacking) < len(real) else drawn * (2 + fold) // 2
            ends |= known & (beyond < lost.minimum((_MOST_OF_A_SERIES * sizes).int())[subjects])

    is_inner = (before > 0) & (after > 0)
    inner, gaps = known & ~ends & is_inner, gaps & is_inner
    moved = inner & gaps.roll(int(count * (0.25 + uniform(1) / 2)), 0)
    # Gaps that are not clustered are scattered cells already, and moving many of them would leave too little nearby.
    share, together = (
        gaps.sum() / is_inner.sum(),
        max((gaps & gaps.roll(1, axis)).sum() for axis in (0, int(width > 1))),
    )
    clustering = (2 * (together / gaps.sum() - share) / (1 - share)).clamp(0, 1)
    # A short table has too few windows, and is thinned by groups of neighbouring series.
    is_long, wanted = count >= 8 * _WINDOW, fraction * (1 - at_ends / 2) * known.sum()
    parts = torch.arange(count, device="cpu")[:, None] // _WINDOW if is_long else torch.arange(width, device="cpu")
    size = int(parts.max()) + 1
    moved &= ((parts + fold * size // FOLDS) * (0.618 if is_long else 1 / size)) % 1 < clustering * wanted / moved.sum()
    scattered = uniform(count, width) < (wanted - moved.sum()) / inner.sum()
    return ends | moved | (inner & scattered), at_ends
