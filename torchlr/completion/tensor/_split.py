"""Which entries a tensor's fit trains on, and which it is judged by."""

import dataclasses
from dataclasses import dataclass

import torch

from ...data import Blocks, held_out
from ...sparse import TensorSamples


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

    @classmethod
    def of(
        cls, samples: TensorSamples, validation: TensorSamples | float | None, generator: torch.Generator, rejoins: bool
    ) -> "Split":
        """`validation` is other entries, or the fraction of these to hold out."""
        if validation is None or isinstance(validation, TensorSamples):
            return cls(samples, validation, samples)
        held = held_out(len(samples), validation, generator, samples.values.device)
        if held.all():
            raise ValueError(f"{len(samples)} entries are too few to hold some out for validation; give the ranks")
        training = samples.select(~held)
        return cls(training, samples.select(held), samples if rejoins else training, rejoins)

    def with_blocks_held_out(self, fraction: float, generator: torch.Generator) -> "Split":
        """If the data lacks whole blocks, a `fraction` of the others leave the training entries, to stand for them."""
        training = self.training
        if (blocks := Blocks.missing_from(self.final)) is None:
            return self
        held = blocks.held_out(training, fraction, generator)
        if held.all() or not held.any():
            return self
        return dataclasses.replace(self, training=training.select(~held), blocks=blocks, whole=training.select(held))

    def with_blocks_rejoined(self) -> "Split":
        return dataclasses.replace(self, training=self.final, whole=None)
