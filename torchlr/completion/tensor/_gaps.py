"""The pattern of the gaps: whether they come in whole blocks, such as fibres or pixels, and a hold-out like them."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data import held_out
from ...sparse import TensorSamples, distinct, sort_keys

# Blocks matter if they hold this share of the gaps that chance would have left outside them.
_SHARE_OF_GAPS = 0.1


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


@dataclass(frozen=True)
class Split:
    """Entries for `training`, those held out one by one (`scattered`) or as `whole` blocks, and all of the `final` fit.

    Whole blocks always come back for the final fit. Scattered entries do if the split `rejoins` them.
    """

    training: TensorSamples
    scattered: TensorSamples | None
    final: TensorSamples
    rejoins: bool = False
    blocks: Blocks | None = None
    whole: TensorSamples | None = None

    def with_blocks_held_out(self, fraction: float, generator: torch.Generator) -> "Split":
        """If the data lacks whole blocks, a `fraction` of the others leave the training entries, to stand for them."""
        training = self.training
        if (blocks := Blocks.missing_from(self.final)) is None:
            return self
        chosen = held_out(blocks.known.shape[1], fraction, generator, blocks.known.device)
        held = chosen[blocks.numbers(training.indices, training.sizes)]
        if held.all() or not held.any():
            return self
        return dataclasses.replace(self, training=training.select(~held), blocks=blocks, whole=training.select(held))

    def with_blocks_rejoined(self) -> "Split":
        return dataclasses.replace(self, training=self.final, whole=None)
