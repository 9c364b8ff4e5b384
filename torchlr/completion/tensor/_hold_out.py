"""Which entries a tensor's fit is judged by, and whether it predicts them better than a trivial baseline does."""

import math
import warnings
from typing import NamedTuple

import torch

from ...data import Blocks, held_out, seen_slices
from ...linalg import add_at, to_double
from ...sparse import TensorSamples, sum_of_squares
from ._ranks import Factors

HELD_OUT = 0.1


class Split(NamedTuple):
    """Entries for `training` and for the `final` fit; and those that are held out, `scattered` or as `whole` blocks."""

    training: TensorSamples
    final: TensorSamples
    blocks: Blocks | None = None
    scattered: TensorSamples | None = None
    whole: TensorSamples | None = None

    @classmethod
    def of(
        cls, samples: TensorSamples, validation: TensorSamples | float | None, generator: torch.Generator, rejoins: bool
    ) -> "Split":
        """`validation` is other entries, or the fraction of these to hold out, which perhaps `rejoins` them."""
        if validation is None or isinstance(validation, TensorSamples):
            return cls(samples, samples, scattered=validation)
        held = held_out(len(samples), validation, generator, samples.values.device)
        if held.all():
            raise ValueError(f"{len(samples)} entries are too few to hold some out for validation; give the ranks")
        training = samples.select(~held)
        return cls(training, samples if rejoins else training, scattered=samples.select(held))

    def with_blocks_held_out(self, generator: torch.Generator) -> "Split":
        """If the data lacks whole blocks, some of the others leave the training entries, to stand for them."""
        if (blocks := Blocks.missing_from(self.final)) is None:
            return self
        held = blocks.held_out(self.training, HELD_OUT, generator)
        if held.all() or not held.any():
            return self
        return self._replace(training=self.training.select(~held), blocks=blocks, whole=self.training.select(held))

    @property
    def like_the_gaps(self) -> TensorSamples | None:
        return self.scattered if self.whole is None else self.whole


def leave_one_out(misfit: float, freedom: float, count: int) -> float:
    """The RMSE on left-out entries, estimated from the fitted ones (generalized cross-validation)."""
    return math.sqrt(misfit * count) / (count - freedom) if freedom < count else math.inf


def _slice_means_misfit(training: TensorSamples, tested: TensorSamples) -> float:
    """The sum of squared errors of the mean, plus how far the mean of each of an entry's slices lies from it."""
    mean = to_double(training.values).mean()
    centred, errors = to_double(training.values) - mean, to_double(tested.values) - mean
    for index, where, size in zip(training.indices, tested.indices, training.sizes, strict=True):
        sums, counts = add_at(centred.new_zeros(size), index, centred), torch.bincount(index, minlength=size)
        errors -= (sums / counts.clamp_min(1))[where]
    return sum_of_squares(errors)


def warn_if_doubtful(split: Split, factors: Factors, freedom: float, learned: bool) -> None:
    """`factors` were fitted to the training entries, with this many degrees of `freedom`."""
    training, final, count = split.training, split.final, len(split.training)
    misfit, total = training.misfit(factors), sum_of_squares(training.values)
    # Only the number of entries tells a failure to find the structure from heavy noise (Montanari and Sun 2018).
    needed, residual = 5 * math.sqrt(math.prod(final.sizes)), math.sqrt(misfit / total) if total else 0.0
    if len(final) < needed and final.fraction < 0.05 and residual > 0.3:
        warnings.warn(
            f"the fit has a relative residual of {residual:.2f} and may be wrong: a tensor of this shape with a "
            f"mean near zero needs some {needed:.2g} entries or more, and there are {len(final)}",
            stacklevel=3,
        )
        return
    if (held := split.like_the_gaps) is None:
        means = 1 + sum(int(seen.sum()) - 1 for seen in seen_slices(training))
        kind, error = "leave-one-out", leave_one_out(misfit, freedom, count)
        baseline = leave_one_out(_slice_means_misfit(training, training), means, count)
    else:
        kind, error = "held-out", float(held.error(factors))
        baseline = math.sqrt(_slice_means_misfit(training, held) / len(held))
    if error > max(baseline, math.sqrt(torch.finfo(final.values.dtype).eps * total / count)):
        cause = "the ranks are too low, or the entries are too few or too noisy to show more than each slice's level"
        if not learned:
            cause = "the regularization is too weak or too strong for these ranks; try regularization='auto'"
        elif split.whole is not None:
            cause = "whole fibres are missing, and the others say little about them"
        warnings.warn(
            f"the fit does not beat the sum of slice means ({kind} RMSE {error:.3g} against {baseline:.3g}): "
            f"probably {cause}",
            stacklevel=3,
        )
